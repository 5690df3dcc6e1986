"""Turns a case into what the tester does: its stimuli, with the answers that differ from a willing neighbour's."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from mcx.lab.scenario import UserCommand, step_for
from mcx.messages.base import Answer
from mcx.model.events import Command
from mcx.stimuli.alphabets import BRIEF, start_of
from mcx.stimuli.scripts import Again, Lose, Step, method_in
from mcx.stimuli.steps import AnyStimulus, Instruct, Kind, Respond, Wait, acceptance
from mcx.tester.generate.oracle import Oracle
from mcx.tester.run.link import Demand


class Planned(NamedTuple):
    step: Step
    #: As in an `Exchange`.
    answers: tuple[tuple[Kind, Answer | None], ...] = ()
    #: For a `Respond`: the request that it is for, since a node may have sent others than the reference.
    kind: Kind | None = None
    #: It is part of what the case is about.
    is_body: bool = True


def planned(oracle: Oracle, stimuli: list[AnyStimulus], body: Iterable[bool]) -> list[Planned]:
    """An answer that comes straight after its request becomes part of that exchange."""
    plan: list[Planned] = []
    # How many of the open requests are older than the last exchange, and the answers that it has had.
    older, given = 0, list[tuple[Kind, Answer | None]]()
    path = oracle.edges.follow(start_of(oracle.setup, method_in(stimuli)), stimuli)
    for edge, is_body in zip(path, body, strict=True):
        stimulus, sends = edge.stimulus, [send for _, send in edge.source.sends]
        send = (
            sends[stimulus.request]
            if isinstance(stimulus, Respond) and stimulus.request < len(sends)
            else None
        )
        kind = (send.to, send.message.event) if send else None
        if isinstance(stimulus, Respond) and send and kind and stimulus.request >= older:
            is_usual = stimulus.answer == acceptance(send.to, send.message)
            given += [] if is_usual else [(kind, stimulus.answer)]
            plan[-1] = plan[-1]._replace(is_body=is_body or plan[-1].is_body)
        else:
            older, given = len(edge.target.sends) - sum(sent.answers is None for sent in edge.move.sent), []
            plan.append(Planned(stimulus, (), kind, is_body))
        held = [((send.to, send.message.event), None) for _, send in edge.target.sends[older:] if send]
        plan[-1] = plan[-1]._replace(answers=(*given, *held))
    return plan


def demands(steps: Iterable[Step], is_script: bool) -> Iterator[Demand]:
    for step in steps:
        if isinstance(step, Wait):
            yield "brief-wait" if is_script and step.seconds <= BRIEF else "wait"
        elif isinstance(step, Instruct):
            yield "command"
            # An adapter that was written for an earlier release knows only those with a scenario step of their own.
            if isinstance(step_for(Command(step.command, step.system), ""), UserCommand):
                yield "further-command"
        elif isinstance(step, Again | Lose):
            yield "retransmission"
