"""Either end of an HTTP/2 connection, on the independent library h2, driven by hand."""

import socket
import ssl
import struct
import time
from collections import defaultdict
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import h2.config
import h2.connection
import h2.events
import h2.exceptions

from tests.support.client import HOST, Reply
from tests.support.waiting import PATIENCE


@dataclass(kw_only=True)
class Received(Reply):
    """A request or a reply, as far as it has come."""

    is_ended: bool = False
    reset: int | None = None


def frame(kind, flags, stream, payload=b""):
    return struct.pack("!I", len(payload))[1:] + struct.pack("!BBI", kind, flags, stream) + payload


def fields(path="/", *, method="GET", host=HOST, token=None, headers=()):
    extra = [*(headers.items() if isinstance(headers, dict) else headers)]
    extra += [("authorization", f"Bearer {token}")] if token else []
    return [(":method", method), (":scheme", "http"), (":path", path), (":authority", host), *extra]


class Peer:
    def __init__(self, sock, *, is_client=True, settings=None):
        self.socket = sock
        unchecked = {"validate_outbound_headers": False, "normalize_outbound_headers": False}
        config = h2.config.H2Configuration(is_client, "latin-1", normalize_inbound_headers=False, **unchecked)
        self.h2 = h2.connection.H2Connection(config)
        self.streams = defaultdict(lambda: Received(status=0, headers=[]))
        self.unread = set()  # Streams whose window is not opened again.
        self.goaways = []  # Each one's error and last stream.
        self.arrivals = []  # Streams, in the order in which their heads came.
        self.is_closed = False
        self._input = b""
        for key, value in (settings or {}).items():
            self.h2.local_settings[key] = value
        self.h2.local_settings.acknowledge()
        self.h2.initiate_connection()
        self.flush()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def flush(self, more=b""):
        with suppress(ConnectionError):
            self.socket.sendall(self.h2.data_to_send() + more)

    def begin(self, path="/", *, ends=True, raw=None, **parts):
        stream = self.h2.get_next_available_stream_id()
        self.h2.send_headers(stream, raw or fields(path, **parts), end_stream=ends)
        self.flush()
        return stream

    def send(self, stream, data, *, ends=True):
        at = 0
        while at < len(data):
            self.wait(lambda: self.h2.local_flow_control_window(stream))
            size = min(16384, self.h2.local_flow_control_window(stream))
            self.h2.send_data(stream, data[at : at + size])
            self.flush()
            at += size
        if ends:
            self.h2.end_stream(stream)
        self.flush()

    def reset(self, stream, error=8):
        self.h2.reset_stream(stream, error)
        self.flush()

    def finish(self, stream):
        self.wait(lambda: self.streams[stream].is_ended or self.streams[stream].reset is not None)
        return self.streams[stream]

    def ask(self, path="/", *, body=None, **parts):
        stream = self.begin(path, ends=body is None, **parts)
        if body is not None:
            self.send(stream, body)
        return self.finish(stream)

    def answer(self, stream, body=b"ok", *, status=200, headers=(), trailers=None):
        self.wait(lambda: self.streams[stream].headers)
        self.h2.send_headers(stream, [(":status", str(status)), *dict(headers).items()])
        self.send(stream, body, ends=trailers is None)
        if trailers is not None:
            self.h2.send_headers(stream, list(trailers.items()), end_stream=True)
            self.flush()
        return self.streams[stream]

    def wait(self, condition, seconds=PATIENCE):
        give_up = time.monotonic() + seconds
        while not condition():
            assert not self.is_closed, f"the connection closed, after GOAWAY {self.goaways}"
            assert time.monotonic() < give_up, "it did not happen in time"
            self.read(0.05)

    def rest(self, seconds):
        until = time.monotonic() + seconds
        while time.monotonic() < until and not self.is_closed:
            self.read(0.02)

    def read(self, seconds):
        self.socket.settimeout(seconds)
        try:
            data = self.socket.recv(1 << 18)
        except TimeoutError:
            return
        except (ConnectionError, ssl.SSLError):
            data = b""
        finally:
            self.socket.settimeout(PATIENCE)
        self.is_closed = not data
        self._input += data
        if self._input.startswith(b"PRI") and len(self._input) >= 24:
            self._take(24)
        while len(self._input) >= (end := 9 + int.from_bytes(self._input[:3])):
            self._take(end)
        self.flush()

    def _take(self, size):
        data, self._input = self._input[:size], self._input[size:]
        if data[3] == 7:  # h2 takes no frame after a GOAWAY, though a graceful one is followed by many.
            self.goaways.append(struct.unpack("!II", data[9:17])[::-1])
            return
        for event in self.h2.receive_data(data):
            if isinstance(event, h2.events.RequestReceived | h2.events.ResponseReceived):
                one = self.streams[event.stream_id]
                self.arrivals.append(event.stream_id)
                one.headers, one.status = event.headers, int(dict(event.headers).get(":status", 0))
            elif isinstance(event, h2.events.InformationalResponseReceived):
                self.streams[event.stream_id].interim.append(int(dict(event.headers)[":status"]))
            elif isinstance(event, h2.events.TrailersReceived):
                self.streams[event.stream_id].trailers = event.headers
            elif isinstance(event, h2.events.DataReceived):
                self.streams[event.stream_id].body += event.data
                self.open_window(
                    event.flow_controlled_length, None if event.stream_id in self.unread else event.stream_id
                )
            elif isinstance(event, h2.events.StreamEnded):
                self.streams[event.stream_id].is_ended = True
            elif isinstance(event, h2.events.StreamReset):
                self.streams[event.stream_id].reset = event.error_code

    def open_window(self, size, stream):
        for one in dict.fromkeys([None, stream]) if size else ():
            with suppress(KeyError, h2.exceptions.ProtocolError):
                if one is None or not self.h2.streams[one].closed:
                    self.h2.increment_flow_control_window(size, one)


class Clients(ExitStack):
    def __call__(self, gateway, *, tls=None, sni=None, first=b"", **options):
        sock = socket.create_connection(("127.0.0.1", gateway.tls_port if tls else gateway.port), PATIENCE)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.sendall(first)
        if tls:
            tls.set_alpn_protocols(["h2", "http/1.1"])
            sock = tls.wrap_socket(sock, server_hostname=sni)
        return self.enter_context(Peer(sock, **options))


class Http2Backend(ExitStack):
    """A plaintext backend that the test drives."""

    def __init__(self):
        super().__init__()
        self._listener = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self.upstream = {"url": self.url, "plaintext": True, "protocol": "http2"}

    def accept(self, seconds=PATIENCE, **options):
        self._listener.settimeout(seconds)
        sock = self._listener.accept()[0]
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return self.enter_context(Peer(sock, is_client=False, **options))
