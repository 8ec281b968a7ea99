"""One request of the gateway's own to a backend, of which only the status matters."""

import asyncio
from contextlib import suppress
from time import monotonic, time
from typing import NamedTuple

from gateway.auth.actor import Actor
from gateway.auth.assertion import Signer
from gateway.cells.cell import Cell
from gateway.http import grpc
from gateway.http.request import RequestHead
from gateway.http.response import ResponseHead
from gateway.proxy.stream import Retry, UpstreamListener, UpstreamStream
from gateway.refusal import Refusal

GRPC_HEALTH = "/grpc.health.v1.Health/Check"
_AS_HTTP = {7: 403, 14: 503, 16: 401}
_EMPTY_MESSAGE = bytes(5)  # Which asks about the server as a whole.
_SERVING = b"\0\0\0\0\x02\x08\x01"


class Probe(NamedTuple):
    target: bytes
    host: bytes
    identity: bytes  # Whole header lines.
    is_grpc: bool = False


def make_probe(cell: Cell, target: str, signer: Signer, actor: Actor | None = None) -> Probe:
    """As from an anonymous caller of the cell, unless an actor is given, but with the cell's own bearer."""
    actor, upstream = actor or cell.auth.prober(), cell.settings.upstream
    if cell.is_asserted:
        with suppress(Refusal):
            signer.sign(actor, cell.id, time())
    host = upstream.host or next((host for host in cell.settings.hosts if "*" not in host), upstream.url[0].authority)
    return Probe(target.encode(), host.encode(), actor.fields, target == GRPC_HEALTH)


async def status_of(upstream: UpstreamStream, probe: Probe) -> int:
    """Raises ConnectionError. The caller bounds the wait, and has counted the stream as busy; this ends it.

    A gRPC status counts as the nearest in HTTP, and a health service that is not serving as 503.
    """
    is_call = probe.is_grpc
    upstream.listener = listener = _StatusListener(upstream, probe)
    try:
        lines = [b"Host: " + probe.host, b"User-Agent: cellgate"]
        head, body = RequestHead(b"POST" if is_call else b"GET", probe.target), _EMPTY_MESSAGE if is_call else b""
        if is_call:
            lines += [b"Content-Type: application/grpc", b"Content-Length: %d" % len(body)]
        upstream.send_head(head, probe.target, lines, probe.identity, body, True)
        return await listener.status
    finally:
        listener.end(False)


class _StatusListener(UpstreamListener):
    def __init__(self, upstream: UpstreamStream, probe: Probe) -> None:
        self.status: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._upstream = upstream
        self._probe = probe
        self._grpc_status = grpc.UNKNOWN
        self._body = b""

    def end(self, is_whole: bool) -> None:
        if self._upstream.listener is self:
            self._upstream.end(is_whole, monotonic())

    def on_reply_head(self, reply: ResponseHead, content: bytes, is_last: bool) -> None:
        if self._probe.is_grpc and reply.status == 200:
            self._grpc_status = grpc.status_in(reply.lines, self._grpc_status)
            self.on_reply_body(content, is_last)
        else:
            self._conclude(reply.status, is_last)

    def on_reply_body(self, content: bytes, is_last: bool) -> None:
        self._body += content
        if is_last or len(self._body) > len(_SERVING):
            is_well = self._body == _SERVING or self._probe.target != GRPC_HEALTH.encode()
            self._conclude(_AS_HTTP.get(self._grpc_status, 200 if is_well else 503), is_last)

    def on_reply_trailers(self, trailers: list[bytes]) -> None:
        self._grpc_status = grpc.status_in(trailers, self._grpc_status)

    def _conclude(self, status: int, is_whole: bool) -> None:
        self.end(is_whole)
        if not self.status.done():
            self.status.set_result(status)

    def on_upstream_failed(self, cause: str, retry: Retry, reset: int = -1) -> None:
        self.end(False)
        if not self.status.done():
            self.status.set_exception(ConnectionError(cause))

    def on_interim_reply(self) -> None: ...
    def on_upstream_congested(self) -> None: ...
    def on_upstream_drained(self) -> None: ...
