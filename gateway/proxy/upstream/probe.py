"""One request of the gateway's own to a backend, of which only the status matters."""

import asyncio
from contextlib import suppress
from time import monotonic, time
from typing import NamedTuple

from gateway.auth.actor import Actor
from gateway.auth.assertion import Signer
from gateway.cells.cell import Cell
from gateway.http.request import RequestHead
from gateway.http.response import ResponseHead
from gateway.proxy.stream import Retry, UpstreamListener, UpstreamStream
from gateway.refusal import Refusal


class Probe(NamedTuple):
    target: bytes
    host: bytes
    identity: bytes  # Whole header lines.


def make_probe(cell: Cell, target: str, signer: Signer, actor: Actor | None = None) -> Probe:
    """As from an anonymous caller of the cell, unless an actor is given, but with the cell's own bearer."""
    actor, upstream = actor or cell.auth.prober(), cell.settings.upstream
    if cell.is_asserted:
        with suppress(Refusal):
            signer.sign(actor, cell.id, time())
    host = upstream.host or next((host for host in cell.settings.hosts if "*" not in host), upstream.url[0].authority)
    return Probe(target.encode(), host.encode(), actor.fields)


async def status_of(upstream: UpstreamStream, probe: Probe) -> int:
    """Raises ConnectionError. The caller bounds the wait, and has counted the stream as busy; this ends it."""
    upstream.listener = listener = _StatusListener(upstream)
    try:
        lines = [b"Host: " + probe.host, b"User-Agent: cellgate"]
        upstream.send_head(RequestHead(b"GET", probe.target), probe.target, lines, probe.identity, b"", True)
        return await listener.status
    finally:
        listener.end(False)


class _StatusListener(UpstreamListener):
    def __init__(self, upstream: UpstreamStream) -> None:
        self.status: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._upstream = upstream

    def end(self, is_whole: bool) -> None:
        if self._upstream.listener is self:
            self._upstream.end(is_whole, monotonic())

    def on_reply_head(self, reply: ResponseHead, content: bytes, is_last: bool) -> None:
        self.end(is_last)
        if not self.status.done():
            self.status.set_result(reply.status)

    def on_upstream_failed(self, cause: str, retry: Retry) -> None:
        self.end(False)
        if not self.status.done():
            self.status.set_exception(ConnectionError(cause))

    def on_interim_reply(self) -> None: ...
    def on_reply_body(self, content: bytes, is_last: bool) -> None: ...
    def on_reply_trailers(self, trailers: list[bytes]) -> None: ...
    def on_upstream_congested(self) -> None: ...
    def on_upstream_drained(self) -> None: ...
