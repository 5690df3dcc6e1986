"""Judges one user's episode: each journey where it leaves its server, and where it reaches the next."""

from collections import defaultdict
from collections.abc import Callable
from operator import itemgetter
from typing import cast

from msgspec.structs import replace

from mcx.capture.monitor.absences import judge_absences
from mcx.capture.monitor.beliefs import Judged
from mcx.capture.monitor.context import Context
from mcx.capture.monitor.exchanges import Exchange
from mcx.capture.monitor.journeys import Journey
from mcx.capture.monitor.knowledge import known, with_token_fault
from mcx.capture.monitor.races import judge_races
from mcx.capture.monitor.relays import judge_relays
from mcx.capture.monitor.story import Story
from mcx.capture.monitor.users import User
from mcx.capture.monitor.watcher import Watcher
from mcx.messages import protocol
from mcx.messages.finding import Finding, Severity
from mcx.messages.protocol import Answer, Deauthorisation, Migration, MigrationRegister, MigrationResponse
from mcx.messages.trace import label
from mcx.model import judging
from mcx.model.procedures.peers import Crossing, ends

#: Challenges and negotiation, after which a client simply asks again.
_ROUTINE = (401, 407, 423)
#: The refusals that the procedures give, and 480, with which a server may turn a user away.
_OF_A_SERVER = (403, 404, 412, 480, 486)


class Episode:
    def __init__(self, user: User, context: Context) -> None:
        self.story = Story(user, context)
        self.user, self.context, self.service = user, context, self.story.service
        self.journeys = self.story.journeys
        self._watched: dict[Journey, Watcher] = {}
        self._served: list[tuple[Journey, bool]] = []
        self._overdue: list[Journey] = []
        self._by_receiver: dict[str, list[Journey]] = defaultdict(list)

    def judge(self) -> None:
        timeline: list[tuple[float, Callable[[Journey], None], Journey]] = []
        for journey in self.journeys:
            first, last = journey.hops[0], journey.hops[-1]
            if isinstance(journey.message, Migration):
                self._meet(journey, journey.message)
                timeline += [(first.frame, self._leaves, journey), (first.ended, self._is_answered, journey)]
            if not journey.to_client:
                timeline.append((last.frame, self._arrives, journey))
            if isinstance(journey.message, MigrationRegister):
                timeline.append((last.ended, self._is_answered_late, journey))
            else:
                self._by_receiver[last.receiver].append(journey)
            self.context.note_roles(journey)
        judge_relays(self.story)
        for _, happen, journey in sorted(timeline, key=itemgetter(0)):
            happen(journey)
        judge_absences(self.story, judge_races(self.story, self._overdue, self._served))

    def _meet(self, journey: Journey, message: Migration) -> None:
        """What a message of clause 7A shows before any is judged: the link, the edition, and who is a visitor."""
        edition = (
            "published" if isinstance(message, protocol.NotifyRequest) else journey.hops[0].request.edition
        )
        if not journey.to_client:
            self.user.links.add(frozenset((message.primary_id, message.partner_id)))
        if isinstance(message, protocol.MigrationRequest | protocol.NotifyRequest):
            self.user.watcher(message.primary_id).learn(edition)
            self.user.watcher(message.partner_id).learn(edition, is_visitor=True)

    def _leaves(self, journey: Journey) -> None:
        message, hop = cast(Migration, journey.message), journey.hops[0]
        if journey.is_faulty:
            return
        client = next(iter({hop.request.uri, hop.request.recipient} & self.user.public_ids), "")
        to = client if journey.to_client else None
        watcher = self.user.watcher(message.partner_id if journey.to_client else ends(message)[0])
        if isinstance(message, MigrationResponse) and message.granted:
            notification = Deauthorisation(primary_id=message.primary_id, partner_id=message.partner_id)
            self._overdue += [journey] * watcher.owes(notification, None, exactly=True)[1]
        if not watcher.owes(message, to, exactly=True)[0] and (debtor := self._debtor(journey, message, to)):
            self._report(debtor, debtor.send(message, to, exactly=False), hop.sender, hop)
            journey.is_faulty = True
            for other in self.user.watchers.values():
                if other is not debtor:
                    other.doubt()
        else:
            watcher.learn(is_visitor=journey.to_client)
            self._report(watcher, watcher.send(message, to), hop.sender, hop)

    def _debtor(self, journey: Journey, message: Migration, to: str | None) -> Watcher | None:
        """A server that must send a message of this kind with other content, and sends no other in the episode."""
        hop = journey.hops[0]
        alike = [
            j for j in self.journeys if type(j.message) is type(message) and j.to_client == journey.to_client
        ]
        later = [cast(Migration, j.message) for j in alike if j.hops[0].frame > hop.frame]
        swapped = replace(message, primary_id=message.partner_id, partner_id=message.primary_id)
        for watcher in self.user.watchers.values():
            if not watcher.is_at(hop.sender) or any(
                watcher.owes(other, to, exactly=True)[0] for other in later
            ):
                continue
            # A notification for another partner may stem from before the capture, so it must have had time to come.
            is_near = isinstance(message, MigrationResponse) or self.context.is_over(hop)
            if watcher.owes(swapped, to, exactly=True)[0] or (
                is_near and watcher.owes(message, to, exactly=False)[1]
            ):
                return watcher
        return None

    def _is_answered(self, journey: Journey) -> None:
        message, hop = cast(Crossing, journey.message), journey.hops[0]
        if (answer := hop.answer(self.service)) and not journey.is_faulty:
            watcher = self.user.watcher(message.partner_id if journey.to_client else ends(message)[0])
            self.context.fired(
                self.user, hop.sender, hop, watcher.hear(message, answer).fired, by_answer=True
            )

    def _arrives(self, journey: Journey) -> None:
        message, hop, answer = journey.message, journey.hops[-1], journey.answer
        is_turned_away = isinstance(message, Migration) and answer and answer.status in _OF_A_SERVER
        if journey.is_faulty or journey.is_diverted or is_turned_away:
            return
        watcher = self._watched[journey] = self._watcher_for(journey)
        own = self._own_answer(journey, answer)
        is_certain = own is not None and not self._may_be_the_cores(journey, own)
        facts = known(lab, self.service, watcher.user_id, journey) if (lab := self.context.lab) else ()
        is_held = isinstance(message, MigrationRegister)
        judged = watcher.arrive(journey, None if is_held else own, is_certain and not is_held, facts)
        if not is_held and self._overlaps(journey, watcher):
            watcher.doubt()
            judged = _softened(judged, "note", "another request of this user was open at the same time")
        if own and own.status == 412:
            judged = _softened(
                judged, "warning", "the server may have lost its state, as RFC 3903 allows for"
            )
        if lab:
            judged = with_token_fault(lab, self.service, watcher.user_id, journey, judged)
        self._report(
            watcher, judged if own or is_held else judged._replace(fired=()), hop.receiver, hop, True
        )
        if own and own.accepted:
            self._note_service(journey, watcher)
            asked = getattr(message, "expires", None)
            if hop.request.method == "PUBLISH" and asked and (own.expires or 0) > asked:
                text = f"granted {own.expires} s for {asked}; a server may only shorten a publication (RFC 3903 4.2)"
                self.story.find(
                    Finding("warning", "lifetime-extended", "RFC 3903 4.2", text), hop, by_answer=True
                )

    def _watcher_for(self, journey: Journey) -> Watcher:
        message, hop = journey.message, journey.hops[-1]
        if user_id := self.context.user_of(self.service, message, hop):
            watcher, lab = self.user.watcher(user_id), self.context.lab
            is_visitor = isinstance(message, MigrationRegister | MigrationResponse | Deauthorisation)
            watcher.learn(is_visitor=is_visitor or (lab is not None and user_id in lab.visitors))
            return watcher
        # It names no user, so it goes by its entity tag, or else by the node that took this client's other requests.
        knowing = [w for w in self.user.watchers.values() if w.knows(getattr(message, "public_id", ""))]
        tagged = (w for w in knowing if w.holds_tag(getattr(message, "if_match", None)))
        near = [w for w in knowing if hop.receiver in w.nodes.values()]
        return next(tagged, None) or (near[0] if len(near) == 1 else Watcher(self.service, ""))

    def _own_answer(self, journey: Journey, answer: Answer | None) -> Answer | None:
        """The answer, if it is the server's. A proxy or a gateway on the way may refuse a request too."""
        hop = journey.hops[-1]
        if answer is None or answer.accepted:
            return answer
        is_near_server = self.context.is_servers(hop) or getattr(journey.message, "third_party", False)
        if isinstance(journey.message, Migration) or len(hop.request.messages) > 1:
            return None
        if answer.warning or answer.status == 412 or (answer.status in _OF_A_SERVER and is_near_server):
            return answer
        if answer.status not in _ROUTINE and not isinstance(journey.message, MigrationRegister):
            text = f"refused {label(journey.message)} with {answer.status}, which may not be an MC server's answer"
            self.story.find(Finding("note", "refused-by-sip", "", text), hop, by_answer=True)
        return None

    def _may_be_the_cores(self, journey: Journey, answer: Answer) -> bool:
        hop, lab = journey.hops[-1], self.context.lab
        is_direct = isinstance(journey.message, protocol.Register) and not journey.message.third_party
        is_server = lab is not None and hop.receiver in lab.endpoints
        return is_direct and answer.accepted and not (answer.multiple_devices or is_server)

    def _overlaps(self, journey: Journey, watcher: Watcher) -> bool:
        """Whether another request for this record was open at the same time, so that their order is unknown."""
        hop = journey.hops[-1]
        for other in self._by_receiver[hop.receiver] if hop.response else ():
            last = other.hops[-1]
            if last.frame < hop.ended and hop.frame < last.ended and other is not journey and last.response:
                # At a partner, a client's request follows from a MESSAGE whose own answer may still be on its way.
                is_crossing = isinstance(journey.message, Migration) or isinstance(other.message, Migration)
                if not (is_crossing and watcher.setting.is_visitor):
                    return True
        return False

    def _note_service(self, journey: Journey, watcher: Watcher) -> None:
        message, user = journey.message, self.user
        if isinstance(message, protocol.Deregister | protocol.PublishRemoval):
            for other in user.watchers.values():
                if other.knows(message.public_id):
                    other.may_have_left(message.public_id)
        elif isinstance(message, protocol.Register | protocol.Publish):
            self._served.append((journey, not watcher.setting.is_visitor))

    def _is_answered_late(self, journey: Journey) -> None:
        watcher, answer, hop = self._watched.get(journey), journey.answer, journey.hops[-1]
        if watcher and answer:
            judged = watcher.answer_late(journey, answer, self._own_answer(journey, answer) is not None)
            if cast(MigrationRegister, journey.message).third_party and answer.accepted:
                judged = _softened(
                    judged, "warning", "a server's 200 to a third-party REGISTER may be a receipt"
                )
            if lab := self.context.lab:
                judged = with_token_fault(lab, self.service, watcher.user_id, journey, judged)
            self._report(watcher, judged, hop.receiver, hop, True)

    def _report(
        self, watcher: Watcher, judged: Judged, node: str, hop: Exchange, by_answer: bool = False
    ) -> None:
        self.context.fired(self.user, node, hop, judged.fired, user_id=watcher.user_id)
        for finding in judged.findings:
            self.story.find(finding, hop, by_answer)


def _softened(judged: Judged, most: Severity, why: str) -> Judged:
    return judged._replace(
        findings=tuple(judging.softened(finding, most, why) for finding in judged.findings)
    )
