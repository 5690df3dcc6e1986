"""What a lab can say about a captured request."""

from msgspec.structs import replace

from mcx.catalog.services import ServiceName
from mcx.identity import identity
from mcx.judge.differences import Difference, softened
from mcx.judge.hypotheses import Known
from mcx.judge.unseen import policy_on
from mcx.lab.deployment import Lab
from mcx.lab.environment import LabEnvironment, token_finding
from mcx.messages.base import Authorising, WithToken
from mcx.model.inquiry import Question
from mcx.model.records import Place, Role
from mcx.monitor.hops.routes import Route
from mcx.outcomes.guarantee import Facts

#: No error rests on a capture's clock being nearer to a server's than so many seconds.
_WRONG_CLOCK = 3600


class LabAnswers:
    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        #: The system of each server, by its name and by its public service identities.
        self._systems = {
            name: system.name
            for system in lab.systems.values()
            for name in (system.server.name, *map(identity, system.identities.values()))
        }

    def is_visitor(self, user_id: str) -> bool:
        return user_id in self._lab.visitors

    def foreign_system(self, route: Route) -> str | None:
        """The system that received a request with a token, if the token's ID is another system's."""
        system = self._system(route) if isinstance(route.message, WithToken) and route.user_id else None
        return None if system == self._lab.system_of(identity(route.user_id or "")) else system

    def known(self, service: ServiceName, route: Route) -> Known:
        """Nothing is said of a system that the lab lacks, and only of the lab's own users what a profile permits."""
        lab, message, system = self._lab, route.message, self._system(route)
        if system not in lab.systems or not route.user_id:
            return ()
        env, user_id = LabEnvironment(lab, system, service), identity(route.user_id)
        answers: dict[Question, bool | int | None] = {
            **policy_on(message, user_id, env, user_id in lab.users)
        }
        if len(verdicts := {fault is None for fault in self._token_faults(service, route)}) == 1:
            answers["token-is-good"] = verdicts.pop()
        if isinstance(message, Authorising):
            settings = getattr(message, "settings", None)
            answers["limit"] = env.limit(user_id, settings.profile_index if settings else None)
        return tuple(answers.items())

    def facts(self, role: Role, service: ServiceName, user_id: str) -> Facts:
        """For the guarantees of the server that holds this ID, or of the user's client."""
        lab = self._lab
        system = lab.system_of(identity(user_id))
        env = LabEnvironment(lab, system, service) if system in lab.systems else None
        return Facts(Place(role, system, service, gateways=lab.gateways), identity(user_id), env)

    def flaw(self, service: ServiceName, route: Route) -> str:
        """What is known to be wrong with a request's credentials."""
        faults = self._token_faults(service, route)
        if not faults or None in faults or self._may_be_in_date(service, route):
            return ""
        return f"a token that the lab does not take ({faults[0]})"

    def with_token_fault(self, service: ServiceName, route: Route, found: Difference) -> Difference:
        """A finding that may hang on a bad token says why the lab holds it to be bad."""
        faults = self._token_faults(service, route)
        if not faults or None in faults:
            return found
        message = f"{found.finding.message}. The lab does not take the token: {faults[0]}"
        found = replace(found, finding=replace(found.finding, message=message))
        if self._may_be_in_date(service, route):
            return softened(found, "warning", "the token is good if the capture's clock is up to an hour off")
        return found

    def _may_be_in_date(self, service: ServiceName, route: Route) -> bool:
        stamp, expiry = route.hops[-1].stamp or 0, route.hops[-1].request.token_expiry or 0
        nearest = min(max(expiry - 1, stamp - _WRONG_CLOCK), stamp + _WRONG_CLOCK)
        return self._token_fault(service, route, nearest) is None

    def why_refused(self, service: ServiceName, route: Route) -> list[Difference]:
        """A note on what is wrong with a refused request's token, which the answer does not say."""
        faults = self._token_faults(service, route) if route.answer and not route.answer.accepted else []
        if not (faults and faults[0]) or None in faults:
            return []
        return [Difference(token_finding("the lab", faults[0]), f"token/{faults[0]}")]

    def _system(self, route: Route) -> str:
        """That of the server which received the request. Where neither address nor URI tells, that of the user's ID."""
        hop = route.hops[-1]
        known = self._systems.get(hop.receiver) or self._systems.get(hop.request.uri)
        return known or self._lab.system_of(identity(route.user_id or ""))

    def _token_faults(self, service: ServiceName, route: Route) -> list[str | None]:
        """What is wrong with a request's token at each time that the server's clock may show."""
        message, hop, system = route.message, route.hops[-1], self._system(route)
        if not (
            isinstance(message, WithToken) and route.user_id and hop.stamp and system in self._lab.systems
        ):
            return []
        return [self._token_fault(service, route, hop.stamp + skew) for skew in (0, -hop.skew, hop.skew)]

    def _token_fault(self, service: ServiceName, route: Route, time: float) -> str | None:
        env = LabEnvironment(self._lab, self._system(route), service, lambda: time)
        return env.token_fault(route.message.token)
