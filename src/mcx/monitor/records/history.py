"""Works out which transitions a call flow shows, and which states, once all of it has been judged.

A later message may rule out what an earlier one left open: a request to migrate says nothing of the verdict. So the
ways through the hypotheses are traced back from the end, and only the cheapest are kept.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from mcx.judge.hypotheses import ASSUMED, Judged, Link
from mcx.messages.trace import Fired
from mcx.model.stepping import Model

Costs = tuple[int, ...]
#: The states that each machine may be in. None stands for a way that shows nothing of it.
_States = dict[str, set[str | None]]


class Firings(NamedTuple):
    """What one step shows."""

    fired: tuple[Fired, ...]
    #: As "machine/id": those in `fired`, and those that only some ways have.
    names: tuple[str, ...]
    possible: tuple[str, ...]
    #: The machines that took a request or changed their state, on every way.
    machines: tuple[str, ...]


class History(NamedTuple):
    steps: tuple[Firings, ...]
    #: Of each machine that the call flow shows something of, the states that it may be left in.
    states: dict[str, tuple[str, ...]]
    #: What each of the last hypotheses costs, beyond the cheapest.
    costs: Costs


@lru_cache(4096)
def history(first: Costs, steps: tuple[Judged, ...], model: Model) -> History:
    """`first` is what each hypothesis cost before the first step."""
    costs = [first]
    for judged in steps:
        reached: dict[int, int] = {}
        for link, after in judged.links:
            cost = costs[-1][link.before] + link.cost
            reached[after] = min(cost, reached.get(after, cost))
        costs.append(tuple(reached[after] for after in range(len(judged.hypotheses))))
    least = min(costs[-1])
    # A receipt does not keep a transition from being counted, but it leaves the state open.
    counted, stated = (list(_cheapest(steps, costs, unit))[::-1] for unit in (1, ASSUMED))
    return History(
        tuple(_firings([link for link, _ in links]) for links in counted),
        _states(stated, [model.states(one.record) for one in steps[-1].hypotheses]),
        tuple(min(cost - least, ASSUMED) for cost in costs[-1]),
    )


def _cheapest(steps: Sequence[Judged], costs: list[Costs], unit: int) -> Iterator[list[tuple[Link, int]]]:
    """For each step, last first, the links that lie on a cheapest way. Costs are rounded down to `unit`."""
    least = min(costs[-1]) // unit
    live = {at for at, cost in enumerate(costs[-1]) if cost // unit == least}
    for number in reversed(range(len(steps))):
        before, after = costs[number], costs[number + 1]
        links = [
            (link, at)
            for link, at in steps[number].links
            if at in live and (before[link.before] + link.cost) // unit == after[at] // unit
        ]
        live = {link.before for link, _ in links}
        yield links


def _firings(links: list[Link]) -> Firings:
    ways = [{f"{one.machine}/{one.id}": one for one in link.fired} for link in links]
    certain = {name: one for name, one in ways[0].items() if all(name in way for way in ways)}
    possible = dict.fromkeys(name for way in ways for name in way if name not in certain)
    machines = set.intersection(*({machine for machine, _ in link.states} for link in links))
    return Firings(tuple(certain.values()), tuple(certain), tuple(possible), tuple(machines))


def _states(steps: list[list[tuple[Link, int]]], last: list[dict[str, str]]) -> dict[str, tuple[str, ...]]:
    """`last` has the states of each of the last hypotheses."""
    machines = list(dict.fromkeys(machine for states in last for machine in states))
    unshown: _States = {machine: {None} for machine in machines}
    reached: dict[int, _States] = {}
    for links in steps:
        earlier, reached = reached, {}
        for link, at in links:
            states, shown = (
                reached.setdefault(at, {machine: set() for machine in machines}),
                dict(link.states),
            )
            for machine, before in earlier.get(link.before, unshown).items():
                states[machine] |= {shown[machine]} if machine in shown else before
    return {
        machine: tuple(sorted(_possible(machine, reached, last)))
        for machine in machines
        if any(states[machine] != {None} for states in reached.values())
    }


def _possible(machine: str, reached: dict[int, _States], last: list[dict[str, str]]) -> set[str]:
    found = (state or last[at].get(machine) for at, states in reached.items() for state in states[machine])
    return {state for state in found if state}
