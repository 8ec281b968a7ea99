"""One client's HTTP/1.1 connection. It is the stream of one request at a time, so pipelined ones keep their order."""

import asyncio
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from math import inf
from time import monotonic
from typing import cast

from gateway.http import fields
from gateway.http.body import Body, Sized, chunk, decoder
from gateway.http.client import Client
from gateway.http.errors import Malformed
from gateway.http.http2_codec import PREFACE
from gateway.http.request import NO_HEAD, RequestReader, malformed
from gateway.http.response import ResponseHead, framing_fields, local_fields
from gateway.proxy import resets
from gateway.proxy.downstream.connections import Connection, Connections
from gateway.proxy.exchange import Exchange
from gateway.proxy.progress import progress_of
from gateway.proxy.request import Request
from gateway.proxy.stream import DownstreamStream
from gateway.refusal import LocalReply, Refusal

MAX_BACKLOG = 64 * 1024  # Reading goes on up to here while a request waits, which is how a client is seen to leave.
MAX_SKIPPED_BODY = 64 * 1024  # An unwanted body up to this size is read, to keep the connection.
MAX_LINGER_BYTES = 256 * 1024 * 1024
LINGER_SILENCE = 2.0  # Seconds.

ToHttp2 = Callable[[Connection, asyncio.Transport, bytes], bool]  # Takes the connection over, or declines.


class Http1Downstream(DownstreamStream):
    _transport: asyncio.Transport

    def __init__(self, connections: Connections, client: Client, to_http2: ToHttp2 | None = None) -> None:
        self._connections = connections
        self._to_http2 = to_http2  # Until the first bytes have shown which version the client speaks.
        self._first_bytes = b""
        self._exchanges = connections.exchanges
        self._settings = settings = connections.exchanges.cells.settings
        self._writes = connections.exchanges.cells.writes
        self.client = client
        self.idle_since = monotonic()
        # A gateway may pool a connection unused.
        self.deadline = self.idle_since + (
            settings.keepalive_timeout if connections.from_gateway else settings.head_timeout
        )
        self.is_congested = False
        self._reader = RequestReader(settings, connections.from_gateway)
        self._exchange: Exchange | None = None
        self._head = NO_HEAD  # Of its request.
        self._body: Body | None = None  # The part of a request's body that is still to come.
        self._backlog = bytearray()  # Received, and not yet read.
        self._unsent = b""  # A whole reply, in the write batch. Whatever may write or close flushes it first.
        self._trailers = b""
        self._is_paused = False  # The exchange cannot take more of the body now.
        self._is_due = False  # The backlog will be read in the next turn of the loop.
        self._is_last = False  # No further request will be read.
        self._is_chunked = self._is_unframed = False  # How the current reply is framed.
        self._owes_continue = False  # The client waits for 100 Continue before it sends its body.
        self._linger_until = 0.0
        self._linger_room = MAX_LINGER_BYTES

    # What the transport tells us.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.client.certificate = transport.get_extra_info("peercert")
        self._connections.open.add(self)
        resets.watch(self._transport, keeps_input=False)

    def data_received(self, data: bytes) -> None:
        if self._unsent:
            self.flush()
        if self._backlog:
            self._keep(data)
        elif self._exchange is not None:
            if self._body is None or self._is_paused:
                self._keep(data)
            else:
                self._read_body(self._body, data)
        elif self._is_last:
            self._linger(len(data))
        elif self._body is not None:
            self._read_body(self._body, data)
        elif self.is_congested:
            self._keep(data)
        else:
            self._read_head(data)

    def connection_lost(self, exc: Exception | None) -> None:
        """A half-close ends here too: it cannot be told from a client that has gone."""
        self._connections.discard(self)
        self._is_last = True
        self._backlog.clear()
        if self._exchange is not None:
            self._exchange.on_client_left()

    def eof_received(self) -> None:
        # The transport stays until its last bytes are taken, but the exchange need not.
        self.flush()
        self._is_last = True
        if self._exchange is not None:
            self._exchange.on_client_left()

    def pause_writing(self) -> None:
        self.is_congested = True
        if self._exchange is not None:
            self._exchange.on_downstream_congested()

    def resume_writing(self) -> None:
        self.is_congested = False
        if self._exchange is not None:
            self._exchange.on_downstream_drained()
        self._read_backlog_soon()

    # Reading.

    def _read_head(self, data: bytes) -> None:
        if self._to_http2 is not None and not (data := self._unless_preface(self._to_http2, data)):
            return
        reader = self._reader
        try:
            found = reader.feed(data)
        except Refusal as refusal:
            self._refuse_head(refusal)
            return
        if found is None:
            if reader.heads.has_just_started:
                self.deadline = monotonic() + self._settings.head_timeout
            return
        head, rest = found
        self._head, self.deadline = head, inf
        self._exchange = exchange = Exchange(self._exchanges, self, Request(head, self.client))
        content = b""
        if head.length:
            self._owes_continue = head.expects_continue
            body = decoder(head.length)
            try:
                content, rest = body.feed(rest)
            except Malformed as error:
                self._is_last = True
                exchange.refuse(malformed(error))
                return
            self._body = None if body.done else body
        if rest:
            self._keep(rest)
        exchange.start(content, self._body is None)

    def _unless_preface(self, to_http2: ToHttp2, data: bytes) -> bytes:
        """What there is to read as HTTP/1.1. A client begins HTTP/2 with its preface, after ALPN too."""
        data, self._first_bytes = self._first_bytes + data, b""
        if len(data) < len(PREFACE) and PREFACE.startswith(data):
            self._first_bytes = data
            return b""
        self._to_http2 = None
        return b"" if data.startswith(PREFACE) and to_http2(self, self._transport, data) else data

    def _read_body(self, body: Body, data: bytes) -> None:
        """With no exchange, the request has been answered already, and its body is dropped."""
        exchange = self._exchange
        try:
            content, rest = body.feed(data)
        except Malformed as error:
            self._is_last = True
            if exchange is not None:
                exchange.refuse(malformed(error))
            else:
                self._begin_closing(monotonic())
            return
        if body.done:
            self._body = None
        if rest:
            self._keep(rest)
            self._read_backlog_soon()
        if exchange is not None:
            exchange.on_request_body(content, body.done, len(data) - len(rest))
        elif body.done:
            self.deadline = monotonic() + self._settings.keepalive_timeout

    def _keep(self, data: bytes) -> None:
        self._backlog += data
        if len(self._backlog) > MAX_BACKLOG:
            self._transport.pause_reading()

    def _read_backlog_soon(self) -> None:
        """One request in each turn of the loop, so that a pipelining client cannot hold it."""
        if self._backlog and not self._is_due:
            self._is_due = True
            asyncio.get_running_loop().call_soon(self._read_backlog)

    def _read_backlog(self) -> None:
        self._is_due = False
        data, self._backlog = bytes(self._backlog), bytearray()
        if data and not self._transport.is_closing():
            self.data_received(data)
            if len(self._backlog) <= MAX_BACKLOG < len(data) and not self._transport.is_closing():
                self._transport.resume_reading()

    def _refuse_head(self, refusal: Refusal) -> None:
        self._is_last = True  # Where the next request would begin is unknown.
        self._exchange = Exchange(self._exchanges, self, Request(NO_HEAD, self.client))
        self._exchange.refuse(refusal)

    # What the exchange asks of us.

    def pause(self) -> None:
        self._is_paused = self._body is not None

    def resume(self) -> None:
        self._is_paused = False
        if self._owes_continue and self._body is not None:
            self._owes_continue = False
            self._transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        self._read_backlog_soon()

    def send_head(self, reply: ResponseHead, ours: bytes, content: bytes, is_last: bool) -> None:
        head = self._head
        self._is_last |= self._connections.is_stopping
        if reply.length < 0 or self._body is not None or self._is_last or not head.keep_alive or head.is_http10:
            ours += self._frame(reply.status, reply.length, is_last or reply.status >= 300)
            if self._is_chunked:
                content = chunk(content, is_last, self._trailers)
        data = b"\r\n".join([*reply.lines, ours, content])
        if is_last and not self._is_last and not self._backlog:
            self._unsent = data
            self._writes.add(self)
        else:
            self._transport.write(data)

    def flush(self) -> None:
        data, self._unsent = self._unsent, b""
        if data and not self._transport.is_closing():
            self._transport.write(data)

    def send_body(self, content: bytes, is_last: bool) -> None:
        self._transport.write(chunk(content, is_last, self._trailers) if self._is_chunked else content)

    def send_trailers(self, trailers: list[bytes]) -> None:
        """They are dropped, because some clients take them for headers. A gateway is told the cost alone."""
        if self._connections.from_gateway:
            self._trailers = b"".join(b"X-Cell-Cost: %b\r\n" % cost for cost in fields.values(trailers, b"x-cell-cost"))

    def send_interim_reply(self) -> None:
        """Some clients take one for the final reply, so only a gateway is told."""
        if self._connections.from_gateway and not self.is_congested:
            self._transport.write(b"HTTP/1.1 102 Processing\r\n\r\n")

    def progress(self) -> float:
        return progress_of(self._transport).age

    def send_local_reply(self, reply: LocalReply, request_id: bytes) -> None:
        for_browser = fields.is_navigation(self._head.lines or self._reader.refused_lines)
        title, ours, body = reply.render(request_id, for_browser=for_browser)
        self._is_last |= reply.ends_connection or self._connections.is_stopping
        ours += self._frame(reply.status, len(body), True)
        start = b"HTTP/1.1 %d %b\r\n%b" % (reply.status, title.encode(), local_fields(reply.status, len(body)))
        self._transport.write(b"%b%b\r\n%b" % (start, ours, b"" if self._head.method == b"HEAD" else body))

    def abort(self, cause: LocalReply | None = None) -> None:
        self._is_last, self.deadline = True, monotonic() + self._settings.keepalive_timeout
        if self._is_unframed or self.is_congested:
            self._reset()
        else:
            self._transport.close()

    def end(self, now: float) -> None:
        self._exchange, self._head, self._trailers = None, NO_HEAD, b""
        self.idle_since = now
        self._is_paused = self._is_chunked = False
        if self._is_last:
            self._begin_closing(now)
            return
        settings = self._settings
        self.deadline = now + (settings.keepalive_timeout if self._body is None else settings.linger_timeout)
        if self._backlog:
            self._read_backlog_soon()

    def _frame(self, status: int, length: int, is_final: bool) -> bytes:
        """Settle how the reply ends, and whether the connection outlives it."""
        head, body, is_sure = self._head, self._body, not self._owes_continue
        self._owes_continue = False
        if status == 101:
            self._body = Body()
            self._read_backlog_soon()
        elif body is not None and is_final:
            # A client that was never told to continue may or may not send its body (RFC 9110 §10.1.1).
            self._is_last |= not (is_sure and isinstance(body, Sized) and body.left <= MAX_SKIPPED_BODY)
        self._is_unframed = length < 0 and head.is_http10
        self._is_chunked = length < 0 and not head.is_http10 and status != 101
        self._is_last |= not head.keep_alive or self._is_unframed or status == 101
        return framing_fields(head, status, length, not self._is_last)

    # Closing.

    def is_idle(self) -> bool:
        return self._exchange is None and not self._unsent and not self._transport.get_write_buffer_size()

    def drop(self) -> None:
        self.flush()
        if self.is_idle():
            self._transport.close()
            self._transport.abort()
        else:
            self._reset()

    def announce_stop(self) -> None:
        """HTTP/1.1 can say so only in a reply."""

    def close_when_idle(self) -> None:
        self.flush()
        if self._exchange is None and not self._is_last:
            self._transport.close()
        self._is_last = True

    def expire(self) -> None:
        self.flush()
        sent = progress_of(self._transport)
        if sent.has_more and sent.age < self._settings.keepalive_timeout and not self._reader.heads.started:
            self.deadline = monotonic() + self._settings.keepalive_timeout - sent.age  # It is still reading a reply.
        elif self._transport.is_closing() or self._transport.get_write_buffer_size():
            if self._transport.get_write_buffer_size():
                text = f"{self.client.peer} did not read its replies, and its connection is closed"
                self._connections.warnings["unread"].warn(text)
            self.drop()
        elif self._reader.heads.started and not self._is_last:
            self._refuse_head(Refusal("request_timeout", "The request's head arrived too slowly."))
        else:
            self._is_last = True
            self.deadline = monotonic() + LINGER_SILENCE
            self._transport.close()

    def _reset(self) -> None:
        """Reset the connection, which also drops what the kernel still holds for it."""
        with suppress(OSError, AttributeError):
            linger = struct.pack("ii", 1, 0)
            self._transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        self._transport.abort()

    def _begin_closing(self, now: float) -> None:
        """Closing with unread input resets the connection, and the client may lose the reply (RFC 9112 §9.6)."""
        transport, settings = self._transport, self._settings
        self._backlog.clear()
        self._linger_until = now + settings.linger_timeout
        self.idle_since = 0.0  # No request can come, so it is the first to make room.
        self.deadline = now + (settings.keepalive_timeout if transport.get_write_buffer_size() else LINGER_SILENCE)
        if transport.is_closing():
            return
        transport.resume_reading()
        if transport.can_write_eof():
            try:
                transport.write_eof()
            except OSError:  # The client had gone, and answered the last write with a reset.
                transport.abort()
        elif self._body is None or type(self._body) is Body:
            transport.close()  # TLS reads on by itself until the client closes too.

    def _linger(self, size: int) -> None:
        self._linger_room -= size
        self.deadline = min(self._linger_until, max(self.deadline, monotonic() + LINGER_SILENCE))
        if self._linger_room < 0:
            self._reset()
