"""`mcx.parse`: validates one message."""

from msgspec import Struct

from mcx.api.arguments import Content, KeySource, Location, content_of, keyring_of
from mcx.catalog.services import Edition
from mcx.inputs.saved import read_saved
from mcx.messages.finding import Finding
from mcx.messages.trace import Body
from mcx.model.stepping import load_model
from mcx.registry import BUILTIN


class Parsed(Struct, frozen=True):
    valid: bool
    #: The standard's name of every MESSAGE kind that fits.
    kinds: tuple[str, ...]
    #: The event that it fires in the tables, for each service that it is for.
    events: tuple[str, ...]
    bodies: tuple[Body, ...]
    #: None where the two editions are written alike.
    edition: Edition | None
    findings: tuple[Finding, ...]


def parse(message: Content, *, keys: KeySource | None = None, proposal: Location | None = None) -> Parsed:
    """Validate a SIP message or an XML body. A faulty one gives findings, and raises nothing."""
    procedures = BUILTIN if proposal is None else load_model(proposal=proposal).procedures
    reading = read_saved(content_of(message), keyring_of(keys), procedures=procedures)
    return Parsed(
        valid=reading.valid,
        kinds=tuple(dict.fromkeys(kind.name for kind in reading.kinds)),
        events=tuple(message.event for _, message in reading.messages),
        bodies=tuple(Body(body.service, body.values) for body in reading.bodies),
        edition=reading.edition,
        findings=reading.findings,
    )
