"""The server as notifier (RFC 6665 4.2), and the poc-settings event (7.3.6, RFC 4354)."""

from dataclasses import dataclass

from . import sip
from .bindings import granted_lifetime, sender_of
from .bodies import SETTINGS_TYPE, write_settings
from .node import Refusal, Timer


@dataclass(eq=False)
class Subscription:
    key: tuple
    resource: object
    request: sip.Message  # the one that made the dialog
    local: str
    target: str = ""
    address: tuple = ()
    cseq: int = 0
    timer: Timer | None = None
    told: object = None


def dialog_of(incoming):
    request = incoming.request
    return request.get("Call-ID"), sip.parameters(request.get("From")).get("tag"), incoming.tag


class Notifier:
    """An event package supplies `media_type`, `lifetime`, `resource`, `state` and `body`."""

    def __init__(self, server):
        self.server, self.on = server, server.on
        self.active = {}

    def on_subscribe(self, incoming):
        server, request = self.server, incoming.request
        accepted = {value.partition(";")[0].strip().lower() for value in request.values("Accept")}
        if accepted and not accepted & {self.media_type, "application/*", "*/*"}:
            raise Refusal(406)
        seconds = self.lifetime(request)
        subscription = self._find_or_create(incoming)
        routes = subscription.request.values("Record-Route")
        if contact := request.get("Contact"):
            subscription.target = sip.uri_of(contact)
            subscription.address = sip.address_of(routes[0] if routes else contact, incoming.source)
        headers = [("Contact", server.contact), ("Expires", str(seconds))]
        headers += [("Record-Route", route) for route in request.values("Record-Route")]
        server.cancel(subscription.timer)
        subscription.timer = server.after(seconds, lambda: self.notify(subscription, "timeout"))
        if not self.on("notify-overtakes-200"):
            incoming.respond(200, headers)
        is_new = subscription.cseq == 0
        if (
            is_new
            and seconds
            and self.media_type == SETTINGS_TYPE
            and self.on("subscription-pending-at-first")
        ):
            self._send(subscription, f"pending;expires={seconds}", None)
        self.notify(subscription, None if seconds else "timeout")
        incoming.respond(200, headers)
        if not (is_new or seconds) and self.on("notifies-after-unsubscribe"):
            self.active[subscription.key] = subscription

    def _find_or_create(self, incoming):
        request, key = incoming.request, dialog_of(incoming)
        if "tag" in sip.parameters(request.get("To")):
            if key not in self.active:
                raise Refusal(481)
            return self.active[key]
        if not request.get("Contact"):
            raise Refusal(400)
        local = f"{request.get('To')};tag={incoming.tag}"
        self.active[key] = Subscription(key, self.resource(request), request, local)
        return self.active[key]

    def watching(self, resource):
        return [each for each in self.active.values() if each.resource == resource]

    def notify(self, subscription, end_reason=None, **details):
        if end_reason:
            state = f"terminated;reason={end_reason}"
            self._drop(subscription)
        else:
            state = f"active;expires={max(1, round(subscription.timer.due - self.server.now))}"
        subscription.told = self.state(subscription)
        self._send(subscription, state, self.body(subscription, **details))

    def _send(self, subscription, state, body):
        server, request = self.server, subscription.request
        subscription.cseq = 1 if self.on("notify-repeats-cseq") else subscription.cseq + 1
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
        server.send(notify, subscription.address, body, done)

    def _drop(self, subscription):
        self.server.cancel(subscription.timer)
        self.active.pop(subscription.key, None)


class Subscriptions(Notifier):
    """To a user's settings."""

    media_type = SETTINGS_TYPE

    def lifetime(self, request):
        return granted_lifetime(request, self.on)

    def resource(self, request):
        user = self.server.read_info(request).request_uri
        own = {each.user for each in self.server.bindings.of_public_id(sender_of(request))}
        if user not in own and not self.on("anyone-may-subscribe"):
            raise Refusal(403)
        return user

    def state(self, subscription):
        bindings = self.server.bindings.of_user(subscription.resource)
        return {each.device.client: each.settings for each in bindings if each.settings}

    def body(self, subscription):
        return write_settings(subscription.told, self.on)

    def on_change(self, user):
        bound = {each.device.public_id for each in self.server.bindings.of_user(user)}
        for subscription in self.watching(user):
            if self.on("subscription-ends-with-binding") and sender_of(subscription.request) not in bound:
                self.notify(subscription, "rejected")
            elif subscription.told != self.state(subscription) and not self.on("changes-not-notified"):
                self.notify(subscription)
