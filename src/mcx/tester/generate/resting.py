"""A node at rest, and the moves that lead through some stimuli and back there."""

from collections.abc import Iterable

from msgspec.structs import replace

from mcx.model.records import Record
from mcx.stimuli.steps import AnyStimulus, Respond, acceptance
from mcx.stimuli.system import MOST_ANSWERS, State, System
from mcx.tester.generate.space import Edge, Edges, Path


def is_at_rest(system: System, state: State) -> bool:
    """Nothing of the user is held. A proposal's counters may stay."""
    return not state.sends and all(_is_blank(system, record) for record in state.records)


def _is_blank(system: System, record: Record) -> bool:
    tables = system.model.tables
    if any(state != tables[machine].initial for machine, state in system.model.states(record).items()):
        return False
    return system.place.role == "client" or replace(record, extra=()) == system.blank(record.user_id)


def with_answers(edges: Edges, state: State, stimuli: Iterable[AnyStimulus], to_rest: bool = False) -> Path:
    """The moves for these stimuli, with a 200 for each request of the node that they do not answer.

    With `to_rest`, those that would change nothing are left out, and so is all that comes once it is at rest.
    """
    path: list[Edge] = []
    for stimulus in (*stimuli, None):
        most = len(path) + MOST_ANSWERS
        while state.sends and not isinstance(stimulus, Respond) and len(path) < most:
            send = state.sends[0][1]
            answer = acceptance(send.to, send.message) if send else acceptance("", None)
            path.append(edges.edge(state, Respond(0, answer)))
            state = path[-1].target
        if stimulus is None or (to_rest and is_at_rest(edges.system, state)):
            break
        edge = edges.edge(state, stimulus)
        if not to_rest or edge.target != state:
            path.append(edge)
            state = edge.target
    return tuple(path)
