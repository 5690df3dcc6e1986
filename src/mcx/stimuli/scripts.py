"""A script puts a guarantee to the test. It holds no expectation: the guarantees judge whatever comes of it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from mcx.identity import Identity
from mcx.messages.base import Answer
from mcx.model.records import Method
from mcx.outcomes.seen import Seen
from mcx.stimuli.setup import Device, Setup
from mcx.stimuli.steps import AnyStimulus, Ask, Instruct, Respond
from mcx.stimuli.variations import Form

_APART = "users-independent"


class Look(NamedTuple):
    """Find out whether a client is served, with the probe that works for one that has authorised by `method`."""

    device: Device
    method: Method
    #: The script shows nothing unless the client is unserved here.
    is_precondition: bool = False


class Again(NamedTuple):
    """Retransmit the last request, as if its answer had been lost."""


class Lose(NamedTuple):
    """Take no notice of the next request that the node sends, until it is retransmitted."""


class Pause(NamedTuple):
    """Give the node a moment to send what it should not."""


class Await(NamedTuple):
    """In an `ending`: wait for a request of the node's, which must not reach the next case."""

    what: str


class Withhold(NamedTuple):
    """Leave the node's requests about this user unanswered."""

    user: Identity


class Trying(NamedTuple):
    """Give each request that is left open a provisional response."""


class Release(NamedTuple):
    """Give those requests this answer, whether they have come yet or not."""

    user: Identity
    answer: Answer


Step = AnyStimulus | Look | Again | Lose | Pause | Withhold | Trying | Release
#: The steps of one user, who is named by their primary ID.
Story = tuple[Identity, tuple[Step, ...]]


@dataclass(frozen=True)
class Script:
    #: An id in spec/guarantees.toml.
    guarantee: str
    name: str
    steps: Sequence[Step] = ()
    #: It is the plainest use of this feature of the lab's [supports]. If it fails, no case that needs it is run.
    tries: str = ""
    #: What to add to the lab, if that lacks what the script needs.
    lacking: str = ""
    #: Each user must fare in the script as in their story alone.
    stories: tuple[Story, ...] = ()

    @property
    def sets_answers(self) -> bool:
        """Whether the neighbours do anything but accept the node's requests at once."""
        return any(isinstance(step, Respond | Withhold | Release) for step in self.steps)


def method_in(steps: Iterable[Step]) -> Method:
    """How a client under test is to authorise."""
    return next((one.method for one in steps if isinstance(one, Instruct)), "publish")


def scripts_of(setup: Setup) -> dict[str, Script]:
    """By the id of its case. Those that try a feature come first, since other cases hang on them."""
    scripts = [*sorted(setup.gather("scripts"), key=lambda script: not script.tries), *_with_two_users(setup)]
    return {f"{setup.machine}/guarantee/{script.guarantee}.{script.name}": script for script in scripts}


def _with_two_users(setup: Setup) -> Iterator[Script]:
    """Each of one user's stories runs beside the same one of another user's, and beside the next."""
    own = list(setup.gather("stories"))
    other, theirs = next(
        ((one, found) for one in setup.others if (found := list(one.gather("stories")))), (setup, [])
    )
    if own and not theirs:
        yield Script(_APART, "second-user", lacking=f"add a second user whom {setup.node} serves")
    for number, (name, steps) in enumerate(own if theirs else ()):
        for other_name, other_steps in dict(theirs[(number + at) % len(theirs)] for at in (0, 1)).items():
            stories = (setup.user.id, tuple(steps)), (other.user.id, tuple(other_steps))
            for pattern, together in interleavings(steps, other_steps):
                yield Script(_APART, f"{name}+{other_name}+{pattern}", together, stories=stories)


def interleavings(one: Sequence[Step], other: Sequence[Step]) -> Iterator[tuple[str, list[Step]]]:
    """A bystander stands still at each point of their story while the other's passes. Then the two take turns."""
    for at in range(1, len(other)):
        if not isinstance(other[at - 1], Look | Withhold):
            yield f"at-{at}", [*other[:at], *one, *other[at:]]
    pairs = [(one[at : at + 1], other[at : at + 1]) for at in range(max(len(one), len(other)))]
    yield "in-turn", [step for first, second in pairs for step in (*first, *second)]
    # The user who has asked second is answered first.
    yield "crossed", [step for at, pair in enumerate(pairs) for some in pair[:: (-1) ** at] for step in some]


class Probe(NamedTuple):
    """A request whose answer may tell a served client from one that is not. The survey finds out whether it does."""

    name: str
    #: The first asks, and any others undo what it has done.
    requests: Callable[[Device, Sequence[Seen]], Iterator[Ask]]
    is_served: Callable[[Answer], bool]
    #: It asks about this client, and not about any of the user's.
    tells_apart: bool = True


class Surveyor(Protocol):
    """What the opening survey works with. It judges nothing."""

    #: How to write each request, by its event or else by its method.
    forms: dict[str, Form]
    #: For each way to authorise, the probe that has been seen to give both answers.
    probes: dict[Method, Probe]
    #: All that has come of the steps that were played.
    history: list[Seen]

    def play(self, *steps: Step) -> list[Seen]: ...

    def look(self, probe: Probe, device: Device) -> bool | None:
        """None if the probe gets no answer."""

    def clear(self) -> None:
        """Undo what has been played."""

    def reset(self) -> None:
        """Undo whatever any run may have left."""

    def change_user(self) -> bool:
        """Go on with a user whom the node has never seen, if it takes one."""

    def warn(self, rule: str, text: str) -> None:
        """`rule` is that of a requirement in spec/requirements.toml."""

    def pass_over(self, user: Identity, reason: str) -> None:
        """Run no case that concerns this ID."""

    def give_up(self, reason: str, feature: str = "") -> None:
        """Run no case, or none that needs this feature. The run then proves nothing."""


def find_form(
    surveyor: Surveyor,
    event: str,
    forms: Sequence[Form],
    steps: Sequence[Step],
    works: Callable[[Seen], bool],
) -> bool:
    """Keep the first form of a request with which these steps bring about something that `works`."""
    for form in forms:
        surveyor.forms[event] = form
        is_taken = any(map(works, surveyor.play(*steps)))
        surveyor.clear()
        if is_taken:
            return True
    surveyor.forms[event] = forms[0]
    return False
