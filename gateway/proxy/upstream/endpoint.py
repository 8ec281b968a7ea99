"""One of a cell's backend addresses: its idle connections, and what is known of its health."""

import asyncio
import socket
import time
from math import inf
from typing import Any

from gateway.cells.shared import Tls
from gateway.config.values import Origin
from gateway.proxy.stream import UpstreamStream

ADDRESS_SECONDS = 2  # How long a looked-up address is used, so that a container that moved is soon found.
# Handshakes that are under way together may all fall due in one turn of the loop, and each takes a millisecond.
MAX_DIALS = 64
MAX_PACED_DIALS = 3


class Endpoint:
    def __init__(self, origin: Origin, tls: Tls | None, server_name: str | None) -> None:
        self.origin = origin
        self.tls = tls if origin.scheme == "https" else None
        self.server_name = server_name or origin.host
        self.idle: list[UpstreamStream] = []  # The most recently used is last.
        self.busy = 0  # Exchanges on it, or dialling it.
        self.is_current = True
        self.fault: OSError | None = None  # Why the last dial failed, if it did.
        self.failed_checks = 0  # In a row.
        self.is_unhealthy = False  # By its health checks.
        self.dials, self.paced_dials = asyncio.Semaphore(MAX_DIALS), asyncio.Semaphore(MAX_PACED_DIALS)
        self.probe: asyncio.Task[None] | None = None
        self.probed_at = self.probe_due = self.down_since = 0.0
        self.evicted_at = -inf  # When its idle connections were last closed to save memory.
        self._lookup: asyncio.Task[None] | None = None
        self._addresses: list[tuple[socket.AddressFamily, Any]] = []
        self._stale_at = 0.0

    @property
    def is_up(self) -> bool:
        return self.fault is None and not self.is_unhealthy

    def close_idle(self, before: float) -> None:
        stale = [upstream for upstream in self.idle if upstream.idle_since < before]
        del self.idle[: len(stale)]
        for upstream in stale:
            upstream.close()

    async def addresses(self) -> list[tuple[socket.AddressFamily, Any]]:
        if self.origin.scheme == "unix":
            return [(socket.AF_UNIX, self.origin.host)]
        if time.monotonic() > self._stale_at:
            # One lookup at a time for each endpoint, so that one cell's slow DNS cannot take every resolver thread.
            if self._lookup is None:
                self._lookup = asyncio.create_task(self._look_up())
                self._lookup.add_done_callback(lambda done: done.cancelled() or done.exception())  # Nobody may wait.
            await asyncio.shield(self._lookup)
        return self._addresses

    async def _look_up(self) -> None:
        loop, origin = asyncio.get_running_loop(), self.origin
        try:
            found = await loop.getaddrinfo(origin.host, origin.port, type=socket.SOCK_STREAM)
            self._addresses, self._stale_at = [(one[0], one[4]) for one in found], time.monotonic() + ADDRESS_SECONDS
        finally:
            self._lookup = None
