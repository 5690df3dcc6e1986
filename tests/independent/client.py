"""The client: authorisation (7.2.1, 7.2.1A, 7.2.2), log-off, migration (7A.1) and its end (7A.2.3)."""

import uuid
from dataclasses import dataclass, field

from . import sip, tokens
from .bodies import SETTINGS_TYPE, Info, Settings, write_settings
from .lab import System
from .node import Node, Refusal

REGISTRATION_SECONDS = 600000


@dataclass
class Session:
    """The client's standing with one system."""

    system: System
    user: str
    public_id: str
    call_id: str = field(default_factory=sip.unique)
    cseq: int = 0
    profile: int = 1
    migrated: bool = False
    authorised: bool = False
    etag: str | None = None
    subscription: str | None = None  # its Call-ID
    refreshes: dict = field(default_factory=dict)  # method: timer


def _succeeded(response):
    return response is not None and response.status < 300


class Client(Node):
    def __init__(self, lab, system, on, address, user):
        super().__init__(lab, system, on, address)
        self.user = user
        self.client_id = uuid.uuid5(uuid.NAMESPACE_URL, f"{user} {self.host_port}").urn
        self.sessions = {}
        self.current = self._session(system.name)
        self.handlers = {"MESSAGE": self._on_message}
        if on("client-subscribes-to-settings"):
            self.handlers["NOTIFY"] = self._on_notify

    def command(self, name, now, *, method="publish", system=None, profile=1):
        """Act as the user would.

        Without `system`, "authorise" is at home, "migrate" goes to the user's first partner, and "log-off"
        and "deregister" leave the system that last served the client. A granted migration is followed by
        service authorisation there, by `method`.
        """
        if method not in ("publish", "register"):
            raise ValueError(f"no such method: {method}")
        self.advance(now)
        if name == "authorise":
            session = self._session(system or self.system.name)
            session.profile = profile
            self._authorise(session, method)
        elif name == "migrate":
            session = self._session(system or self._first_partner())
            session.profile = profile
            self._migrate(session, method)
        elif name in ("log-off", "deregister"):
            self._leave(self._session(system) if system else self.current, name)
        else:
            raise ValueError(f"no such command: {name}")
        return self.flush()

    def _listed(self, kind):
        return getattr(self.lab.users.get(self.user), kind, [])

    def _first_partner(self):
        if not self._listed("partner_ids"):
            raise ValueError(f"{self.user} has no partner ID")
        return self.lab.system_of(self._listed("partner_ids")[0]).name

    def _session(self, name):
        if name not in self.lab.systems:
            raise ValueError(f"the lab has no system {name}")
        if name not in self.sessions:
            system, local = self.lab.systems[name], self.user.partition(":")[2].partition("@")[0]

            def in_system(ids, default):
                return next((each for each in ids if self.lab.system_of(each) is system), default)

            user = in_system([self.user, *self._listed("partner_ids")], f"sip:{local}@{name}")
            # A visitor has a public identity of the partner system (TS 23.280 10.1.6.2).
            public_id = in_system(self._listed("public_ids"), f"sip:{local}-{self.address[1]}@{name}")
            self.sessions[name] = Session(system, user, public_id)
        return self.sessions[name]

    def _token(self, session):
        if self.on("client-shows-home-token"):
            return tokens.mint(self.system, self.service, self.user, self.now)
        return tokens.mint(session.system, self.service, session.user, self.now)

    def _credentials(self, session):
        return Info(
            token=self._token(session), client=None if self.on("client-omits-client-id") else self.client_id
        )

    def _migrate(self, session, method):
        info = self._credentials(session)
        info.request_uri, info.partner_id, info.profile = self.user, session.user, session.profile
        if self.on("client-swaps-ids"):
            info.request_uri, info.partner_id = info.partner_id, info.request_uri
        if self.on("primary-id-in-own-element"):
            info.primary_id = info.request_uri

        def done(response):
            session.migrated = _succeeded(response) or self.on("client-ignores-refusal")
            if session.migrated:
                self._move_to(session)
                self._refresh_later(session, "REGISTER", response, lambda: self._stay_registered(session))
                if not self.on("client-waits-after-migration"):
                    self._authorise(session, method)

        self._register(session, info, done)

    def _authorise(self, session, method):
        def registered(response):
            self._note_outcome(session, response)
            self._refresh_later(session, "REGISTER", response, lambda: self._authorise(session, method))

        if method == "register":
            self._register(session, self._credentials(session), registered)
        elif self.on("client-registers-before-publish") and "REGISTER" not in session.refreshes:
            self._stay_registered(session, then=lambda: self._publish_credentials(session))
        else:
            self._publish_credentials(session)

    def _stay_registered(self, session, then=None):
        """A REGISTER with no token (7.2.1AA)."""

        def done(response):
            self._refresh_later(session, "REGISTER", response, lambda: self._stay_registered(session))
            if then and _succeeded(response):
                then()

        self._register(session, None, done)

    def _publish_credentials(self, session):
        settings = write_settings({self.client_id: Settings("automatic", session.profile)}, self.on)
        parts = [self.info.write(self._credentials(session)), settings]
        session.etag = None
        body = sip.multipart(parts[::-1] if self.on("client-puts-settings-first") else parts)
        self._publish(session, sip.FOREVER, body, lambda response: self._published(session, response))

    def _published(self, session, response):
        if response and response.status == 412 and session.etag:
            self._publish_credentials(session)  # RFC 3903 section 5
            return
        self._note_outcome(session, response)
        session.etag = response.get("SIP-ETag") if session.authorised else None

        def refresh():
            self._publish(session, sip.FOREVER, None, lambda answer: self._published(session, answer))

        if session.etag:
            self._refresh_later(session, "PUBLISH", response, refresh)
            if self.on("client-subscribes-to-settings") and not session.subscription:
                self._subscribe(session)

    def _note_outcome(self, session, response):
        session.authorised = _succeeded(response)
        if session.authorised:
            self._move_to(session)

    def _move_to(self, session):
        """A refresh in the system left behind could be taken for a return to it."""
        if session is not self.current:
            at_home = self.current.system is self.system and self.current.authorised
            if at_home and session.migrated and self.on("client-leaves-home-after-grant"):
                self._leave(self.current, "log-off")
            self._stop_refreshing(self.current)
            self.current = session

    def _refresh_later(self, session, method, response, action):
        self.cancel(session.refreshes.pop(method, None))
        if _succeeded(response):
            granted = sip.parameters(response.get("Contact", "")).get("expires") or response.get(
                "Expires", ""
            )
            seconds = int(granted) if granted.isdecimal() else REGISTRATION_SECONDS
            if seconds:
                session.refreshes[method] = self.after(max(seconds / 2, seconds - 600), action)

    def _stop_refreshing(self, session):
        while session.refreshes:
            self.cancel(session.refreshes.popitem()[1])

    def _leave(self, session, command):
        """A client that has published nothing has no publication to remove, so it logs off by deregistering."""
        if command == "log-off" and session.etag:
            if self.on("client-logs-off-without-entity-tag"):
                session.etag = None
            self._publish(session, 0, None, None)
        else:
            self._register(session, None, None, seconds=0)
        self._forget(session)

    def _forget(self, session):
        session.authorised, session.etag = False, None
        self._stop_refreshing(session)

    def _contact(self):
        name = self.service.name
        tags = [name, "mcdata.sds"] if name == "mcdata" else [name]
        icsis = ",".join(f"urn%3Aurn-7%3A3gpp-service.ims.icsi.{tag}" for tag in tags)
        features = "".join(f";+g.3gpp.{tag}" for tag in tags)
        return f'<sip:ue@{self.host_port}>{features};+g.3gpp.icsi-ref="{icsis}"'

    def _register(self, session, info, done, seconds=REGISTRATION_SECONDS):
        session.cseq = 1 if self.on("client-repeats-register-cseq") else session.cseq + 1
        request = self.request(
            "REGISTER",
            f"sip:{session.system.name}",
            session.public_id,
            [("Contact", self._contact()), ("Expires", str(seconds))],
            to=session.public_id,
            call_id=session.call_id,
            cseq=session.cseq,
        )
        self.send(request, session.system.server, info and self.info.write(info), done)

    def _publish(self, session, seconds, body, done):
        headers = [
            # No SIP core stands between, so the client asserts what a core would.
            ("P-Asserted-Identity", self.name_addr(session.public_id)),
            ("P-Preferred-Service", self.service.icsi),
            ("Event", "poc-settings"),
            ("Expires", str(seconds)),
        ]
        if session.etag:
            headers.append(("SIP-If-Match", session.etag))
        request = self.request("PUBLISH", session.system.identity, session.public_id, headers)
        system = self.system if not seconds and self.on("client-logs-off-at-home") else session.system
        self.send(request, system.server, body, done)

    def _subscribe(self, session):
        headers = [
            ("P-Asserted-Identity", self.name_addr(session.public_id)),
            ("P-Preferred-Service", self.service.icsi),
            ("Contact", self._contact()),
            ("Event", "poc-settings"),
            ("Accept", SETTINGS_TYPE),
            ("Expires", str(sip.FOREVER)),
        ]
        request = self.request("SUBSCRIBE", session.system.identity, session.public_id, headers)
        session.subscription = request.get("Call-ID")
        self.send(request, session.system.server, self.info.write(Info(request_uri=session.user)))

    def _on_notify(self, incoming):
        if incoming.request.get("Call-ID") not in [each.subscription for each in self.sessions.values()]:
            raise Refusal(481)
        incoming.respond(200, [("Contact", self._contact())])

    def _on_message(self, incoming):
        info = self.info.read(incoming.request)
        if not info.is_deauthorisation:
            raise Refusal(403)
        if self.on("client-ignores-notification"):
            return
        incoming.respond(200)
        for session in self.sessions.values():
            if session.migrated and (info.primary_id, info.partner_id) == (self.user, session.user):
                session.migrated = False
                self._forget(session)
                if self.on("client-deregisters-when-deauthorised"):
                    self._leave(session, "deregister")
