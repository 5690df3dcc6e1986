"""The timers and bounds of one SIP endpoint."""

from msgspec import Struct


class Settings(Struct, frozen=True, kw_only=True):
    #: RFC 3261's estimate of a round trip, and its longest wait between retransmissions, in seconds.
    t1: float = 0.5
    t2: float = 4.0
    #: Server transactions, answered or not, and the bytes that they hold.
    transactions: int = 250_000
    transaction_bytes: int = 256 * 2**20
    #: Requests of our own that have no final answer yet.
    requests: int = 10_000
    #: Those for one user that are open, or wait for an earlier one to the same URI.
    requests_for_a_user: int = 1024
    #: Key uploads that wait to be opened, over all the nodes of a process.
    uploads: int = 64
    #: Connections that have carried a message, and those that have not yet.
    connections: int = 1024
    silent_connections: int = 256
    #: Half-received messages, over all connections.
    buffered_bytes: int = 64 * 2**20
    #: What one neighbour may leave unread before its connection is dropped.
    unread_bytes: int = 4 * 2**20
    #: A larger request is tried over TCP first (RFC 3261 18.1.1). Loopback's MTU is known to be larger.
    datagram: int = 1300
    loopback_datagram: int = 65_000

    @property
    def lifetime(self) -> float:
        """Timers F and J."""
        return 64 * self.t1

    @property
    def opening(self) -> float:
        """What a connection has for TCP's handshake and TLS's."""
        return self.lifetime / 4

    @property
    def trying(self) -> float:
        """When a sender's Timer E has grown to T2, and so when 100 Trying is due (RFC 4320 4.1)."""
        waited, wait = self.t1, 2 * self.t1
        while wait < self.t2:
            waited, wait = waited + wait, 2 * wait
        return waited
