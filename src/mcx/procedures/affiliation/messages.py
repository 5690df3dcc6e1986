"""PUBLISH, SUBSCRIBE and NOTIFY for presence: between a client and its server, and between that and an owner."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

from msgspec.structs import replace

from mcx.catalog.clauses import clause_finding
from mcx.catalog.services import SERVICES, ServiceName
from mcx.identity import Identity, identity
from mcx.messages.base import (
    FOR_EVER,
    Answer,
    BodyPart,
    Crossing,
    Dialog,
    EventPackage,
    Notification,
    Publishing,
    Request,
    Subscription,
    Value,
)
from mcx.model.fields import Field
from mcx.procedures.affiliation.bodies import FILTER, PIDF, Affiliation, write_filter, write_presence
from mcx.wire.dialogs import dialog_refusal
from mcx.wire.incoming import Incoming, reads

if TYPE_CHECKING:
    from mcx.model.records import ServerRecord

PRESENCE = EventPackage("presence", PIDF.media_type)
#: Ends the Contact of our SUBSCRIBE to an owner, and the reference server's From. An owner's NOTIFY may have an empty
#: pidf or none, and then nothing else tells it from one for a client.
SERVING = ";role=serving"


class Watcher(Value, frozen=True, kw_only=True):
    """A subscriber to presence: a client in its user's record, or a serving server in a group's."""

    name: str
    public_id: Identity
    #: The neighbour that its NOTIFYs go to, and their Request-URI.
    hop: str
    uri: str
    #: The tuple that its filter names.
    only: Identity | None = None
    #: Its `cseq` is that of the last NOTIFY, and `received` that of the last SUBSCRIBE.
    dialog: Dialog | None = None
    received: int = 0
    #: When it runs out, in seconds since 1970.
    deadline: int | None = None


WATCHERS = Field[tuple[Watcher, ...]](
    "watchers", (), "The subscriptions to this user's or group's affiliations."
)


class Renewal(Subscription, frozen=True, kw_only=True):
    """A SUBSCRIBE inside the dialog. With a lifetime of 0 it ends the subscription."""

    PACKAGE = PRESENCE
    IN_DIALOG = True

    def is_about(self, record: "ServerRecord") -> bool:
        return any(held.name == self.name for held in WATCHERS.of(record))

    def refusal(self, record: "ServerRecord") -> Answer | None:
        for held in WATCHERS.of(record):
            if held.dialog and self.dialog and held.name == self.name:
                return dialog_refusal(held.dialog, held.received, self.dialog)
        return None


# Between a client and its serving server


class AffiliationPublish(Publishing, frozen=True, kw_only=True):
    """A client lists every group that it wants (9.2.1.2). With no `client_id` there is no pidf."""

    LABEL = "PUBLISH affiliation"
    PACKAGE = PRESENCE
    HOLDS_BINDING = False
    AGREED = ("user_id", "groups")

    user_id: Identity
    client_id: Identity | None = None
    groups: tuple[Identity, ...] = ()
    p_id: str | None = None
    #: The pidf's entity, if that is not the user.
    entity: Identity | None = None
    expires: int = FOR_EVER
    if_match: str | None = None

    def owner(self) -> Identity:
        return self.user_id

    def bodies(self, service: ServiceName) -> list[BodyPart]:
        if not self.client_id:
            return []
        tuples = {self.client_id: map(Affiliation, self.groups)}
        return [write_presence(service, self.entity or self.user_id, tuples, self.p_id)]


class AffiliationRefresh(Publishing, frozen=True, kw_only=True):
    """A PUBLISH with an entity tag and no body."""

    LABEL = "PUBLISH affiliation, no body"
    PACKAGE = PRESENCE
    HOLDS_BINDING = False

    if_match: str
    expires: int = FOR_EVER


class AffiliationSubscribe(Subscription, frozen=True, kw_only=True):
    """A client asks to be told its user's affiliations, or `only` one client's (9.2.1.3)."""

    LABEL = "SUBSCRIBE to affiliations"
    PACKAGE = PRESENCE
    AGREED = ("user_id",)

    user_id: Identity
    only: Identity | None = None

    def owner(self) -> Identity:
        return self.user_id

    def bodies(self, service: ServiceName) -> list[BodyPart]:
        return write_filter(self.only)


class AffiliationResubscribe(Renewal, frozen=True, kw_only=True):
    LABEL = "SUBSCRIBE to affiliations again"


class AffiliationNotification(Notification, frozen=True, kw_only=True):
    """Each client's groups, with their status (9.2.2.2.5)."""

    LABEL = "NOTIFY of affiliations"
    PACKAGE = PRESENCE

    user_id: Identity
    affiliations: tuple[Affiliation, ...] = ()
    p_id: str | None = None

    @property
    def summary(self) -> str:
        return ", ".join(sorted(f"{one.client} {one.status} in {one.group}" for one in self.affiliations))

    def in_place_of(self, earlier: Self) -> Self | None:
        return replace(self, p_id=self.p_id or earlier.p_id) if earlier.ended is None else None

    def bodies(self, service: ServiceName) -> list[BodyPart]:
        tuples: dict[Identity, list[Affiliation]] = {}
        for one in self.affiliations:
            tuples.setdefault(one.client or Identity(""), []).append(replace(one, client=None))
        return [write_presence(service, self.user_id, tuples, self.p_id)]


# Between a serving server and a group's owner


class AboutMember(Crossing, frozen=True, kw_only=True):
    """A request that is about one user in one group."""

    PACKAGE = PRESENCE
    AGREED: ClassVar[tuple[str, ...]] = ("group_id", "user_id")

    if TYPE_CHECKING:
        group_id: Identity
        user_id: Identity

    def ends(self) -> tuple[Identity, Identity]:
        is_to_owner = self.METHOD != "NOTIFY"
        return (self.user_id, self.group_id) if is_to_owner else (self.group_id, self.user_id)

    @property
    def topic(self) -> str:
        return f"{self.user_id} in {self.group_id}"

    def owner_at_gateway(self) -> Identity:
        return self.user_id

    def relayed(self) -> Self:
        """The gateway gives its own Contact, and the proxies behind it are not on the next hop's path."""
        changes: dict[str, Any] = {"contact": None} if self.METHOD == "SUBSCRIBE" else {}
        if dialog := getattr(self, "dialog", None):
            changes["dialog"] = replace(dialog, route=())
        return replace(self, **changes)


class GroupPublish(Publishing, AboutMember, frozen=True, kw_only=True):
    """The serving server lists the user's clients that are in the group (9.2.2.2.6)."""

    LABEL = "PUBLISH to the owner"
    PACKAGE = PRESENCE
    HOLDS_BINDING = False
    AGREED = (*AboutMember.AGREED, "kept")
    ECHOED = "p_id"

    group_id: Identity
    user_id: Identity
    client_ids: tuple[Identity, ...] = ()
    p_id: str | None = None
    #: The pidf's entity and its tuple's id, if they are not the group and the user.
    astray: tuple[Identity, Identity] | None = None
    expires: int = FOR_EVER
    if_match: str | None = None

    @property
    def kept(self) -> tuple[Identity, ...]:
        """The clients that the owner then has."""
        return tuple(sorted(self.client_ids)) if self.expires else ()

    @property
    def summary(self) -> str:
        return ", ".join(self.kept)

    def bodies(self, service: ServiceName) -> list[BodyPart]:
        entity, tuple_id = self.astray or (self.group_id, self.user_id)
        listed = [Affiliation(client=client) for client in self.client_ids]
        return [write_presence(service, entity, {tuple_id: listed}, self.p_id)]


class GroupSubscribe(Subscription, AboutMember, frozen=True, kw_only=True):
    """The serving server asks which of the user's clients the owner has (9.2.2.2.7)."""

    LABEL = "SUBSCRIBE to the owner"
    CONTACT_PARAMETERS = SERVING
    PACKAGE = PRESENCE

    group_id: Identity
    user_id: Identity
    only: Identity | None = None

    def bodies(self, service: ServiceName) -> list[BodyPart]:
        return write_filter(self.only)


class GroupResubscribe(Renewal, AboutMember, frozen=True, kw_only=True):
    LABEL = "SUBSCRIBE to the owner again"
    CONTACT_PARAMETERS = SERVING

    group_id: Identity
    user_id: Identity


class GroupNotification(Notification, AboutMember, frozen=True, kw_only=True):
    """The user's clients that the owner has, each with its expiry (9.2.2.3.5)."""

    LABEL = "NOTIFY from the owner"
    PACKAGE = PRESENCE
    ECHOED = "p_id"

    group_id: Identity
    user_id: Identity
    #: None if there is no pidf, as may be while a subscription is pending or when it ends.
    affiliations: tuple[Affiliation, ...] | None = ()
    #: The further users that it lists, as the filter should not let it.
    others: tuple[Identity, ...] = ()
    p_id: str | None = None

    @property
    def client_ids(self) -> tuple[Identity, ...]:
        return tuple(sorted(one.client for one in self.affiliations or () if one.client))

    @property
    def summary(self) -> str:
        return ", ".join((*self.client_ids, *self.others))

    def bodies(self, service: ServiceName) -> list[BodyPart]:
        if self.affiliations is None:
            return []
        return [write_presence(service, self.group_id, {self.user_id: self.affiliations}, self.p_id)]


def _is_ours(request: Incoming) -> bool:
    """Plain presence names no MC service. The pidf may be all that names one."""
    document = request.bodies.get(PIDF)
    if document and not request.service:
        request.for_service(document.service)
    return request.service is not None and not (document and document.is_about_aliases)


def _ids(request: Incoming) -> list[Identity | None]:
    """Whom the info body addresses, and on whose behalf."""
    values = (request.info and request.info.info.get(name) for name in ("X-request-uri", "X-calling-user-id"))
    return [identity(str(value)) if value else None for value in values]


def _is_for_owner(request: Incoming) -> bool:
    addressee, caller = _ids(request)
    return request.has("X-calling-user-id") and (caller is None or caller != addressee)


def _warn(request: Incoming, rule: str, clause: str, problem: str, line: int) -> None:
    request.bodies.findings.append(
        clause_finding(rule, clause, request.service or SERVICES[0], problem, line)
    )


def _check_lifetime(request: Incoming, clause: str) -> None:
    if 0 < request.lifetime < FOR_EVER:
        problem = f"a server answers this lifetime with 423; set Expires to {FOR_EVER} or 0"
        _warn(request, "lifetime-brief", clause, problem, request.sip.line_of("expires"))


@reads("PUBLISH", PRESENCE)
def read_presence_publish(request: Incoming) -> Request | None:
    if not _is_ours(request):
        return None
    if_match, document = request.sip.header("sip-if-match"), request.bodies.get(PIDF)
    common: dict[str, Any] = {
        "public_id": request.public_id,
        "expires": request.lifetime,
        "if_match": if_match,
    }
    if if_match and not request.sip.body:
        return AffiliationRefresh(**common)
    kind, clause = (GroupPublish, "9.2.2.2.6") if _is_for_owner(request) else (AffiliationPublish, "9.2.1.2")
    _check_lifetime(request, clause)
    if document is None:
        is_needed = request.lifetime and not request.bodies.has(PIDF)
        return request.refuse_for_lack(kind, "pidf body") if is_needed else request.build(kind, **common)
    addressee, caller = _ids(request)
    if addressee and document.entity != addressee:
        problem = "the pidf's entity is not the ID that the info body addresses, so a server changes nothing"
        _warn(request, "entity-mismatch", clause, problem, request.sip.line)
    tuple_id = (
        caller if kind is GroupPublish and caller in document.tuples else next(iter(document.tuples), None)
    )
    listed = document.tuples[tuple_id] if tuple_id else []
    if kind is GroupPublish:
        named = document.entity, tuple_id or Identity("")
        clients = tuple(dict.fromkeys(one.client for one in listed if one.client))
        common |= {"client_ids": clients, "astray": None if named == (addressee, caller) else named}
    else:
        groups = tuple(dict.fromkeys(one.group for one in listed if one.group))
        entity = None if document.entity == addressee else document.entity
        common |= {"client_id": tuple_id, "groups": groups, "entity": entity}
    return request.build(kind, p_id=document.p_id, **common)


@reads("SUBSCRIBE", PRESENCE)
def read_presence_subscribe(request: Incoming) -> Request | None:
    fields, is_for_owner = request.subscription(), _is_for_owner(request)
    if fields["dialog"].notifier_tag:
        return request.build(GroupResubscribe, **fields) if is_for_owner else AffiliationResubscribe(**fields)
    if not _is_ours(request):
        return None
    if is_for_owner:
        _check_lifetime(request, "9.2.2.2.7")
    kind = GroupSubscribe if is_for_owner else AffiliationSubscribe
    return request.build(kind, only=request.bodies.get(FILTER), **fields)


@reads("NOTIFY", PRESENCE)
def read_presence_notify(request: Incoming) -> Request | None:
    """It has no info body. One that is per group has a user's SIP or tel URI for a tuple, or lists clients."""
    fields, document = request.notification(), request.bodies.get(PIDF)
    dialog, tuples = fields["dialog"], document.tuples if document else {}
    is_marked = SERVING in dialog.subscriber or SERVING in request.sip.uri
    if not (_is_ours(request) or is_marked):
        return None
    fields["p_id"] = document and document.p_id
    listed = [(tuple_id, one) for tuple_id, some in tuples.items() for one in some]
    has_user = not listed and any(tuple_id.startswith(("sip:", "sips:", "tel:")) for tuple_id in tuples)
    if is_marked or has_user or any(one.client and not one.group for _, one in listed):
        subscriber = identity(dialog.subscriber.removesuffix(SERVING))
        user_id = subscriber if SERVING in dialog.subscriber else next(iter(tuples), subscriber)
        group_id = document.entity if document else identity(dialog.notifier)
        own = tuple(tuples.get(user_id, ())) if document else None
        others = tuple(other for other, some in tuples.items() if some and other != user_id)
        return GroupNotification(
            group_id=group_id, user_id=user_id, affiliations=own, others=others, **fields
        )
    affiliations = tuple(replace(one, client=client) for client, one in listed)
    user_id = document.entity if document else Identity("")
    return AffiliationNotification(user_id=user_id, affiliations=affiliations, **fields)
