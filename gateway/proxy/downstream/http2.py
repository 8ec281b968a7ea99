"""One client's HTTP/2 connection. It belongs to no cell: each of its streams finds its own."""

import asyncio
from time import monotonic
from typing import cast

from gateway.http import http2
from gateway.http.client import Client
from gateway.http.http2_codec import CANCEL, MAX_BALANCER_STREAMS, MAX_STREAMS, REFUSED_STREAM, Stream
from gateway.http.request import RequestReader
from gateway.proxy.downstream.connections import Connections
from gateway.proxy.downstream.http2_stream import Http2Downstream
from gateway.proxy.http2_session import Http2Session, SessionOwner
from gateway.proxy.progress import progress_of
from gateway.refusal import Refusal

_LOOK_SECONDS = 1.0  # Between looks at a connection that is in use, or closing.


class Http2Connection(SessionOwner):
    def __init__(self, connections: Connections, client: Client, transport: asyncio.Transport) -> None:
        self._connections = connections
        self._cells = cells = connections.exchanges.cells
        self._transport = transport
        self._reader = RequestReader(cells.settings, connections.from_gateway)
        self.client = client
        self.idle_since = monotonic()
        self._patience = cells.settings.keepalive_timeout if connections.from_gateway else cells.settings.head_timeout
        self.deadline = self.idle_since + self._patience
        accepts = MAX_BALANCER_STREAMS if client.is_trusted else MAX_STREAMS
        self.session = Http2Session(self, cells.settings, cells.writes, accepts)
        transport.set_protocol(cast(asyncio.Protocol, self.session))
        self.session.start(transport)
        if connections.is_stopping:
            self.announce_stop()

    # What the session tells us.

    def on_request(self, stream: Stream) -> None:
        connections, settings = self._connections, self._cells.settings
        received, stream.head = stream.head or (), None
        if len(connections.exchanges.open) >= settings.max_connections and not connections.make_room_for_stream():
            stream.reset(REFUSED_STREAM)
            return
        self._patience, refusal = settings.keepalive_timeout, None
        try:
            head = http2.read_request(self._reader, received, len(stream.unread) if stream.is_ended else -1)
        except Refusal as error:
            head, refusal = http2.unread_request(received), error.with_traceback(None)
            self._reader = RequestReader(settings, connections.from_gateway)
        else:
            if self._cells.index.has_certificates and self._is_misdirected(head.host):
                refusal = Refusal("misdirected", "This host has another certificate. Open a connection to it.")
        Http2Downstream(self.session, stream, head, connections.from_gateway).start(
            connections.exchanges, self.client, refusal
        )

    def _is_misdirected(self, host: bytes) -> bool:
        """RFC 9113 §9.1.1. A load balancer has ended the client's TLS, and may send any host on any connection."""
        name = self.client.server_name
        if name is None or name == host or self.client.is_trusted:
            return False
        return self._cells.tls_for(name) is not self._cells.tls_for(host)

    def on_flushed(self) -> None:
        codec, unsent = self.session.codec, self._connections.unsent
        self.idle_since = max(self.idle_since, codec.used_at)
        if size := sum([stream.queued for stream in codec.sending if stream.is_released]) if codec.sending else 0:
            unsent[self] = size
        elif unsent:
            unsent.pop(self, None)
        if codec.is_closed and not self._transport.is_closing():
            self.deadline = 0.0
            if codec.fault:
                text = f"an HTTP/2 connection from {self.client.peer} is closed: {codec.fault}"
                self._connections.warnings["http2"].warn(text)
                self._close()

    def on_lost(self) -> None:
        self._connections.discard(self)

    # Closing.

    def is_idle(self) -> bool:
        """A client answers what it reads with frames of its own, and those would reset a connection that had closed."""
        has_work = self.session.codec.streams or self._transport.get_write_buffer_size()
        return not has_work and not progress_of(self._transport).has_more

    def announce_stop(self) -> None:
        self.session.codec.announce_end()

    def close_when_idle(self) -> None:
        self.session.codec.go_away()
        self.session.flush()

    def drop(self) -> None:
        self.close_when_idle()
        self._transport.close()
        self._transport.abort()

    def expire(self) -> None:
        now, codec, patience = monotonic(), self.session.codec, self._patience
        for stream in list(codec.sending):
            if stream.is_released and self.session.progress(stream) > patience:
                stream.reset(CANCEL)
        sent = progress_of(self._transport)
        if self._transport.is_closing():
            self.drop()
        elif codec.streams or (sent.has_more and sent.age < patience):
            self.deadline = now + min(_LOOK_SECONDS, patience)
        elif not codec.is_closed and now < self.idle_since + patience:
            self.deadline = self.idle_since + patience
        else:
            codec.go_away()
            self.session.flush()
            self._close()

    def _close(self) -> None:
        self.deadline = monotonic() + _LOOK_SECONDS
        self._transport.close()
