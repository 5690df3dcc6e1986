"""What a server owes in service authorisation, and what a client owes with its tokens."""

from typing import Self

from msgspec.structs import replace

from mcx.identity import Identity
from mcx.messages.base import DEFAULT_EXPIRES, Deregister, Message
from mcx.outcomes.guarantee import Breach, Facts, Guarantee
from mcx.outcomes.seen import Failed, Got, Probed, Replied, Seen, Sent, Waited
from mcx.procedures.authorisation.messages import Register
from mcx.procedures.publication.messages import Publish, PublishRemoval, PublishSettings
from mcx.procedures.subscription.messages import Subscribe

_AT_LIMIT = 486


def shows_service(seen: Seen) -> bool:
    """A 200 to a REGISTER may be a mere receipt for the SIP core, unless it speaks of the user's other devices."""
    match seen:
        case Replied(Got(Publish()), answer):
            return answer.accepted
        case Replied(Got(Register()), answer):
            return answer.accepted and answer.multiple_devices
    return False


def may_end_service(seen: Seen) -> bool:
    """Anything but an authorisation or a probe may, for all that the text says."""
    if isinstance(seen, Got):
        request = seen.request
        is_harmless = isinstance(request, Register | Publish | PublishSettings | Subscribe)
        return not is_harmless or 0 < getattr(request, "expires", 0) < DEFAULT_EXPIRES
    return isinstance(seen, Waited | Failed)


def _steps(request: Message, in_register: str, in_publish: str) -> tuple[str, ...]:
    return (f"7.3.2/{in_register}",) if isinstance(request, Register) else (f"7.3.3/{in_publish}",)


class BadCredentialsGiveNoService(Guarantee, frozen=True):
    #: The clients that a probe has found unserved, and that have shown no good token since.
    unserved: frozenset[Identity] = frozenset()
    #: The last request that one of those made.
    attempt: Got | None = None

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        # Without a lab, one who only watches knows of no flaw.
        return facts.place.role == "server" and (facts.is_whole or facts.env is not None)

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        attempt = None
        if isinstance(seen, Replied) and shows_service(seen):
            attempt = seen.to
        elif isinstance(seen, Probed) and seen.is_served and self._has_attempted(seen.client_id):
            attempt = self.attempt
        if not (attempt and attempt.flaw):
            return None
        says = "serves a client that asks with {}"
        return Breach("credentials/served", says, attempt.flaw, _steps(attempt.request, "3", "4"))

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Probed(client_id, False):
                return replace(self._without(client_id), unserved=self.unserved | {client_id})
            case Probed(client_id, True):
                return self._without(client_id)
            case Got(Register() | Publish() as request, flaw=flaw) if flaw:
                return replace(self, attempt=seen) if request.client_id in self.unserved else self
            case Got(PublishSettings(client_id=client_id)) if client_id in self.unserved:
                return replace(
                    self, attempt=self.attempt or replace(seen, flaw="settings only, and no token")
                )
            case Got(request) if hasattr(request, "token"):
                return self._without(getattr(request, "client_id", None))
        return self

    def _has_attempted(self, client_id: Identity | None) -> bool:
        return bool(self.attempt and getattr(self.attempt.request, "client_id", None) == client_id)

    def _without(self, client_id: Identity | None) -> Self:
        attempt = None if self._has_attempted(client_id) else self.attempt
        return replace(self, unserved=self.unserved - {client_id}, attempt=attempt)


class BadCredentialsSendNothing(Guarantee, frozen=True):
    #: That of the last request which the node got.
    flaw: str = ""

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        # With events missing, what the node sends may have another cause.
        return facts.is_whole and facts.place.role != "client"

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        if not (self.flaw and isinstance(seen, Sent)):
            return None
        what = seen.request.event.replace("-", " ")
        return Breach(
            f"credentials/{seen.request.event}", f"sends a {what} because of a request with {{}}", self.flaw
        )

    def after(self, seen: Seen, facts: Facts) -> Self:
        if isinstance(seen, Got | Waited):
            return replace(self, flaw=seen.flaw if isinstance(seen, Got) else "")
        return self


class PermittedUserIsServed(Guarantee, frozen=True):
    #: The clients that may be bound, and so count against the limit.
    counted: frozenset[Identity] = frozenset()
    #: Those that are entitled to service, each with the method by which it asked and its public identity.
    entitled: frozenset[tuple[Identity, str, Identity]] = frozenset()
    #: Another client has logged off since the last request for service.
    is_left_alone: bool = False

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return _is_whole_server(facts) and not (facts.env and facts.env.is_visitor(facts.user))

    def may_be_served(self, client_id: Identity) -> bool:
        return True

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        match seen:
            case Replied(Got(Publish() as request), answer) if not answer.accepted:
                client_id, is_refused = request.client_id, answer.status != _AT_LIMIT
            case Probed(client_id, False):
                is_refused = True
            case _:
                return None
        method = next((method for client, method, _ in self.entitled if client == client_id), "")
        if not (is_refused and method):
            return None
        if self.is_left_alone:
            return Breach(
                "good-path/logged-off", "stops serving a client when another of the user's logs off"
            )
        if isinstance(seen, Probed) and len(self.entitled) > 1:
            says = "does not keep the bindings of two clients of one user: with both authorised, one is not served"
            return Breach(
                "good-path/two-clients", says, "", ("7.3.2/4a" if method == "REGISTER" else "7.3.3/5b",)
            )
        says = "does not bind a permitted client that asks for service by {}, with a good token"
        return Breach("good-path/unbound", says, method, ("7.3.2/4" if method == "REGISTER" else "7.3.3/5a",))

    def after(self, seen: Seen, facts: Facts) -> Self:
        match seen:
            case Got(Register() | Publish() as request):
                others = frozenset(one for one in self.entitled if one[0] != request.client_id)
                own = {(request.client_id, request.METHOD, request.public_id)}
                entitled = others | own if self._is_entitled(seen, request, facts) else others
                counted = self.counted | {request.client_id}
                return replace(self, counted=counted, entitled=entitled, is_left_alone=False)
            case Got(PublishRemoval(if_match=str(), client_id=None) as request) if seen.is_plain:
                others = frozenset(one for one in self.entitled if one[2] != request.public_id)
                is_known = bool(others) and others != self.entitled
                return replace(self, entitled=others if is_known else frozenset(), is_left_alone=is_known)
            case Probed(client_id, False):
                return replace(self, counted=self.counted - {client_id}, entitled=frozenset())
            case Replied(answer=answer) if answer.status == _AT_LIMIT:
                return replace(self, entitled=frozenset())
        return replace(self, entitled=frozenset()) if may_end_service(seen) else self

    def _is_entitled(self, seen: Got, request: Register | Publish, facts: Facts) -> bool:
        limit = facts.env and facts.env.limit(facts.user, None)
        is_usual = seen.is_plain and not (
            seen.flaw or may_end_service(seen) or getattr(request, "if_match", None)
        )
        return is_usual and self.may_be_served(request.client_id) and (not limit or len(self.counted) < limit)


class WithinLimit(Guarantee, frozen=True):
    #: The clients that probes have found served, with no authorisation or anything else in between.
    served: frozenset[Identity] = frozenset()

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return _is_whole_server(facts)

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        limit = facts.env and facts.env.limit(facts.user, None)
        if (
            limit
            and isinstance(seen, Probed)
            and seen.is_served
            and len(self.served | {seen.client_id}) > limit
        ):
            says = f"serves more clients of one user than the limit of {limit}"
            return Breach("within-limit/served", says, "", ("7.3.2/2a", "7.3.3/3a"))
        return None

    def after(self, seen: Seen, facts: Facts) -> Self:
        if isinstance(seen, Probed) and seen.is_served:
            return replace(self, served=self.served | {seen.client_id})
        is_authorising = isinstance(seen, Got) and isinstance(seen.request, Register | Publish)
        return replace(self, served=frozenset()) if is_authorising or may_end_service(seen) else self


class EndedBindingIsEnded(Guarantee, frozen=True):
    """It follows a client that was unserved, authorises once, and then undoes just that."""

    client_id: Identity | None = None
    #: What the binding hangs on: the public identity that it has registered, or the entity tag of the publication.
    held_by: str = ""
    #: How the client has ended it.
    ended_by: str = ""

    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return _is_whole_server(facts)

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        if self.ended_by and seen == Probed(self.client_id or Identity(""), True):
            return Breach(
                "ended-is-ended/binding", "goes on serving a client after accepting its {}", self.ended_by
            )
        return None

    def after(self, seen: Seen, facts: Facts) -> Self:
        if isinstance(seen, Probed):
            return type(self)(None if seen.is_served else seen.client_id)
        if not (isinstance(seen, Replied) and self.client_id):
            return self
        request, answer = seen.to.request, seen.answer
        if getattr(request, "client_id", None) not in (None, self.client_id):
            return self
        match request:
            case Register() | Publish() if answer.accepted and not (self.held_by or self.ended_by):
                is_register = isinstance(request, Register)
                return replace(
                    self, held_by=request.public_id if is_register else answer.entity_tag or "PUBLISH"
                )
            case Deregister(client_id=self.client_id, public_id=self.held_by) if answer.accepted:
                return replace(self, ended_by="de-registration")
            case PublishRemoval(if_match=self.held_by) if answer.accepted and facts.has_log_off:
                return replace(self, ended_by="log-off")
        # A refusal of a probe changes nothing. After any other request, it is open what the binding hangs on.
        is_probe = isinstance(request, PublishSettings | Subscribe) and not answer.accepted
        return self if is_probe else type(self)()


class TokensStayAtHome(Guarantee, frozen=True):
    @classmethod
    def applies(cls, facts: Facts) -> bool:
        return facts.place.role == "client"

    def breach(self, seen: Seen, facts: Facts) -> Breach | None:
        if not (isinstance(seen, Sent) and seen.to and facts.env):
            return None
        holder = facts.env.token_user(getattr(seen.request, "token", ""))
        if not holder or facts.env.system_of(holder) == seen.to.partition(".")[2]:
            return None
        way = "its home token to a partner" if holder == facts.user else "a partner's token to another system"
        return Breach("tokens-at-home/shown", "shows {}", way)


def _is_whole_server(facts: Facts) -> bool:
    return facts.is_whole and facts.place.role == "server"
