"""The partner system's part in migration.

It asks the primary (TS 23.280 10.6.3.3.1, 6.3.1), acts on the verdict (7A.3.5), and passes a
deauthorisation on to the clients (7A.3.6).
"""

from dataclasses import dataclass, field

from . import tokens
from .bodies import DEAUTHORISATION, Info
from .node import Refusal, Timer
from .registration import Registration


@dataclass(eq=False)
class Application:
    """A migration REGISTER that waits for the primary."""

    primary_id: str
    partner_id: str
    registration: Registration
    profile: int
    timer: Timer | None = None
    sharers: list = field(default_factory=list)  # later applications that did not ask for themselves


@dataclass
class Visit:
    primary_id: str
    devices: list = field(default_factory=list)
    profiles: dict = field(default_factory=dict)  # client: the index that was granted


class Partner:
    def __init__(self, server):
        self.server, self.on, self.lab, self.bindings = server, server.on, server.lab, server.bindings
        self.waiting = []
        self.visits = {}  # by partner ID
        self.deauthorised = set()

    def may_serve(self, user):
        """A partner ID is served only while it is mapped to a primary ID."""
        if user in self.deauthorised and self.on("deauthorised-for-good"):
            return False
        if self.on("serves-while-verdict-awaited") and any(each.partner_id == user for each in self.waiting):
            return True
        return (
            user in self.visits or not self.lab.owner_of(user) or self.on("serves-visitor-without-migration")
        )

    def on_register(self, registration, info):
        server = self.server
        primary_id = info.primary_id if self.on("primary-id-in-own-element") else info.request_uri
        if not (primary_id and info.client and info.profile is not None and self._admits(primary_id, info)):
            raise Refusal(403, 101)
        home = self.lab.system_of(primary_id)
        index = 1 if self.on("always-asks-for-profile-1") else info.profile
        question = Info(request_uri=primary_id, partner_id=info.partner_id, profile=index)
        if not self.bindings.is_valid(info.token):
            if self.on("asks-primary-on-forged-token"):
                server.send_to_system(home, question)
            raise Refusal(403, 101)
        application = Application(primary_id, info.partner_id, registration, info.profile)
        silence = Refusal(480 if self.on("silent-primary-gives-480") else 504)
        application.timer = server.after(
            server.system.primary_wait, lambda: self._refuse(application, silence)
        )
        if self.on("one-application-remembered"):
            self.waiting = [each for each in self.waiting if each.partner_id == info.partner_id]
        self.waiting.append(application)
        if self.on("grant-remembered-for-renewal") and self._is_renewal(application):
            self._grant(application)
            return
        asked = primary_id, info.partner_id, info.profile
        first = next(
            each for each in self.waiting if (each.primary_id, each.partner_id, each.profile) == asked
        )
        if first is not application and self.on("equal-applications-share-a-request"):
            first.sharers.append(application)
            return

        def done(response):
            if response is None or response.status in (408, 504):
                self._refuse(application, silence)
            elif response.status >= 300:
                self._refuse(application, Refusal(403, 101))
            elif self.on("delivery-taken-as-grant") and application in self.waiting:
                self._grant(application)

        server.send_to_system(home, question, done)

    def _is_renewal(self, application):
        visit, device = self.visits.get(application.partner_id), application.registration.device
        return (
            visit is not None
            and visit.primary_id == application.primary_id
            and device in visit.devices
            and visit.profiles[device.client] == application.profile
        )

    def _admits(self, primary_id, info):
        own, home = self.server.system, self.lab.system_of(primary_id)
        return (
            home not in (None, own)
            and (own.admits is None or home.name in own.admits)
            and self.lab.system_of(info.partner_id) is own
            and (
                tokens.claimed_user(info.token, self.server.service) == info.partner_id
                or self.on("token-of-another-visitor-taken")
            )
            and (self.lab.owner_of(info.partner_id) == primary_id or not self.on("admits-only-known-pairs"))
        )

    def _refuse(self, application, refusal):
        if application in self.waiting:
            self.waiting.remove(application)
            self.server.cancel(application.timer)
            application.registration.incoming.refuse(refusal)
            for sharer in application.sharers:
                self._refuse(sharer, refusal)

    def on_verdict(self, incoming, info):
        ids = info.request_uri, info.partner_id
        matching = [each for each in self.waiting if (each.primary_id, each.partner_id) == ids]
        if self.on("verdict-given-to-wrong-user"):
            matching = self.waiting
        if not matching and self.on("stray-message-refused"):
            raise Refusal(403)
        incoming.respond(202 if self.on("message-answered-202") else 200)
        # A verdict names no request. Each REGISTER asked once, so each verdict settles the oldest.
        for application in matching[:1]:
            if info.result or self.on("refusal-taken-as-grant"):
                self._grant(application)
            else:
                self._refuse(application, Refusal(403, 101))

    def _grant(self, application):
        user, registration = application.partner_id, application.registration
        visit = self.visits.setdefault(user, Visit(application.primary_id))
        visit.primary_id = application.primary_id
        device, body = registration.device, None
        if self.on("binds-at-migration"):
            try:
                self.bindings.check_limit(user, device, "REGISTER")
            except Refusal as refusal:
                self._refuse(application, refusal)
                return
            self.bindings.keep_for(self.bindings.bind(user, device), registration.seconds)
            body = self.bindings.success_body(user)
        visit.devices = [*(each for each in visit.devices if each.client != device.client), device]
        visit.profiles[device.client] = application.profile
        self.waiting.remove(application)
        self.server.cancel(application.timer)
        registration.accept(body)
        for sharer in application.sharers:
            if sharer in self.waiting:
                self._grant(sharer)

    def on_deregistered(self, public_id, client):
        for visit in self.visits.values():
            visit.devices = [
                each
                for each in visit.devices
                if each.public_id != public_id or client not in (None, each.client)
            ]

    def on_deauthorisation(self, incoming, info):
        user, success = info.partner_id, 202 if self.on("message-answered-202") else 200
        if user not in self.visits or self.visits[user].primary_id != info.primary_id:
            incoming.respond(404 if self.on("stray-message-refused") else success)
            return
        targets = self._targets(user)
        if not (targets and self.on("deauthorisation-answered-after-client")):
            incoming.respond(success)
        if not self.on("serves-after-deauthorisation"):
            self._end_visit(user)
        if self.on("deauthorisation-ends-all-visits"):
            home = self.lab.system_of(info.primary_id)
            for other, visit in list(self.visits.items()):
                if self.lab.system_of(visit.primary_id) is home:
                    self._end_visit(other)
        primary_id = None if self.on("notification-lacks-primary-id") else info.primary_id
        notification = Info(kind=DEAUTHORISATION, primary_id=primary_id, partner_id=user)
        for public_id, address in targets:
            self.server.send_message(public_id, address, notification, lambda _: incoming.respond(success))

    def _end_visit(self, user):
        del self.visits[user]
        self.deauthorised.add(user)
        deaffiliate = not self.on("affiliations-survive-deauthorisation")
        self.bindings.remove(self.bindings.of_user(user), deaffiliate)

    def _targets(self, user):
        """The public identity and the next hop of each client to notify."""
        if self.on("client-not-notified"):
            return []
        if self.on("notification-sent-to-wrong-user"):
            user = next((each for each in self.visits if each != user), user)
        devices = {each.client: each for each in self.visits[user].devices}
        if not self.on("notifies-only-migrated-clients"):
            for binding in self.bindings.of_user(user):
                devices.setdefault(binding.device.client, binding.device)
        return list(dict.fromkeys((each.public_id, each.address) for each in devices.values()))
