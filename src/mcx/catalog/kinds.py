"""The kinds of SIP MESSAGE that a server tells apart, and the functions that receive them."""

from collections.abc import Iterator
from functools import cache

from msgspec import Struct, field, structs

from mcx.catalog.clauses import Basis
from mcx.catalog.elements import elements, real_name
from mcx.catalog.services import SERVICES, ServiceName, in_service, services, spec_file
from mcx.files import shaped


class Function(Struct, frozen=True, forbid_unknown_fields=True):
    title: str
    #: The wider function that this one is a case of.
    within: str | None = None


class Criteria(Struct, frozen=True, rename="kebab", forbid_unknown_fields=True):
    """One test: what must all hold of a message. The head of spec/kinds.toml explains each field."""

    icsi: str | None = None
    uri: str | None = None
    body: str | None = None
    has: tuple[str, ...] = ()
    element: str | None = None
    values: tuple[str, ...] = field(default=(), name="is")
    #: Only in the file: `kinds` turns it into `element` and `values`.
    announced: str | None = None
    root: tuple[str, ...] = ()
    child: str | None = None
    filled: str | None = None
    message_type: int | None = None
    key_purpose: str | None = None


class Kind(Struct, frozen=True, rename="kebab", forbid_unknown_fields=True):
    #: The standard's name.
    name: str
    function: str
    #: A message is of this kind if it meets any one of these.
    when: tuple[Criteria, ...]
    services: tuple[ServiceName, ...] = SERVICES
    basis: Basis = "text"
    #: The event that it fires, if its procedure is in the model.
    event: str | None = None
    #: The function that its receiver hands it on to.
    passed_to: str | None = None
    note: str | None = None
    #: Whether its Request-URI is the receiver's public service identity, which only the receiver can check.
    to_service_identity: bool = False

    def reaches(self, function: str) -> bool:
        """Whether `function` can receive this kind: it is the kind's own, a case of it, or a wider one."""
        return (
            function == self.passed_to
            or function in _widening(self.function)
            or self.function in _widening(function)
        )


@cache
def functions() -> dict[str, Function]:
    """The functions that a MESSAGE can be routed to, by name."""
    return shaped(spec_file("kinds.toml")["function"], "kinds.toml", dict[str, Function])


@cache
def kinds(service: ServiceName) -> tuple[Kind, ...]:
    """The service's kinds in its own names, those of migration first."""
    entries = [
        in_service(entry, service)
        | {"function": function, "name": name.format(service=services()[service].title)}
        for entry in spec_file("kinds.toml")["kind"]
        for function, name in entry["name"].items()
    ]
    return tuple(
        structs.replace(kind, when=tuple(own for test in kind.when for own in _in_names_of(service, test)))
        for kind in shaped(entries, "kinds.toml", list[Kind])
        if service in kind.services
    )


def _in_names_of(service: ServiceName, test: Criteria) -> list[Criteria]:
    if test.announced:
        carriers = [name for name, element in elements(service).items() if test.announced in element.kinds]
        return [Criteria(element=name, values=(test.announced,)) for name in carriers]
    has = tuple(real_name(name, service) for name in test.has)
    icsi, body = (name and real_name(name, service) for name in (test.icsi, test.body))
    return [structs.replace(test, icsi=icsi, body=body, has=has)]


def _widening(function: str | None) -> Iterator[str]:
    while function:
        yield function
        function = functions()[function].within
