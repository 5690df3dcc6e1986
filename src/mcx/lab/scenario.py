"""A scenario: some clients, what happens to them, and how it must end."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct, field

from mcx.catalog.services import Edition, ServiceName
from mcx.errors import InputError
from mcx.files import Document, check_format, data_path, read_text
from mcx.model.events import Command
from mcx.model.records import Method
from mcx.text import printable, suggestion

FORMAT = 1
DEFAULT = "migrate-and-return"

Name = Annotated[
    str,
    Meta(
        pattern=r"^[a-z0-9]([a-z0-9-]*[a-z0-9])?\Z",
        description="a name of lower-case letters, digits and hyphens",
    ),
]
Count = Annotated[int, Meta(ge=0, le=65_535)]
Seconds = Annotated[float, Meta(ge=0, le=2**33)]


class Mistake(InputError):
    """One that lies in a certain key of the step or section that is being run."""

    def __init__(self, problem: str, *path: str) -> None:
        super().__init__(problem)
        self.path = path


class _Section(
    Struct, frozen=True, rename="kebab", forbid_unknown_fields=True, omit_defaults=True, kw_only=True
):
    pass


class Assumed(_Section, frozen=True, kw_only=True):
    """Answers that stand in for the lab's."""

    token_is_good: bool | None = None
    limit: Count | None = None
    counts_bound_client: bool | None = None
    is_visitor: bool | None = None
    may_migrate: bool | None = None
    ids_belong_together: bool | None = None
    admits: bool | None = None
    interconnects: bool | None = None
    primary_wait: Annotated[float, Meta(gt=0, le=86_400)] | None = None
    retention: Seconds | None = None


class Client(_Section, frozen=True, kw_only=True):
    user: str
    by: Method = "publish"
    #: Another user's primary ID, which this client gives as its own when it asks to migrate.
    claims: str | None = None


class _Step(_Section, frozen=True, kw_only=True, tag_field="do"):
    pass


class ByUser(_Step, frozen=True, kw_only=True):
    #: May be left out where there is only one.
    client: str | None = None
    #: What is wrong with the token in the request that this step sends.
    token: Literal["good", "expired", "forged"] = "good"
    profile: Count | None = None


class Authorise(ByUser, frozen=True, kw_only=True, tag="authorise"):
    pass


class Migrate(ByUser, frozen=True, kw_only=True, tag="migrate"):
    system: str


class LogOff(ByUser, frozen=True, kw_only=True, tag="log-off"):
    pass


class Subscribe(ByUser, frozen=True, kw_only=True, tag="subscribe"):
    pass


class Unsubscribe(ByUser, frozen=True, kw_only=True, tag="unsubscribe"):
    pass


class UserCommand(ByUser, frozen=True, kw_only=True, tag="command"):
    """Any command that a procedure declares."""

    name: str
    system: str | None = None
    arguments: tuple[str, ...] = ()


#: The commands that have a step of their own.
_OWN_STEPS: dict[str, type[Authorise | LogOff | Subscribe | Unsubscribe]] = {
    "authorise": Authorise,
    "log-off": LogOff,
    "subscribe-to-settings": Subscribe,
    "unsubscribe": Unsubscribe,
}


def command_of(step: ByUser) -> Command:
    match step:
        case UserCommand():
            return Command(step.name, step.system, step.profile, step.arguments)
        case Migrate():
            return Command("migrate", step.system, step.profile)
    return Command(next(name for name, kind in _OWN_STEPS.items() if kind is type(step)), None, step.profile)


def step_for(command: Command, client: str) -> "Step":
    profile = command.profile_index
    if command.event == "migrate" and command.system:
        return Migrate(client=client, system=command.system, profile=profile)
    if kind := _OWN_STEPS.get(command.event):
        return kind(client=client, profile=profile)
    return UserCommand(
        client=client, name=command.event, system=command.system, profile=profile, arguments=command.arguments
    )


class Wait(_Step, frozen=True, kw_only=True, tag="wait"):
    seconds: Seconds


class Silence(_Step, frozen=True, kw_only=True, tag="silence"):
    """From now on the node loses whatever is sent to it."""

    node: str


class OnLink(_Step, frozen=True, kw_only=True):
    sender: str = field(name="from")
    to: str
    #: How many older ones on this link to pass over.
    skip: Count = 0


class Deliver(OnLink, frozen=True, kw_only=True, tag="deliver"):
    assume: Assumed | None = None


class Lose(OnLink, frozen=True, kw_only=True, tag="lose"):
    pass


class TimeOut(OnLink, frozen=True, kw_only=True, tag="time-out"):
    """A request that has no answer yet is given up."""


class Expire(_Step, frozen=True, kw_only=True, tag="expire"):
    node: str
    timer: str
    #: Whose binding the timer is for, where several run.
    client: str | None = None


Step = (
    Authorise
    | Migrate
    | LogOff
    | Subscribe
    | Unsubscribe
    | UserCommand
    | Wait
    | Silence
    | Deliver
    | Lose
    | TimeOut
    | Expire
)


class Expectation(_Section, frozen=True, kw_only=True):
    """What must be true of a node at the end. With `mended`, `gateways` or `edition`, only in such a run."""

    node: str
    #: The ID that the node knows the user by. The default is that of the first client's user.
    user: str | None = None
    states: dict[str, str] = {}
    #: The value of each field that a procedure adds to the record.
    fields: dict[str, Any] = {}
    bindings: Count | None = None
    subscribers: Count | None = None
    #: For a client: the active profile of each of its user's clients, as the last NOTIFY gave them.
    profiles: dict[str, Count] | None = None
    #: The status of each final answer that the node got, and the name of the last one's warning.
    answers: tuple[int, ...] | None = None
    warning: str | None = None
    multiple_devices: bool | None = None
    #: Whether a proposal mends the scenario's `race` in this run.
    mended: bool | None = None
    gateways: bool | None = None
    edition: Edition | None = None


class Scenario(_Section, frozen=True, kw_only=True, dict=True):
    format: int
    title: str
    summary: str = ""
    #: The id of the race or omission in spec/findings.toml that it plays.
    race: str | None = None
    #: Where the scenario makes sense in only one.
    service: ServiceName | None = None
    edition: Edition | None = None
    gateways: bool | None = None
    core: bool = False
    #: Require protection on every hop, from the key upload on.
    protect: bool = False
    #: Only encrypt every hop, with derived keys that are made for the run.
    encrypt: bool = False
    #: Nothing is delivered and no time passes, but by a step.
    manual: bool = False
    #: The roles that run without the proposal, if there is one.
    legacy: tuple[Literal["client", "partner", "primary"], ...] = ()
    #: Those to run that do so only on request.
    procedures: tuple[str, ...] = ()
    clients: dict[Name, Client] = {}
    #: By node.
    assume: dict[str, Assumed] = {}
    steps: tuple[Step, ...] = field(name="step", default=())
    expectations: tuple[Expectation, ...] = field(name="expect", default=())

    @contextmanager
    def at(self, *path: str | int) -> Iterator[None]:
        """Puts a part's name in front of any `InputError` from within, and its file and line if it has them."""
        try:
            yield
        except InputError as error:
            part = " ".join(str(key + 1 if isinstance(key, int) else printable(key)) for key in path)
            document: Document | None = self.__dict__.get("document")
            if document is None:
                raise InputError(f"{part}: {error}") from None
            raise document.error((*path, *getattr(error, "path", ())), f"{part}: {error}") from None


def builtin_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(data_path("machines", "scenarios").glob("*.toml"))}


def find_scenario(name: str | Path) -> Path:
    """A built-in scenario by its name, or else a file."""
    known = builtin_scenarios()
    if isinstance(name, str) and name in known:
        return known[name]
    if not Path(name).exists():
        raise InputError(f"{printable(str(name))}: no such scenario or file{suggestion(str(name), known)}")
    return Path(name)


def load_scenario(path: Path) -> Scenario:
    document = Document(read_text(path), path)
    scenario = document.shaped(Scenario)
    scenario.__dict__["document"] = document
    check_format(path, scenario.format, FORMAT)
    return scenario


def scenario_text(scenario: Scenario) -> str:
    return msgspec.toml.encode(scenario).decode()
