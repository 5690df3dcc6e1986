"""Which record a request belongs to, and which of its bindings."""

from collections.abc import Iterable

from mcx.identity import Identity, same_uri
from mcx.messages.base import (
    Authorising,
    Crossing,
    Deregister,
    Message,
    PlainRegister,
    Publishing,
    Request,
    ServiceLeft,
    WithToken,
)
from mcx.model.environment import Environment
from mcx.model.events import Timer
from mcx.model.records import Binding, GatewayRecord, Record, Role, ServerRecord

#: The user of a request that names none. Such a request is answered from a blank record.
NOBODY = Identity("")


def named_user(role: Role, message: Message, env: Environment) -> Identity | None:
    """The ID that a server or gateway files a request under. None if only a record can tell: see `is_about`."""
    if isinstance(message, Crossing):
        return message.owner_at_gateway() if role == "gateway" else message.owner()
    if role != "server" or not isinstance(message, Request):
        return None
    return env.token_user(message.token) or NOBODY if isinstance(message, WithToken) else message.owner()


def owner(role: Role, message: Message, records: Iterable[Record], env: Environment) -> Identity:
    """The user whose record takes a request, among a few records."""
    if (named := named_user(role, message, env)) is not None:
        return named
    return next((record.user_id for record in records if is_about(message, record)), NOBODY)


def blank_record(role: Role, user_id: Identity) -> Record:
    return GatewayRecord(user_id) if role == "gateway" else ServerRecord(user_id)


def is_about(message: Message, record: Record) -> bool:
    """Whether a request that names no user is about one of this record's bindings, or says that it is the record's."""
    if not (isinstance(record, ServerRecord) and isinstance(message, Request)):
        return False
    return message.is_about(record) or any(concerns(message, binding) for binding in record.bindings)


def concerns(cause: object, binding: Binding) -> bool:
    """Whether an event is about this binding, judged by all that it says of the client."""
    device = binding.device
    match cause:
        case Authorising() | Timer():
            return cause.client_id == device.client_id
        case PlainRegister() if cause.client_id:
            return cause.client_id == device.client_id
        case Deregister() | PlainRegister():
            return cause.public_id == device.public_id and _is_on_contact(cause, binding)
        case Publishing() if cause.public_id == device.public_id:
            if client_id := getattr(cause, "client_id", None):
                return bool(client_id == device.client_id)
            return not cause.if_match or cause.if_match == (
                binding.publication and binding.publication.entity_tag
            )
    return False


def _is_on_contact(request: Deregister | PlainRegister, binding: Binding) -> bool:
    """A PUBLISH names no contact, so the contact of a binding that it made is inferred, or unknown."""
    device = binding.device
    client_id = request.client_id if isinstance(request, Deregister) else None
    if client_id and not (binding.registered and client_id == device.client_id):
        return client_id == device.client_id
    if request.contact and device.contact:
        return same_uri(request.contact, device.contact)
    return not (
        isinstance(request, Deregister) and (request.others_remain or isinstance(request, ServiceLeft))
    )
