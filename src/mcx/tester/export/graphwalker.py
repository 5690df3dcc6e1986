"""The unfolded state space as a GraphWalker model: no guards, and a reset edge from every vertex."""

import json
import re
from typing import Any

import msgspec

from mcx.stimuli.steps import AnyStimulus, describe
from mcx.stimuli.system import State
from mcx.tester.export.export import Export
from mcx.tester.generate.generator import Generator
from mcx.tester.generate.space import Edge
from mcx.tester.suite.format import Suite


def graphwalker(suite: Suite, generator: Generator) -> Export:
    machine, table = suite.machine, generator.model.tables[suite.machine]
    numbers: dict[State, int] = {space.start: 0 for space in generator.spaces}
    vertices = [{"id": "v0", "name": _name("v", table.initial)}]
    moves: dict[tuple[int, AnyStimulus], Edge] = {}
    for space in generator.spaces:
        for state, edges in space.graph.items():
            if state not in numbers:
                numbers[state] = len(vertices)
                named = next(map(table.state_in, state.records), table.initial)
                vertices.append({"id": f"v{len(vertices)}", "name": _name("v", named)})
            moves |= {(numbers[state], edge.stimulus): edge for edge in edges}
    links = [_link(source, numbers[edge.target], edge) for (source, _), edge in moves.items()]
    links += [{"name": "e_reset", "sourceVertexId": v["id"], "targetVertexId": "v0"} for v in vertices[1:]]
    model = {
        "id": machine,
        "name": machine.title().replace("-", ""),
        # GraphWalker's quick_random stalls on a few thousand edges, and its random takes too long to cover them.
        "generator": "random(length(10000))",
        "startElementId": "v0",
        "vertices": vertices,
        "edges": [{"id": f"e{number}", **link} for number, link in enumerate(links)],
    }
    return Export({f"{machine}.graphwalker.json": json.dumps({"models": [model]}) + "\n"}, {}, {})


def _link(source: int, target: int, edge: Edge) -> dict[str, Any]:
    """Edges that do the same have the same name, so one method of a test class serves them all."""
    return {
        "name": _name("e", describe(edge.stimulus)),
        "sourceVertexId": f"v{source}",
        "targetVertexId": f"v{target}",
        "properties": {
            "stimulus": msgspec.json.encode(edge.stimulus).decode(),
            "transitions": ", ".join(edge.rows),
            "expect": "; ".join(f"{sent.message.label} to {sent.to}" for sent in edge.move.sent),
        },
    }


def _name(prefix: str, words: str) -> str:
    return "_".join([prefix, *re.findall(r"[A-Za-z0-9]+", words)])
