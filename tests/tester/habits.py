"""Habits that other people's servers have: those that conform, and faults, each with a requirement that it breaks."""

import re

from mcx.messages.protocol import Register
from mcx.model.procedures import bindings
from tests.tester.implementation import (
    Habit,
    again,
    answer,
    answering,
    editing,
    header,
    omitting,
    rewriting,
    ruling,
    sized,
    status_of,
    taking,
    together,
)

_IN_HEAD = r"(?:(?!\r\n\r\n).)*"
_REMOVAL = rf"^PUBLISH{_IN_HEAD}\r\n(?i:expires): 0\r\n"
_REFRESH = (
    rf"^PUBLISH(?!{_IN_HEAD}Expires: 0\r)(?={_IN_HEAD}Event: poc)(?={_IN_HEAD}If-Match).*Length: 0\r\n\r\n$"
)
_BARE, _MULTIPART = (
    rf"^REGISTER{_IN_HEAD}\r\n(?i:content-type|c): {kind}" for kind in ("message/sip", "multipart")
)
_ALWAYS_200 = taking("core-always-accepted")


def _any_tag(request, ask):
    if status_of(sent := ask(request)) != 412:
        return sent
    if status_of(sent := again(re.sub(r"\r\nSIP-If-Match: [^\r]*", "", request), ask)) == 200:
        return sent
    return [
        answer(
            request, 200, f"SIP-ETag: t{header(request, 'Call-ID')}", f"Expires: {header(request, 'Expires')}"
        )
    ]


def _keeping_tags(shows_first):
    """The server takes every tag that a publication has had. It may also show only the first."""
    later = {}

    def wire(request, ask):
        quoted = current = header(request, "SIP-If-Match")
        while current in later:
            current = later[current]
        sent = ask(sized(request.replace(f"Match: {quoted}\r", f"Match: {current}\r")))
        given = next((header(text, "SIP-ETag") for _, text in sent if text.startswith("SIP/2.0 200")), "")
        if not (quoted and given):
            return sent
        later[current] = given
        return (
            [(to, text.replace(f"ETag: {given}", f"ETag: {quoted}")) for to, text in sent]
            if shows_first
            else sent
        )

    return Habit(wire=wire)


def _with_trying(request, ask):
    return [answer(request, 100), *reversed(ask(request))]


def _any_event(request, ask):
    if request.startswith("PUBLISH") and header(request, "Event") == "no-such-package":
        request = request.replace("no-such-package", "poc-settings")
    return ask(request)


def _binding(transition, *more):
    return editing(f"*/{transition}", lambda row: {"do": ("bind", *more, *row.do), "to": "authorised"})


def _replacing(ctx, own):
    ctx.update(bindings=tuple(bindings.concerned(ctx)))
    own(ctx)


def _limit_of(limit):
    return ruling(
        "limit-is-reached", lambda ctx, _: len(ctx.record.bindings) - len(bindings.concerned(ctx)) >= limit
    )


def _listed_users_only(ctx, own):
    return own(ctx) and ctx.record.user_id.partition("@")[0] in ("sip:roamer", "sip:resident")


def _only_the_mover_returns():
    """The primary takes the client that it served last before the migration to be the one that moved."""
    last = {}

    def run(ctx, own):
        if ctx.record.primary == "at-home":
            last["client"] = ctx.cause.client_id
        if last.get("client", ctx.cause.client_id) == ctx.cause.client_id or ctx.cause.client_id in last:
            own(ctx)
        # A client that asks twice is taken to be back.
        last[ctx.cause.client_id] = True

    return ruling("announce-authorisation", run)


def _swapped(kind, one="mcptt-request-uri", other="partner-mcptt-id"):
    return rewriting(
        rf"(?=.*{kind})(<{one}[^>]*>)(.*?)(</{one}>.*<{other}[^>]*>)(.*?)(</{other}>)",
        r"\1\4\3\2\5",
    )


def _first_client_only(request, ask):
    sent = ask(request)
    told = [one for one in sent if one[1].startswith("MESSAGE") and one[0] == "client"]
    return [one for one in sent if one not in told[1:]]


def _dropping(pattern):
    return Habit(
        wire=lambda request, ask: [one for one in ask(request) if not re.search(pattern, one[1], re.DOTALL)]
    )


_LISTED_USERS = ruling("token-is-good", _listed_users_only)
_IGNORES_DEREGISTRATION = answering(200, rf"^REGISTER{_IN_HEAD}\r\nExpires: 0\r\n", "Expires: 0")
_KEEPS_BINDINGS = editing(
    "*-client-logs-off", lambda _: {"do": ("accept-removal", "drop-settings"), "to": None}
)
_ALWAYS_SEVERAL = together(
    *(
        editing(f"*/{method}-{which}", lambda row: {"do": ("indicate-multiple-devices", *row.do)})
        for method in ("publish", "register")
        for which in ("first", "again")
    )
)
_WITH_202 = rewriting(r"^SIP/2.0 200(?=.*CSeq: \d+ MESSAGE)", "SIP/2.0 202")

#: Each makes a habit that breaks neither the standard's text nor an RFC.
CONFORMING = {
    "service-authorisation": {
        "always 200 to the core": lambda: _ALWAYS_200,
        "multipart only": lambda: answering(415, _BARE, "Accept: multipart/mixed"),
        "multipart only, in silence": lambda: answering(200, _BARE, "Expires: 3600"),
        "bare only": lambda: answering(400, _MULTIPART),
        "no third party": lambda: together(answering(403, _BARE), answering(403, _MULTIPART)),
        "shortens lifetimes": lambda: rewriting(r"\r\nExpires: \d{4,}", r"\r\nExpires: 600"),
        "100 Trying, and requests first": lambda: Habit(wire=_with_trying),
        "lower-case headers": lambda: rewriting(
            r"\r\n(SIP-ETag|Expires|Warning):", lambda found: found[0].lower()
        ),
        "no tag after a removal": lambda: rewriting(r"\r\nSIP-ETag: [^\r]*", "", _REMOVAL),
        "500 for a failed REGISTER": lambda: rewriting(r"^SIP/2.0 (403|486)", "SIP/2.0 500", "^REGISTER"),
        "403 for an invalid body": lambda: rewriting("^SIP/2.0 400", "SIP/2.0 403", "-info\\+xml"),
        "no Warning": lambda: rewriting(r"\r\nWarning: [^\r]*", ""),
        "no subscription": lambda: answering(489, "^SUBSCRIBE"),
        "no NOTIFY": lambda: _dropping("^NOTIFY"),
        "listed users only": lambda: _LISTED_USERS,
        "no settings-only PUBLISH": lambda: answering(403, r"^PUBLISH(?!.*access-token).*<poc-settings"),
    },
    "primary-server": {
        "silent for another device": _only_the_mover_returns,
        "202 to a MESSAGE": lambda: _WITH_202,
        "100 Trying, and requests first": lambda: Habit(wire=_with_trying),
        "trusts any sender": lambda: ruling("sender-is-trusted", lambda *_: True),
        "takes any partner ID": lambda: ruling("ids-belong-together", lambda *_: True),
        "silent when it refuses": lambda: omitting("send-refusal"),
        "multipart only": lambda: answering(415, _BARE, "Accept: multipart/mixed"),
    },
    "partner-server": {
        # 7A.3.6 speaks of one client.
        "tells only one client": lambda: Habit(wire=_first_client_only),
        "tells only served clients": lambda: omitting("tell-unserved-clients"),
        "202 to a MESSAGE": lambda: _WITH_202,
        "100 Trying, and requests first": lambda: Habit(wire=_with_trying),
        "trusts any sender": lambda: ruling("sender-is-trusted", lambda *_: True),
        "multipart only": lambda: answering(415, _BARE, "Accept: multipart/mixed"),
    },
    "gateway": {
        "100 Trying, and requests first": lambda: Habit(wire=_with_trying),
        "trusts any sender": lambda: ruling("sender-is-trusted", lambda *_: True),
    },
}

#: Each has the id of a requirement that it breaks, and makes the habit.
FAULTY = {
    "service-authorisation": {
        "ignores SUBSCRIBE": ("guarantee/one-final-response", lambda: answering(None, "^SUBSCRIBE")),
        "ignores de-registration": ("guarantee/ended-is-ended", lambda: _IGNORES_DEREGISTRATION),
        "log-off leaves the binding": ("guarantee/ended-is-ended", lambda: _KEEPS_BINDINGS),
        "never unbinds": (
            "guarantee/ended-is-ended",
            lambda: together(_KEEPS_BINDINGS, _IGNORES_DEREGISTRATION),
        ),
        "takes any token": ("7.3.3/4", lambda: ruling("token-is-good", lambda *_: True)),
        "takes any token in a REGISTER": (
            "7.3.2/3",
            lambda: together(
                ruling("token-is-good", lambda ctx, own: isinstance(ctx.cause, Register) or own(ctx)),
                _ALWAYS_200,
            ),
        ),
        "binds though the token is refused": (
            "7.3.3/4",
            lambda: _binding("publish-bad-token"),
        ),
        "no limit": ("7.3.3/3a", lambda: _limit_of(99)),
        "limit too low": ("7.3.3/9", lambda: _limit_of(1)),
        "always speaks of other devices": ("7.3.3/9a", lambda: _ALWAYS_SEVERAL),
        "no word of other devices to a REGISTER": (
            "7.3.2/6",
            lambda: omitting("indicate-multiple-devices", lambda ctx: isinstance(ctx.cause, Register)),
        ),
        "limit too high": ("7.3.3/3a", lambda: _limit_of(3)),
        "binds past the limit on REGISTER": (
            "7.3.2/2a",
            lambda: _binding("register-over-limit", "start-registration"),
        ),
        "403 at the limit": ("7.3.3/3a", lambda: rewriting("^SIP/2.0 486", "SIP/2.0 403", "^PUBLISH")),
        "401 for a bad token": ("7.3.3/6", lambda: rewriting(r'^SIP/2.0 403(?=.*"101 )', "SIP/2.0 401")),
        "a removal removes nothing": (
            "publication/removal",
            lambda: editing("*-client-logs-off", lambda _: {"do": ("accept-removal",), "to": None}),
        ),
        "never speaks of other devices": ("7.3.3/9a", lambda: omitting("indicate-multiple-devices")),
        "a device replaces another": ("7.3.3/5b", lambda: ruling("bind", _replacing)),
        "no Expires": ("publication/expires", lambda: rewriting(r"\r\nExpires: \d+", "", "^PUBLISH")),
        "no entity tag": ("publication/entity-tag", lambda: rewriting(r"\r\nSIP-ETag: [^\r]*", "")),
        "extends lifetimes": (
            "publication/lifetime",
            lambda: rewriting(r"\r\nExpires: 120\r", r"\r\nExpires: 3600\r"),
        ),
        "takes any entity tag": ("publication/unknown-tag", lambda: Habit(wire=_any_tag)),
        "never renews a tag": ("publication/new-tag", lambda: _keeping_tags(True)),
        "takes an outdated tag": ("publication/unknown-tag", lambda: _keeping_tags(False)),
        "400 for an unknown tag": (
            "publication/unknown-tag",
            lambda: rewriting("^SIP/2.0 412", "SIP/2.0 400"),
        ),
        "no log-off": ("publication/removal", lambda: answering(400, _REMOVAL)),
        "no refresh": (
            "publication/refresh",
            lambda: answering(400, _REFRESH),
        ),
        "takes any event package": ("publication/event-package", lambda: Habit(wire=_any_event)),
        "ignores the answer mode": ("7.3.3/10", lambda: rewriting(">manual<", ">automatic<")),
        "ignores the selected profile": ("7.3.3/11", lambda: rewriting("index>2<", "index>1<")),
        "bare text in its answer": ("F.1.2", lambda: rewriting("<mcpttBoolean>true</mcpttBoolean>", "yes")),
    },
    "primary-server": {
        "never deauthorises on a move": ("7A.6.2/4", lambda: omitting("deauthorise-partner-early")),
        "never deauthorises on a return": ("7A.6.2/4", lambda: omitting("deauthorise-partner")),
        "deauthorises only on PUBLISH": (
            "7A.6.2/4",
            lambda: omitting("announce-authorisation", lambda ctx: isinstance(ctx.cause, Register)),
        ),
        "grants everything": ("7A.6.1/1", lambda: ruling("migration-is-permitted", lambda *_: True)),
        "deauthorises at the wrong partner": (
            "7A.6.2/3",
            lambda: rewriting(r"(?=.*deauth)roamer@b\.", "roamer@c."),
        ),
        "leaves an ID out of a deauthorisation": (
            "F.1.2",
            lambda: rewriting("<primary-mcptt-id.*</primary-mcptt-id>", ""),
        ),
        "refuses everything": ("7A.6.1/2f", lambda: ruling("migration-is-permitted", lambda *_: False)),
        "sends no grant": ("7A.6.1/2g", lambda: omitting("send-grant")),
        "swaps the IDs of a grant": ("7A.6.1/2f", lambda: _swapped("-result")),
        "addresses the user": (
            "7A.6.1/2e",
            lambda: rewriting("^MESSAGE sip:mcptt@(?=.*-result)", "MESSAGE sip:roamer@"),
        ),
        "answers no MESSAGE": (
            "guarantee/one-final-response",
            lambda: _dropping(r"^SIP/2.0 .*CSeq: \d+ MESSAGE"),
        ),
    },
    "partner-server": {
        "never tells the client": (
            "7A.3.6/2",
            lambda: together(omitting("tell-clients"), omitting("tell-unserved-clients")),
        ),
        "swaps the IDs for the client": (
            "7A.3.6/2",
            lambda: _swapped("deauth", "partner-mcptt-id", "primary-mcptt-id"),
        ),
        "serves a refused visitor": (
            "migration-result",
            lambda: ruling(
                "user-may-be-served", lambda ctx, own: own(ctx) or ctx.record.partner == "refused"
            ),
        ),
        "takes false for true": ("migration-result", lambda: ruling("result-is-true", lambda *_: True)),
        "never accepts the REGISTER": ("guarantee/one-final-response", lambda: omitting("accept-register")),
    },
    "gateway": {
        "drops a deauthorisation": ("guarantee/good-path", lambda: _dropping("^MESSAGE.*deauth")),
        "swaps the IDs of a grant": ("guarantee/good-path", lambda: _swapped("-result")),
    },
}


def habit(machine, name):
    return (CONFORMING[machine].get(name) or FAULTY[machine][name][1])()
