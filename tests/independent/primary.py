"""The primary system's part in migration: it decides (7A.6.1), and it deauthorises (7A.6.2)."""

from .bodies import DEAUTHORISATION, Info
from .node import Refusal


class Primary:
    def __init__(self, server):
        self.server, self.on, self.lab = server, server.on, server.lab
        self.migrated = {}  # home ID: partner ID
        self.first_index = {}  # by home ID

    def on_request(self, incoming, info):
        server, user = self.server, info.request_uri
        partner = self.lab.system_of(info.partner_id)
        if partner in (None, server.system):
            raise Refusal(403)
        if user not in self.lab.users and self.on("unknown-user-answered-404"):
            raise Refusal(404)
        permitted = self._permits(user, partner, info.profile)
        if not permitted and self.on("refuses-migration-with-403"):
            raise Refusal(403)
        success = 202 if self.on("message-answered-202") else 200
        if not self.on("verdict-overtakes-200"):
            incoming.respond(success)
        if self.on("verdict-takes-a-moment"):
            server.after(0.3, lambda: self._conclude(user, info.partner_id, permitted))
        else:
            self._conclude(user, info.partner_id, permitted)
        incoming.respond(success)

    def _conclude(self, user, partner_id, permitted):
        server, partner = self.server, self.lab.system_of(partner_id)
        if not permitted:
            if self.on("refused-migration-recorded"):
                self.migrated[user] = partner_id
            # 7A.6.1 stops short of a refusal, but the semantics of the result give `false` this meaning.
            server.send_to_system(partner, Info(request_uri=user, partner_id=partner_id, result=False))
            if not self.on("false-then-true"):
                return
        previous = self.migrated.get(user)
        if self.on("one-migration-remembered"):
            self.migrated.clear()
        self.migrated[user] = partner_id
        uri = partner_id if self.on("verdict-addressed-to-user") else partner.identity
        server.send_message(
            uri, server.next_hop(partner), Info(request_uri=user, partner_id=partner_id, result=True)
        )
        # The grant is all that the primary ever learns of an authorisation in another partner system.
        if previous and not self.on("old-partner-not-told"):
            old = self.lab.system_of(previous)
            if old is not partner or self.on("repeated-migration-deauthorises"):
                self._deauthorise(
                    user, partner_id if self.on("deauthorisation-names-new-id") else previous, old
                )
        if self.on("migration-ends-home-bindings"):
            server.bindings.remove(server.bindings.of_user(user))

    def _permits(self, user, partner, index):
        if self.on("first-profile-cached"):
            index = self.first_index.setdefault(user, index)
        profile = self.lab.profile(user, None if self.on("ignores-profile-index") else index)
        if profile is None or self.lab.system_of(user) is not self.server.system:
            return False
        return partner.name in profile.partners or self.on("grants-unlisted-partner")

    def on_authorised(self, user):
        """The user has completed service authorisation here, and so is home."""
        partner_id = self.migrated.pop(user, None)
        if partner_id and not self.on("return-home-not-told"):
            self._deauthorise(user, partner_id, self.lab.system_of(partner_id))

    def _deauthorise(self, user, partner_id, partner):
        server, info = self.server, Info(kind=DEAUTHORISATION, primary_id=user, partner_id=partner_id)

        def again():
            if self.migrated.get(user) != partner_id:
                server.send_to_system(partner, info)

        def done(response):
            failed = response and (response.status in (408, 480) or response.status // 100 == 5)
            if failed and self.on("deauthorisation-tried-again"):
                server.after(1, again)

        server.send_to_system(partner, info, done)
