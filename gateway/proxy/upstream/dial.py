"""Open a connection to a backend."""

import asyncio
import errno
import socket
import ssl
from collections import OrderedDict
from collections.abc import Callable
from time import monotonic
from typing import cast

import aiofastnet

from gateway.http.request import Limits
from gateway.proxy import resets
from gateway.proxy.descriptors import first_reserved
from gateway.proxy.stream import UpstreamStream
from gateway.proxy.upstream.addresses import Address
from gateway.proxy.upstream.endpoint import Endpoint
from gateway.proxy.upstream.http1 import Http1Upstream
from gateway.proxy.upstream.http2 import Http2Connection
from gateway.proxy.write_batch import WriteBatch

TLS_BUFFER_BYTES = 66 * 1024  # Four whole records, for each direction of each connection.
MAX_POOLED_ENDPOINTS = 128  # Past this many, only those that were used recently keep their idle connections.
RECENT_SECONDS = 0.5
EVICTION_GAP_SECONDS = 300  # So other cells can cost one backend a handshake only this often.


class Dialer:
    def __init__(self, limits: Limits, writes: WriteBatch) -> None:
        self.make_room: Callable[[], bool] = lambda: False  # Frees some descriptors soon, or says that it cannot.
        self._first_reserved, self._last_resort = first_reserved(), first_reserved(0.5)
        self._rested_at = 0.0
        self._limits = limits
        self._writes = writes
        self._dialled: OrderedDict[Endpoint, None] = OrderedDict()  # The latest is last.

    async def dial(self, endpoint: Endpoint, patience: float, is_http2: bool) -> UpstreamStream:
        """To the first of its addresses that works. Raises OSError, of which TimeoutError and SSLError are kinds."""
        async with asyncio.timeout(patience):
            addresses, error = await endpoint.addresses.to_dial(), OSError("the name has no address")
            for address in addresses:
                try:  # A silent one must not use up the others' time.
                    upstream = await self.dial_address(
                        endpoint, address, patience / len(addresses), is_http2, is_pooled=True
                    )
                    if endpoint.tls and address != addresses[-1] and not upstream.certificate():
                        upstream.close()
                        raise ConnectionResetError("it closed the connection during the handshake")
                except OSError as failure:
                    endpoint.addresses.note_dial(address, has_failed=True)
                    # That a server has the wrong certificate says more than that another address has no server.
                    error = error if isinstance(error, ssl.SSLError) else failure
                else:
                    endpoint.addresses.note_dial(address, has_failed=False)
                    self._note_dial(endpoint)
                    return upstream
        raise error

    async def dial_address(
        self, endpoint: Endpoint, address: Address, patience: float, is_http2: bool, *, is_pooled: bool
    ) -> UpstreamStream:
        async with asyncio.timeout(patience):
            connected = await self._new_socket(address[0])
            try:
                await aiofastnet.sock_connect(asyncio.get_running_loop(), connected, address[1])
            except BaseException:
                connected.close()
                raise
            generation = endpoint.addresses.generation if is_pooled else -1
            return await (self._start_http2 if is_http2 else self._start_http1)(
                endpoint, address, generation, connected
            )

    async def _start_http1(
        self, endpoint: Endpoint, address: Address, generation: int, connected: socket.socket
    ) -> UpstreamStream:
        upstream = Http1Upstream(endpoint, self._limits, self._writes)
        upstream.address, upstream.generation = address, generation
        context = endpoint.tls.context if endpoint.tls else None
        upstream.start(*await _start(connected, upstream, context, endpoint.server_name))
        return upstream

    async def _start_http2(
        self, endpoint: Endpoint, address: Address, generation: int, connected: socket.socket
    ) -> UpstreamStream:
        connection = Http2Connection(endpoint, self._limits, self._writes)
        connection.address, connection.generation = address, generation
        context = endpoint.tls.for_http2 if endpoint.tls else None
        assert (context is None) == (endpoint.tls is None)
        try:
            connection.wire, transport = await _start(connected, connection.session, context, endpoint.server_name)
            connection.session.start(transport)
            upstream = await connection.first_stream()
        except BaseException:
            connection.retire()
            raise
        if connection.is_current():
            endpoint.shared.append(connection)
        return upstream

    def _note_dial(self, endpoint: Endpoint) -> None:
        """Among thousands of cells, a connection for each that was used once would take most of the memory."""
        now = monotonic()
        if now - endpoint.evicted_at < EVICTION_GAP_SECONDS:
            return  # It has come back, so closing its connections was no saving.
        self._dialled[endpoint] = None
        self._dialled.move_to_end(endpoint)
        for _attempt in range(min(2, len(self._dialled) - MAX_POOLED_ENDPOINTS)):
            oldest, _ = self._dialled.popitem(last=False)
            oldest.close_idle(now - RECENT_SECONDS)
            if oldest.idle or oldest.busy:
                self._dialled[oldest] = None
            else:
                oldest.evicted_at = now

    async def _new_socket(self, family: socket.AddressFamily) -> socket.socket:
        """The first half of the reserve is used while room is being made, and the rest only if none can be."""
        while True:
            try:
                new = socket.socket(family, socket.SOCK_STREAM)
            except OSError as error:
                if error.errno != errno.EMFILE or not self.make_room():
                    raise
            else:
                is_short = new.fileno() >= self._first_reserved and monotonic() > self._rested_at
                if is_short and not self.make_room():
                    is_short, self._rested_at = False, monotonic() + RECENT_SECONDS
                if not is_short or new.fileno() < self._last_resort:
                    new.setblocking(False)
                    return new
                new.close()
            await asyncio.sleep(0.002)


async def _start(
    connected: socket.socket, reader: object, context: ssl.SSLContext | None, server_name: str
) -> tuple[asyncio.Transport, asyncio.Transport]:
    """The socket's own transport, and the one that takes plain text."""
    loop, protocol = asyncio.get_running_loop(), cast(asyncio.Protocol, reader)
    try:
        first = asyncio.Protocol() if context else protocol
        wire, _ = await aiofastnet.create_connection(loop, lambda: first, sock=connected)
    except BaseException:
        connected.close()
        raise
    resets.watch(wire)
    if context is None:
        return wire, wire
    try:  # TLS is a layer of its own, so that a reply can still be read once a write has failed.
        return wire, await aiofastnet.start_tls(
            loop,
            wire,
            protocol,
            context,
            server_hostname=server_name,
            ssl_incoming_bio_size=TLS_BUFFER_BYTES,
            ssl_outgoing_bio_size=TLS_BUFFER_BYTES,
        )
    except BaseException:
        wire.abort()
        raise


def explain(fault: OSError, endpoint: Endpoint | None = None) -> str:
    """Why a dial failed, for the operator."""
    if isinstance(fault, ssl.SSLError | ConnectionResetError) and endpoint and (expiry := endpoint.expiry()):
        return expiry
    if isinstance(fault, ssl.SSLCertVerificationError):
        return f"its certificate was refused ({fault}); check upstream.ca and upstream.server_name"
    if isinstance(fault, ssl.SSLError):
        return f"the TLS handshake failed ({fault}); check that it speaks TLS and trusts the gateway's CA"
    if fault.errno == errno.EMFILE:
        return f"the gateway has no file descriptor left ({fault.strerror}); raise `ulimit -n`"
    return "no answer within upstream.connect_timeout" if isinstance(fault, TimeoutError) else str(fault) or repr(fault)
