"""What a capture may have missed of a migration, and the commonest fault in its messages."""

from collections.abc import Iterator

from msgspec.structs import replace

from mcx.identity import Identity
from mcx.judge.alternatives import alternative_guard
from mcx.judge.differences import Difference, Expectation, compare_content, content_ground, differs
from mcx.judge.unseen import (
    HERE,
    SOMEONE,
    Cause,
    Evidence,
    Holding,
    at_rest,
    cause_of,
    earlier_records,
    policy_on,
)
from mcx.messages.base import Request
from mcx.model.context import Context
from mcx.model.environment import Environment
from mcx.model.events import Timer
from mcx.model.inquiry import Question
from mcx.model.records import Mapping, ServerRecord
from mcx.model.stepping import Model
from mcx.procedures.migration.messages import (
    Deauthorisation,
    Migration,
    MigrationRegister,
    MigrationRequest,
    MigrationResponse,
)


def _verdict(record: ServerRecord, granted: bool) -> MigrationResponse:
    assert record.pending
    return MigrationResponse(primary_id=record.pending.primary_id, partner_id=record.user_id, granted=granted)


WAIT_FOR_PRIMARY = Holding(Timer("primary-silent"), _verdict)


@alternative_guard
def former_partner_is_untold(ctx: Context[ServerRecord, object]) -> bool:
    """The user has left a partner that has not been told."""
    return bool(ctx.record.former)


@compare_content.register
def _compare(
    wanted: Migration | MigrationRegister, observed: Migration | MigrationRegister, expected: Expectation
) -> Iterator[Difference]:
    if wanted.primary_id == observed.partner_id != observed.primary_id == wanted.partner_id:
        text = f"{wanted.label} has the primary and partner IDs swapped"
        yield differs(expected, "swapped-ids", text, f"swapped/{wanted.event}", content_ground(expected))
    else:
        yield from compare_content.dispatch(Request)(wanted, observed, expected)


@earlier_records.register
def _before_register(
    request: MigrationRegister, record: ServerRecord, evidence: Evidence
) -> list[ServerRecord]:
    return [at_rest(record, evidence.model), record]


@earlier_records.register
def _before_message(request: Migration, record: ServerRecord, evidence: Evidence) -> list[ServerRecord]:
    return [_with_mapping(record, request, evidence.model)]


@cause_of.register
def _cause(sent: Migration, record: ServerRecord, client: str | None, model: Model) -> Cause:
    match sent:
        case MigrationResponse():
            asked = MigrationRequest(profile_index=1, primary_id=sent.primary_id, partner_id=sent.partner_id)
            return Cause(record, asked, {"may-migrate": (sent.granted,)})
        case MigrationRequest():
            asking = MigrationRegister(
                public_id=SOMEONE, client_id=SOMEONE, token="", profile_index=1, primary_id=sent.primary_id
            )
            return Cause(at_rest(record, model), asking)
        case Deauthorisation() if client is not None:
            return Cause(_with_mapping(record, sent, model), sent)
        case Deauthorisation() if record.mapping and record.mapping.partner_id == sent.partner_id:
            # The user has returned or moved on. Either way, nothing more is owed to this partner.
            primary = model.tables["primary-server"]
            return Cause(primary.put(replace(record, mapping=None, former=()), primary.initial))
    return Cause(replace(record, former=tuple(m for m in record.former if m.partner_id != sent.partner_id)))


@policy_on.register
def _policy_on_request(
    request: MigrationRequest, user_id: Identity, env: Environment, is_own: bool
) -> dict[Question, bool]:
    if not is_own:
        return {}
    return {
        "may-migrate": env.may_migrate(user_id, env.system_of(request.partner_id), request.profile_index),
        "ids-belong-together": env.ids_belong_together(user_id, request.partner_id),
    }


@policy_on.register
def _policy_on_register(
    request: MigrationRegister, user_id: Identity, env: Environment, is_own: bool
) -> dict[Question, bool]:
    return {"admits": env.admits(env.system_of(request.primary_id))}


def _with_mapping(record: ServerRecord, message: Migration, model: Model) -> ServerRecord:
    """A visitor who has service has migrated, and this notification says from where."""
    unmapped = record.mapping is None or record.mapping.primary_id == SOMEONE
    if not (isinstance(message, Deauthorisation) and record.bindings and unmapped):
        return record
    partner, mapping = model.tables["partner-server"], Mapping(message.primary_id, message.partner_id, HERE)
    return partner.put(replace(record, mapping=mapping), partner.tagged("granted", "served"))
