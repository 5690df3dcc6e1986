"""For each property, some bounds and a fault in the tables that violates it."""

from pathlib import Path

from msgspec.structs import replace

from mcx.model.context import Rule
from mcx.model.mutants import mutants
from mcx.model.stepping import builtin_model, load_model
from mcx.procedures.affiliation import serving
from mcx.verify.configuration import Configuration

ONE, TWO = Configuration(moves=1), Configuration(moves=2)


def _with_action(machine, row_id, instead_of, run):
    model = builtin_model()
    table = model.tables[machine]
    rows = [
        replace(row, do=tuple("fault" if name == instead_of else name for name in row.do))
        if row.id == row_id
        else row
        for row in table.rows
    ]
    return model.with_table(machine, replace(table, rows=tuple(rows)), {"fault": Rule("fault", run, "")})


def _bypass(ctx):
    builtin_model().actions["ask-primary"].run(ctx)
    ctx.outputs[:] = [replace(send, to="gateway.a.example") for send in ctx.outputs]


def _grant_and_revoke(ctx):
    for name in ("send-grant", "deauthorise-partner"):
        builtin_model().actions[name].run(ctx)


def _admit(ctx):
    for name in ("accept-presence", "replace-clients"):
        builtin_model().actions[name].run(ctx)


def _drop_all(ctx):
    serving.store(ctx, ())


def _ask_again(ctx):
    ctx.emit(ctx.cause.send)


def _pestering():
    model = builtin_model()
    table = model.tables["primary-server"]
    rows = tuple(replace(row, do=("again",)) if row.id == "message-delivered" else row for row in table.rows)
    return model.with_table(
        "primary-server", replace(table, rows=rows), {"again": Rule("again", _ask_again, "")}
    )


IN_GROUPS = Configuration(moves=1, procedures=("affiliation",))
LEAVING = replace(IN_GROUPS, moves=2)
BROKEN = {
    "members-only": (
        IN_GROUPS,
        lambda: _with_action("group-owner", "publisher-is-no-member", "refuse", _admit),
    ),
    "bound-clients-only": (LEAVING, "affiliation/client-logged-off/drop-action/drop-unbound-clients"),
    "no-unasked-leave": (
        IN_GROUPS,
        lambda: _with_action("affiliation", "owner-notifies", "confirm-listed", _drop_all),
    ),
    "owner-agrees": (IN_GROUPS, "affiliation/owner-notifies/drop-action/confirm-listed"),
    "can-affiliate": (IN_GROUPS, "group-owner/clients-kept/drop-action/replace-clients"),
    "token-first": (ONE, "service-authorisation/publish-first/drop-guard/token-is-good"),
    "within-limit": (
        Configuration(moves=2, clients=2, gateways=False),
        "service-authorisation/publish-further-device/drop-guard/limit-is-reached",
    ),
    "mapping-granted": (ONE, "partner-server/migration-granted/drop-guard/result-is-true"),
    "policy-kept": (ONE, "partner-server/primary-asked/drop-guard/visitor-is-admitted"),
    "migration-first": (ONE, "partner-server/visitor-served/drop-row"),
    "through-gateways": (
        ONE,
        lambda: _with_action("partner-server", "primary-asked", "ask-primary", _bypass),
    ),
    "no-cut-off": (
        ONE,
        lambda: _with_action("primary-server", "migration-granted", "send-grant", _grant_and_revoke),
    ),
    "servers-agree": (TWO, "primary-server/user-returns/drop-action/deauthorise-partner"),
    "client-agrees": (ONE, "service-authorisation/publish-first/drop-action/bind"),
    "answers-are-true": (ONE, "service-authorisation/last-client-logs-off/drop-action/unbind"),
    "states-are-true": (TWO, "primary-server/user-returns/drop-action/forget-partner"),
    "users-apart": (
        Configuration(moves=2, intruder=True),
        lambda: load_model(Path(__file__).parents[1] / "formats/1/machines"),
    ),
    "client-is-told": (TWO, "partner-server/visitor-deauthorised/drop-action/tell-clients"),
    "client-obeys": (ONE, "client/deauthorised/target/migrated"),
    "client-asks": (ONE, "client/log-off-sent/drop-row"),
    "no-false-refusal": (TWO, "service-authorisation/publish-again/status/accept-publication"),
    "lifetimes-end": (ONE, "service-authorisation/publish-first/drop-action/keep-publication"),
    "verdict-arrives": (ONE, "primary-server/migration-refused/drop-action/send-refusal"),
    "old-partner-told": (
        Configuration(moves=2, edition="published"),
        "partner-server/visitor-served-and-reported/drop-action/notify-primary",
    ),
    "last-move-served": (TWO, "client/returns-by-publish/drop-row"),
    "no-deadlock": (ONE, "client/authorised/target/authorising"),
    "requests-end": (ONE, "partner-server/migration-granted/drop-action/accept-register"),
    "no-livelock": (Configuration(moves=1, gateways=False), _pestering),
    "can-migrate": (ONE, "primary-server/migration-granted/drop-action/send-grant"),
    "can-return": (TWO, "primary-server/user-returns/drop-row"),
    "can-move-on": (TWO, "primary-server/move-granted/drop-row"),
}


def broken(claim_id):
    fault = BROKEN[claim_id][1]
    return (
        fault()
        if callable(fault)
        else next(m.model for m in mutants(builtin_model(), [fault.partition("/")[0]]) if m.id == fault)
    )
