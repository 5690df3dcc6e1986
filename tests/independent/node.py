"""What every role has: timers, non-INVITE transactions on UDP (RFC 3261 17 and 18), and UAS checks (8.2)."""

from dataclasses import dataclass

from . import sip
from .bodies import InfoFormat
from .sip import Malformed, Message

T1, T2 = 0.5, 4.0
LIFETIME = 64 * T1
WARNINGS = {
    101: "service authorisation failed",
    140: "unable to decrypt XML content",
    141: "user unknown to the participating function",
    164: "maximum number of service authorizations reached",
    166: "maximum number of service authorizations reached",
    179: "service not authorized with the interconnected system",
    180: "service not authorized by the interconnected system",
    228: "maximum number of service authorizations reached",
}


class Refusal(Exception):
    """Ends the handling of a request with this response."""

    def __init__(self, status, warning=None, headers=()):
        self.status, self.warning, self.headers = status, warning, headers


@dataclass(eq=False)
class Timer:
    due: float
    action: object


class Incoming:
    """A server transaction (RFC 3261 17.2.2)."""

    def __init__(self, node, request, source):
        self.node, self.request, self.source = node, request, source
        self.tag = sip.parameters(request.get("To")).get("tag") or sip.unique()
        self.last = None
        self.answered = False
        self.always_succeeds = False
        # RFC 3261 18.2.1 and 18.2.2, and RFC 3581.
        top, *rest = request.values("Via")
        host, port = sip.sent_by(top)
        symmetric = "rport" in sip.parameters(top)
        if symmetric:
            top = ";".join(f"rport={source[1]}" if each == "rport" else each for each in sip.split(top, ";"))
        if symmetric or host != source[0]:
            top += f";received={source[0]}"
        self.vias = [top, *rest]
        self.reply_to = source if symmetric else (source[0], port)

    def respond(self, status, headers=(), body=None, warning=None):
        """`body` is a (media type, content) pair."""
        node, request = self.node, self.request
        if self.answered:
            return
        if self.always_succeeds and status >= 300:
            status, headers, warning = 200, (), None
        to, cseq = request.get("To"), request.get("CSeq")
        if status > 100 and "tag" not in sip.parameters(to):
            to += f";tag={self.tag}"
        if node.on("wrong-cseq"):
            cseq = f"{int(cseq.split()[0]) + 1} {request.method}"
        fields = [("Via", via) for via in self.vias]
        fields += [("From", request.get("From")), ("To", to), ("Call-ID", request.get("Call-ID"))]
        fields += [("CSeq", cseq), *headers]
        if warning:
            fields.append(("Warning", f'399 {node.system.name} "{warning} {WARNINGS[warning]}"'))
        self.last = node.encode(Message(status=status, headers=fields), body)
        self.answered = status >= 200
        self.repeat()

    def refuse(self, refusal):
        self.respond(refusal.status, refusal.headers, warning=refusal.warning)

    def repeat(self):
        if self.last:
            self.node.outbox.append((self.last, self.reply_to))


class Outgoing:
    """A client transaction (RFC 3261 17.1.2). `done` gets the final response, or None after Timer F."""

    def __init__(self, node, key, datagram, done):
        self.node, self.key, self.datagram, self.done = node, key, datagram, done
        self.interval = T1
        self.timer_f = node.after(LIFETIME, lambda: self.end(None))
        self.transmit()

    def transmit(self):
        self.node.outbox.append(self.datagram)
        self.timer_e = None
        if not self.node.on("never-retransmits"):
            self.timer_e = self.node.after(self.interval, self.transmit)
        self.interval = min(2 * self.interval, T2)

    def receive(self, response):
        hasty = self.key[1] == "REGISTER" and self.node.on("client-takes-100-as-success")
        if response.status < 200 and not hasty:
            self.interval = T2
        else:
            self.end(response)

    def end(self, response):
        self.node.cancel(self.timer_e)
        self.node.cancel(self.timer_f)
        del self.node.outgoing[self.key]
        if self.done:
            self.done(response)


class Node:
    def __init__(self, lab, system, on, address):
        self.lab, self.system, self.on, self.address = lab, system, on, tuple(address)
        self.service = lab.service
        self.info = InfoFormat(lab.service, on)
        self.host_port = "{}:{}".format(*self.address)
        self.now = 0.0
        self.handlers = {}
        self.timers, self.outbox = [], []
        self.incoming, self.outgoing = {}, {}

    def receive(self, data, source, now):
        self.advance(now)
        try:
            message = sip.parse(data)
        except Malformed:
            return self.flush()
        cseq = message.get("CSeq", "").split()
        complete = all(message.values(name) for name in ("Via", "From", "To", "Call-ID"))
        if complete and len(cseq) == 2 and cseq[0].isdecimal():
            if message.status:
                branch = sip.parameters(message.values("Via")[0]).get("branch")
                if transaction := self.outgoing.get((branch, cseq[1])):
                    transaction.receive(message)
            elif message.method != "ACK":
                self._request(message, tuple(source))
        return self.flush()

    def tick(self, now):
        self.advance(now)
        return self.flush()

    def next_deadline(self):
        return min((timer.due for timer in self.timers), default=None)

    def advance(self, now):
        self.now = now
        while due := [timer for timer in self.timers if timer.due <= now]:
            timer = min(due, key=lambda each: each.due)
            self.timers.remove(timer)
            timer.action()

    def flush(self):
        out, self.outbox = self.outbox, []
        return out

    def after(self, seconds, action):
        self.timers.append(Timer(self.now + seconds, action))
        return self.timers[-1]

    def cancel(self, timer):
        if timer in self.timers:
            self.timers.remove(timer)

    def encode(self, message, body):
        if body:
            message.headers.append(("Content-Type", body[0]))
            message.body = body[1]
        if self.on("extra-headers"):
            message.headers.append(("User-Agent" if message.method else "Server", "independent/1.0"))
            message.headers.append(("Organization", "Example, Dispatch; Control"))
        return message.encode(compact=self.on("compact-headers"))

    def name_addr(self, uri):
        return f'"MC, <{self.service.spelling}>" <{uri}>' if self.on("display-names") else f"<{uri}>"

    def request(self, method, uri, sender, headers=(), *, to=None, call_id=None, cseq=1, hops=70):
        """A request outside any dialog (RFC 3261 8.1.1), as yet without its Via."""
        fields = [
            ("Max-Forwards", str(hops)),
            ("From", f"{self.name_addr(sender)};tag={sip.unique()}"),
            ("To", self.name_addr(to or uri)),
            ("Call-ID", call_id or sip.unique()),
            ("CSeq", f"{cseq} {method}"),
        ]
        return Message(method, uri, headers=[*fields, *headers])

    def send(self, request, address, body=None, done=None):
        branch = f"z9hG4bK{sip.unique()}"
        request.headers.insert(0, ("Via", f"SIP/2.0/UDP {self.host_port};branch={branch};rport"))
        key = branch, request.method
        self.outgoing[key] = Outgoing(self, key, (self.encode(request, body), address), done)

    def _request(self, request, source):
        top = request.values("Via")[0]
        branch = sip.parameters(top).get("branch")
        key = branch, sip.sent_by(top), request.method, request.get("Call-ID"), request.get("CSeq")
        if key in self.incoming and not self.on("acts-twice-on-retransmission"):
            self.incoming[key].repeat()
            return
        incoming = self.incoming[key] = Incoming(self, request, source)
        self.after(2 * LIFETIME, lambda: self.incoming.pop(key, None))
        if self.on("sends-100-trying"):
            incoming.respond(100)
        try:
            self._check(request)
            self.handlers[request.method](incoming)
        except Malformed:
            incoming.respond(400)
        except Refusal as refusal:
            incoming.refuse(refusal)

    def _check(self, request):
        allow = [("Allow", ", ".join([*self.handlers, "OPTIONS"]))]
        if request.get("CSeq").split()[1] != request.method:
            raise Malformed("the CSeq names another method")
        if sip.number(request.get("Content-Length", "0")) > len(request.body):
            raise Malformed("the body is cut short")
        if request.method not in self.handlers:
            raise Refusal({"OPTIONS": 200, "CANCEL": 481}.get(request.method, 405), headers=allow)
        if required := request.values("Require"):
            raise Refusal(420, headers=[("Unsupported", ", ".join(required))])
