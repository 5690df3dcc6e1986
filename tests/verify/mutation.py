"""Puts every table mutant through the model checker: python -m tests.verify.mutation [PATTERN...]

It shows whether the properties are hard enough to satisfy. It exits 1 if a mutant that no property notices has no
reason in unnoticed.toml, or if an entry there is not needed.
"""

import sys
import tomllib
from collections import Counter, defaultdict
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from mcx.model.mutants import mutants
from mcx.model.stepping import builtin_model, load_model
from mcx.verify.configuration import Configuration
from mcx.verify.nodes import Nodes
from mcx.verify.reduction import Reduction
from mcx.verify.search import Limits, verify_nodes


def _direct(*bounds):
    return tuple(Configuration(**each, gateways=False) for each in bounds)


#: The small ones come first. Few have gateways, since a mutant gateway turns the reduction off.
BOUNDS = (
    Configuration(moves=2),
    Configuration(moves=1, network="lossy", edition="published"),
    Configuration(moves=1, changing_policy=True, edition="published"),
    *_direct(
        {"moves": 3},
        {"moves": 3, "by": "register"},
        {"moves": 2, "intruder": True},
        {"moves": 2, "intruder": True, "edition": "published"},
        {"moves": 2, "expiry": True},
        {"moves": 2, "expiry": True, "by": "register"},
        {"moves": 3, "edition": "published"},
        {"moves": 2, "network": "lossy"},
        {"moves": 2, "impatient": True},
        {"moves": 2, "impatient": True, "by": "register"},
        {"moves": 2, "clients": 2},
        {"moves": 2, "clients": 2, "expiry": True},
    ),
)
#: A property that the standard breaks can notice nothing more. These are tried under the repair, where it holds.
MENDED_BOUNDS = _direct(
    {"moves": 2, "impatient": True, "network": "reordering"},
    {"moves": 2, "impatient": True, "network": "reordering", "by": "register"},
    {"moves": 2, "clients": 2},
    {"moves": 2, "network": "lossy"},
)
MOST_STATES = 200_000
REASONS = tomllib.loads(Path(__file__).with_name("unnoticed.toml").read_text())["reason"]
#: The id of the reason for each fate, and each mutant or transition.
LISTED = {
    (reason["fate"], f"{machine}/{name}"): reason["id"]
    for reason in REASONS
    for machine, names in reason["for"].items()
    for name in names
}


class Fate(NamedTuple):
    #: "noticed"; "unreached" if its transition never fires; "same" if no step of any search changes; or "differs".
    kind: str
    #: The properties that the mutant breaks and the model does not, in the first bounds where there are any.
    noticed_by: tuple = ()


@cache
def _unmutated(model, bounds):
    """Its failures, the transitions that fire, and its moves by each machine, state and event in them."""
    nodes = Nodes(model, bounds)
    failures = frozenset(verify_nodes(nodes).failures)
    fired, moves = set(), defaultdict(dict)
    for key, known in nodes.known.items():
        for firing in (firing for move in known if move.step for firing in move.step.firings):
            fired.add((firing.machine, firing.row.id))
            moves[firing.machine, firing.source, firing.event][key] = _effects(known)
    return failures, fired, moves


def _effects(moves):
    return {(replace(move.after, settled=()), move.posts, move.breaks) for move in moves}


def _fate(mutant, model, every_bounds):
    sources = model.tables[mutant.machine].sources(mutant.row)
    places = [(mutant.machine, source, event) for source in sources for event in mutant.row.events]
    is_reached = differs = False
    for bounds in every_bounds:
        failures, fired, moves = _unmutated(model, bounds)
        is_reached |= (mutant.machine, mutant.row.id) in fired
        nodes = Nodes(mutant.model, bounds)
        # The mutant's own reduction may differ, and would make equal moves look unequal.
        nodes.reduction = Reduction(model, bounds)
        changed = any(_effects(nodes.moves(*key)) != was for at in places for key, was in moves[at].items())
        differs |= changed
        # The model's reduction drops the state that a gateway ends in.
        is_hidden = (mutant.machine, mutant.operator) == ("gateway", "target") and is_reached
        # client-obeys asks of a transition that no run takes.
        if changed or is_hidden or (bounds is BOUNDS[0] and "deauthorisation" in mutant.row.events):
            result = verify_nodes(Nodes(mutant.model, bounds), Limits(MOST_STATES, failures=failures))
            if new := set(result.failures) - failures:
                return Fate("noticed", tuple(sorted({claim_id for claim_id, _ in new})))
    return Fate("differs" if differs else "same" if is_reached else "unreached")


@cache
def _mended():
    model = load_model(proposal="numbered-moves")
    return model, {mutant.id: mutant for mutant in mutants(model)}


def fate(mutant):
    found = _fate(mutant, builtin_model(), BOUNDS)
    model, twins = _mended()
    if found.kind == "differs" and mutant.id in twins:
        under_repair = _fate(twins[mutant.id], model, MENDED_BOUNDS)
        return under_repair if under_repair.noticed_by else found
    return found


def entry_for(mutant, kind):
    """Its key in `LISTED`."""
    return kind, f"{mutant.machine}/{mutant.row.id}" if kind == "unreached" else mutant.id


def main(*patterns):
    counts, needless = Counter(), set(() if patterns else LISTED)
    for mutant in mutants(builtin_model()):
        if patterns and not any(fnmatchcase(mutant.id, pattern) for pattern in patterns):
            continue
        kind, noticed_by = fate(mutant)
        outcome = "noticed" if noticed_by else LISTED.get(entry_for(mutant, kind), "UNEXPLAINED")
        needless.discard(entry_for(mutant, kind))
        counts[outcome] += 1
        print(mutant.id, outcome, ",".join(noticed_by) or kind, flush=True)
    for outcome in ("noticed", *(reason["id"] for reason in REASONS), "UNEXPLAINED"):
        print(f"{counts[outcome]:>5} {outcome}")
    for kind, name in sorted(needless):
        print(f"{name} is listed as {kind}, and is not")
    return int("UNEXPLAINED" in counts or bool(needless))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
