"""Choose among the backends of one upstream."""

import asyncio
import ssl
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter
from time import monotonic

from gateway.config import schema
from gateway.proxy.pacer import DIAL_WORK, Pacing
from gateway.proxy.stream import UpstreamStream
from gateway.proxy.upstream.endpoint import Endpoint
from gateway.proxy.upstream.health import HealthChecker
from gateway.refusal import Refusal

TRIAL_SECONDS = 0.25  # With every backend down, how long a request waits to see whether one is back.

_busy = attrgetter("busy")


class Balancer:
    def __init__(
        self, settings: schema.Upstream, endpoints: list[Endpoint], checker: HealthChecker, pacing: Pacing
    ) -> None:
        self.settings = settings
        self.endpoints = endpoints
        self.up = [endpoint for endpoint in endpoints if endpoint.is_up]
        self.is_http2 = settings.protocol == "http2"
        # A WebSocket needs a connection of its own, in HTTP/1.1.
        self.for_upgrades: Balancer | None = None
        if self.is_http2:
            self.for_upgrades = Balancer(replace(settings, protocol="http1"), endpoints, checker, pacing)
        self._checker = checker
        self._pacing = pacing

    def note_health(self) -> None:
        self.up = [endpoint for endpoint in self.endpoints if endpoint.is_up]
        if self.for_upgrades is not None:
            self.for_upgrades.note_health()

    def _take_from(self, endpoint: Endpoint, now: float, may_repeat: bool) -> UpstreamStream | None:
        return endpoint.open_stream() if self.is_http2 else endpoint.take(now, may_repeat)

    def take(self, now: float, may_repeat: bool) -> UpstreamStream | None:
        """An idle connection to the least busy backend, if it has one."""
        up = self.up
        if len(up) == 1:
            endpoint = up[0]
        elif up:
            up.append(up.pop(0))  # So that ties go round.
            endpoint = min(up, key=_busy)
        else:
            return None
        if (upstream := self._take_from(endpoint, now, may_repeat)) is not None:
            endpoint.busy += 1
        return upstream

    async def connect(self, must_be_new: bool, may_repeat: bool, failed_at: str) -> UpstreamStream:
        """Nothing has been sent when a dial fails, so any request may try the next backend."""
        if not any(endpoint.is_up for endpoint in self.endpoints):
            # One that takes no new connection may still serve those that it has.
            if not must_be_new and (upstream := self._any_idle(may_repeat)):
                return upstream
            await self._await_trials()
        untried = list(dict.fromkeys(self.up + self.endpoints))  # In the order in which `take` saw them.
        shunned = failed_at if self.is_http2 else ""  # In HTTP/1.1 the fault was most likely a stale connection's.
        while endpoint := min(
            (one for one in untried if one.is_up), key=lambda one: (one.name == shunned, one.busy), default=None
        ):
            untried.remove(endpoint)
            endpoint.busy += 1
            if upstream := None if must_be_new else self._take_from(endpoint, monotonic(), may_repeat):
                return upstream
            try:
                with suppress(OSError):
                    upstream = await self._dial_in_turn(endpoint, must_be_new, may_repeat)
            finally:
                endpoint.busy -= upstream is None
            if upstream is not None:
                return upstream
        if all(isinstance(endpoint.fault, ssl.SSLError) for endpoint in self.endpoints):
            raise Refusal("upstream_failed", "No secure connection to the backend could be made. Tell the operator.")
        raise Refusal("upstream_unavailable", "The backend cannot be reached. Try again shortly.")

    async def _dial_in_turn(self, endpoint: Endpoint, must_be_new: bool, may_repeat: bool) -> UpstreamStream | None:
        """None if the backend went down meanwhile. Raises OSError."""
        pacing, patience = self._pacing, self.settings.connect_timeout
        turns = endpoint.shared_dials if self.is_http2 else endpoint.paced_dials if pacing.is_paced else endpoint.dials
        async with asyncio.timeout(patience):
            await turns.acquire()
        try:
            if not must_be_new and (upstream := self._take_from(endpoint, monotonic(), may_repeat)):
                return upstream
            pacing.count(DIAL_WORK)
            return await self._checker.dial(endpoint, patience, self.is_http2) if endpoint.is_up else None
        finally:
            turns.release()

    def _any_idle(self, may_repeat: bool) -> UpstreamStream | None:
        for endpoint in self.endpoints:
            if not endpoint.is_unhealthy and (upstream := self._take_from(endpoint, monotonic(), may_repeat)):
                endpoint.busy += 1
                return upstream
        return None

    async def _await_trials(self) -> None:
        """All requests share one dial to each backend, so one that has come back loses none of them."""
        unreached = [endpoint for endpoint in self.endpoints if not endpoint.is_unhealthy]
        trials = {self._checker.probe(endpoint) for endpoint in unreached}
        give_up = max((endpoint.probed_at for endpoint in unreached), default=0) + TRIAL_SECONDS
        while trials and not any(one.is_up for one in unreached) and (patience := give_up - monotonic()) > 0:
            _, trials = await asyncio.wait(trials, timeout=patience, return_when=asyncio.FIRST_COMPLETED)
