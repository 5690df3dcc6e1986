"""The server: it sorts requests (6.3.1) among the parts that do the work."""

from .bindings import Bindings
from .node import Node, Refusal
from .partner import Partner
from .primary import Primary
from .publication import Publications
from .registration import Registrations
from .subscription import Subscriptions


class Server(Node):
    def __init__(self, lab, system, on, address):
        super().__init__(lab, system, on, address)
        self.contact = f"<sip:{self.service.name}@{self.host_port}>"
        self.bindings = Bindings(self)
        self.subscriptions = Subscriptions(self)
        self.primary = Primary(self)
        self.partner = Partner(self)
        registrations = Registrations(self)
        self.handlers = {
            "REGISTER": registrations.on_register,
            "NOTIFY": registrations.on_notify,
            "PUBLISH": Publications(self).on_publish,
            "SUBSCRIBE": self.subscriptions.on_subscribe,
            "MESSAGE": self._on_message,
        }

    def read_info(self, message):
        """This server has no keys, so whatever is encrypted fails 7.3.1A."""
        info = self.info.read(message)
        if info.encrypted:
            raise Refusal(403, 140)
        return info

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

    def send_message(self, uri, address, info, done=None):
        """A MESSAGE (RFC 3428) from this server's public service identity."""
        icsi = self.service.icsi
        headers = [
            ("P-Asserted-Identity", self.name_addr(self.system.identity)),
            ("P-Asserted-Service", icsi),
            ("Accept-Contact", f'*;+g.3gpp.icsi-ref="{icsi.replace(":", "%3A")}";require;explicit'),
        ]
        request = self.request("MESSAGE", uri, self.system.identity, headers)
        self.send(request, address, self.info.write(info), done)

    def send_to_system(self, other, info, done=None):
        address = self.system.gateway if self.lab.gateways else other.server
        self.send_message(other.identity, address, info, done)
