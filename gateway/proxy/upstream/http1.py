"""One HTTP/1.1 connection to a backend. It is the stream of one request at a time, and belongs to one cell for life."""

import asyncio
from contextlib import suppress
from time import monotonic

from gateway.http.body import Body, Chunked, chunk, decoder
from gateway.http.errors import Malformed
from gateway.http.request import NO_HEAD, Limits, RequestHead
from gateway.http.response import ResponseReader
from gateway.proxy.progress import progress_of
from gateway.proxy.stream import Retry, UpstreamStream
from gateway.proxy.upstream.early_reply import EarlyReplyReader
from gateway.proxy.upstream.endpoint import Endpoint
from gateway.proxy.write_batch import WriteBatch

_INTERIM_SECONDS = 0.05  # Interim replies that come faster than this count as a flood.


class Http1Upstream(UpstreamStream):
    transport: asyncio.Transport  # Takes plain text.
    wire: asyncio.Transport  # The socket's own, which is under `transport` where there is TLS.

    def __init__(self, endpoint: Endpoint, limits: Limits, writes: WriteBatch) -> None:
        self.listener = None
        self.origin = endpoint.name
        self.is_open = True
        self.is_congested = False
        self.idle_since = self._interim_at = 0.0
        self.address = None
        self.generation = 0
        self._endpoint = endpoint
        self._writes = writes
        self._head = NO_HEAD  # Of the request under way.
        self._reader = ResponseReader(limits)
        self._body: Body | None = None
        self._unsent = b""  # A whole request, in the write batch.
        self._backlog = b""  # Received, and not yet read.
        self._may_be_stale = False  # It has been idle, and nothing has come on it since.
        self._keep_alive = True
        self._is_paused = False
        self._has_started = self._ended_cleanly = False
        self._wire_protocol: asyncio.BaseProtocol | None = None  # While an EarlyReplyReader stands in for it.

    def start(self, wire: asyncio.Transport, transport: asyncio.Transport) -> None:
        """A backend that speaks first, or hangs up, may have done so already."""
        self.wire, self.transport, self._has_started = wire, transport, True
        if not self.is_open:
            wire.abort()

    # What the transport tells us.

    def connection_made(self, transport: asyncio.BaseTransport) -> None: ...

    def data_received(self, data: bytes) -> None:
        listener = self.listener
        if listener is None or self._unsent:  # Nobody asked, so a request could be given it as its reply.
            self.close()
            return
        if self._backlog:
            self._backlog += data
            return
        try:
            body, reply = self._body, None
            if body is None:
                self._endpoint.reuse.has_worked |= self._may_be_stale
                self._may_be_stale = False
                found = self._reader.feed(data, self._head.method)
                if found is None:
                    if self._reader.interim and monotonic() >= self._interim_at + _INTERIM_SECONDS:
                        self._reader.interim, self._interim_at = 0, monotonic()
                        listener.on_interim_reply()
                    return
                reply, data = found
                if reply.status == 101 and not self._head.is_websocket:
                    raise Malformed("it switched protocols unasked")
                self._keep_alive = reply.keep_alive
                if reply.idle_seconds >= 0:
                    self._endpoint.reuse.note_announced(float(reply.idle_seconds))
                if reply.length == len(data):
                    listener.on_reply_head(reply, data, True)
                    return
                self._body = body = decoder(reply.length)
            content, rest = body.feed(data)
        except Malformed as error:
            listener.on_upstream_failed(str(error), Retry.UNSAFE)
            return
        if body.done:
            self._body = None
            self._keep_alive &= not rest
            if isinstance(body, Chunked):
                listener.on_reply_trailers(body.trailers)
        elif rest:
            self._backlog = rest
            self.wire.pause_reading()
            asyncio.get_running_loop().call_soon(self._read_backlog)
        if reply is None:
            listener.on_reply_body(content, body.done)
        else:
            listener.on_reply_head(reply, content, body.done)

    def eof_received(self) -> None:
        # Over TLS this means close_notify. Without it, a reply that ends by closing may be cut (RFC 9112 §9.8).
        self._ended_cleanly = True
        self._note_peer_closed()

    def connection_lost(self, exc: Exception | None) -> None:
        self._note_peer_closed()
        if not self._backlog:
            self._report_end()

    def pause_writing(self) -> None:
        self.is_congested = True
        if self.listener is not None:
            self.listener.on_upstream_congested()

    def resume_writing(self) -> None:
        self.is_congested = False
        if self.listener is not None:
            self.listener.on_upstream_drained()

    # What the listener asks of us.

    def send_head(
        self, head: RequestHead, target: bytes, lines: list[bytes], ours: bytes, content: bytes, is_last: bool
    ) -> None:
        assert self.listener is not None
        if not self.is_open:
            cause = "it closed the connection at once; check that it trusts the gateway's certificate"
            self.listener.on_upstream_failed(self._endpoint.expiry() or cause, Retry.UNSAFE)
            return
        self._head = head
        data = head.encode(target, lines, ours, chunk(content, is_last) if head.length < 0 else content)
        if is_last:
            self._unsent = data
            self._writes.add(self)
            return
        self._wire_protocol = self.wire.get_protocol()
        self.wire.set_protocol(EarlyReplyReader(self.wire, self._wire_protocol))
        self.transport.write(data)
        if not self.is_congested:
            self.listener.on_upstream_drained()

    def send_body(self, content: bytes, is_last: bool) -> None:
        if self.is_open:
            self.transport.write(chunk(content, is_last) if self._head.length < 0 else content)

    def flush(self) -> None:
        """On a connection that is ending, the request stays unsent, which makes it safe to send on another."""
        if self.is_open and not self.wire.is_closing():
            self.transport.write(self._unsent)
            self._unsent = b""

    def progress(self) -> float:
        return progress_of(self.wire).age

    def pause(self) -> None:
        self._is_paused = True
        self.wire.pause_reading()

    def resume(self) -> None:
        self._is_paused = False
        if not self._backlog:
            self.wire.resume_reading()

    def end(self, is_whole: bool, now: float) -> None:
        self.listener, self._head = None, NO_HEAD
        endpoint = self._endpoint
        endpoint.busy -= 1
        is_current = endpoint.is_current and self.generation == endpoint.addresses.generation
        if not (is_whole and self._keep_alive and self.is_open and is_current) or self.is_congested:
            self.close()
            return
        if self._is_paused:
            self.resume()
        if self._wire_protocol is not None:
            self.wire.set_protocol(self._wire_protocol)
            self._wire_protocol = None
        self._may_be_stale = True
        self.idle_since = now
        endpoint.idle.append(self)

    def close(self) -> None:
        was_open = self.is_open
        self._retire()
        self._backlog = b""
        if not self._has_started:
            return
        if was_open and not self.wire.is_closing():
            self.transport.close()  # Sends TLS's close_notify, whose answer is not worth waiting for.
        self.wire.abort()

    def certificate(self) -> object:
        return self.transport.get_extra_info("peercert") if self.is_open else None

    def _note_peer_closed(self) -> None:
        if self.is_open and self._may_be_stale:
            self._endpoint.reuse.note_closed(monotonic() - self.idle_since)
        self._retire()

    def _retire(self) -> None:
        if self.is_open:
            self.is_open = False
            if self.listener is None:
                with suppress(ValueError):
                    self._endpoint.idle.remove(self)

    def _read_backlog(self) -> None:
        data, self._backlog = self._backlog, b""
        if data:
            self.data_received(data)
        if self._backlog:
            return
        if not self.is_open:
            self._report_end()
        elif not self._is_paused:
            self.wire.resume_reading()

    def _report_end(self) -> None:
        if self.listener is None:
            return
        if self._ended_cleanly and type(self._body) is Body:
            self.listener.on_reply_body(b"", True)
        else:
            retry = Retry.UNSAFE if not self._may_be_stale else Retry.SAFE if self._unsent else Retry.IF_IDEMPOTENT
            cause = self._endpoint.expiry() or "it closed the connection before its reply was complete"
            self.listener.on_upstream_failed(cause, retry)
