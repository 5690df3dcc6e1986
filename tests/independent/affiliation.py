"""The serving server's part in affiliation (9.2.2.2, as reported).

Where the reported procedure loses track, this one does not: the owner hears of a client that cancels
before it is affiliated, and an entry holds the p-id that the owner will echo, not the client's.
"""

from dataclasses import dataclass

from . import sip
from .bindings import sender_of
from .bodies import Info
from .node import LIFETIME, Refusal, Timer
from .owner import whole_lifetime
from .presence import (
    PIDF_TYPE,
    Affiliation,
    Presence,
    read_filter,
    read_presence,
    write_filter,
    write_presence,
)
from .subscription import Notifier

AFFILIATING, AFFILIATED, DEAFFILIATING = "affiliating", "affiliated", "deaffiliating"


@dataclass(eq=False)
class Entry:
    """One client in one group. An entry that is deaffiliated or expired is deleted."""

    user: str
    client: str
    group: str
    status: str = AFFILIATING
    p_id: str | None = None
    expiry: Timer | None = None


class Affiliations(Notifier):
    """A subscription's resource is a user."""

    media_type = PIDF_TYPE

    def __init__(self, server):
        super().__init__(server)
        self.bindings = server.bindings
        self.entries = []
        self.etags = {}  # binding: the entity-tag of its publication
        self.watched = {}  # Call-ID of a subscription at an owner: (user, group)
        self.renewals = {}  # (user, group): timer

    def _of(self, user, *, client=None, group=None):
        found = [each for each in self.entries if each.user == user]
        return [each for each in found if client in (None, each.client) and group in (None, each.group)]

    def _wanted(self, user, **which):
        return [each for each in self._of(user, **which) if each.status != DEAFFILIATING]

    # Towards the clients.

    def on_publish(self, incoming):
        """9.2.2.2.3."""
        server, request = self.server, incoming.request
        info, etag = server.read_info(request), request.get("SIP-If-Match")
        own = self.bindings.of_public_id(sender_of(request))
        if self.on("anyone-may-affiliate"):
            own = own + self.bindings.of_user(info.request_uri)
        if request.body or not etag:
            own = [each for each in own if each.user == info.request_uri]
        if not own:
            raise Refusal(403)
        if self.on("affiliation-takes-any-expires"):
            seconds = sip.number(request.get("Expires", "3600"))
        else:
            seconds = whole_lifetime(request)
        if etag and not (own := [each for each in own if self.etags.get(each) == etag]):
            raise Refusal(412)
        presence, user = read_presence(request, server.service), own[0].user
        if presence is None and seconds and not etag:
            raise Refusal(400)
        if presence is None:
            meant = [each for each in own if info.client in (None, each.device.client)]
        else:
            meant = [each for each in self.bindings.of_user(user) if each.device.client in presence.tuples]
        etag = sip.unique()
        incoming.respond(200, [("SIP-ETag", etag), ("Expires", str(seconds))])
        if presence and presence.entity != user:
            return
        changed = []
        for binding in meant:
            self.etags[binding] = etag if seconds else None
            if not seconds:
                changed += self._leave(self._wanted(user, client=binding.device.client))
            elif presence:
                changed += self._replace(binding, presence.tuples[binding.device.client], seconds)
        self._announce(user, changed, presence and presence.p_id)

    def on_authorised(self, binding):
        """9.2.2.2.15."""
        profile = self._profile(binding)
        if profile and not self.on("no-implicit-affiliation"):
            had = {each.group for each in self._wanted(binding.user, client=binding.device.client)}
            missing = [each for each in profile.implicit if each not in had]
            if changed := self._join(binding, missing, sip.FOREVER):
                self._announce(binding.user, changed)

    def on_unbound(self, binding):
        self.etags.pop(binding, None)
        if changed := self._leave(self._wanted(binding.user, client=binding.device.client)):
            self._announce(binding.user, changed)

    def _profile(self, binding):
        lab = self.server.lab
        selected = binding.settings and binding.settings.profile
        return lab.profile(binding.user, selected) or lab.profile(binding.user)

    def _replace(self, binding, listed, seconds):
        """Step 14. Like `_join` and `_leave`, it returns the groups whose owners must be told."""
        groups = [each.group for each in listed if each.group]
        held = self._wanted(binding.user, client=binding.device.client)
        unlisted = [each for each in held if each.group not in groups and not self.on("unlisted-group-kept")]
        return self._leave(unlisted) + self._join(binding, groups, seconds)

    def _join(self, binding, groups, seconds):
        user, client, changed = binding.user, binding.device.client, []
        for group in groups:
            entry = next(iter(self._of(user, client=client, group=group)), None)
            if entry is None or entry.status == DEAFFILIATING:
                if (surplus := self._surplus(binding, group)) is None:
                    continue
                changed += [*self._leave(surplus), group]
                self._delete([entry] if entry else [])
                entry = Entry(user, client, group)
                self.entries.append(entry)
            self._keep_for(entry, seconds)
        return changed

    def _surplus(self, binding, group):
        """Steps 14b and 14c: the entries that must go to make room for a group, or None if it stays out."""
        profile = self._profile(binding)
        client = binding.device.client if self.on("n2-counted-per-client") else None
        held = [each.group for each in self._wanted(binding.user, client=client)]
        if profile is None or profile.n2 is None or group in held or len(set(held)) < profile.n2:
            return []
        return self._wanted(binding.user, group=held[0]) if held and self.on("n2-drops-oldest") else None

    def _leave(self, entries):
        for entry in entries:
            entry.status = DEAFFILIATING
            self._keep_for(entry, 2 * LIFETIME)
        return [each.group for each in entries]

    def _keep_for(self, entry, seconds):
        self.server.cancel(entry.expiry)
        entry.expiry = self.server.after(seconds, lambda: self._end(entry.user, [entry]))

    def _delete(self, entries):
        for entry in entries:
            self.server.cancel(entry.expiry)
            self.entries.remove(entry)

    def _end(self, user, entries):
        self._delete(entries)
        self._tell_changes(user)

    def _announce(self, user, groups, p_id=None):
        """Steps 17 to 19. This server's own groups are settled as soon as they are published."""
        server, groups = self.server, list(dict.fromkeys(groups))
        own = [each for each in groups if server.lab.system_of(each) in (None, server.system)]
        for group in groups:
            if group not in own:
                self._publish(user, group)
            elif self.on("own-groups-settled-at-once"):
                self._settle(user, group)
        for subscription in self.watching(user):
            self.notify(subscription, p_id=None if self.on("p-id-not-echoed") else p_id)
        for group in own:
            self._settle(user, group)
        self._tell_changes(user)

    def _tell_changes(self, user):
        for subscription in self.watching(user):
            if subscription.told != self.state(subscription):
                self.notify(subscription)

    def lifetime(self, request):
        return sip.number(request.get("Expires", "3600"))

    def resource(self, request):
        """9.2.2.2.4."""
        user = self.server.read_info(request).request_uri
        read_filter(request)  # so that a malformed one makes no subscription
        if user not in {each.user for each in self.bindings.of_public_id(sender_of(request))}:
            raise Refusal(403)
        return user

    def state(self, subscription):
        """9.2.2.2.5."""
        tuples = {}
        for each in self._of(subscription.resource, client=read_filter(subscription.request)):
            affiliation = Affiliation(each.group, status=each.status, expires=each.expiry.due)
            tuples.setdefault(each.client, []).append(affiliation)
        return tuples

    def body(self, subscription, p_id=None):
        presence = Presence(subscription.resource, subscription.told, p_id)
        return write_presence(presence, self.server.service, self.on)

    # Towards the owners.

    def _settle(self, user, group):
        """This server is the owner, or nobody is."""
        admitted = self.server.owner.admits(group, user)
        for entry in self._of(user, group=group):
            if admitted and entry.status != DEAFFILIATING:
                entry.status = AFFILIATED
            else:
                self._delete([entry])

    def _publish(self, user, group):
        """9.2.2.2.6."""
        server, wanted, p_id = self.server, self._wanted(user, group=group), sip.unique()
        server.cancel(self.renewals.pop((user, group), None))
        leaving = not wanted
        if self.on("one-client-leaves-with-expires-0") and AFFILIATING not in [
            each.status for each in wanted
        ]:
            leaving = leaving or wanted != self._of(user, group=group)
        if leaving and self.on("owner-not-told-of-leaving"):
            self._delete([each for each in self._of(user, group=group) if each not in wanted])
            return
        for entry in wanted:
            entry.p_id = p_id

        def done(response):
            if response and response.status < 300:
                self._watch(user, group)
            elif not self.on("owner-refusal-ignored"):
                self._end(user, self._of(user, group=group))

        if self.on("subscribes-to-owner-first"):
            self._watch(user, group)
        presence = Presence(group, {user: [Affiliation(client=each.client) for each in wanted]}, p_id)
        body = write_presence(presence, server.service, self.on)
        self._ask_owner("PUBLISH", user, group, [("Expires", str(0 if leaving else sip.FOREVER))], body, done)

    def _watch(self, user, group):
        """9.2.2.2.7."""
        if (user, group) in self.watched.values() or not self._of(user, group=group):
            return

        def done(response):
            if response is None or response.status >= 300:
                self.watched.pop(call_id, None)

        headers = [("Contact", self.server.contact), ("Accept", PIDF_TYPE), ("Expires", str(sip.FOREVER))]
        call_id = self._ask_owner("SUBSCRIBE", user, group, headers, write_filter(user, self.on), done)
        self.watched[call_id] = user, group

    def _ask_owner(self, method, user, group, headers, body, done):
        server, owner = self.server, self.server.lab.system_of(group)
        headers = [*server.asserted(), ("Event", "presence"), *headers]
        request = server.request(method, owner.identity, server.system.identity, headers)
        info = server.info.write(Info(request_uri=group, calling_user=user))
        server.send(request, server.next_hop(owner), sip.multipart([info, body]), done)
        return request.get("Call-ID")

    def on_notify(self, incoming):
        server, request = self.server, incoming.request
        if request.get("Call-ID") not in self.watched:
            raise Refusal(481)
        user, group = self.watched[request.get("Call-ID")]
        presence = read_presence(request, server.service)
        routes = [("Record-Route", route) for route in request.values("Record-Route")]
        incoming.respond(200, [("Contact", server.contact), *routes])
        if request.token("Subscription-State") == "terminated":
            del self.watched[request.get("Call-ID")]
        if presence is None or presence.entity != group:
            return
        listed = {each.client: each.expires for each in presence.tuples.get(user, [])}
        for entry in self._of(user, group=group):
            if entry.client not in listed:
                if entry.status != AFFILIATING or presence.p_id == entry.p_id:
                    self._delete([entry])
            elif entry.status != DEAFFILIATING and listed[entry.client] is not None:
                entry.status = AFFILIATED
                self._renew_before(user, group, listed[entry.client])
        self._tell_changes(user)

    def _renew_before(self, user, group, expires):
        def renew():
            if self._wanted(user, group=group):
                self._publish(user, group)

        server = self.server
        server.cancel(self.renewals.get((user, group)))
        self.renewals[user, group] = server.after(max(1, (expires - server.now) / 2), renew)
