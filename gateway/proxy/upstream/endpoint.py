"""One of a cell's backend addresses: its idle connections, and what is known of its health."""

import asyncio
from math import inf
from time import time

from gateway.cells.shared import Tls
from gateway.config.schema import Health
from gateway.config.values import Origin, iso_time
from gateway.proxy.stream import SharedConnection, UpstreamStream
from gateway.proxy.upstream.addresses import Addresses
from gateway.proxy.upstream.reuse import Reuse

# Handshakes that are under way together may all fall due in one turn of the loop, and each takes a millisecond.
MAX_DIALS = 64
MAX_PACED_DIALS = 3


class Endpoint:
    def __init__(self, origin: Origin, tls: Tls | None, server_name: str | None, is_http2: bool = False) -> None:
        self.origin = origin
        self.name = str(origin)
        self.is_http2 = is_http2
        self.tls = tls if origin.scheme == "https" else None
        self.server_name = server_name or origin.host.removesuffix(".")  # RFC 6066 §3
        self.addresses = Addresses(origin)
        self.reuse = Reuse()
        self.idle: list[UpstreamStream] = []  # The most recently used is last.
        self.shared: list[SharedConnection] = []  # Those in HTTP/2 that take new requests.
        self.busy = 0  # Exchanges on it, or dialling it.
        self.is_current = True
        self.fault: OSError | None = None  # Why the last dial failed, if it did.
        self.health: Health | None = None
        self.failed_checks = 0  # In a row.
        self.is_unhealthy = False  # By its health checks.
        self.dials, self.paced_dials = asyncio.Semaphore(MAX_DIALS), asyncio.Semaphore(MAX_PACED_DIALS)
        self.shared_dials = asyncio.Semaphore(1)  # Those who wait can use the connection that it makes.
        self.probe: asyncio.Task[None] | None = None
        self.probed_at = self.probe_due = self.down_since = 0.0
        self.evicted_at = -inf  # When its idle connections were last closed to save memory.
        self._generation = 0

    @property
    def is_up(self) -> bool:
        return self.fault is None and not self.is_unhealthy

    @property
    def is_connected(self) -> bool:
        return bool(self.idle or self.shared or self.busy)

    def expiry(self) -> str:
        """Backends do not say why they refuse a certificate, so the operator is told this. Empty while it is valid."""
        if self.tls is None or self.tls.expires > time():
            return ""
        return f"upstream.cert or upstream.ca expired at {iso_time(self.tls.expires)}; run `cellgate pki renew`"

    def close_idle(self, before: float) -> None:
        stale = [upstream for upstream in self.idle if upstream.idle_since < before]
        del self.idle[: len(stale)]
        for upstream in stale:
            upstream.close()
        for connection in [one for one in self.shared if one.is_idle_since(before) or not self.is_current]:
            connection.retire()

    def open_stream(self) -> UpstreamStream | None:
        """On an HTTP/2 connection that has room, to the address whose turn it is."""
        in_turn = self.addresses.in_turn
        for connection in self.shared:
            if (len(in_turn) < 2 or connection.address == in_turn[0]) and (upstream := connection.open_stream()):
                if len(in_turn) > 1:
                    self.addresses.pass_turn()
                return upstream
        return None

    def take(self, now: float, may_repeat: bool) -> UpstreamStream | None:
        """An idle connection that the backend is not about to close, to the address whose turn it is."""
        idle, in_turn, at = self.idle, self.addresses.in_turn, len(self.idle) - 1
        if len(in_turn) > 1:
            while at >= 0 and idle[at].address != in_turn[0]:
                at -= 1
        if at < 0:
            return None
        if now - idle[at].idle_since >= (self.reuse.any_age if may_repeat else self.reuse.safe_age):
            for upstream in idle[1 : at + 1]:  # The oldest stays, to show how long the backend leaves one open.
                upstream.close()
            return None
        if len(in_turn) > 1:
            self.addresses.pass_turn()
        return idle.pop(at)

    def tend(self, now: float, keepalive_timeout: float) -> None:
        if self.idle:
            self.reuse.note_open(now - self.idle[0].idle_since)
        self.close_idle(now - keepalive_timeout)
        if self._generation != self.addresses.generation:
            self._generation = self.addresses.generation
            for upstream in [one for one in self.idle if one.generation != self._generation]:
                upstream.close()
        for connection in [one for one in self.shared if one.generation != self._generation or one.is_silent()]:
            connection.retire()
        if self.is_connected:
            self.addresses.follow(now)
