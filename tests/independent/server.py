"""The server: it sorts requests (6.3.1) among the parts that do the work."""

from . import sip
from .affiliation import Affiliations
from .bindings import Bindings, sender_of
from .node import Node, Refusal
from .owner import Owner
from .partner import Partner
from .primary import Primary
from .publication import Publications
from .registration import Registrations
from .subscription import Subscriptions, dialog_of


class Server(Node):
    def __init__(self, lab, system, on, address):
        super().__init__(lab, system, on, address)
        self.contact = f"<sip:{self.service.name}@{self.host_port}>"
        self.bindings = Bindings(self)
        self.subscriptions = Subscriptions(self)
        self.primary = Primary(self)
        self.partner = Partner(self)
        self.registrations = Registrations(self)
        self.publications = Publications(self)
        self.affiliations = Affiliations(self)
        self.owner = Owner(self)
        self.handlers = {
            "REGISTER": self.registrations.on_register,
            "NOTIFY": self._on_notify,
            "PUBLISH": self._on_publish,
            "SUBSCRIBE": self._on_subscribe,
            "MESSAGE": self._on_message,
        }

    def read_info(self, message):
        """This server has no keys, so whatever is encrypted fails 7.3.1A."""
        info = self.info.read(message)
        if info.encrypted:
            raise Refusal(403, 140)
        return info

    def _check(self, request):
        super()._check(request)
        initial = request.method in ("PUBLISH", "SUBSCRIBE", "MESSAGE") and "tag" not in sip.parameters(
            request.get("To")
        )
        if initial and self.on("checks-request-uri") and sip.identity_of(request.uri) != self.system.identity:
            raise Refusal(404)  # RFC 3261 8.2.2.1

    def _is_presence(self, request):
        events = ["poc-settings", "presence"] if self.lab.affiliation else ["poc-settings"]
        if request.token("Event") not in events:
            raise Refusal(489, headers=[("Allow-Events", ", ".join(events))])
        return request.token("Event") == "presence"

    def _presence_part(self, incoming):
        """A request to an owner names the calling user, and comes from no client."""
        request = incoming.request
        info = self.read_info(request)
        from_server = info.calling_user and not self.bindings.of_public_id(sender_of(request))
        to_owner = (from_server and info.request_uri) or dialog_of(incoming) in self.owner.active
        return self.owner if to_owner else self.affiliations

    def _on_publish(self, incoming):
        part = self._presence_part(incoming) if self._is_presence(incoming.request) else self.publications
        part.on_publish(incoming)

    def _on_subscribe(self, incoming):
        part = self._presence_part(incoming) if self._is_presence(incoming.request) else self.subscriptions
        part.on_subscribe(incoming)

    def _on_notify(self, incoming):
        part = self.affiliations if incoming.request.token("Event") == "presence" else self.registrations
        part.on_notify(incoming)

    def _on_message(self, incoming):
        info = self.read_info(incoming.request)
        if info.is_deauthorisation:
            self.partner.on_deauthorisation(incoming, info)
        elif info.is_verdict:
            self.partner.on_verdict(incoming, info)
        elif info.is_migration_request:
            self.primary.on_request(incoming, info)
        else:
            raise Refusal(403)

    def asserted(self):
        identity = self.name_addr(self.system.identity)
        return [("P-Asserted-Identity", identity), ("P-Asserted-Service", self.service.icsi)]

    def next_hop(self, other):
        return self.system.gateway if self.lab.gateways else other.server

    def send_message(self, uri, address, info, done=None):
        """A MESSAGE (RFC 3428) from this server's public service identity."""
        icsi = self.service.icsi
        headers = [
            *self.asserted(),
            ("Accept-Contact", f'*;+g.3gpp.icsi-ref="{icsi.replace(":", "%3A")}";require;explicit'),
        ]
        request = self.request("MESSAGE", uri, self.system.identity, headers)
        body = self.info.write(info)
        self.send(
            request, address, sip.multipart([body]) if self.on("message-body-in-multipart") else body, done
        )

    def send_to_system(self, other, info, done=None):
        self.send_message(other.identity, self.next_hop(other), info, done)
