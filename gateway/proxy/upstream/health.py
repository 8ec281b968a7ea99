"""Learn which of a cell's backends are up: from every dial, and from its health checks."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from gateway.auth.assertion import Signer
from gateway.cells.cell import Cell
from gateway.config.schema import Health
from gateway.proxy.stream import UpstreamStream
from gateway.proxy.upstream.addresses import Address
from gateway.proxy.upstream.dial import Dialer, explain
from gateway.proxy.upstream.endpoint import Endpoint
from gateway.proxy.upstream.probe import make_probe, status_of

log = logging.getLogger(__name__)

MAX_CHECKED_ADDRESSES = 32
MIN_PROBE_SECONDS = 0.5
MAX_PROBE_SECONDS = 5.0  # Between dials to a backend that has been down for long.


def _any_stream(endpoint: Endpoint) -> UpstreamStream | None:
    return next(filter(None, (connection.open_stream() for connection in endpoint.shared)), None)


class HealthChecker:
    def __init__(self, cell: Cell, dialer: Dialer, signer: Signer, on_change: Callable[[], None]) -> None:
        self.cell = cell
        self._dialer = dialer
        self._signer = signer
        self._on_change = on_change

    async def dial(self, endpoint: Endpoint, patience: float, is_http2: bool) -> UpstreamStream:
        """Raises OSError."""
        if is_http2 != endpoint.is_http2:  # A backend that takes no WebSockets is not down for that.
            return await self._dialer.dial(endpoint, patience, is_http2)
        try:
            upstream = await self._dialer.dial(endpoint, patience, is_http2)
        except OSError as error:
            if endpoint.fault is None:
                log.warning(
                    "cell %s: %s cannot be reached: %s", self.cell.id, endpoint.origin, explain(error, endpoint)
                )
                endpoint.down_since = monotonic()
                endpoint.probe_due = endpoint.down_since + MIN_PROBE_SECONDS
            endpoint.fault = error.with_traceback(None)
            self._on_change()
            raise
        if endpoint.fault is not None:
            log.info("cell %s: %s is reachable again", self.cell.id, endpoint.origin)
            endpoint.fault = None
            self._on_change()
        return upstream

    def probe(self, endpoint: Endpoint) -> asyncio.Task[None]:
        if endpoint.probe is None or endpoint.probe.done():
            endpoint.probed_at, endpoint.probe = monotonic(), asyncio.create_task(self._probe(endpoint))
        return endpoint.probe

    async def _probe(self, endpoint: Endpoint) -> None:
        settings = self.cell.settings.upstream
        is_fresh = endpoint.idle and monotonic() - endpoint.idle[-1].idle_since < endpoint.reuse.safe_age
        if endpoint.fault is not None or not (_any_stream(endpoint) if endpoint.is_http2 else is_fresh):
            with suppress(OSError):
                upstream = await self.dial(endpoint, settings.connect_timeout, endpoint.is_http2)
                endpoint.busy += 1
                upstream.end(True, monotonic())
        if (health := endpoint.health) and endpoint.fault is None:
            self._note_check(endpoint, health, await self._check(endpoint, health))
        if health and endpoint.fault is None:  # A request's dial may have failed during the check.
            pause = health.interval
        else:
            pause = min(MAX_PROBE_SECONDS, max(MIN_PROBE_SECONDS, (monotonic() - endpoint.down_since) / 4))
        endpoint.probe_due = monotonic() + pause

    async def _check(self, endpoint: Endpoint, health: Health) -> str | None:
        """What is wrong, if anything."""
        if len(addresses := endpoint.addresses.servers[:MAX_CHECKED_ADDRESSES]) > 1:
            failures = await asyncio.gather(*(self._check_address(endpoint, one, health) for one in addresses))
            return failures[0] if all(failures) else None
        if endpoint.is_http2:  # A shared connection may end for reasons of its own, so a failure is confirmed alone.
            if (upstream := _any_stream(endpoint)) and not await self._ask(endpoint, upstream, health):
                return None
            return await self._ask_alone(endpoint, addresses[0], health)
        if not endpoint.idle:
            return "it closed the connection at once"
        return await self._ask(endpoint, endpoint.idle.pop(), health)

    async def _ask_alone(self, endpoint: Endpoint, address: Address, health: Health) -> str | None:
        try:
            upstream = await self._dialer.dial_address(
                endpoint, address, health.timeout, endpoint.is_http2, is_pooled=False
            )
        except OSError as error:
            return explain(error, endpoint)
        return await self._ask(endpoint, upstream, health)

    async def _check_address(self, endpoint: Endpoint, address: Address, health: Health) -> str | None:
        failure = await self._ask_alone(endpoint, address, health)
        if failure and address in endpoint.addresses.in_turn:
            endpoint.addresses.generation += 1  # So that its open connections are given up.
            log.warning(
                "cell %s: %s fails its health check at %s: %s", self.cell.id, endpoint.origin, address[1][0], failure
            )
        endpoint.addresses.note_dial(address, has_failed=bool(failure))
        return failure

    async def _ask(self, endpoint: Endpoint, upstream: UpstreamStream, health: Health) -> str | None:
        endpoint.busy += 1
        try:
            async with asyncio.timeout(health.timeout):
                status = await status_of(upstream, make_probe(self.cell, health.path, self._signer))
        except TimeoutError:
            return "no answer within upstream.health.timeout"
        except OSError as error:
            return str(error)
        return None if 200 <= status < 400 else f"it answered {status}"

    def _note_check(self, endpoint: Endpoint, health: Health, failure: str | None) -> None:
        endpoint.failed_checks = endpoint.failed_checks + 1 if failure else 0
        is_unhealthy = endpoint.failed_checks >= health.failures and endpoint.health is not None
        if is_unhealthy != endpoint.is_unhealthy:
            if is_unhealthy:
                log.warning("cell %s: %s fails its health check: %s", self.cell.id, endpoint.origin, failure)
            else:
                log.info("cell %s: %s passes its health check again", self.cell.id, endpoint.origin)
            endpoint.is_unhealthy = is_unhealthy
            self._on_change()
