"""`mcx validate`: says what a message or a body is, and what is wrong with it."""

import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any, BinaryIO, cast

import click
import msgspec

from mcx.catalog.contents import contents
from mcx.catalog.kinds import functions
from mcx.catalog.services import services
from mcx.cli import options
from mcx.cli.keys import option as keys_option
from mcx.errors import InputError
from mcx.inputs.saved import Validated, summary, validate_each
from mcx.messages.finding import Finding
from mcx.registry import Registry
from mcx.render.findings import finding_line, masked, tally
from mcx.security.keyring import Keyring
from mcx.text import printable
from mcx.wire.masking import masked_values
from mcx.wire.reading import Reading


@click.command("validate", short_help="Check SIP messages and XML bodies.")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option("--strict", is_flag=True, help="Fail on warnings too.")
@click.option(
    "--function",
    type=click.Choice(list(functions())),
    metavar="NAME",
    help=f"Give only the MESSAGE kinds that this function receives: {', '.join(functions())}.",
)
@keys_option
@options.procedures
@options.show_tokens
@options.as_json
def command(
    files: tuple[str, ...],
    strict: bool,
    function: str | None,
    keys: Keyring,
    procedures: Registry,
    show_tokens: bool,
    as_json: bool,
) -> None:
    """Check SIP messages and XML bodies, of any service and either edition. A FILE of - is standard input.

    A file may be one message or body, pasted text, a log or a capture. Each message in it is checked on its own;
    `mcx check` judges them together.

    \b
    Examples:
      mcx validate register.sip info.xml
      mcx validate --json --function partner - < message.sip
    """
    status = 0
    for file in files:
        name = click.format_filename(file)
        report = _Report(name, strict, show_tokens, as_json)
        try:
            whole = summary(map(report.note, _validate(file, name, keys, function, procedures)))
        except InputError as error:
            # The other files are still worth checking.
            click.echo(f"mcx: error: {printable(str(error))}", err=True)
            problem = str(error).removeprefix(f"{name}: ")
            whole = Reading(None, findings=(Finding("error", "unreadable", "", problem),))
            status = 2
            if not as_json:
                continue
        status = max(status, not report.passes(whole))
        if as_json:
            options.echo_json(report.as_json(whole))
        else:
            click.echo("\n".join(report.lines(whole)))
    sys.exit(int(status))


def _validate(
    file: str, name: str, keys: Keyring, function: str | None, procedures: Registry
) -> Iterator[Validated | Finding]:
    try:
        with click.open_file(file, "rb") as stream:
            yield from validate_each(cast(BinaryIO, stream), name, keys, function, procedures)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None


class _Report:
    """What is printed for one file. Of each message it keeps only that, since a capture may be large."""

    def __init__(self, name: str, strict: bool, show_tokens: bool, as_json: bool) -> None:
        self._name, self._strict, self._show_tokens, self._as_json = name, strict, show_tokens, as_json
        self._messages: list[dict[str, Any]] = []
        self._counts = Counter[str]()

    def note(self, item: Validated | Finding) -> Validated | Finding:
        if isinstance(item, Finding):
            return item
        reading = item.reading if self._show_tokens else _without_tokens(item.reading)
        if self._as_json:
            self._messages.append({"line": item.line, "frame": item.frame, **self._fields(reading)})
        else:
            self._counts[_description(reading)] += 1
        return item._replace(reading=reading)

    def passes(self, reading: Reading) -> bool:
        return reading.valid and not (self._strict and any(f.severity == "warning" for f in reading.findings))

    def as_json(self, whole: Reading) -> dict[str, Any]:
        return {"file": self._name, **self._fields(whole), "messages": self._messages}

    def _fields(self, reading: Reading) -> dict[str, Any]:
        return {
            "valid": self.passes(reading),
            "kinds": _kinds(reading),
            "bodies": [
                {"service": body.service, "values": body.values, "encrypted": sorted(body.encrypted)}
                for body in reading.bodies
            ],
            "findings": reading.findings,
            "edition": reading.edition,
            "events": [{"service": service, "event": message.event} for service, message in reading.messages],
            "settings": reading.settings,
            "keys": [upload.summary() for upload in reading.protection.uploads],
        }

    def lines(self, whole: Reading) -> Iterator[str]:
        yield from (finding_line(self._name, finding) for finding in whole.findings)
        verdict = (
            click.style("valid", fg="green") if self.passes(whole) else click.style("not valid", fg="red")
        )
        counts = f" ({tally(whole.findings)})" if whole.findings else ""
        if (total := self._counts.total()) == 1:
            what, details = _description(whole), _kinds(whole)
        else:
            what, details = f"{total:,} messages", [f"{n:>5,}  {each}" for each, n in self._counts.items()]
        yield f"{printable(self._name)}: {verdict}{counts}: {printable(what)}"
        yield from (f"  {printable(detail)}" for detail in details)


def _kinds(reading: Reading) -> list[str]:
    return list(dict.fromkeys(kind.name for kind in reading.kinds))


def _without_tokens(reading: Reading) -> Reading:
    bodies = tuple(msgspec.structs.replace(body, values=masked_values(body)) for body in reading.bodies)
    return msgspec.structs.replace(reading, bodies=bodies, findings=tuple(map(masked, reading.findings)))


def _description(reading: Reading) -> str:
    named = [body.service for body in reading.bodies] or [service for service, _ in reading.messages]
    titles = " and ".join(services()[service].title for service in named if service)
    edition = f", {reading.edition} edition" if reading.edition else ""
    return f"{titles} {_what(reading)}{edition}".lstrip()


def _what(reading: Reading) -> str:
    sip = reading.sip
    if sip is None:
        return (
            "info body"
            if reading.bodies
            else f"{reading.root} document"
            if reading.root
            else "unknown content"
        )
    if sip.status:
        return f"{sip.status} response to {sip.method[:40] or 'a request'}"
    listed = contents().lookup(reading.messages[0][1].event) if reading.messages else None
    what = listed.title if listed else f"{sip.method[:40]} request"
    return f"{what}, in a third-party REGISTER" if reading.inner else what
