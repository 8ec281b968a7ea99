"""The connections of one process's clients."""

import asyncio
import heapq
import logging
from collections import Counter, defaultdict
from collections.abc import Callable
from time import monotonic
from typing import Protocol

from gateway.http.client import Client, network_of
from gateway.proxy import shortage
from gateway.proxy.exchange import Exchanges
from gateway.telemetry.log import Throttle

log = logging.getLogger(__name__)

_MIN_IDLE_SECONDS = 0.25  # A connection younger than this may have a request on its way.
_WARNING_SECONDS = 60
_REST_SECONDS = 0.05  # After a search for room that found none.
MAX_UNSENT_BYTES = 256 * 1024 * 1024  # Of the replies on HTTP/2 whose requests have ended, and so hold no seat.


class Connection(Protocol):
    client: Client
    deadline: float  # Its own, apart from those of its exchanges.
    idle_since: float

    def is_idle(self) -> bool:
        """It has no exchange, and has handed all its replies to the kernel."""

    def expire(self) -> None: ...
    def announce_stop(self) -> None: ...
    def close_when_idle(self) -> None: ...
    def drop(self) -> None:
        """Close at once. A reply that this cuts short does not look whole, and one that the kernel holds goes out."""


class Connections:
    def __init__(self, exchanges: Exchanges, from_gateway: bool) -> None:
        self.exchanges = exchanges
        self.from_gateway = from_gateway  # A sidecar's are, and so carry the fields that no other client sends or sees.
        self.open: set[Connection] = set()
        self.opening: dict[asyncio.Task[None], tuple[float, str]] = {}  # Handshakes: when each began, and its peer.
        self.is_stopping = False  # Each reply is the last of its connection.
        self.unsent: dict[Connection, int] = {}
        self._rest_until = 0.0
        self._counted: dict[Connection, str] = {}
        self._by_network: Counter[str] = Counter()
        self.warnings: dict[str, Throttle] = defaultdict(lambda: Throttle(_WARNING_SECONDS))  # By kind.

    def count(self, connection: Connection, most: int) -> bool:
        """Against the limit for its address, unless that is reached."""
        if self._by_network[network := network_of(connection.client.peer)] >= most:
            return False
        self._by_network[network] += 1
        self._counted[connection] = network
        return True

    def replace(self, old: Connection, new: Connection) -> None:
        self.open.discard(old)
        self.open.add(new)
        if old in self._counted:
            self._counted[new] = self._counted.pop(old)

    def discard(self, connection: Connection) -> None:
        self.open.discard(connection)
        self.unsent.pop(connection, None)
        if self._counted and (network := self._counted.pop(connection, "")):
            self._by_network[network] -= 1
            if not self._by_network[network]:
                del self._by_network[network]

    def expire(self, now: float) -> None:
        for connection in [one for one in self.open if one.deadline <= now]:
            try:
                connection.expire()
            except Exception:  # One connection's fault must not end the process for every cell.
                log.exception("a time-out met a fault in the gateway")
                connection.drop()
        while sum(self.unsent.values()) > MAX_UNSENT_BYTES:
            connection = max(self.unsent, key=self.unsent.__getitem__)
            text = f"{connection.client.peer} has the most replies unread, and its connection is closed"
            self.warnings["unread"].warn(text)
            connection.drop()
            self.unsent.pop(connection, None)

    def make_room_for_stream(self) -> bool:
        """With as many requests open as there may be connections. Returns whether any was ended."""
        if monotonic() < self._rest_until:
            return False
        self.warnings["streams"].warn("as many requests are open as server.max_connections allows, so some are refused")
        if shortage.shed_largest_cell(self.exchanges, may_cut=False):
            return True
        self._rest_until = monotonic() + _REST_SECONDS
        return False

    def make_room(self, for_descriptors: bool) -> bool:
        """For a new connection, at the least cost to others. Returns whether anything was closed."""
        return (
            (for_descriptors and shortage.close_idle_backends(self.exchanges.cells))
            or self._close_idle(monotonic())
            or shortage.shed_largest_cell(self.exchanges, may_cut=for_descriptors)
        )

    def _close_idle(self, now: float) -> bool:
        """The longest idle of the peer that has the most."""
        idle: list[tuple[float, str, Callable[[], object]]] = [
            (since, peer, task.cancel) for task, (since, peer) in self.opening.items()
        ]
        idle += [(one.idle_since, one.client.peer, one.drop) for one in self.open if one.is_idle()]
        counts = Counter(peer for _, peer, _ in idle)
        ripe = [one for one in idle if now - one[0] >= _MIN_IDLE_SECONDS]
        for _, _, close in heapq.nsmallest(1 + len(idle) // 100, ripe, key=lambda one: (-counts[one[1]], one[0])):
            close()
        return bool(ripe)

    async def drain(self, patience: float, quiet_seconds: float) -> None:
        """A request may be on its way on an idle connection, so that is closed only after `quiet_seconds`."""
        self.is_stopping = True
        for connection in self.open:
            connection.announce_stop()
        give_up, last_call = monotonic() + patience, monotonic() + min(patience, quiet_seconds)
        while monotonic() < last_call and (self.opening or any(one.idle_since > 0 for one in self.open)):
            await asyncio.sleep(0.02)
        for task in self.opening:
            task.cancel()
        while True:
            for connection in list(self.open):
                connection.close_when_idle()
            if all(connection.is_idle() for connection in self.open) or monotonic() >= give_up:
                break
            await asyncio.sleep(0.02)
        for connection in list(self.open):
            connection.drop()
