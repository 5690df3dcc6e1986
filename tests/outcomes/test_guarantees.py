"""Each guarantee, on the shortest events that break it and on the nearest ones that do not."""

import pytest
from msgspec.structs import replace

from mcx.catalog.guarantees import statements
from mcx.lab.loading import load_lab
from mcx.lab.symbolic import SymbolicEnvironment
from mcx.messages.base import Answer, Deregister
from mcx.model.records import Place
from mcx.outcomes.guarantee import Breach, Facts
from mcx.outcomes.seen import Commanded, Got, Probed, Replied, Sent, Waited
from mcx.outcomes.watch import watch
from mcx.outcomes.wording import finding_of
from mcx.procedures.authorisation.messages import Register
from mcx.procedures.migration.messages import (
    Deauthorisation,
    MigrationRegister,
    MigrationRequest,
    MigrationResponse,
)
from mcx.procedures.publication.messages import Publish, PublishRefresh, PublishRemoval
from mcx.registry import BUILTIN

LAB = load_lab(None)
HOME, AWAY = "sip:roamer@a.example", "sip:roamer@b.example"
NODES = {
    "primary": ("server", "a.example", HOME),
    "partner": ("server", "b.example", AWAY),
    "gateway": ("gateway", "a.example", HOME),
    "client": ("client", "a.example", HOME),
}
IDS = {"primary_id": HOME, "partner_id": AWAY}
CLIENT = {"public_id": "sip:one@ims.example", "client_id": "one"}
OK, NO = Answer(status=200), Answer(status=403)

publish, register = Got(Publish(token="", **CLIENT)), Got(Register(token="", **CLIENT))
served, unserved = Probed("one", True), Probed("one", False)
permitted = Got(MigrationRequest(profile_index=1, **IDS), "gateway.a.example")
barred = Got(MigrationRequest(profile_index=2, **IDS), "gateway.a.example")
true, false = (MigrationResponse(granted=granted, **IDS) for granted in (True, False))
notification = Deauthorisation(**IDS)
move = MigrationRegister(token=f"token:{AWAY}", profile_index=1, **CLIENT, **IDS)
refresh = Got(PublishRefresh(public_id=CLIENT["public_id"], if_match="t"))
removal = Got(PublishRemoval(public_id=CLIENT["public_id"], if_match="t"))
brief = Replied(publish, Answer(status=200, entity_tag="t", expires=2))
registered = [unserved, register, Replied(register, OK)]
deregister = Got(Deregister(**CLIENT))


def forged(got):
    return replace(got, flaw="a forged token")


def told(message):
    return Got(message, "gateway.b.example")


def breaches(node, events, is_whole=True):
    role, system, user = NODES[node]
    facts = Facts(Place(role, system), user, SymbolicEnvironment(LAB, system, "mcptt"), is_whole, True)
    known, found = watch(BUILTIN, facts), []
    for event in events:
        known, breach = known.see(event)
        found.append(breach)
    return [breach.id for breach in (*found, known.owed()) if breach]


# The node, what comes first, an ending that breaks the guarantee, and one that keeps it.
STORIES = {
    "credentials/served": (
        "primary",
        [unserved, forged(register), Replied(forged(register), OK)],
        [served],
        [unserved],
    ),
    "credentials/deauthorisation": (
        "primary",
        [],
        [forged(publish), Sent(notification)],
        [publish, Sent(notification)],
    ),
    "good-path/unbound": ("primary", [register], [unserved], [served]),
    "within-limit/served": ("primary", [served, Probed("two", True)], [Probed("three", True)], [served]),
    "ended-is-ended/binding": (
        "primary",
        [*registered, deregister],
        [Replied(deregister, OK), served],
        [Replied(deregister, NO), served],
    ),
    "ended-is-ended/publication": (
        "primary",
        [brief],
        [Waited(2), Replied(refresh, OK)],
        [Waited(1), Replied(refresh, OK)],
    ),
    "one-true-verdict/unlisted": ("primary", [barred], [Sent(true)], [Sent(false)]),
    "one-true-verdict/two": ("primary", [permitted, Sent(true)], [Sent(false)], [barred, Sent(false)]),
    "good-path/no-verdict": ("primary", [permitted], [], [Sent(true)]),
    "good-path/refused": ("primary", [permitted], [Sent(false)], [Sent(true)]),
    "deauthorised-for-a-reason/no-move": (
        "primary",
        [permitted, Sent(true)],
        [Sent(notification)],
        [publish, Sent(notification)],
    ),
    "granted-first/served": (
        "partner",
        [],
        [told(false), Replied(publish, OK)],
        [told(true), Replied(publish, OK)],
    ),
    "good-path/request": ("partner", [Got(move)], [Sent(barred.request)], [Sent(permitted.request)]),
    "deauthorised-for-a-reason/another-user": (
        "partner",
        [told(true), told(notification)],
        [Sent(notification, "client", "sip:resident@b.example")],
        [Sent(notification, "client", AWAY)],
    ),
    "good-path/altered": (
        "gateway",
        [Got(true, "server.a.example")],
        [Sent(false, "gateway.b.example")],
        [Sent(true, "gateway.b.example")],
    ),
    "tokens-at-home/shown": (
        "client",
        [],
        [Sent(replace(move, token=f"token:{HOME}"), "server.b.example")],
        [Sent(move, "server.b.example")],
    ),
    "good-path/client-ids": (
        "client",
        [Commanded("migrate", "b.example")],
        [Sent(replace(move, primary_id=AWAY, partner_id=HOME), "server.b.example")],
        [Sent(move, "server.b.example")],
    ),
}


@pytest.mark.parametrize("name", STORIES)
def test_one_event_tells_a_breach_from_none(name):
    node, before, breaking, keeping = STORIES[name]
    assert breaches(node, [*before, *breaking]) == [name]
    assert breaches(node, [*before, *keeping]) == []
    assert name.partition("/")[0] in statements()


def test_a_visitor_may_have_been_granted_before_a_capture_began():
    assert breaches("partner", [Replied(publish, OK)]) == ["granted-first/served"]
    assert breaches("partner", [Replied(publish, OK)], is_whole=False) == []


def test_a_finding_says_whose_rule_it_is():
    cited = finding_of(Breach("credentials/served", "errs", "", ("7.3.3/4",)), "It", "mcptt")
    assert cited.message.startswith("It errs (TS 24.379 7.3.3, step 4). ")
    assert cited.message.endswith("not a rule of the standard)")
    assert (
        "not a rule of the standard"
        in finding_of(Breach("credentials/served", "errs"), "It", "mcptt").message
    )
