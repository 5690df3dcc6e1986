"""The primary system's part in migration: it decides (7A.6.1), and it deauthorises (7A.6.2)."""

from .bodies import DEAUTHORISATION, Info
from .node import Refusal


class Primary:
    def __init__(self, server):
        self.server, self.on, self.lab = server, server.on, server.lab
        self.migrated = {}  # home ID: partner ID

    def on_request(self, incoming, info):
        server, user = self.server, info.request_uri
        partner = self.lab.system_of(info.partner_id)
        if partner in (None, server.system):
            raise Refusal(403)
        permitted = self._permits(user, partner, info.profile)
        if not permitted and self.on("refuses-migration-with-403"):
            raise Refusal(403)
        incoming.respond(202 if self.on("message-answered-202") else 200)
        if not permitted:
            # 7A.6.1 stops short of a refusal, but the semantics of the result give `false` this meaning.
            server.send_to_system(partner, Info(request_uri=user, partner_id=info.partner_id, result=False))
            if not self.on("false-then-true"):
                return
        previous, self.migrated[user] = self.migrated.get(user), info.partner_id
        server.send_to_system(partner, Info(request_uri=user, partner_id=info.partner_id, result=True))
        # The grant is all that the primary ever learns of an authorisation in another partner system.
        if previous and self.lab.system_of(previous) is not partner and not self.on("old-partner-not-told"):
            self._deauthorise(user, previous)
        if self.on("migration-ends-home-bindings"):
            server.bindings.remove(server.bindings.of_user(user))

    def _permits(self, user, partner, index):
        profile = self.lab.profile(user, None if self.on("ignores-profile-index") else index)
        if profile is None or self.lab.system_of(user) is not self.server.system:
            return False
        return partner.name in profile.partners or self.on("grants-unlisted-partner")

    def on_authorised(self, user):
        """The user has completed service authorisation here, and so is home."""
        partner_id = self.migrated.pop(user, None)
        if partner_id and not self.on("return-home-not-told"):
            self._deauthorise(user, partner_id)

    def _deauthorise(self, user, partner_id):
        info = Info(kind=DEAUTHORISATION, primary_id=user, partner_id=partner_id)
        self.server.send_to_system(self.lab.system_of(partner_id), info)
