"""What a tester may send through a gateway: each MESSAGE of a migration, in each direction."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from mcx.messages.base import Answer
from mcx.model.records import server_of
from mcx.procedures.migration.messages import Deauthorisation, Migration, MigrationRequest, MigrationResponse
from mcx.procedures.migration.stimuli import crossings
from mcx.procedures.migration.survey import KIND_FORMS, REQUEST_FORMS, sends
from mcx.stimuli.alphabets import Alphabet, spoilt, untrusted, unusable
from mcx.stimuli.scripts import Again, Lose, Release, Script, Step, Surveyor, Trying, Withhold, find_form
from mcx.stimuli.setup import Setup
from mcx.stimuli.steps import Ask, Wait

MACHINE = "gateway"
#: Enough for a gateway that does not wait for the next hop to have answered, in seconds.
_MOMENT = 0.2


def _messages(setup: Setup) -> list[Migration]:
    """For one system that policy allows and one that it does not, if the lab has both."""
    here = setup.place.system
    partners = setup.partners if here == setup.home else [here]
    chosen = {system in setup.lab.systems[here].interconnects: system for system in reversed(partners)}
    return [message for partner in sorted(chosen.values()) for message in crossings(setup, partner)]


def _asks(setup: Setup) -> list[Ask]:
    # A gateway knows no users, so with the IDs changed over it stands at the other end of a migration.
    messages = _messages(setup)
    messages += [replace(one, primary_id=one.partner_id, partner_id=one.primary_id) for one in messages]
    return [setup.from_neighbour(one, f" for {one.primary_id} as {one.partner_id}") for one in messages]


def alphabets(setup: Setup) -> Iterator[Alphabet]:
    if setup.machine == MACHINE:
        asks, here = _asks(setup), setup.place.system
        strays = [untrusted(setup, ask) for ask in asks]
        yield Alphabet(
            (*asks, *strays, *unusable(setup, server_of(here), setup.env.service_identity(here))), 1
        )
        yield Alphabet(tuple(spoilt(setup, asks[0])), is_minor=True)


def find_forms(setup: Setup, surveyor: Surveyor) -> None:
    for message in _messages(setup)[:4] if setup.machine == MACHINE else ():
        if forms := {MigrationRequest: REQUEST_FORMS, Deauthorisation: KIND_FORMS}.get(type(message)):
            find_form(
                surveyor,
                message.event,
                forms,
                [setup.from_neighbour(message)],
                lambda one: sends(one, Migration),
            )


def scripts(setup: Setup) -> Iterator[Script]:
    if setup.machine != MACHINE:
        return
    asks = _asks(setup)
    verdicts = [(ask, ask.message) for ask in asks if isinstance(ask.message, MigrationResponse)]
    refusals = [
        replace(ask, says=ask.says.replace("true", "false"), message=replace(one, granted=False))
        for ask, one in verdicts
    ]
    yield Script("good-path", "migration", asks[:2], tries="migration")
    yield Script("good-path", "each-message", [*asks, *refusals])
    if setup.place.system == setup.home and setup.partners[1:]:
        each = [
            setup.from_neighbour(one) for system in setup.partners for one in crossings(setup, system)[:2]
        ]
        yield Script("good-path", "each-partner", each)
    yield from (
        Script("credentials", (ask.variation or "").partition(":")[2], [ask])
        for ask in spoilt(setup, asks[0])
    )
    user = setup.user.id
    waiting: list[Step] = [Withhold(user), asks[1], Again(), Release(user, Answer(status=200))]
    yield Script("retransmission-absorbed", "migration", [asks[0], Again(), *waiting])
    for ask in asks[:2]:
        late: list[Step] = [Withhold(user), ask, Trying(), Wait(_MOMENT), Release(user, Answer(status=403))]
        yield Script("refusal-passed-back", ask.message.event, late)
    yield Script("requests-retransmitted", "migration", [Lose(), asks[0], Lose(), asks[1]])


def stories(setup: Setup) -> Iterator[tuple[str, Sequence[Step]]]:
    if setup.machine == MACHINE:
        request, grant = map(setup.from_neighbour, _messages(setup)[:2])
        user = setup.user.id
        for name, status in (("accepted", 200), ("refused", 403)):
            answer = Release(user, Answer(status=status))
            yield name, [Withhold(user), request, answer, Withhold(user), grant, answer]
