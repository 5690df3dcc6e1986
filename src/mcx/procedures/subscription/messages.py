"""SUBSCRIBE and NOTIFY for the event package poc-settings (7.3.6, RFC 6665)."""

from typing import TYPE_CHECKING

from mcx.catalog.services import SERVICES, ServiceName
from mcx.identity import Identity
from mcx.messages.base import Answer, BodyPart, ClientSettings, Notification, Request, Subscription
from mcx.procedures.publication.messages import POC_SETTINGS
from mcx.wire.bodies import SETTINGS_TYPE
from mcx.wire.dialogs import dialog_refusal
from mcx.wire.incoming import Incoming, reads
from mcx.wire.xml.settings import read_clients, write_clients

if TYPE_CHECKING:
    from mcx.model.records import ServerRecord


class Subscribe(Subscription, frozen=True, kw_only=True):
    """A SUBSCRIBE that starts a subscription (7.3.6). With a lifetime of 0 it fetches the settings once."""

    LABEL = "SUBSCRIBE to settings"
    PACKAGE = POC_SETTINGS

    user_id: Identity

    def owner(self) -> Identity:
        return self.user_id


class Resubscribe(Subscription, frozen=True, kw_only=True):
    """A SUBSCRIBE inside the dialog. With a lifetime of 0 it ends the subscription."""

    LABEL = "SUBSCRIBE again"
    PACKAGE = POC_SETTINGS
    IN_DIALOG = True

    def is_about(self, record: "ServerRecord") -> bool:
        return any(held.name == self.name for held in record.subscribers)

    def refusal(self, record: "ServerRecord") -> Answer | None:
        for held in record.subscribers:
            if held.dialog and self.dialog and held.name == self.name:
                return dialog_refusal(held.dialog, held.received, self.dialog)
        return None


class SettingsNotification(Notification, frozen=True, kw_only=True):
    """A NOTIFY with the settings of each of the user's clients (7.3.6)."""

    LABEL = "NOTIFY of settings"
    PACKAGE = POC_SETTINGS

    clients: tuple[ClientSettings, ...] = ()

    def bodies(self, service: ServiceName) -> list[BodyPart]:
        return [(SETTINGS_TYPE, write_clients(self.clients))]


@reads("SUBSCRIBE", POC_SETTINGS)
def read_subscribe(request: Incoming) -> Request:
    fields = request.subscription()
    if fields["dialog"].notifier_tag:
        return Resubscribe(**fields)
    if request.info is None:
        return request.refuse_for_lack(Subscribe, "info body to name the user")
    return request.build(Subscribe, **fields)


@reads("NOTIFY", POC_SETTINGS)
def read_notify(request: Incoming) -> Request:
    part = next((part for part in request.bodies.parts if part.media_type == SETTINGS_TYPE), None)
    clients = read_clients(part.data, request.service or SERVICES[0])[0] if part else ()
    return SettingsNotification(clients=clients, **request.notification())
