"""Reads an info body of any service and edition, and checks it against the schema and F.1.3."""

from collections.abc import Iterable, Mapping
from functools import cache, lru_cache
from operator import itemgetter
from types import MappingProxyType

from msgspec import Struct
from msgspec.structs import replace

from mcx.catalog.elements import ElementValue, real_name, synonyms, variants
from mcx.catalog.services import SERVICES, Edition, ServiceName, services
from mcx.messages.base import Extras
from mcx.messages.finding import Finding
from mcx.security.keyring import Keys
from mcx.security.keys import Key
from mcx.wire.xml.info_content import ContentReader, Unread
from mcx.wire.xml.info_walk import Walk
from mcx.wire.xml.report import Report
from mcx.xml.parsing import Node, XmlError, parse_xml, shown, split_tag, wrong_namespace

_NO_KEYS: Mapping[str, bytes] = MappingProxyType({})
_ROOTS: dict[str, ServiceName] = {f"{service}info": service for service in SERVICES}
#: Clear bodies by their exact bytes. A capture shows one at every hop, and a client repeats its own.
_recent: "dict[tuple[bytes, ServiceName | None], Info]" = {}
_MAX_RECENT, _MAX_RECENT_BYTES = 256, 4096


class Info(Struct, frozen=True):
    """What an info body says, as far as it could be read, and what is wrong with it."""

    #: None only if the body is no info body and the caller named no service.
    service: ServiceName | None
    #: None if the body does not show it.
    edition: Edition | None = None
    #: By real name. The URIs of a list, or of an element that repeats, have spaces between them.
    values: dict[str, ElementValue] = {}
    encrypted: frozenset[str] = frozenset()
    #: The encrypted elements that have no value, and why. Damaged data counts as "wrong-key".
    unread: dict[str, Unread] = {}
    findings: tuple[Finding, ...] = ()
    #: The elements that a receiver ignores and a gateway passes on.
    unknown: Extras = ()
    #: The key that decrypted it.
    key: Key | None = None

    @property
    def mixed(self) -> bool:
        """Whether one is encrypted and one clear, of the client ID and the token, or with no token the user's ID."""
        if not self.encrypted:
            return False
        present = self.values.keys() | self.encrypted
        client, token, user = (
            f"{self.service}-{name}" for name in ("client-id", "access-token", "request-uri")
        )
        other = token if token in present else user
        return present >= {client, other} and (client in self.encrypted) != (other in self.encrypted)

    def extras(self, taken: Iterable[str]) -> Extras:
        """All that the body holds but its token and the elements in `taken`, for `write_info` to write again."""
        left_out = _real_names(tuple(taken), self.service or SERVICES[0])
        if left_out.issuperset(self.values):
            return self.unknown
        known = [pair for pair in self.values.items() if pair[0] not in left_out]
        return tuple(sorted([*known, *self.unknown], key=itemgetter(0)))

    def get(self, name: str) -> ElementValue | None:
        """An element's value, with X for the service.

        "request-type" and "response-type" give the message's kind, whichever element carries it.
        """
        if self.service is None:
            return None
        value = self.values.get(name.replace("X", self.service))
        return self.values.get(synonyms().get(name, "")) if value is None else value


@cache
def info_types() -> dict[str, ServiceName]:
    """Each service, by the media type of its info body."""
    return {service.info_media_type: name for name, service in services().items()}


@lru_cache(maxsize=64)
def _real_names(taken: tuple[str, ...], service: ServiceName) -> frozenset[str]:
    names = {real_name(name, service) for name in (*taken, "X-access-token")}
    return frozenset(names | {synonyms()[name] for name in names & synonyms().keys()})


def read_info(
    data: bytes, service: ServiceName | None = None, keys: Keys = _NO_KEYS, signer: Key | None = None
) -> Info:
    """Never raises. `service` is what the media type promised, and `signer` the key that signed the body."""
    info = _recent.get((data, service))
    if info is None:
        info = _read(data, service, keys, signer)
        if info.encrypted or info.unknown or len(data) > _MAX_RECENT_BYTES:
            return info
        if len(_recent) >= _MAX_RECENT:
            _recent.clear()
        _recent[data, service] = info
    # The Python interface hands the values to its caller, who may change them.
    return replace(info, values=info.values.copy())


def _read(data: bytes, service: ServiceName | None, keys: Keys, signer: Key | None) -> Info:
    try:
        root = parse_xml(data)
    except XmlError as error:
        return Info(service, findings=(error.finding,))
    namespace, name = split_tag(root)
    found = _ROOTS.get(name)
    report = Report(found or service or SERVICES[0])
    if found is None or (service and service != found):
        expected = f"<{service}info>" if service else " or ".join(f"<{known}>" for known in _ROOTS)
        report.add(
            "error", "root", root, f"the root element is <{shown(name)}>; expected {expected}", "F.1.2"
        )
    if found is None:
        return Info(service, findings=report.findings())
    content = ContentReader(report, namespace, keys, signer)
    if not content.in_own_namespace:
        _report_namespace(report, root)
    walk = Walk(content)
    walk.read(root)
    return Info(
        found,
        next(iter(walk.shows), None),
        walk.values,
        frozenset(content.encrypted),
        content.unread,
        report.findings(),
        walk.unknown.extras() if walk.unknown else (),
        content.decryptor.key if content.decryptor else None,
    )


def _report_namespace(report: Report, root: Node) -> None:
    namespace, name = split_tag(root)
    text = wrong_namespace(root, services()[report.service].info_namespace)
    old = variants(name, report.service).get("namespace")
    if old and old.written == namespace:
        report.add(old.severity, old.defect, root, text, "F.1.2")
    else:
        report.add("error", "namespace", root, text, "F.1.2")
