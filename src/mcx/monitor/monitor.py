"""Reads a capture to its end, files each Mission Critical message under its user, and has the users judged."""

from collections import deque
from collections.abc import Callable

from msgspec.structs import replace

from mcx.inputs.captured import Captured
from mcx.inputs.merging import Merged
from mcx.inputs.reader import Reading
from mcx.messages.base import Deregister, Undecryptable, Unusable
from mcx.messages.finding import Finding
from mcx.messages.trace import Entry
from mcx.monitor.context import QUIET, Context, Options
from mcx.monitor.flows.absences import never_answered
from mcx.monitor.flows.answers import protection_faults
from mcx.monitor.flows.flow import CallFlow
from mcx.monitor.flows.holes import lost_frame
from mcx.monitor.flows.last import judge_last
from mcx.monitor.flows.verdict import judge
from mcx.monitor.hops.exchanges import Exchange, Exchanges, Names, mismatch
from mcx.monitor.hops.observations import METHODS, Observation
from mcx.monitor.hops.workers import observed
from mcx.monitor.results import Results
from mcx.monitor.users import User, Users

__all__ = ["Options", "check"]

#: Exchanges are held for as long as there is room, since one that comes much later may belong before them.
_MOST_HELD, _MOST_HOPS = 15_000, 1024
#: How many of the latest requests that belong to no user are kept, to judge their answers.
_MOST_STRAYS = 10_000
#: Charts are kept for this many users, and for as many again who have findings.
MOST_CHARTS, MOST_ARROWS = 50, 400
_ENCRYPTED = Finding(
    "note",
    "no-key",
    "",
    "the content is encrypted, so only the SIP around it was judged, and not its user, its signature or what it "
    "should lead to; give the keys with --keys, --key or --lab",
)


def check(
    reading: Reading | Merged,
    options: Options,
    progress: Callable[[int], object] = lambda _: None,
    copy: Callable[[Captured], object] | None = None,
) -> Results:
    """`progress` is told how many bytes have been read. `copy` is given each message once it has been validated."""
    monitor = _Monitor(reading, options)
    for batch in observed(
        reading, options.keys, options.model.procedures, options.cores, monitor.results.add_remark
    ):
        for captured, observation in batch:
            monitor.take(captured, observation)
            if copy:
                copy(captured)
        progress(reading.position)
    results = monitor.finish()
    if not results.mc_messages:
        text = "there is no Mission Critical message in it, so nothing was judged"
        results.add_remark(Finding("note", "nothing-judged", "", text))
    return results


class _Monitor:
    def __init__(self, reading: Reading | Merged, options: Options) -> None:
        self.options, self.context = options, Context(reading, options)
        self.results = self.context.results
        self._names, self._users, self._exchanges = Names(options.lab), Users(), Exchanges()
        self._strays = deque[Exchange]()
        #: The hosts to which Mission Critical requests have gone.
        self._servers: set[str | None] = set()
        #: The times of the last few requests. One of them may be misdated.
        self._times = deque[float](maxlen=3)
        self._charts = [0, 0]

    def take(self, captured: Captured, observation: Observation | None) -> None:
        self.results.messages += 1
        if observation is None:
            return
        if observation.method == "REGISTER":
            self._take_registration(captured, observation)
        if observation.status:
            self._take_response(captured, observation)
        else:
            self._take_request(captured, observation)
            if len(self._exchanges) > _MOST_HELD:
                self._make_room()

    def finish(self) -> Results:
        wanted = list(filter(self._is_wanted, self._users.active))
        for user in judge_last(wanted, self.context, 1 if self.options.charts else self.options.cores):
            self._sum_up(user)
        for user in filter(self._is_wanted, self._users.all()):
            self.results.add_user(user.summary)
        while self._strays:
            self._drop_stray()
        for captured, _, _ in self.context.orphans.all():
            if (captured.source and captured.source[0]) in self._servers:
                self.context.remark(lost_frame(), captured.frame)
        return self.results

    def _make_room(self) -> None:
        """Judges the user who has been quiet for longest, unless they may be in the middle of something."""
        user = next(iter(self._users.active), None)
        if user and self._times and all(abs(time - user.last_seen) > QUIET for time in self._times):
            self._judge(user)

    def _take_registration(self, captured: Captured, message: Observation) -> None:
        """A REGISTER need not be Mission Critical to end a binding."""
        registrations = self._users.registrations
        if message.status < 300:
            registrations.note(message, _time_of(captured))
        for _, content, _ in message.contents[:1]:
            if isinstance(content, Deregister) or (message.status == 200 and not content.expires):
                others = registrations.implicit_set(message.recipient) - {message.recipient}
                self._users.may_have_left(others, captured.frame)

    def _take_response(self, captured: Captured, response: Observation) -> None:
        findings = response.findings
        exchange = self._exchanges.get(response.transaction)
        if not exchange and (exchange := self._exchanges.near_match(response)):
            findings += mismatch(exchange, response)
        if not exchange:
            self._take_orphan(captured, response)
        if not (exchange or _is_mc_alone(response)):
            return
        self.results.mc_messages += 1
        if exchange and exchange.response:
            self.results.retransmissions += 1
            return
        if exchange and response.status >= 200:
            self._close(exchange, captured, response)
        if findings:
            self._note_faults(captured, findings, exchange, exchange.receiver if exchange else "")

    def _take_orphan(self, captured: Captured, response: Observation) -> None:
        if (
            response.status >= 200
            and response.method in METHODS
            and not self._exchanges.is_past(response.transaction)
        ):
            orphan = self.context.orphans.add(captured, response)
            for party in orphan.parties or () if orphan.may_end_binding else ():
                self._users.may_have_left(self._users.registrations.implicit_set(party), captured.frame)

    def _close(self, exchange: Exchange, captured: Captured, response: Observation) -> None:
        exchange.response, exchange.ended, exchange.answer_time = response, captured.frame, _time_of(captured)
        exchange.is_accepted = response.status < 300
        self.context.shows_answers = True
        if exchange.entries is not None:
            exchange.entries.append(_entry(captured, response, exchange.receiver, exchange.sender))
        if not exchange.owners:
            self._judge_stray(exchange)
        elif exchange.is_accepted and response.method == "PUBLISH":
            self._users.note_tag(exchange)

    def _take_request(self, captured: Captured, request: Observation) -> None:
        transaction, results = request.transaction, self.results
        if (earlier := self._exchanges.get(transaction)) and not earlier.response:
            earlier.copies, earlier.repeated = earlier.copies + 1, _time_of(captured)
        early_answer = self.context.orphans.pop(transaction)
        filed = [] if earlier else self._users.of(request, captured.frame)
        if not (filed or earlier or request.is_mc):
            self._exchanges.pass_over(transaction)
            return
        results.mc_messages += 1
        if earlier or (filed and self._exchanges.is_past(transaction)):
            results.retransmissions += 1
            return
        exchange = self._open(captured, request, transaction)
        for user, content in filed:
            exchange.owners += ((user.summary.service, user.summary.ids[0]),)
            self._users.file(user, (exchange, content))
        if not filed:
            self._keep_stray(exchange)
        if request.findings:
            self._note_faults(captured, request.findings, exchange, exchange.sender)
        if early_answer and _is_mc_alone(early_answer.response):
            self._close(exchange, early_answer.captured, early_answer.response)
        elif early_answer:
            self._take_response(early_answer.captured, early_answer.response)
        for user, _ in filed:
            if len(user.hops) >= _MOST_HOPS:
                self._judge(user, is_cut=True)

    def _open(self, captured: Captured, request: Observation, transaction: str) -> Exchange:
        sender, receiver = self._names.ends(captured, request)
        exchange = Exchange(
            request,
            transaction,
            sender,
            receiver,
            captured.frame,
            captured.time,
            _time_of(captured),
            captured.source,
            captured.destination,
            is_logged=captured.line is not None,
        )
        self._servers.add(captured.destination and captured.destination[0])
        if exchange.time is not None:
            self._times.append(exchange.time)
        if request.token_expiry and request.token_expiry > (captured.time or 0):
            self.context.shows_live_token = True
        if self.options.charts:
            exchange.entries = [_entry(captured, request, sender, receiver)]
        node, _ = self.results.nodes[sender], self.results.nodes[receiver]
        node.requests += 1
        if request.edition:
            node.editions.add(request.edition)
        if request.call:
            self._exchanges.add(exchange)
        return exchange

    def _keep_stray(self, exchange: Exchange) -> None:
        self._strays.append(exchange)
        if len(self._strays) > _MOST_STRAYS:
            self._drop_stray()
        for _, message, _ in exchange.request.contents:
            if isinstance(message, Unusable) and exchange.request.method == "MESSAGE":
                self.context.unreadable[exchange.sender] = exchange.frame
                self.context.unreadable[exchange.receiver] = exchange.frame

    def _drop_stray(self) -> None:
        oldest = self._strays.popleft()
        self._exchanges.remove(oldest)
        if not oldest.response and self.context.is_over(oldest):
            self._judge_stray(oldest)

    def _judge_stray(self, exchange: Exchange) -> None:
        """A request that cannot be decrypted shows no user, but its answer can be wrong or missing all the same."""
        for service, request, _ in exchange.request.contents[:1] if not self.options.users else ():
            if not (service and isinstance(request, Undecryptable)):
                continue
            if exchange.response:
                for fault in protection_faults(self.context, exchange, service, request.cause):
                    self.context.find(None, fault, exchange, exchange.receiver, by_answer=True)
            else:
                self.context.find(None, never_answered(self.context, request), exchange, exchange.receiver)

    def _note_faults(
        self, captured: Captured, findings: tuple[Finding, ...], exchange: Exchange | None, node: str
    ) -> None:
        if any(finding.rule == "no-key" for finding in findings):
            self.results.not_decrypted += 1
            findings = (_ENCRYPTED, *(finding for finding in findings if not _is_for_want_of_key(finding)))
        placed = tuple(
            replace(finding, frame=captured.frame, line=captured.line_of(finding.line))
            for finding in findings
        )
        if exchange and exchange.entries:
            exchange.entries[-1].findings += placed
        if exchange and exchange.owners:
            exchange.faults += tuple((finding, node) for finding in placed)
        elif not self.options.users:
            for finding in placed:
                self.results.add(finding, node, None)

    def _is_wanted(self, user: User) -> bool:
        wanted = self.options.users
        return not wanted or not wanted.isdisjoint([*user.summary.ids, *user.public_ids])

    def _judge(self, user: User, is_cut: bool = False) -> None:
        del self._users.active[user]
        if self._is_wanted(user):
            user.is_cut |= is_cut
            judge(CallFlow(user, self.context))
            self._sum_up(user)
        for exchange, _ in user.hops:
            self._exchanges.remove(exchange)
        user.hops, user.lapses, user.strangers, user.is_cut = [], {}, {}, is_cut
        if not (user.known.trackers or is_cut):
            self._retire(user)

    def _sum_up(self, user: User) -> None:
        """Once the user's call flow has been judged."""
        user.summary.requests += len(user.hops)
        for exchange, _ in user.hops:
            for finding, node in exchange.faults:
                self.results.add(finding, node, user.summary)
        if self.options.charts:
            self._keep_chart(user)

    def _keep_chart(self, user: User) -> None:
        summary = user.summary
        kind = int(summary.findings > 0)
        if summary.entries or self._charts[kind] < MOST_CHARTS:
            self._charts[kind] += not summary.entries
            entries = sorted(
                (e for hop, _ in user.hops for e in hop.entries or ()), key=lambda e: e.frame or 0
            )
            room = max(0, MOST_ARROWS - len(summary.entries))
            summary.entries += (
                entries[:room] + [entry for entry in entries[room:] if entry.findings][:MOST_ARROWS]
            )

    def _retire(self, user: User) -> None:
        """Nothing is known of the user that a later message could be judged by."""
        self._users.forget(user)
        if self._is_wanted(user):
            self.results.add_user(user.summary)


def _time_of(captured: Captured) -> float | None:
    return None if captured.time is None else captured.time + captured.correction


def _is_mc_alone(response: Observation) -> bool:
    """With no Call-ID, nothing can show that a response is not for an MC request."""
    return response.is_mc or (response.method in METHODS and response.call[0] == " ")


def _is_for_want_of_key(finding: Finding) -> bool:
    """The key that would decrypt a body would check its signature too. An upload's note names the KMS, so it stays."""
    return finding.rule == "no-key" or (finding.rule == "not-checked" and "signature of" in finding.message)


def _entry(captured: Captured, observation: Observation, sender: str, receiver: str) -> Entry:
    messages = [message for _, message, _ in observation.contents]
    third_party = any(getattr(message, "third_party", False) for message in messages)
    return Entry(
        sender=sender,
        receiver=receiver,
        label="third-party " * third_party + (messages[0].label if messages else observation.method),
        sip=captured.data,
        time=captured.time,
        frame=captured.frame,
        is_answer=bool(observation.status),
    )
