"""What a REGISTER asks of a registrar (RFC 3261 10.2), whether a client sent it or a SIP core did for a client."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from mcx.catalog.services import ServiceName
from mcx.identity import Identity, identity
from mcx.messages.base import DEFAULT_EXPIRES, FOR_EVER
from mcx.sip.faults import SipError
from mcx.sip.message import SipMessage, salvage_sip
from mcx.sip.mime import MESSAGE_SIP, Part
from mcx.sip.values import Address, parse_address, parse_number
from mcx.wire.bodies import SERVICE_INFO_TYPE, Bodies
from mcx.wire.tags import services_in

_BEFORE_PARAMETERS = re.compile(r"sips?:(?:[^@]*@)?[^;?]*")
_INSTANCE = re.compile(r'\+sip\.instance\s*=\s*"<([^>"]*)>"', re.IGNORECASE)
_MOST_ASSOCIATED = 32


class Contact(NamedTuple):
    #: None for the client behind a third-party REGISTER that does not hold the client's own.
    uri: str | None
    expires: int
    #: Those whose feature tags it has.
    services: tuple[ServiceName, ...] = ()
    #: Its `+sip.instance`, which a client may set to its client ID.
    instance: Identity | None = None
    #: Which of that instance's flows it is (RFC 5626 4.2).
    reg_id: str | None = None


class ContactUpdate(NamedTuple):
    """With no contact, and no `ends_all`, it is a query."""

    public_id: Identity
    contacts: tuple[Contact, ...]
    ends_all: bool
    call_id: str
    cseq: int
    branch: str
    third_party: bool
    #: Who asks, and whether that is a user other than the public identity's.
    sender: Identity
    by_another_user: bool
    #: The implicit registration set, if the SIP core gives it.
    associated: tuple[Identity, ...] = ()


def address_of_record(uri: str) -> Identity:
    """A public identity, without the parameters that a registrar leaves out (RFC 3261 10.3 step 5)."""
    whole = identity(uri)
    found = _BEFORE_PARAMETERS.match(whole) if ";" in whole or "?" in whole else None
    return Identity(found[0]) if found else whole


def party(message: SipMessage, header: str) -> Identity:
    """Whom To or From names."""
    address = message.address(header)
    return address_of_record(address.uri if address else "")


def public_identity(request: SipMessage) -> Identity:
    """The one that a request is about (7.3.2 step 1, 7.3.3 step 1)."""
    if request.method == "REGISTER":
        return party(request, "to")
    given = request.asserted_identity or request.identity("p-preferred-identity")
    return address_of_record(given) if given else party(request, "from")


def public_identities(request: SipMessage) -> list[Identity]:
    """That one, and then any other that is asserted beside it (RFC 3325 9.1)."""
    others = [] if request.method == "REGISTER" else _listed(request, "p-asserted-identity")[:2]
    return list(dict.fromkeys([public_identity(request), *others]))


def with_implicit_set(update: ContactUpdate, sip: SipMessage, parts: Sequence[Part]) -> ContactUpdate:
    """A SIP core lists the set in P-Associated-URI (RFC 7315 4.1), in its own 200 that it encloses or beside that."""
    if not update.third_party or update.by_another_user:
        return update
    associated = _listed(sip, "p-associated-uri")
    for part in parts:
        if part.media_type == MESSAGE_SIP and part.data.lstrip().startswith(b"SIP/2.0 2"):
            with suppress(SipError):
                associated += _listed(salvage_sip(part.data), "p-associated-uri")
    return update._replace(associated=tuple(associated[:_MOST_ASSOCIATED])) if associated else update


def _listed(message: SipMessage, header: str) -> list[Identity]:
    return [address_of_record(one.uri) for one in map(parse_address, message.headers(header)) if one]


def contact_update(sip: SipMessage, origin: SipMessage, bodies: Bodies) -> ContactUpdate:
    """`origin` is the client's REGISTER inside `sip`, or else `sip` itself."""
    public_id = party(sip, "to")
    sender, to = party(origin, "from"), public_id if origin is sip else party(origin, "to")
    contacts, ends_all = contacts_of(origin), "*" in origin.fields.get("contact", ())
    third_party = origin is not sip or _is_from_core(bodies, sender != to)
    if origin is not sip:
        # The SIP core passes on the time that it granted, which may be less than the client asked for.
        granted = _expiry(sip, sip.address("contact"))
        if granted is not None:
            contacts = [one._replace(expires=granted) if one.expires else one for one in contacts]
        ends_all = ends_all or (granted == 0 and not contacts)
    elif third_party and contacts:
        # The Contact is the core's own.
        ends_all = not contacts[0].expires
        contacts = [] if ends_all else [Contact(None, contacts[0].expires)]
    other = _other_user(origin, sender, to)
    if to != public_id or (origin is not sip and "p-asserted-identity" in sip.fields):
        # Only a SIP core may pass on one identity's request for another, as it does in an implicit registration.
        # And a sender that is known to be another user may have made up the request inside.
        other = other or _other_user(sip, party(sip, "from"), public_id)
    asking = other or (sender if origin is sip else party(sip, "from"))
    return ContactUpdate(
        public_id,
        tuple(contacts),
        ends_all,
        sip.call_id,
        sip.cseq,
        sip.branch,
        third_party,
        asking,
        other is not None,
    )


def contacts_of(register: SipMessage) -> list[Contact]:
    """Each with the lifetime that is asked for it. They apply in turn, so of two for one URI the last stands."""
    contacts: dict[str, Contact] = {}
    for value in register.headers("contact"):
        if address := parse_address(value):
            expires, instance = _expiry(register, address), _INSTANCE.search(address.parameter_text)
            # Two contacts may differ in a parameter that an identity leaves out.
            contacts[address.uri if ";" in address.uri else identity(address.uri)] = Contact(
                address.uri,
                DEFAULT_EXPIRES if expires is None else expires,
                tuple(services_in(address.parameter_text)),
                identity(instance[1]) if instance else None,
                address.parameters.get("reg-id") if instance else None,
            )
    return list(contacts.values())


def requested_expiry(register: SipMessage) -> int:
    """The longest of its contacts' lifetimes."""
    return max((contact.expires for contact in contacts_of(register)), default=0)


def _expiry(message: SipMessage, contact: Address | None) -> int | None:
    """The Contact's own time comes before the header's (RFC 3261 10.2.1.1)."""
    own = parse_number(contact.expires) if contact else None
    seconds = parse_number(message.header("expires")) if own is None else own
    return seconds and min(seconds, FOR_EVER)


def _is_from_core(bodies: Bodies, is_for_another: bool) -> bool:
    """Whether a REGISTER with no request inside was still sent on a client's behalf (RFC 3261 10.2)."""
    if bodies.infos:
        return False
    return is_for_another or any(part.media_type in (MESSAGE_SIP, SERVICE_INFO_TYPE) for part in bodies.parts)


def _other_user(register: SipMessage, sender: Identity, to: Identity) -> Identity | None:
    """A URI with no user part is a node's, such as a SIP core's, and no user's."""
    senders = _listed(register, "p-asserted-identity") or [sender]
    if to in senders or any(uri.startswith("sip") and "@" not in uri for uri in senders):
        return None
    return senders[0]
