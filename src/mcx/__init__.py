"""An executable specification of service authorisation and migration in 3GPP Mission Critical services.

The names in `__all__` and in `mcx.extension` are public. Every other module inside the package is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mcx.errors import InputError
from mcx.messages.finding import Finding
from mcx.messages.trace import Body, Entry, Fired, Trace

if TYPE_CHECKING:
    from mcx.api.building import Builder
    from mcx.api.checking import check
    from mcx.api.machines import machine
    from mcx.api.parsing import Parsed, parse
    from mcx.api.running import Role, run, token
    from mcx.api.serving import Peers
    from mcx.api.verifying import Failure, ModelChecked, model_check
    from mcx.monitor.report import Checked, CheckedNode, CheckedUser
    from mcx.tester.run.tester import CaseResult, Tester

__all__ = [
    "Body",
    "Builder",
    "CaseResult",
    "Checked",
    "CheckedNode",
    "CheckedUser",
    "Entry",
    "Failure",
    "Finding",
    "Fired",
    "InputError",
    "ModelChecked",
    "Parsed",
    "Peers",
    "Role",
    "Tester",
    "Trace",
    "check",
    "machine",
    "model_check",
    "parse",
    "run",
    "token",
]

# Imported on first use, so that `mcx validate` does not pay for the model.
_HOMES = {
    "mcx.api.building": ("Builder",),
    "mcx.api.checking": ("check",),
    "mcx.api.machines": ("machine",),
    "mcx.api.parsing": ("Parsed", "parse"),
    "mcx.api.running": ("Role", "run", "token"),
    "mcx.api.serving": ("Peers",),
    "mcx.api.verifying": ("Failure", "ModelChecked", "model_check"),
    "mcx.monitor.report": ("Checked", "CheckedNode", "CheckedUser"),
    "mcx.tester.run.tester": ("CaseResult", "Tester"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'mcx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
