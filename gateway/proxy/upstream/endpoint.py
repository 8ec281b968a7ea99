"""One of a cell's backend addresses: its idle connections, and what is known of its health."""

import asyncio
from math import inf
from time import time

from gateway.cells.shared import Tls
from gateway.config.values import Origin, iso_time
from gateway.proxy.stream import UpstreamStream
from gateway.proxy.upstream.addresses import Addresses
from gateway.proxy.upstream.reuse import Reuse

# Handshakes that are under way together may all fall due in one turn of the loop, and each takes a millisecond.
MAX_DIALS = 64
MAX_PACED_DIALS = 3


class Endpoint:
    def __init__(self, origin: Origin, tls: Tls | None, server_name: str | None) -> None:
        self.origin = origin
        self.tls = tls if origin.scheme == "https" else None
        self.server_name = server_name or origin.host.removesuffix(".")  # RFC 6066 §3
        self.addresses = Addresses(origin)
        self.reuse = Reuse()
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
        self._generation = 0

    @property
    def is_up(self) -> bool:
        return self.fault is None and not self.is_unhealthy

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
        if self.idle or self.busy:
            self.addresses.follow(now)
