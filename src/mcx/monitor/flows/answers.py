"""Tells whose an answer is, and judges those that need no record of the user: the refusals of protection."""

from collections.abc import Iterator

from mcx.catalog.services import EDITIONS, ServiceName
from mcx.catalog.warnings import warning_named
from mcx.judge.differences import Difference, softened
from mcx.judge.hypotheses import BLANK, Arrival, Setting, arrived
from mcx.judge.unseen import FROM_CORE
from mcx.messages.base import Answer, Authorising, Crossing, ProtectionFault, Publishing, Undecryptable
from mcx.messages.finding import Finding
from mcx.monitor.context import Context
from mcx.monitor.hops.exchanges import Exchange
from mcx.monitor.hops.routes import Route
from mcx.monitor.records.aliases import plain_answer

#: Challenges and negotiation, after which the sender simply asks again.
_ROUTINE = (401, 407, 423)
#: A server may allow for a few minutes of difference between clocks (RFC 7519 4.1.4).
_GRACE = 300
#: The refusals of what a request asks for, and not of its form, its route or the moment (RFC 3261 21).
OF_A_SERVER = (400, 403, 404, 405, 410, 412, 480, 481, 486, 488, 489, 501, 603)
#: The warnings with which a node says that protection has failed, by their names in spec/warnings.toml, and the
#: fault that each means in a request that has some protection and in one that has none.
_OF_PROTECTION: dict[str, tuple[ProtectionFault, ProtectionFault]] = {
    "cannot-decrypt": ("wrong-key", "clear"),
    "integrity-failed": ("bad-signature", "unsigned"),
    "mikey-failed": ("bad-upload", "bad-upload"),
}


def own_answer(context: Context, route: Route) -> Answer | None:
    """The answer, if it is the server's. A proxy or a gateway on the way may refuse a request too."""
    hop, answer = route.hops[-1], route.answer
    if answer is None or answer.accepted:
        return answer
    if not _is_for_one_record(route):
        return None
    is_near_server = context.is_servers(hop) or route.is_third_party
    is_own = answer.warning or answer.status == 412 or (answer.status in OF_A_SERVER and is_near_server)
    return answer if is_own else None


def refused_by_sip(route: Route) -> Difference | None:
    """The note on a refusal that is not known to be the server's."""
    answer = route.answer
    if answer is None or answer.status in _ROUTINE or route.message.IS_HELD or not _is_for_one_record(route):
        return None
    text = f"refused {route.message.label} with {answer.status}, which may not be an MC server's answer"
    return Difference(Finding("note", "refused-by-sip", "", text), text)


def _is_for_one_record(route: Route) -> bool:
    """A refusal of a request for several services may be for any of them, and a gateway may give one too."""
    return not isinstance(route.message, Crossing) and len(route.hops[-1].request.contents) == 1


def token_has_expired(context: Context, route: Route) -> bool:
    """Whether a PUBLISH has a token that says it is out of date, by a clock at which other tokens are in date."""
    hop = route.hops[-1]
    is_publish = isinstance(route.message, Publishing) and isinstance(route.message, Authorising)
    if not (is_publish and hop.stamp and context.shows_live_token):
        return False
    return (expiry := hop.request.token_expiry) is not None and hop.stamp > expiry + _GRACE + hop.skew


def may_refuse_protection(context: Context, hop: Exchange, service: ServiceName, answer: Answer) -> bool:
    """Whether this answer speaks of protection, to a request that has some or may have needed it."""
    if not _stated_fault(hop, service, answer):
        return False
    lab = context.lab
    return hop.request.is_protected or not lab or bool(lab.protected) or hop.receiver not in context.endpoints


def _stated_fault(hop: Exchange, service: ServiceName, answer: Answer) -> ProtectionFault | None:
    for name, faults in _OF_PROTECTION.items():
        if answer.warning == warning_named(service, name).code:
            return faults[not hop.request.is_protected]
    return None


def protection_faults(
    context: Context, hop: Exchange, service: ServiceName, fault: ProtectionFault | None
) -> Iterator[Difference]:
    """`fault` is what the monitor's own keys make of the request. The receiver's may be others, so its word goes."""
    if not (answer := hop.answer(service)):
        return
    cause = (fault if fault != "no-key" else None) if answer.accepted else _stated_fault(hop, service, answer)
    if cause is None:
        return
    request = Undecryptable(method=hop.request.method, cause=cause)
    arrival = Arrival(message=request, answer=plain_answer(answer), given=FROM_CORE)
    for found in arrived((BLANK,), Setting(context.judge, service, EDITIONS[:1]), arrival).differences:
        if answer.accepted and cause != "mixed" and not context.lab:
            found = softened(found, "warning", "the keys that were given may not be that node's")
        yield found
