"""A scenario: some clients, what happens to them, and how it must end."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct, field

from mcx.catalog.services import Edition, ServiceName
from mcx.errors import InputError
from mcx.files import check_format, data_path, load_toml
from mcx.model.events import TimerName
from mcx.model.records import Method
from mcx.text import printable, suggestion

FORMAT = 1
DEFAULT = "migrate-and-return"

Name = Annotated[str, Meta(pattern=r"^[a-z0-9]([a-z0-9-]*[a-z0-9])?\Z")]
Count = Annotated[int, Meta(ge=0, le=65_535)]
Seconds = Annotated[float, Meta(ge=0, le=2**33)]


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
    admits: bool | None = None
    interconnects: bool | None = None
    primary_wait: Annotated[float, Meta(gt=0, le=86_400)] | None = None
    retention: Seconds | None = None


class Client(_Section, frozen=True, kw_only=True):
    user: str
    by: Method = "publish"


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
    timer: TimerName
    #: Whose binding the timer is for, where several run.
    client: str | None = None


Step = Authorise | Migrate | LogOff | Wait | Silence | Deliver | Lose | TimeOut | Expire


class Expectation(_Section, frozen=True, kw_only=True):
    """What must be true of a node at the end. With `gateways` or `edition`, only in such a run."""

    node: str
    #: The ID that the node knows the user by. The default is that of the first client's user.
    user: str | None = None
    states: dict[str, str] = {}
    bindings: Count | None = None
    #: The status of each final answer that the node got, and the name of the last one's warning.
    answers: tuple[int, ...] | None = None
    warning: str | None = None
    multiple_devices: bool | None = None
    gateways: bool | None = None
    edition: Edition | None = None


class Scenario(_Section, frozen=True, kw_only=True):
    format: int
    title: str
    summary: str = ""
    #: Where the scenario makes sense in only one.
    service: ServiceName | None = None
    edition: Edition | None = None
    gateways: bool | None = None
    core: bool = False
    #: Protect every hop, with keys made for the run.
    encrypt: bool = False
    #: Nothing is delivered and no time passes, but by a step.
    manual: bool = False
    clients: dict[Name, Client] = {}
    #: By node.
    assume: dict[str, Assumed] = {}
    steps: tuple[Step, ...] = field(name="step", default=())
    expectations: tuple[Expectation, ...] = field(name="expect", default=())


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
    scenario = load_toml(path, Scenario)
    check_format(path, scenario.format, FORMAT)
    return scenario


def scenario_text(scenario: Scenario) -> str:
    return msgspec.toml.encode(scenario).decode()
