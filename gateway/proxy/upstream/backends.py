"""One cell's backends. No other cell ever uses its connections."""

import random
from math import inf
from time import monotonic

from gateway.auth.assertion import Signer
from gateway.cells.cell import Cell
from gateway.proxy.pacer import Pacing
from gateway.proxy.upstream.balancer import Balancer
from gateway.proxy.upstream.dial import Dialer
from gateway.proxy.upstream.endpoint import Endpoint
from gateway.proxy.upstream.health import HealthChecker


class Backends:
    def __init__(self, cell: Cell, dialer: Dialer, pacing: Pacing, signer: Signer) -> None:
        self.endpoints: dict[object, Endpoint] = {}
        self.balancers: list[Balancer] = []  # For each of the cell's upstreams.
        self._pacing = pacing
        self._checker = HealthChecker(cell, dialer, signer, self._note_health)
        self.configure(cell)

    def configure(self, cell: Cell) -> None:
        """A backend that is reached in the same way as before keeps its connections and its health."""
        old = self.endpoints
        self._checker.cell, self.endpoints, self.balancers = cell, {}, []
        for settings in cell.upstreams:
            is_http2, health = settings.protocol == "http2", settings.health
            keys = {(origin, settings.server_name, cell.upstream_tls, is_http2): origin for origin in settings.url}
            for key, origin in keys.items():
                if key not in self.endpoints:
                    found = old.pop(key, None) or Endpoint(origin, cell.upstream_tls, settings.server_name, is_http2)
                    if found.fault is None:  # Spread out, so that thousands of cells are not all checked at once.
                        found.probe_due = monotonic() + random.uniform(0, health.interval if health else 0)
                    found.health = health
                    found.is_unhealthy &= health is not None
                    found.reuse.configure(settings.keepalive_timeout)
                    self.endpoints[key] = found
            members = [self.endpoints[key] for key in keys]
            self.balancers.append(Balancer(settings, members, self._checker, self._pacing))
        for endpoint in old.values():
            _retire(endpoint)

    def tend(self, now: float) -> None:
        settings = self._checker.cell.settings.upstream
        for endpoint in self.endpoints.values():
            if endpoint.is_connected:
                endpoint.tend(now, settings.keepalive_timeout)
            if (endpoint.fault or endpoint.health) and now >= endpoint.probe_due:
                self._checker.probe(endpoint)

    def close(self) -> None:
        for endpoint in self.endpoints.values():
            _retire(endpoint)

    def _note_health(self) -> None:
        for balancer in self.balancers:
            balancer.note_health()


def _retire(endpoint: Endpoint) -> None:
    """Connections that are in use close when their exchange ends."""
    endpoint.is_current = False
    endpoint.close_idle(inf)
    if endpoint.probe is not None:
        endpoint.probe.cancel()
