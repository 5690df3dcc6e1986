"""Why a case is not played: what the lab and the link rule out, and what the run has learnt."""

from collections.abc import Sequence

from mcx.lab.deployment import CLIENT
from mcx.messages.base import Authorising
from mcx.model.addressing import named_user
from mcx.stimuli.alphabets import start_of
from mcx.stimuli.scripts import Look, Script, method_in
from mcx.stimuli.setup import Setup
from mcx.stimuli.steps import AnyStimulus, Ask
from mcx.tester.generate.oracle import Oracle
from mcx.tester.run.plans import demands
from mcx.tester.run.session import Session
from mcx.tester.run.survey import Survey
from mcx.tester.suite.format import Case, Suite, reason_to_skip

_KEYLESS = "the hop is protected, and the client has not yet uploaded a key to that server"


def why_impossible(suite: Suite, session: Session, case: Case, script: Script | None) -> str:
    """What is known before anything has been sent."""
    if case.criterion == "guarantee" and not script:
        return "this lab has no such case"
    if script and script.lacking:
        return f"the lab cannot tell this apart; {script.lacking}"
    stimuli = [step.stimulus for step in case.steps]
    tokens = (getattr(one.message, "token", "") for one in stimuli if isinstance(one, Ask))
    reasons = (
        reason_to_skip(suite, case, session.setup.lab.supports),
        *map(session.link.why_not, demands(script.steps if script else stimuli, bool(script))),
        *map(session.neighbours.tokens.why_not, tokens),
        _KEYLESS * _lacks_key(session.oracle, stimuli),
    )
    return next(filter(None, reasons), "")


def why_unfit(script: Script, setup: Setup, survey: Survey) -> str:
    """Why the node, as the survey has found it, cannot answer a script's questions."""
    looks = [step for step in script.steps if isinstance(step, Look)]
    requests = [step.message for step in script.steps if isinstance(step, Ask)]
    clients = {one.client_id for one in requests if isinstance(one, Authorising)}
    has_several = len(clients | {look.device.client_id for look in looks}) > max(len(script.stories), 1)
    for probe in filter(None, (survey.probes.get(look.method) for look in looks)):
        if has_several and not probe.tells_apart:
            return f"the only probe is {probe.name}, which does not tell one client from another"
    users = (named_user(setup.place.role, request, setup.env) for request in requests)
    return next(filter(None, map(survey.strangers.get, users)), "")


def _lacks_key(oracle: Oracle, stimuli: Sequence[AnyStimulus]) -> bool:
    """Whether a server is to send on a protected hop before the client under test has given it a key."""
    setup, told = oracle.setup, set[str]()
    if setup.node != CLIENT or not setup.lab.protected:
        return False
    for edge in oracle.edges.follow(start_of(setup, method_in(stimuli)), stimuli):
        sender = edge.stimulus.sender if isinstance(edge.stimulus, Ask) else None
        if sender and sender not in told and setup.lab.requires_protection(sender, CLIENT):
            return True
        told.update(sent.to for sent in edge.move.sent if sent.answers is None)
    return False
