"""What a lab can say about a captured request."""

from functools import partial

from mcx.capture.monitor.journeys import Journey
from mcx.capture.monitor.watcher import Known
from mcx.catalog.services import ServiceName
from mcx.lab.deployment import Lab
from mcx.lab.environment import LabEnvironment
from mcx.messages.protocol import MigrationRegister, MigrationRequest, Publish, Register
from mcx.model.inquiry import Question

#: How far the capture's clock may be from the server's, in seconds. A log's time zone is unknown too.
_SKEW, _LOG_SKEW = 45, 15 * 3600


def known(lab: Lab, service: ServiceName, user_id: str, journey: Journey) -> Known:
    """Nothing is said of a system that the lab lacks, and only of the lab's own users what a profile permits."""
    system, message, hop = lab.system_of(user_id), journey.message, journey.hops[-1]
    if system not in lab.systems:
        return ()
    env = LabEnvironment(lab, system, service)
    answers: dict[Question, bool | int | None] = {}
    if isinstance(message, MigrationRequest) and user_id in lab.users:
        partner = lab.system_of(message.partner_id)
        return (("may-migrate", env.may_migrate(user_id, partner, message.profile_index)),)
    if isinstance(message, Register | Publish | MigrationRegister) and hop.time is not None:
        skew, verdicts = _LOG_SKEW if hop.is_logged else _SKEW, set()
        for time in (hop.time - skew, hop.time, hop.time + skew):
            verdicts.add(
                LabEnvironment(lab, system, service, partial(float, time)).token_is_good(message.token)
            )
        if len(verdicts) == 1:
            answers["token-is-good"] = verdicts.pop()
    if isinstance(message, MigrationRegister):
        answers["admits"] = env.admits(lab.system_of(message.primary_id))
    elif isinstance(message, Register | Publish):
        answers["limit"] = env.limit(
            user_id, message.settings.profile_index if isinstance(message, Publish) else None
        )
    return tuple(answers.items())
