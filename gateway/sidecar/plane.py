"""A data plane with one cell and no limits of its own."""

import asyncio
import sys
from time import monotonic

from gateway.admission.lease_table import LeaseTable
from gateway.admission.limiter import Capacity
from gateway.admission.seats import Seats
from gateway.cells.build import build_cell
from gateway.cells.shared import TlsAndKeyCache
from gateway.config.inputs import Inputs
from gateway.config.layers import Layer
from gateway.config.schema import MIB, Server
from gateway.config.values import Origin
from gateway.proxy.cell_table import CellTable
from gateway.proxy.exchange import Exchange
from gateway.proxy.plane import DataPlane
from gateway.sidecar.pipeline import SidecarPipeline

# The gateway times each request, and hangs up when it gives up. This bound is only a last resort.
_PATIENCE = 7 * 86400
_MAX_HEAD = 2 * MIB  # The most that a gateway can be set to take, and as much again for what it adds.

_MIN_REPORT_SECONDS = 0.25
_MAX_REPORT_SECONDS = 20

_SERVER = Server(
    max_connections=65536,
    max_head=_MAX_HEAD,
    max_fields=_MAX_HEAD,
    max_target=_MAX_HEAD,
    body_timeout=_PATIENCE,
    min_body_rate=0,
    keepalive_timeout=_PATIENCE,
)
_UPSTREAM = {
    "plaintext": True,
    "connect_timeout": 60,
    "first_byte_timeout": _PATIENCE,
    "idle_timeout": _PATIENCE,
    "keepalive_timeout": 1,  # Servers close idle connections after as little as 2 s, and a local dial is cheap.
}


def build_plane(cell_id: str, upstream: Origin, gateway: str, protocol: str = "http1") -> DataPlane:
    # With no quota nothing is leased, so there is no store. Connections alone bound the requests.
    cells = CellTable(_SERVER, Capacity(LeaseTable("sidecar", 1, 0), Seats(sys.maxsize), Seats(sys.maxsize)))
    # In HTTP/2 a retry is only of what the backend refused unprocessed, which is safe on every route.
    hop = {"url": [str(upstream)], "protocol": protocol, "retry": protocol == "http2", **_UPSTREAM}
    table = {"upstream": hop, "auth": {"mode": "none"}}
    state = cells.open(build_cell(cell_id, [Layer("", (), table)], Inputs(None), TlsAndKeyCache()))
    return DataPlane(cells, SidecarPipeline(state, gateway), None, from_gateway=True)


async def report_uploads(plane: DataPlane) -> None:
    """A body waits in our queue while the backend reads it, and the gateway would take that for silence.

    Reports grow rarer, since a gateway of 0.1.0 takes only 32 interim replies.
    """
    reported: dict[Exchange, float] = {}
    while True:
        await asyncio.sleep(_MIN_REPORT_SECONDS)
        now = monotonic()
        reported = {one: reported.get(one, now) for one in plane.exchanges.open if one.request.bytes_in}
        for exchange, then in reported.items():
            gap = min(_MAX_REPORT_SECONDS, max(_MIN_REPORT_SECONDS, (now - exchange.request.started) / 6))
            if now - then >= gap and exchange.is_upload_moving(now - then):
                reported[exchange] = now
                exchange.on_interim_reply()
