"""The gateway: exit point (6.8.2) and entry point (6.8.3) for migration's MESSAGEs (7A.4, 7A.5)."""

from dataclasses import replace

from . import sip
from .bindings import sender_of
from .node import Node, Refusal


class Gateway(Node):
    def __init__(self, lab, system, on, address):
        super().__init__(lab, system, on, address)
        self.identity = f"sip:gateway@{system.name}"
        self.handlers = {"MESSAGE": self._on_message}

    def _on_message(self, incoming):
        request = incoming.request
        hops = sip.number(request.get("Max-Forwards", "70"))
        if hops == 0:
            raise Refusal(483)
        info = self.info.read(request)
        origin, destination = self._ends(request, info)
        address = self._next_hop(origin, destination)
        body = (request.get("Content-Type"), request.body) if request.get("Content-Type") else None
        if self.on("gateway-alters-id") and info.partner_id:
            body = self.info.write(replace(info, partner_id=info.partner_id.replace("@", "1@")))
        if self.on("gateway-answers-202-at-once"):
            incoming.respond(202)
        forwarded = self._forwarded(incoming, destination.identity, hops - 1)
        self.send(forwarded, address, body, lambda response: self._relay(incoming, response))

    def _ends(self, request, info):
        """The systems that the message comes from and goes to: by the user's two IDs, or else by its headers."""
        system_of = self.lab.system_of
        if info.is_deauthorisation:
            return system_of(info.primary_id), system_of(info.partner_id)
        if info.is_verdict:
            return system_of(info.request_uri), system_of(info.partner_id)
        if info.is_migration_request:
            return system_of(info.partner_id), system_of(info.request_uri)
        return system_of(sender_of(request)), system_of(request.uri)

    def _next_hop(self, origin, destination):
        if destination is self.system:
            if not self._talks_to(origin):
                raise Refusal(403, 180)
            return self.system.server
        if origin is not self.system or not self._talks_to(destination):
            raise Refusal(403, 179)
        return destination.gateway or destination.server

    def _talks_to(self, other):
        allowed = None if self.on("gateway-ignores-policy") else self.system.interconnects
        return other not in (None, self.system) and (allowed is None or other.name in allowed)

    def _forwarded(self, incoming, uri, hops):
        headers = incoming.request.headers
        if self.on("gateway-is-a-proxy"):
            replaced = ("via", "max-forwards", "route", "content-type")
            kept = [each for each in headers if each[0].lower() not in replaced]
            vias = [("Via", via) for via in incoming.vias]
            return sip.Message("MESSAGE", uri, headers=[*vias, ("Max-Forwards", str(hops)), *kept])
        kept = [each for each in headers if each[0].lower() in ("accept-contact", "p-asserted-service")]
        asserted = "P-Asserted-Identity", self.name_addr(self.identity)
        return self.request("MESSAGE", uri, self.identity, [asserted, *kept], hops=hops)

    def _relay(self, incoming, response):
        if self.on("gateway-never-answers"):
            return
        if response is None:
            incoming.respond(504)
        elif self.on("gateway-hides-refusal"):
            incoming.respond(200)
        else:
            # RFC 3261 16.7 step 6: a 503 would say that this gateway is the one that is unavailable.
            status = 500 if response.status == 503 else response.status
            incoming.respond(status, [("Warning", line) for line in response.lines("Warning")])
