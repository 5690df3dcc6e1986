"""Writes an info body, with each element in the place, order and form that its edition gives it."""

from collections.abc import Mapping
from functools import cache

from msgspec import Struct

from mcx.catalog.elements import WRAPPED, Element, ElementValue, elements, real_name, synonyms
from mcx.catalog.services import EDITIONS, Edition, ServiceName, services
from mcx.errors import InputError
from mcx.messages.base import Extras
from mcx.text import suggestion
from mcx.wire.xml.extras import written_unknown
from mcx.xml.datatypes import DECLARATION, EXPECTED, escape
from mcx.xml.parsing import shown

#: The tags around the value of each structured type, and the simple type of that value.
_STRUCTURES = {
    "ProfileIndex": (("user-profile-index",), "xs:nonNegativeInteger"),
    "IdList": (("entry", "uri-entry"), "xs:anyURI"),
    "KmsUri": (("PrivateCallKMSURI", "uri-entry"), "xs:anyURI"),
    "xs:anyType": ((), "xs:string"),
}
_AFTER_THE_KNOWN = 1000
_PYTHON_TYPES: dict[str, type] = {"xs:boolean": bool, "xs:nonNegativeInteger": int}


class _Template(Struct, frozen=True):
    """How one edition writes one element."""

    element: Element
    #: Sorts the elements of Params into the schema's order, and those of anyExt after them.
    position: tuple[bool, int]
    wrapped: bool
    value_type: str
    before: str
    after: str


def write_info(
    service: ServiceName, edition: Edition, values: Mapping[str, ElementValue | None], *, extras: Extras = ()
) -> bytes:
    """Names may have X for the service, and a value of None is left out.

    The kind of a migration message may be given as "request-type" or "response-type": it goes into the
    element that the edition has for it. `extras` are as `Info.extras` gives them; one whose name is unknown
    becomes an element of anyExt.
    """
    by_position: dict[tuple[bool, int], str] = {}
    inside = {name: str(xml) for name, xml in extras if name[0] == "<" and name[1:-1] in elements(service)}
    for name, value in values.items():
        if value is not None:
            template = _template(service, edition, name, value)
            if template.position in by_position:
                raise InputError(f"<{template.element.name}> is given twice, under two of its names")
            by_position[template.position] = _element(template, value, inside)
    # Of an element that repeats, the first is kept by name and the others as XML, so those come last.
    for number, (name, extra) in enumerate(sorted(extras, key=lambda pair: "<" in pair[0]), _AFTER_THE_KNOWN):
        if name in inside:
            continue
        if name not in elements(service):
            place, text = written_unknown(name, extra)
            by_position[place == "anyExt", number] = text
        elif found := [
            (e, _templates(service, e)[name]) for e in (edition, *EDITIONS) if name in _templates(service, e)
        ]:
            # What only the other edition has goes where this one's schema takes anything.
            own, template = found[0]
            position = template.position if own == edition else (True, number)
            by_position.setdefault(position, _element(template, extra, inside))
    written = sorted(by_position.items())
    params = "".join([f"    {text}\r\n" for (in_any_ext, _), text in written if not in_any_ext])
    if any_ext := "".join([f"      {text}\r\n" for (in_any_ext, _), text in written if in_any_ext]):
        params += f"    <anyExt>\r\n{any_ext}    </anyExt>\r\n"
    return (
        f'{DECLARATION}<{service}info xmlns="{services()[service].info_namespace}">\r\n'
        f"  <{service}-Params>\r\n{params}  </{service}-Params>\r\n</{service}info>\r\n"
    ).encode()


def _template(service: ServiceName, edition: Edition, name: str, value: ElementValue) -> _Template:
    templates = _templates(service, edition)
    template = templates.get(real_name(name, service))
    synonym = templates.get(synonyms().get(name, ""))
    if synonym and value in synonym.element.kinds:
        # A kind that this edition lacks goes where the other has it, since an enumeration would refuse it.
        carried_here = template and edition in template.element.kinds.get(str(value), ())
        if not carried_here:
            return synonym
    if template:
        return template
    raise InputError(
        f"the {services()[service].title} info body of the {edition} edition has no <{shown(name)}>"
        f"{suggestion(real_name(name, service), templates)}"
    )


@cache
def _templates(service: ServiceName, edition: Edition) -> dict[str, _Template]:
    templates = {}
    for rank, (name, element) in enumerate(elements(service).items()):
        if slot := element.slots.get(edition):
            wrapped = slot.type == WRAPPED
            tags, value_type = _STRUCTURES.get(slot.type, ((), slot.type))
            if wrapped and element.wrapper:
                tags, value_type = (element.wrapper,), element.type
            before = "".join(f"<{tag}>" for tag in tags)
            after = "".join(f"</{tag}>" for tag in reversed(tags))
            position = (slot.place == "anyExt", rank)
            templates[name] = _Template(element, position, wrapped, value_type, before, after)
    return templates


def _element(template: _Template, value: ElementValue, inside: Mapping[str, str]) -> str:
    """`inside` has the unknown elements that follow the value of each known one."""
    element, text = template.element, _text(template, value)
    items = text.split() if element.type == "IdList" or element.repeats else [text]
    contents = [f"{template.before}{item}{template.after}" for item in items]
    start = f'<{element.name} type="Normal">' if template.wrapped else f"<{element.name}>"
    if element.repeats:
        return "".join(f"{start}{content}</{element.name}>" for content in contents)
    unknown = inside.get(f"<{element.name}>", "") if template.before else ""
    return f"{start}{''.join(contents)}{unknown}</{element.name}>"


def _text(template: _Template, value: ElementValue) -> str:
    if type(value) is _PYTHON_TYPES.get(template.value_type, str):
        if isinstance(value, str):
            return escape(value)
        if value >= 0:
            return str(value).lower()
    raise InputError(
        f"<{template.element.name}> takes {EXPECTED[template.value_type]}, not {shown(repr(value))}"
    )
