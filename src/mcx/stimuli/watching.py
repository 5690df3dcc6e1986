"""Holds the node to the guarantees, for each user, from the first case of a run to the last."""

from collections.abc import Iterator

from mcx.identity import Identity
from mcx.lab.symbolic import TOKEN_FAULTS, SymbolicEnvironment, fault_of
from mcx.messages.base import Crossing
from mcx.model.addressing import named_user
from mcx.outcomes.guarantee import Breach, Facts
from mcx.outcomes.seen import Got, Seen, Sent, Waited
from mcx.outcomes.watch import Watch, watch
from mcx.stimuli.setup import Setup
from mcx.stimuli.steps import Ask
from mcx.stimuli.variations import PROTECTION_FAULTS

#: The faults of protection that leave no doubt that the request is not its sender's.
_FORGERIES = {
    f"protection:{name}": PROTECTION_FAULTS[name][0]
    for name in ("wrong-key", "changed-body", "bad-signature")
}


def got_of(ask: Ask) -> Got:
    request, forgery = ask.message, _FORGERIES.get(ask.variation or "")
    flaw = TOKEN_FAULTS.get(
        fault_of(getattr(request, "token", "")), f"a message {forgery}" if forgery else ""
    )
    is_direct = request.METHOD == "REGISTER" and not ask.wrapped
    return Got(request, ask.sender, flaw, not (ask.variation or is_direct))


class Watches:
    def __init__(self, setup: Setup) -> None:
        self._setup, lab = setup, setup.lab
        self._env = SymbolicEnvironment(lab, setup.place.system, setup.place.service)
        self._primary_ids = {
            one: user.id for user in lab.users.values() for one in (user.id, *user.partner_ids.values())
        }
        self._watches: dict[Identity, Watch] = {}

    def user_of(self, got: Got) -> Identity:
        """The ID under which the node files a request."""
        if self._setup.place.role == "client":
            return self.subject
        device = self._setup.device_at(getattr(got.request, "public_id", ""))
        named = named_user(self._setup.place.role, got.request, self._env)
        # A request that is filed under a group is still some user's.
        named = next((one for one in (named, *got.request.user_ids()) if one in self._primary_ids), named)
        return named or (device.user_id if device else self.subject)

    @property
    def subject(self) -> Identity:
        return self._setup.user_id if self._setup.place.role == "server" else self._setup.user.id

    def person(self, user_id: Identity) -> Identity:
        """The primary ID that goes with any of a user's."""
        return self._primary_ids.get(user_id, user_id)

    def concerned(self, sent: Sent, current: Identity) -> list[Identity]:
        """The users that one of the node's requests is about. If it names none, that is the `current` one."""
        ends = sent.request.ends() if isinstance(sent.request, Crossing) else ()
        clients = {one.client_id for one in getattr(sent.request, "clients", ())}
        owners = (one.user_id for one in self._setup.all_devices if one.client_id in clients)
        people = dict.fromkeys(self._primary_ids.get(one) for one in (*ends, sent.addressee, *owners) if one)
        named = [self._as_filed(person, current) for person in people if person]
        return named if named and self._setup.place.role != "client" else [current]

    def fresh(self, user_id: Identity) -> Watch:
        """For a user of whom the node knows nothing yet."""
        setup = self._setup
        facts = Facts(setup.place, user_id, self._env, True, setup.lab.supports.log_off)
        return watch(setup.model.procedures, facts)

    def see(self, user_id: Identity, seen: Seen) -> Breach | None:
        known = self._watches.get(user_id) or self.fresh(user_id)
        self._watches[user_id], breach = known.see(seen)
        return breach

    def wait(self, seconds: float) -> None:
        for user_id in self._watches:
            self.see(user_id, Waited(seconds))

    def owed(self) -> Iterator[Breach]:
        return filter(None, (one.owed() for one in self._watches.values()))

    def excuse(self) -> None:
        self._watches = {user_id: one.excused() for user_id, one in self._watches.items()}

    def _as_filed(self, person: Identity, current: Identity) -> Identity:
        if person == self.person(current):
            return current
        place = self._setup.place
        return (
            self._setup.lab.users[person].partner_ids.get(place.system, person)
            if place.role == "server"
            else person
        )
