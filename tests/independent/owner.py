"""The server that owns a group (9.2.2.3, as reported)."""

from . import sip
from .node import Refusal
from .presence import PIDF_TYPE, Affiliation, Presence, read_filter, read_presence, write_presence
from .subscription import Notifier


def whole_lifetime(request):
    """An affiliation is asked for without end, or given up (9.2.2.2.3 step 5, 9.2.2.3.3)."""
    if request.get("Expires") is None or 0 < sip.number(request.get("Expires")) < sip.FOREVER:
        raise Refusal(423, headers=[("Min-Expires", str(sip.FOREVER))])
    return sip.number(request.get("Expires"))


class Owner(Notifier):
    """A subscription's resource is a (group, user) pair."""

    media_type = PIDF_TYPE

    def __init__(self, server):
        super().__init__(server)
        self.clients = {}  # (group, user): affiliations

    def admits(self, group, user):
        lab = self.server.lab
        if lab.system_of(group) is not self.server.system:
            return False
        if group in lab.groups:
            return user in lab.groups[group] or self.on("non-member-affiliated")
        return any(group in profile.implicit for each in lab.users.values() for profile in each.profiles)

    def _member(self, request):
        info = self.server.read_info(request)
        if not self.admits(info.request_uri, info.calling_user):
            raise Refusal(403)
        return info.request_uri, info.calling_user

    def on_publish(self, incoming):
        server, request = self.server, incoming.request
        seconds = whole_lifetime(request)
        group, user = self._member(request)
        presence = read_presence(request, server.service)
        incoming.respond(200, [("SIP-ETag", sip.unique()), ("Expires", str(seconds))])
        if presence and presence.entity == group and user in presence.tuples:
            listed = presence.tuples[user] if seconds else []
            expires = server.now + seconds
            self.clients[group, user] = [Affiliation(client=each.client, expires=expires) for each in listed]
            for subscription in self.watching((group, user)):
                self.notify(subscription, p_id=presence.p_id)

    def lifetime(self, request):
        return whole_lifetime(request)

    def resource(self, request):
        group, user = self._member(request)
        if read_filter(request) != user:
            raise Refusal(403)
        return group, user

    def state(self, subscription):
        return self.clients.get(subscription.resource, [])

    def body(self, subscription, p_id=None):
        group, user = subscription.resource
        presence = Presence(group, {user: subscription.told} if subscription.told else {}, p_id)
        return write_presence(presence, self.server.service, self.on)
