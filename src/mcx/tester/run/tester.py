"""`mcx.Tester`: runs a vectors file against an implementation, from Python."""

from os import PathLike
from pathlib import Path
from typing import Any, Self

from mcx.errors import InputError, one_of
from mcx.lab.deployment import TRANSPORTS, Transport
from mcx.lab.loading import load_lab
from mcx.stimuli.alphabets import start_of
from mcx.stimuli.scripts import method_in
from mcx.tester.generate.space import may_be_queued
from mcx.tester.run.link import AdapterLink, Link
from mcx.tester.run.runner import TIMEOUT, CaseResult, Runner
from mcx.tester.run.sockets import SipLink, target_of
from mcx.tester.run.vectors import oracle_for
from mcx.tester.suite.format import Case, load_suite

__all__ = ["CaseResult", "Tester"]

_QUEUED = "it waits for a request that may be held back until one like it is answered (as in RFC 3428 8)"


class Tester:
    """Give either the implementation's `target`, as HOST:PORT, or an `adapter`. Close it, or use `with`."""

    # Its name would have pytest collect it.
    __test__ = False

    def __init__(
        self,
        vectors: str | PathLike[str],
        *,
        target: str | None = None,
        transport: Transport | None = None,
        adapter: Any = None,
        lab: str | PathLike[str] | None = None,
        strict: bool = False,
        slow: bool = False,
        timeout: float = TIMEOUT,
        proposal: str | PathLike[str] | None = None,
    ) -> None:
        """`proposal` is needed only for vectors that were made with a proposal of your own. Its Python is run."""
        if (target is None) == (adapter is None):
            raise InputError("give either a target or an adapter")
        suite, deployment = load_suite(Path(vectors), proposal), load_lab(None if lab is None else Path(lab))
        oracle = oracle_for(suite, deployment, strict, proposal)
        link: Link
        if target is None:
            link = AdapterLink(adapter)
        else:
            hop = target_of(deployment, suite.node, target, transport)
            one_of("transport", hop.transport, TRANSPORTS)
            link = SipLink(deployment, suite.peers, hop, slow)
        self._cases = {case.id: case for case in suite.cases}
        self._runner = Runner(suite, oracle, link, timeout)

    @property
    def cases(self) -> list[str]:
        """The ids, in the suite's order."""
        return list(self._cases)

    def run(self, case: str) -> CaseResult:
        """Raises `InputError` if the target never answers."""
        chosen = self._cases[one_of("case", case, self._cases)]
        if self._is_unfair(chosen):
            about: dict[str, Any] = {"id": chosen.id, "purpose": chosen.purpose, "clauses": chosen.clauses}
            return CaseResult(verdict="skipped", reason=_QUEUED, **about)
        result = self._runner.run(chosen)
        return self._runner.waived(result, self._runner.faults()) if result.verdict == "fail" else result

    def _is_unfair(self, case: Case) -> bool:
        """Older vectors have cases in which a right implementation may send nothing."""
        oracle, stimuli = self._runner.oracle, [step.stimulus for step in case.steps]
        path = oracle.edges.follow(start_of(oracle.setup, method_in(stimuli)), stimuli)
        return case.criterion != "guarantee" and any(may_be_queued(edge.target) for edge in path)

    @property
    def why_untested(self) -> str:
        """Why the cases that were run say too little for their lack of failures to mean anything, or ""."""
        return self._runner.why_untested()

    def close(self) -> None:
        self._runner.link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
