"""The steps that authorisation by REGISTER (7.3.2) and by PUBLISH (7.3.3) share, and the bindings they make."""

from dataclasses import dataclass

from . import sip, tokens
from .bodies import Info, Settings
from .node import Refusal, Timer


@dataclass(frozen=True)
class Device:
    """A client, and the next hop towards it."""

    client: str
    public_id: str
    address: tuple


@dataclass(eq=False)
class Binding:
    user: str
    device: Device
    registration_timer: Timer | None = None
    settings: Settings | None = None
    etag: str | None = None
    publication_timer: Timer | None = None


def sender_of(request):
    """The sender's public identity. Without a SIP core, nobody has asserted one."""
    for name in ("P-Asserted-Identity", "P-Preferred-Identity", "From"):
        if identities := [sip.identity_of(value) for value in request.values(name)]:
            return next((each for each in identities if each.startswith("sip")), identities[0])
    raise sip.Malformed("no sender")


def granted_lifetime(request, on):
    """For a publication (RFC 3903 section 6 step 4) or a subscription (RFC 6665 4.2.1.1)."""
    asked = sip.number(request.get("Expires", "3600"))
    if on("minimum-lifetime") and 0 < asked < 60:
        raise Refusal(423, headers=[("Min-Expires", "60")])
    return min(asked, 3600) if on("short-lifetimes") else asked


class Bindings:
    def __init__(self, server):
        self.server, self.on = server, server.on
        self.all = []

    def of_user(self, user):
        return [each for each in self.all if each.user == user]

    def of_public_id(self, public_id, client=None):
        found = [each for each in self.all if each.device.public_id == public_id]
        return [each for each in found if client in (None, each.device.client)]

    def _existing(self, user, device):
        found = [each for each in self.of_user(user) if each.device.client == device.client]
        if self.on("binding-keyed-by-client-and-public-id"):
            found = [each for each in found if each.device.public_id == device.public_id]
        return next(iter(found), None)

    def is_valid(self, token):
        server = self.server
        return tokens.is_valid(token, server.system, server.service, server.now, self.on)

    def authorise(self, token, device, method, profile=None):
        """The new or renewed binding, or a Refusal."""
        server = self.server
        user = tokens.claimed_user(token, server.service)
        if not user or not device.client:
            raise Refusal(403, 101)
        if not self.on("token-checked-before-limit"):
            self.check_limit(user, device, method, profile)
        trusted = self.on("bound-client-token-not-checked") and self._existing(user, device)
        if not (trusted or self.is_valid(token)):
            if self.on("refused-client-stays-bound"):
                self.bind(user, device)
            if self.on("deauthorises-on-forged-token"):
                server.primary.on_authorised(user)
            raise Refusal(403, 101)
        if server.lab.system_of(user) is not server.system or not server.partner.may_serve(user):
            raise Refusal(403, 101)
        self.check_limit(user, device, method, profile)
        if method == "REGISTER" and self.on("register-binds-nobody"):
            return Binding(user, device)
        if self.on("probes-client-with-options"):
            probe = server.request("OPTIONS", device.public_id, server.system.identity)
            server.after(0.1, lambda: server.send(probe, device.address))
        return self.bind(user, device)

    def check_limit(self, user, device, method, index=None):
        """7.3.2 step 2a and 7.3.3 step 3a. A client that renews its binding takes no new place."""
        server = self.server
        profile = server.lab.profile(user, index) or server.lab.profile(user)
        limit = profile.limit if profile and profile.limit is not None else server.system.limit
        if limit is None or (self._existing(user, device) and not self.on("limit-applies-to-renewals")):
            return
        if method == "REGISTER" and self.on("register-skips-limit"):
            return
        if len(self.of_user(user)) >= limit + self.on("limit-off-by-one"):
            warning = server.service.limit_warning
            if warning == 166 and method == "REGISTER" and self.on("limit-warning-as-in-7-3-2"):
                warning = 164
            raise Refusal(403 if self.on("limit-answered-403") else 486, warning)

    def bind(self, user, device):
        binding = self._existing(user, device)
        if binding is None:
            binding = Binding(user, device)
            self.all.append(binding)
        if binding.device.public_id != device.public_id:
            self.server.cancel(binding.registration_timer)
            binding.registration_timer = None
        binding.device = device
        return binding

    def keep_for(self, binding, seconds):
        """A binding lasts no longer than the registration under it."""
        self.server.cancel(binding.registration_timer)
        binding.registration_timer = self.server.after(seconds, lambda: self.remove([binding]))

    def remove(self, bindings, deaffiliate=True):
        self.all = [each for each in self.all if each not in bindings]
        for binding in bindings:
            self.server.cancel(binding.registration_timer)
            self.server.cancel(binding.publication_timer)
            if deaffiliate:
                self.server.affiliations.on_unbound(binding)
        for user in dict.fromkeys(each.user for each in bindings):
            self.server.subscriptions.on_change(user)

    def success_body(self, user):
        """7.3.2 step 6 and 7.3.3 step 9."""
        counted = self.all if self.on("multiple-devices-counts-all-users") else self.of_user(user)
        several = len(counted) > 1 and not self.on("multiple-devices-not-indicated")
        if several or self.on("multiple-devices-false"):
            return self.server.info.write(Info(multiple_devices=several))
        return None
