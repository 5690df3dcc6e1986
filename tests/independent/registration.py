"""REGISTER at the server (7.1, 7.3.2), from a SIP core (TS 24.229 5.4.1.7) or straight from a client."""

from dataclasses import dataclass

from . import sip
from .bindings import Device
from .bodies import parse_xml
from .lab import SERVICES
from .node import Incoming, Refusal


@dataclass
class Registration:
    """A REGISTER that awaits its answer."""

    incoming: Incoming
    device: Device
    seconds: int

    def accept(self, body=None):
        contacts = self.incoming.request.values("Contact") if self.seconds else []
        headers = []
        for contact in contacts:
            pieces = [each for each in sip.split(contact, ";") if not each.lower().startswith("expires")]
            headers.append(("Contact", ";".join([*pieces, f"expires={self.seconds}"])))
        self.incoming.respond(200, [*headers, ("Expires", str(self.seconds))], body)


def _lifetime(request):
    """The longest that any Contact asks for (RFC 3261 10.3 step 7)."""
    default = request.get("Expires", "3600")
    asked = [sip.parameters(contact).get("expires", default) for contact in request.values("Contact")]
    return max(map(sip.number, asked or [default]))


class Registrations:
    def __init__(self, server):
        self.server, self.on, self.bindings = server, server.on, server.bindings
        self.watched = {}  # Call-ID of a subscription to the reg event: public identity

    def on_register(self, incoming):
        server, request = self.server, incoming.request
        enclosed = [sip.parse(content) for kind, content in request.parts() if kind == "message/sip"]
        inner = next((each for each in enclosed if each.method == "REGISTER"), None)
        public_id = sip.identity_of(request.get("To"))
        third_party = inner is not None or sip.identity_of(request.get("From")) != public_id
        self._check_form(request, third_party)
        incoming.always_succeeds = third_party and self.on("third-party-register-always-200")
        info = server.read_info(inner or request)
        device = Device(info.client, public_id, sip.address_of(request.get("Contact", ""), incoming.source))
        registration = Registration(incoming, device, _lifetime(request))
        if not registration.seconds or (inner and not _lifetime(inner)):
            self._end(public_id, info.client)
            registration.accept()
            return
        if info.partner_id:
            server.partner.on_register(registration, info)
        elif info.token:
            binding = self.bindings.authorise(info.token, device, "REGISTER")
            self.bindings.keep_for(binding, registration.seconds)
            if self.on("deauthorisation-overtakes-200"):
                server.primary.on_authorised(binding.user)
            registration.accept(self.bindings.success_body(binding.user))
            server.primary.on_authorised(binding.user)
            if server.lab.affiliation and self.on("register-affiliates-implicitly"):
                server.affiliations.on_authorised(binding)
        else:
            self._renew(registration, inner or request)
        if third_party and self.on("subscribes-to-reg-event"):
            self._watch(device)

    def _check_form(self, request, third_party):
        multipart_only = self.on("register-only-as-multipart")
        if not third_party and (multipart_only or self.on("third-party-register-only")):
            raise Refusal(403)
        if multipart_only and request.body:
            if request.token("Content-Type") != "multipart/mixed":
                raise Refusal(415, headers=[("Accept", "multipart/mixed")])
            if request.token("Event") != "registration":
                raise Refusal(400)

    def _renew(self, registration, request):
        """No token, so nobody is authorised. A client that names only other services has left this one (7.1)."""
        tags = {tag for contact in request.values("Contact") for tag in sip.parameters(contact)}
        named = {name for name in SERVICES if any(tag.startswith(f"+g.3gpp.{name}") for tag in tags)}
        device = registration.device
        registration.accept()
        if named and self.server.service.name not in named:
            self._end(device.public_id, device.client)
        for binding in self.bindings.of_public_id(device.public_id, device.client):
            self.bindings.keep_for(binding, registration.seconds)

    def _end(self, public_id, client=None):
        self.server.partner.on_deregistered(public_id, client)
        self.bindings.remove(self.bindings.of_public_id(public_id, client))

    def _watch(self, device):
        """Subscribe at the core to the state of the registration (RFC 3680)."""
        if device.public_id in self.watched.values():
            return
        server, call_id = self.server, sip.unique()
        self.watched[call_id] = device.public_id
        headers = [
            ("P-Asserted-Identity", server.name_addr(server.system.identity)),
            ("Contact", server.contact),
            ("Event", "reg"),
            ("Accept", "application/reginfo+xml"),
            ("Expires", "600000"),
        ]

        def done(response):
            if response is None or response.status >= 300:
                self.watched.pop(call_id, None)

        request = server.request(
            "SUBSCRIBE", device.public_id, server.system.identity, headers, call_id=call_id
        )
        server.send(request, device.address, done=done)

    def on_notify(self, incoming):
        request = incoming.request
        public_id = self.watched.get(request.get("Call-ID"))
        if public_id is None:
            raise Refusal(481)
        content = request.part("application/reginfo+xml")
        entries = parse_xml(content).findall("{*}registration") if content else []
        incoming.respond(200)
        if any(each.get("aor") == public_id and each.get("state") == "terminated" for each in entries):
            self._end(public_id)
        if request.token("Subscription-State") == "terminated":
            del self.watched[request.get("Call-ID")]
