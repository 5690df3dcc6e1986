"""Responses whose request the capture has not shown. A response proves its request, so each is a lost frame."""

from collections import OrderedDict
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from mcx.identity import identity
from mcx.inputs.captured import Captured
from mcx.monitor.hops.exchanges import Hosts, hosts_of
from mcx.monitor.hops.observations import Observation
from mcx.sip.faults import SipError
from mcx.sip.message import salvage_sip

_MOST = 10_000
#: The methods with which a client speaks for its public identity.
_OF_CLIENTS = ("REGISTER", "PUBLISH", "SUBSCRIBE")


class Orphan(NamedTuple):
    captured: Captured
    response: Observation
    #: For a client's request: the identities in From and To. Otherwise None.
    parties: frozenset[str] | None

    @property
    def hosts(self) -> Hosts:
        return hosts_of(self.captured.source, self.captured.destination)

    @property
    def may_end_binding(self) -> bool:
        lifetimes = (answer.expires for _, answer, _ in self.response.contents)
        return self.response.status < 300 and not any(lifetimes)


class Orphans:
    def __init__(self) -> None:
        self._all: OrderedDict[str, Orphan] = OrderedDict()
        self._by_link: dict[Hosts, dict[str, Orphan]] = {}

    def __bool__(self) -> bool:
        return bool(self._all)

    def all(self) -> Iterable[Orphan]:
        return self._all.values()

    def between(self, hosts: Hosts) -> Iterable[Orphan]:
        return self._by_link.get(hosts, {}).values()

    def add(self, captured: Captured, response: Observation) -> Orphan:
        parties = _parties(captured.data) if response.method in _OF_CLIENTS else None
        orphan = self._all.setdefault(response.transaction, Orphan(captured, response, parties))
        self._by_link.setdefault(orphan.hosts, {})[response.transaction] = orphan
        if len(self._all) > _MOST:
            self.pop(next(iter(self._all)))
        return orphan

    def pop(self, transaction: str) -> Orphan | None:
        """Its request may come after all: from behind a gap in a stream, or stamped by another clock."""
        if orphan := self._all.pop(transaction, None):
            del self._by_link[orphan.hosts][transaction]
            if not self._by_link[orphan.hosts]:
                del self._by_link[orphan.hosts]
        return orphan


def _parties(data: bytes) -> frozenset[str]:
    with suppress(SipError):
        sip = salvage_sip(data)
        return frozenset(identity(uri) for name in ("from", "to") if (uri := sip.identity(name)))
    return frozenset()
