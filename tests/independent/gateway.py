"""The gateway: exit point (6.8.2) and entry point (6.8.3) for migration (7A.4, 7A.5) and affiliation."""

from dataclasses import replace

from . import sip
from .bindings import sender_of
from .node import Node, Refusal


def _hops_left(request):
    hops = sip.number(request.get("Max-Forwards", "70"))
    if hops == 0:
        raise Refusal(483)
    return hops


def _body(message):
    return (message.get("Content-Type"), message.body) if message.get("Content-Type") else None


def _proxied(incoming, uri, hops):
    replaced = ("via", "max-forwards", "route", "content-type")
    kept = [each for each in incoming.request.headers if each[0].lower() not in replaced]
    vias = [("Via", via) for via in incoming.vias]
    return sip.Message(incoming.request.method, uri, headers=[*vias, ("Max-Forwards", str(hops)), *kept])


class Gateway(Node):
    def __init__(self, lab, system, on, address):
        super().__init__(lab, system, on, address)
        self.identity = f"sip:gateway@{system.name}"
        self.handlers = {"MESSAGE": self._on_message}
        self.dialogs = {}  # (Call-ID, subscriber's tag): the hops towards the subscriber and the notifier
        self.first_exit = self.latest = None
        if lab.affiliation:
            self.handlers |= dict.fromkeys(("PUBLISH", "SUBSCRIBE", "NOTIFY"), self._on_presence)

    def _on_presence(self, incoming):
        """As a stateful proxy that stays on the path of a subscription (RFC 3261 16, RFC 6665 4.3)."""
        request = incoming.request
        if request.token("Event") != "presence":
            raise Refusal(489, headers=[("Allow-Events", "presence")])
        hops, is_notify = _hops_left(request), request.method == "NOTIFY"
        key = request.get("Call-ID"), sip.parameters(request.get("To" if is_notify else "From")).get("tag")
        if is_notify or "tag" in sip.parameters(request.get("To")):
            if key not in self.dialogs:
                raise Refusal(481)
            address = self.dialogs[key][0 if is_notify else 1]
        else:
            info = self.info.read(request)
            address = self._next_hop(*map(self.lab.system_of, (info.calling_user, info.request_uri)))
            if request.method == "SUBSCRIBE":
                self.dialogs[key] = incoming.source, address
        forwarded = _proxied(incoming, request.uri, hops - 1)
        routes = [each for each in request.values("Route") if sip.address_of(each, None) != self.address]
        forwarded.headers += [("Route", route) for route in routes]
        if request.method != "PUBLISH":
            forwarded.headers.insert(len(incoming.vias), ("Record-Route", f"<sip:{self.host_port};lr>"))

        def done(response):
            if response is None or response.status == 503:
                self._relay(incoming, response)
                return
            own = ("via", "from", "to", "call-id", "cseq", "content-type")
            incoming.tag = sip.parameters(response.get("To")).get("tag", incoming.tag)
            kept = [each for each in response.headers if each[0].lower() not in own]
            incoming.respond(response.status, kept, _body(response))

        self.send(forwarded, address, _body(request), done)

    def _on_message(self, incoming):
        request = incoming.request
        hops = _hops_left(request)
        info = self.info.read(request)
        of_migration = info.is_migration_request or info.is_verdict or info.is_deauthorisation
        if not of_migration and self.on("gateway-passes-migration-only"):
            raise Refusal(403)
        origin, destination = self._ends(request, info)
        address = self._next_hop(origin, destination)
        if destination is not self.system and self.on("gateway-reuses-first-route"):
            address = self.first_exit = self.first_exit or address
        body = _body(request)
        if info.is_migration_request and self.on("gateway-loses-profile-index"):
            body = self.info.write(replace(info, profile=None))
        if self.on("gateway-alters-id") and info.partner_id:
            body = self.info.write(replace(info, partner_id=info.partner_id.replace("@", "1@")))
        if self.on("gateway-answers-202-at-once"):
            incoming.respond(202)
        forwarded = self._forwarded(incoming, destination.identity, hops - 1)
        self.latest = incoming

        def done(response):
            self._relay(self.latest if self.on("gateway-crosses-responses") else incoming, response)

        self.send(forwarded, address, body, done)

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
            return _proxied(incoming, uri, hops)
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
