"""The nodes that the tester plays: they write a stimulus as SIP, and read what comes back into the suite's words."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

from msgspec.structs import replace

from mcx.judge.differences import Difference
from mcx.judge.form import form_differences, form_requirements
from mcx.judge.publication import answer_checks
from mcx.lab.deployment import CLIENT
from mcx.lab.protection import NodeKeys
from mcx.lab.symbolic import TOKEN_FAULTS, fault_of
from mcx.messages.base import Answer, Crossing, Invalid, Message, Publishing, Request, Subscription
from mcx.messages.trace import Entry
from mcx.outcomes.seen import Got
from mcx.security.keys import Protection
from mcx.sip.message import SipMessage
from mcx.stimuli.setup import Setup
from mcx.stimuli.steps import DEVICE, TESTER_HOST, Ask, tag_in
from mcx.stimuli.variations import Form
from mcx.stimuli.watching import got_of
from mcx.tester.run.names import Names
from mcx.tester.run.tokens import Tokens
from mcx.tester.run.transactions import ClientTransaction, ServerTransaction, Transactions
from mcx.tester.suite.requests import Values, write_ask
from mcx.wire.reading import Reading, read
from mcx.wire.writing import Envelope, write_response


@dataclass(eq=False)
class Asked:
    """One of the tester's requests."""

    ask: Ask
    #: The same, with real names.
    sent: Ask
    got: Got
    transaction: ClientTransaction
    #: The tester has given the node cause to leave it to a timer, or to take no notice of it.
    is_excused: bool = False


class Heard(NamedTuple):
    """One message from the implementation."""

    to: str
    #: In the words of the suite, and as it came.
    message: Message
    real: Message
    entry: Entry
    reading: Reading
    #: What it answers, or else the transaction that it starts.
    about: Asked | ServerTransaction
    #: What is wrong with it in any state, and the requirements that it has put to the test.
    differences: tuple[Difference, ...]
    checked: tuple[str, ...]


class Neighbours:
    def __init__(self, setup: Setup, transactions: Transactions) -> None:
        self.setup, self.transactions = setup, transactions
        self.service, self.edition = setup.place.service, setup.place.edition
        self.kinds = setup.model.requests
        self.tokens = Tokens(setup.lab, self.service)
        #: How to write each request, by its event or else by its method.
        self.forms: dict[str, Form] = {}
        self._keys = cache(partial(NodeKeys, setup.lab))

    def ask(self, ask: Ask, names: Names) -> tuple[Asked, Entry]:
        setup, message = self.setup, ask.message
        sent = names.real(
            replace(ask, uri=names.public_id) if setup.node == CLIENT and names.public_id else ask
        )
        device = setup.device_at(ask.identity)
        user_id = names.marked(device.user_id if device else setup.user_id)
        if setup.node == CLIENT:
            user_id = setup.user.partner_ids.get(ask.sender.partition(".")[2], user_id)
        key = self._keys(ask.sender).for_request(setup.node, self.service, message, user_id)
        values = Values(self.tokens.real, names.entity_tag, self.transactions.link.address)
        form = self.forms.get(message.event) or self.forms.get("REGISTER" * ask.wrapped) or Form()
        data = write_ask(
            sent, self.service, self.edition, self.transactions.envelope(ask.sender), values, key, form
        )
        transaction = self.transactions.request(ask.sender, data)
        fault = TOKEN_FAULTS.get(fault_of(getattr(message, "token", "")), "")
        name = ask.says.partition(" ")[0]
        label = ", ".join(filter(None, [message.label, fault, ask.variation])) + f" ({name})" * (
            DEVICE in name
        )
        entry = Entry(sender=ask.sender, receiver=setup.node, label=label, sip=transaction.request.raw)
        # Who may send a MESSAGE is often settled in the network, which need not answer.
        is_untrusted = ask.sender == CLIENT and isinstance(message, Crossing)
        return Asked(ask, sent, _got(ask, names), transaction, is_untrusted), entry

    def to_node(self, sender: str) -> Envelope:
        """For a request that is addressed to the node itself."""
        uri = f"sip:{self.transactions.link.target}"
        return replace(
            self.transactions.envelope(sender), uri=uri, recipient=uri, sender=f"sip:{TESTER_HOST}"
        )

    def respond(self, request: Heard, answer: Answer) -> Entry:
        assert isinstance(request.about, ServerTransaction)
        key = self._keys(request.to).for_answer(self.setup.node, request.reading)
        data = self._respond(request.about, answer, key)
        return Entry(
            sender=request.to, receiver=self.setup.node, label=answer.label, sip=data, is_answer=True
        )

    def dismiss(self, transaction: ServerTransaction) -> None:
        """Answer a request that is no part of the case."""
        request = transaction.request
        expires = 0 if request.method == "SUBSCRIBE" else None
        self._respond(transaction, Answer(status=481 if request.method == "NOTIFY" else 200, expires=expires))

    def hear_request(self, transaction: ServerTransaction, names: Names) -> Heard:
        sip, keys = transaction.request, self._keys(transaction.to)
        reading = self._read(sip, transaction.to)
        real = self._own(keys.admitted(reading, self.setup.node), sip)
        message = names.in_words(real, self.service)
        entry = Entry(sender=self.setup.node, receiver=transaction.to, label=message.label, sip=sip.raw)
        differences = tuple(form_differences(reading.findings))
        return Heard(
            transaction.to, message, real, entry, reading, transaction, differences, form_requirements()
        )

    def hear_answer(self, asked: Asked, names: Names) -> Heard:
        sip, to, request = asked.transaction.answer, asked.ask.sender, asked.ask.message
        assert sip
        reading = self._read(sip, to)
        real = self._own(reading.messages, sip)
        # A response that cannot be read still has its status.
        answer = real if isinstance(real, Answer) else Answer(status=sip.status)
        checks = dict(answer_checks(asked.got.request, answer, self.service, names.earlier_tags(request)))
        differences = (*form_differences(reading.findings), *filter(None, checks.values()))
        if isinstance(asked.got.request, Publishing):
            names.note_tag(tag_in(request), asked.got.request, answer)
        elif isinstance(request, Subscription) and answer.accepted and not request.IN_DIALOG:
            names.note_dialog(request, asked.sent, asked.transaction.request, sip)
        message = replace(
            answer, entity_tag=answer.entity_tag and tag_in(request), expires=None, contacts=None
        )
        entry = Entry(sender=self.setup.node, receiver=to, label=message.label, sip=sip.raw, is_answer=True)
        return Heard(to, message, answer, entry, reading, asked, differences, (*form_requirements(), *checks))

    def _read(self, sip: SipMessage, to: str) -> Reading:
        return read(sip, self._keys(to).ring, service=self.service, procedures=self.setup.model.procedures)

    def _own(self, messages: Sequence[tuple[str | None, Message]], sip: SipMessage) -> Message:
        """Services may share a message."""
        other = messages[0][1] if messages else Invalid(method=sip.method, reason="")
        return next((message for service, message in messages if service == self.service), other)

    def _respond(
        self, transaction: ServerTransaction, answer: Answer, key: Protection | None = None
    ) -> bytes:
        source, answers = transaction.source and transaction.source[1:3], [(self.service, answer)]
        data = write_response(
            transaction.request, answers, transaction.to, "tester", self.edition, key, source
        )
        self.transactions.respond(transaction, data)
        return data


def is_outside_model(request: SipMessage, kinds: Sequence[type[Request]]) -> bool:
    """Ordinary traffic that no procedure knows, such as OPTIONS or a SUBSCRIBE to `reg`."""
    package = (request.header("event") or "").partition(";")[0].strip()
    return not any(
        request.method == kind.METHOD and (not kind.PACKAGE or package in ("", kind.PACKAGE.name))
        for kind in kinds
    )


def _got(ask: Ask, names: Names) -> Got:
    request = ask.message
    if isinstance(request, Publishing) and request.if_match:
        request = replace(request, if_match=names.entity_tag(request.if_match))
    return replace(got_of(ask), request=request)
