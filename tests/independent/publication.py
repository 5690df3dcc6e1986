"""PUBLISH at the server (RFC 3903 section 6): authorisation (7.3.3), settings (7.3.4) and log-off (7.3.5)."""

from dataclasses import replace

from . import sip
from .bindings import Device, granted_lifetime, sender_of
from .bodies import SETTINGS_TYPE, read_settings
from .node import Refusal


class Publications:
    def __init__(self, server):
        self.server, self.on, self.bindings = server, server.on, server.bindings

    def on_publish(self, incoming):
        server, request = self.server, incoming.request
        if len(request.values("SIP-If-Match")) > 1:
            raise Refusal(400)
        seconds = granted_lifetime(request, self.on)
        info, settings = server.read_info(request), read_settings(request)
        device = Device(info.client, sender_of(request), incoming.source)
        if self.on("entity-tag-checked-first"):
            self._matched(request)
        if seconds == 0:
            self._log_off(incoming, device)
            return
        if request.body and settings is None:
            raise Refusal(
                415, headers=[("Accept", f"multipart/mixed, {SETTINGS_TYPE}, {server.service.info_type}")]
            )
        binding = self._binding(request, info, device, settings)
        self._store(binding, settings, seconds)
        body = self.bindings.success_body(binding.user) if info.token else None
        if info.token and self.on("deauthorisation-overtakes-200"):
            server.primary.on_authorised(binding.user)
        expires = [] if self.on("publish-answer-lacks-expires") else [("Expires", str(seconds))]
        incoming.respond(200, [("SIP-ETag", binding.etag), *expires], body)
        server.subscriptions.on_change(binding.user)
        if info.token:
            server.primary.on_authorised(binding.user)
            if server.lab.affiliation:
                server.affiliations.on_authorised(binding)

    def _binding(self, request, info, device, settings):
        """Whose settings these are. The text binds first, and only then looks at the entity-tag."""
        if info.token:
            binding = self.bindings.authorise(info.token, device, "PUBLISH", settings.profile)
        elif info.request_uri or info.client:
            binding = self._bound(info.request_uri, device)
        elif binding := self._matched(request):
            return binding
        else:
            raise Refusal(404, 141) if request.body else Refusal(400)
        if self._matched(request) not in (None, binding):
            raise Refusal(412)
        return binding

    def _bound(self, user, device):
        for binding in self.bindings.of_public_id(device.public_id, device.client):
            if user in (None, binding.user):
                return binding
        if self.on("settings-create-binding") and user and device.client:
            return self.bindings.bind(user, device)
        raise Refusal(404, None if self.on("404-without-warning") else 141)

    def _matched(self, request):
        """The binding whose publication SIP-If-Match names, or None if there is no such header."""
        etag = request.get("SIP-If-Match")
        if etag is None:
            return None
        for binding in self.bindings.of_public_id(sender_of(request)):
            if binding.etag == etag or self.on("accepts-any-entity-tag"):
                return binding
        raise Refusal(412)

    def _store(self, binding, settings, seconds):
        server = self.server
        if settings:
            default = server.lab.profile(binding.user)
            if settings.profile is None and default:
                settings = replace(settings, profile=default.index)
            binding.settings = settings
        elif self.on("refresh-clears-settings"):
            binding.settings = None
        binding.etag = sip.unique()
        if settings is None and self.on("refresh-keeps-old-expiry"):
            return
        server.cancel(binding.publication_timer)
        if not self.on("publication-never-expires"):
            binding.publication_timer = server.after(seconds, lambda: self._expire(binding))

    def _expire(self, binding):
        if self.on("binding-ends-with-publication") and binding.registration_timer is None:
            self.bindings.remove([binding])
        else:
            self._forget_settings(binding)

    def _forget_settings(self, binding):
        self.server.cancel(binding.publication_timer)
        binding.settings = binding.etag = None
        self.server.subscriptions.on_change(binding.user)

    def _log_off(self, incoming, device):
        matched = self._matched(incoming.request)
        leaving = [matched] if matched else self.bindings.of_public_id(device.public_id, device.client)
        if not leaving:
            raise Refusal(404, 141) if incoming.request.body else Refusal(400)
        if self.on("log-off-ends-all-clients"):
            leaving = self.bindings.of_user(leaving[0].user)
        if not self.on("log-off-never-answered"):
            incoming.respond(200, [("SIP-ETag", sip.unique()), ("Expires", "0")])
        if self.on("log-off-keeps-binding"):
            for binding in leaving:
                self._forget_settings(binding)
        else:
            self.bindings.remove(leaving, deaffiliate=not self.on("affiliations-survive-log-off"))
