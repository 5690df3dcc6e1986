"""The server as notifier of the poc-settings event (7.3.6, RFC 4354, RFC 6665 4.2)."""

from dataclasses import dataclass

from . import sip
from .bindings import granted_lifetime, sender_of
from .bodies import SETTINGS_TYPE, write_settings
from .node import Refusal, Timer


@dataclass(eq=False)
class Subscription:
    key: tuple
    user: str
    request: sip.Message  # the one that made the dialog
    local: str
    target: str = ""
    address: tuple = ()
    cseq: int = 0
    timer: Timer | None = None
    told: dict | None = None


class Subscriptions:
    def __init__(self, server):
        self.server, self.on = server, server.on
        self.active = {}

    def on_subscribe(self, incoming):
        server, request = self.server, incoming.request
        if request.token("Event") != "poc-settings":
            raise Refusal(489, headers=[("Allow-Events", "poc-settings")])
        accepted = {value.partition(";")[0].strip().lower() for value in request.values("Accept")}
        if accepted and not accepted & {SETTINGS_TYPE, "application/*", "*/*"}:
            raise Refusal(406)
        seconds = granted_lifetime(request, self.on)
        subscription = self._find_or_create(incoming)
        routes = subscription.request.values("Record-Route")
        if contact := request.get("Contact"):
            subscription.target = sip.uri_of(contact)
            subscription.address = sip.address_of(routes[0] if routes else contact, incoming.source)
        headers = [("Contact", server.contact), ("Expires", str(seconds))]
        headers += [("Record-Route", route) for route in request.values("Record-Route")]
        server.cancel(subscription.timer)
        subscription.timer = server.after(seconds, lambda: self._notify(subscription, "timeout"))
        if not self.on("notify-overtakes-200"):
            incoming.respond(200, headers)
        self._notify(subscription, None if seconds else "timeout")
        incoming.respond(200, headers)

    def _find_or_create(self, incoming):
        request = incoming.request
        key = request.get("Call-ID"), sip.parameters(request.get("From")).get("tag"), incoming.tag
        if "tag" in sip.parameters(request.get("To")):
            if key not in self.active:
                raise Refusal(481)
            return self.active[key]
        if not request.get("Contact"):
            raise Refusal(400)
        user = self.server.read_info(request).request_uri
        own = {each.user for each in self.server.bindings.of_public_id(sender_of(request))}
        if user not in own and not self.on("anyone-may-subscribe"):
            raise Refusal(403)
        self.active[key] = Subscription(key, user, request, f"{request.get('To')};tag={incoming.tag}")
        return self.active[key]

    def _state(self, user):
        return {
            each.device.client: each.settings for each in self.server.bindings.of_user(user) if each.settings
        }

    def on_change(self, user):
        bound = {each.device.public_id for each in self.server.bindings.of_user(user)}
        for subscription in [each for each in self.active.values() if each.user == user]:
            if self.on("subscription-ends-with-binding") and sender_of(subscription.request) not in bound:
                self._notify(subscription, "rejected")
            elif subscription.told != self._state(user) and not self.on("changes-not-notified"):
                self._notify(subscription)

    def _notify(self, subscription, end_reason=None):
        server, request = self.server, subscription.request
        if end_reason:
            state = f"terminated;reason={end_reason}"
            self._drop(subscription)
        else:
            state = f"active;expires={max(1, round(subscription.timer.due - server.now))}"
        subscription.cseq += 1
        subscription.told = self._state(subscription.user)
        headers = [
            *[("Route", route) for route in request.values("Record-Route")],
            ("Max-Forwards", "70"),
            ("From", subscription.local),
            ("To", request.get("From")),
            ("Call-ID", request.get("Call-ID")),
            ("CSeq", f"{subscription.cseq} NOTIFY"),
            ("Contact", server.contact),
            ("Event", request.get("Event")),
            ("Subscription-State", state),
        ]

        def done(response):
            # RFC 6665 4.2.2.
            if response is None or response.status in {404, 405, 410, 416, *range(480, 486), 489, 501, 604}:
                self._drop(subscription)

        notify = sip.Message("NOTIFY", subscription.target, headers=headers)
        server.send(notify, subscription.address, write_settings(subscription.told, self.on), done)

    def _drop(self, subscription):
        self.server.cancel(subscription.timer)
        self.active.pop(subscription.key, None)
