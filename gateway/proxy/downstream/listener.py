"""Accept connections, within the limit on how many there may be."""

import asyncio
import errno
import socket
from time import monotonic
from typing import cast

import aiofastnet

from gateway.http import http2_codec, proxy_protocol
from gateway.http.client import Client, network_of, within
from gateway.http.errors import Malformed
from gateway.proxy.descriptors import Reserve
from gateway.proxy.downstream import hello
from gateway.proxy.downstream.connections import Connection, Connections
from gateway.proxy.downstream.handshakes import HandshakeQueue
from gateway.proxy.downstream.http1 import Http1Downstream
from gateway.proxy.downstream.http2 import Http2Connection
from gateway.proxy.upstream.dial import TLS_BUFFER_BYTES

ACCEPTS_PER_TURN = 16  # So that a storm of connections takes turns with the requests under way.
_SHUTDOWN_SECONDS = 7 * 86400  # A connection has its own deadline, which sees whether the client is reading.
REST_SECONDS = 0.05
MAX_LAST_ACCEPTS = 4096
_EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)


class Listener:
    def __init__(self, connections: Connections, listening: socket.socket, *, is_tls: bool) -> None:
        self._connections = connections
        self._cells = connections.exchanges.cells
        self._socket = listening
        self._is_tls = is_tls
        self._has_http2 = self._cells.settings.http2 and http2_codec.IS_INSTALLED
        self._loop = asyncio.get_running_loop()
        self._reserve = Reserve()
        self._handshakes = HandshakeQueue(self._cells.writes)
        self._listen()

    def close(self) -> None:
        """Connections that the kernel has accepted for us would be reset, so they are taken first."""
        self._accept(MAX_LAST_ACCEPTS)
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def _listen(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.add_reader(self._socket.fileno(), self._accept)

    def _accept(self, most: int = ACCEPTS_PER_TURN) -> None:
        connections = self._connections
        for turn in range(most):
            if len(connections.open) + len(connections.opening) >= self._cells.settings.max_connections:
                if turn == 0:  # Only then is somebody known to be waiting.
                    self._make_room("server.max_connections is reached", for_descriptors=False)
                return
            if self._reserve.is_all_that_is_left(self._socket):
                if turn == 0:
                    self._make_room("file descriptors are running out; raise `ulimit -n`")
                return
            try:
                connection, peer = self._socket.accept()
            except OSError as error:
                if error.errno in _EXHAUSTED:
                    self._make_room(f"no connection can be accepted ({error.strerror}); raise `ulimit -n`")
                return
            self._reserve.note(connection.fileno())
            task = self._loop.create_task(self._open(connection, peer[0]))
            connections.opening[task] = monotonic(), peer[0].removeprefix("::ffff:")
            task.add_done_callback(connections.opening.pop)

    def _make_room(self, why: str, *, for_descriptors: bool = True) -> None:
        self._connections.warnings[why].warn(f"{why}: the longest idle connections are closed, and new ones wait")
        self._loop.remove_reader(self._socket.fileno())
        self._loop.call_later(0.001 if self._connections.make_room(for_descriptors) else REST_SECONDS, self._listen)

    async def _client_behind(self, connection: socket.socket, balancer: Client) -> Client:
        """Read the PROXY header, and not a byte beyond it. Raises OSError."""
        data = b""
        try:
            while (header := proxy_protocol.parse(data)) is None:
                data = await hello.peek(connection, len(data), proxy_protocol.MAX_BYTES)
        except Malformed as error:
            text = f"server.proxy_protocol is on, and a connection from {balancer.peer} was closed: {error}"
            self._connections.warnings["proxy_protocol"].warn(text)
            raise ConnectionError from None
        connection.recv(header.length)
        scheme = b"https" if header.is_tls else balancer.scheme
        if header.source is None:  # Whoever wrote this request's headers, it was not the load balancer.
            return Client(balancer.peer, scheme, ())
        return Client(header.source, scheme, self._cells.settings.trusted_proxies)

    async def _open(self, connection: socket.socket, peer: str) -> None:
        settings, connections, downstream = self._cells.settings, self._connections, None
        client = Client(peer, b"https" if self._is_tls else b"http", settings.trusted_proxies)
        try:
            connection.setblocking(False)
            if settings.proxy_protocol and client.is_trusted:
                async with asyncio.timeout(settings.head_timeout):
                    client = await self._client_behind(connection, client)
            downstream = Http1Downstream(connections, client, self._to_http2 if self._has_http2 else None)
            most = settings.max_connections_per_address
            if most and not within(client.peer, settings.trusted_proxies) and not connections.count(downstream, most):
                text = (
                    f"{client.peer} has reached server.max_connections_per_address, so its new connections are closed"
                )
                connections.warnings["per_address"].warn(f"{text}; list a load balancer in server.trusted_proxies")
                raise ConnectionError
            await self._start_transport(connection, cast(asyncio.Protocol, downstream), client)
        except BaseException as error:
            connection.close()
            if downstream is not None and downstream not in connections.open:
                connections.discard(downstream)
            if not isinstance(error, OSError):
                raise

    def _to_http2(self, old: Connection, transport: asyncio.Transport, data: bytes) -> bool:
        if self._is_tls and transport.get_extra_info("ssl_object").selected_alpn_protocol() != "h2":
            return False  # RFC 9113 §3.3
        new = Http2Connection(self._connections, old.client, transport)
        self._connections.replace(old, new)
        new.session.data_received(data)
        return True

    async def _start_transport(self, connection: socket.socket, downstream: asyncio.Protocol, client: Client) -> None:
        cells, loop = self._cells, self._loop
        if not self._is_tls:
            await aiofastnet.connect_accepted_socket(loop, lambda: downstream, connection)
            return
        async with asyncio.timeout(cells.settings.head_timeout):
            await hello.wait_for_hello(connection)  # Or a client could take its turns first, and use them all at once.
            await self._handshakes.take_turn(network_of(client.peer))
            client.server_name = await hello.server_name(connection) if cells.index.has_certificates else b""
            if (tls := cells.tls_for(client.server_name)) is None:
                raise ConnectionError("there is no certificate for this name")
            tls.context.set_alpn_protocols(["h2", "http/1.1"] if self._has_http2 else ["http/1.1"])
            await aiofastnet.connect_accepted_socket(
                loop,
                lambda: downstream,
                connection,
                ssl=tls.context,
                ssl_shutdown_timeout=_SHUTDOWN_SECONDS,
                ssl_incoming_bio_size=TLS_BUFFER_BYTES,
                ssl_outgoing_bio_size=TLS_BUFFER_BYTES,
            )
