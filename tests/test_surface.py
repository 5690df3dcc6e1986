"""The public surface is what docs/surface.txt says. After adding to it, renew that file:

python -m tests.test_surface
"""

import inspect
import json
import re
import tempfile
import textwrap
from itertools import takewhile
from pathlib import Path

import click
import msgspec
from click.testing import CliRunner

import mcx
from mcx import extension
from mcx.cli import COMMANDS, main
from mcx.lab import loading, scenario
from mcx.live import store
from mcx.model import tables
from mcx.model.proposals import format as proposal
from mcx.tester.suite import format as suite
from tests.peers import lab_on_disk, serve_process

SNAPSHOT = Path(__file__).parents[1] / "docs/surface.txt"
RELEASED = Path(__file__).parent / "formats/1/surface.txt"
#: They are listed after a structure's fields, and have no position.
PROPERTIES = {"Trace": ("nodes",), "CaseResult": ("summary", "report")}
#: Their keys are the user's own names.
MAPS = {
    "states",
    "values",
    "transitions",
    "unreached",
    "criteria",
    "left_out",
    "details",
    "scenarios",
    "nodes",
    "editions",
}
FORMATS = {
    "table": tables,
    "scenario": scenario,
    "lab": loading,
    "vectors": suite,
    "state database": store,
    "proposal": proposal,
}


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def signature(name, function):
    bare = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]
    return f"{name}{inspect.Signature(bare)}"


def python():
    yield f"mcx.extension: {', '.join(extension.__all__)}"
    for name in mcx.__all__:
        thing = getattr(mcx, name)
        if not isinstance(thing, type):
            yield signature(name, thing)
            continue
        members = {key: value for key, value in vars(thing).items() if not key.startswith("_")}
        attributes = [key for key, value in members.items() if isinstance(value, property)]
        if issubclass(thing, msgspec.Struct):
            yield f"{name}: {', '.join([*thing.__struct_fields__, *attributes])}"
        elif issubclass(thing, Exception):
            yield f"{name}, an exception"
        else:
            yield signature(name, thing)
            yield from (f"{name}.{key}" for key in attributes)
            yield from (
                signature(f"{name}.{key}", value) for key, value in members.items() if callable(value)
            )


def commands():
    yield "mcx --version"
    for name in COMMANDS:
        words = []
        for parameter in main.get_command(None, name).params:
            choices = (
                f"={'|'.join(parameter.type.choices)}" if isinstance(parameter.type, click.Choice) else ""
            )
            is_option = isinstance(parameter, click.Option)
            words.append(
                "/".join(parameter.opts) + choices
                if is_option
                else parameter.metavar or parameter.name.upper()
            )
        yield f"mcx {name} {' '.join(words)}"


def fields(value, prefix=""):
    for item in value if isinstance(value, list) else [value]:
        for key, inner in item.items() if isinstance(item, dict) else ():
            yield prefix + key
            if key not in ("findings", "counterexample") and not (key in MAPS and isinstance(inner, dict)):
                yield from fields(inner, f"{prefix}{key}.")


def json_fields(directory):
    lab_on_disk(directory)
    invoke("run", "--pcap", directory / "run.pcap")
    gateway = "--machine", "gateway", "--criterion", "transition"
    with serve_process("--lab", directory, "--node", "gateway.a.example", "--quiet") as process:
        yield "serve: nodes"
        calls = {
            "run": ["primary-silent"],
            "run --list": [],
            "validate": [SNAPSHOT.parent / "examples/register.sip"],
            "explain": ["7A.6.1"],
            "verify": ["--network", "lossy", "--moves", 1],
            "generate": ["--format", "json", "--out", directory, *gateway],
            "test": ["--lab", directory, "--target", process.nodes["gateway.a.example"], *gateway],
            "mutate": ["--mutant", "gateway/sent-out/*"],
            "check": [directory / "run.pcap"],
        }
        for name, arguments in calls.items():
            lines = invoke(*name.split(), *arguments, "--json").stdout.splitlines()
            yield f"{name}: {', '.join(dict.fromkeys(fields(list(map(json.loads, lines)))))}"


def surface(directory):
    formats = (f"{name}: {module.FORMAT}" for name, module in FORMATS.items())
    parts = {"Python": python(), "Commands": commands(), "JSON": json_fields(directory), "Formats": formats}
    wrap = textwrap.TextWrapper(
        100, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False
    ).fill
    return "".join(
        f"# {name}\n" + "".join(f"{wrap(line)}\n" for line in lines) for name, lines in parts.items()
    )


def test_the_surface_is_as_the_manual_lists_it(tmp_path):
    assert surface(tmp_path) == SNAPSHOT.read_text()


def entries(snapshot):
    """By section and name: the parameters, the fields, or each spelling and choice of the options."""
    for section in snapshot.split("# ")[1:]:
        heading, *lines = section.replace("\n    ", " ").splitlines()
        for line in lines:
            name, rest = re.match(r"(mcx [a-z]+|[^(:,]+)[(:, ]*(.*?)\)?$", line).groups()
            if heading != "Commands":
                yield (heading, name), rest.split(", ")
                continue
            options = (word.partition("=") for word in rest.split())
            yield (
                (heading, name),
                [
                    (spelling, choice)
                    for spellings, _, choices in options
                    for spelling in spellings.split("/")
                    for choice in choices.split("|")
                ],
            )


def test_all_that_an_earlier_release_offered_is_still_there():
    today = dict(entries(SNAPSHOT.read_text()))
    for (heading, name), listed in entries(RELEASED.read_text()):
        if heading == "Python":
            # A caller may pass these by position, so any new one comes after them.
            positional = list(takewhile("*".__ne__, listed))
            fields_then = [field for field in positional if field not in PROPERTIES.get(name, ())]
            assert today[heading, name][: len(fields_then)] == fields_then or listed == [""], name
        if heading != "Formats":
            assert set(listed) - {""} <= set(today[heading, name]), name


def test_each_command_has_an_example_in_its_help():
    for name in COMMANDS:
        assert re.search(rf"Examples?:\n +mcx {name}", invoke(name, "--help").stdout), name


def test_there_is_a_version_and_completion():
    assert re.fullmatch(r"mcx \d+\.\d+\.\d+\n", invoke("--version").stdout)
    words = {"_MCX_COMPLETE": "bash_complete", "COMP_WORDS": "mcx verify --net", "COMP_CWORD": "2"}
    assert "--network" in CliRunner().invoke(main, env=words).stdout


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        SNAPSHOT.write_text(surface(Path(temporary)))
