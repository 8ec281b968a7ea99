"""A client that sends a mix of requests at a fixed rate, for any cell on one connection, as a load balancer does."""

import hashlib
import json
import random
import secrets
import time

from tests.soak.backend import EVENTS, FRAME_BYTES, answer_to_frame, event, filler
from tests.soak.fleet import CELLS, REVOKED
from tests.soak.verdict import CUT, Mismatch, Result
from tests.support.client import Client, request
from tests.support.websocket import OFFER
from tests.support.wire import Cut, chunk

MIX = {
    "get": 56,
    "pipeline": 4,
    "download": 3,
    "upload": 5,
    "chunked_upload": 3,
    "stream": 4,
    "websocket": 4,
    "abandoned_stream": 2,
    "abandoned_upload": 2,
    "no_token": 4,
    "neighbours_token": 6,
    "revoked_actor": 6,
    "closed_route": 4,
    "unknown_host": 3,
}
REFUSED = {"no_token", "neighbours_token", "revoked_actor", "closed_route", "unknown_host"}


class Refused(Exception):
    pass


def expect(got, wanted):
    if got != wanted:
        raise Mismatch(f"got {got!r:.300} in place of {wanted!r:.300}")


class Caller:
    def __init__(self, fleet, verdict, seed):
        self._fleet, self._verdict, self._random = fleet, verdict, random.Random(seed)
        self._client, self._is_closed = None, False

    def run(self, stop, pause):
        due = time.monotonic() + self._random.uniform(0, pause)
        while not stop.wait(max(0, due - time.monotonic())):
            (kind,) = self._random.choices(list(MIX), list(MIX.values()))
            self.call(self._random.choice(CELLS), kind)
            due = max(due + pause, time.monotonic() - 1)
        self._hang_up()

    def call(self, cell, kind):
        result = Result(cell, kind, time.monotonic())
        self._cell, self._is_reusable = cell, self._random.random() > 0.02
        self._actor = self._random.choice(["robot", f"user-{self._random.randrange(5)}"])
        try:
            if self._client is None:
                self._connect()
            getattr(self, f"_{kind}")()
        except Refused as refusal:
            result.outcome = str(refusal)
        except TimeoutError:
            result.outcome = "no answer"
        except (Cut, OSError) as error:
            result.outcome, result.detail = CUT, repr(error)
        except Exception as error:
            result.outcome, result.detail = "wrong reply", repr(error)
        else:
            if self._is_reusable and not self._is_closed:
                return self._note(result)
        self._hang_up()
        return self._note(result)

    def _note(self, result):
        result.ports, result.ended = self._ports, time.monotonic()
        self._verdict.results.append(result)

    def _connect(self):
        replica, is_tls = self._random.choice(self._fleet.replicas), self._random.random() < 0.3
        port = replica.tls_port if is_tls else replica.port
        self._ports = (port, 0)
        self._client = client = Client(port)
        client.recording = False
        self._ports = (port, client.socket.getsockname()[1])  # Before the handshake, which a kill may cut.
        if is_tls:
            client.socket = self._fleet.trust.wrap_socket(client.socket, server_hostname=f"{self._cell}.test")

    def _hang_up(self):
        if self._client is not None:
            self._client.close()
        self._client = None

    def _token(self, cell):
        return self._fleet.static_token(cell) if self._actor == "robot" else self._fleet.jwt(cell, self._actor)

    def _send(self, target="/", headers=None, **parts):
        nonce = secrets.token_hex(8)
        forged = json.dumps({"cell": self._random.choice(CELLS), "sub": "forger"})
        headers = {"X-Nonce": nonce, "X-Cell-Identity": forged, **(headers or {})}
        parts = {"host": f"{self._cell}.test", "token": self._token(self._cell), **parts}
        self._client.send(request(target, headers=headers, **parts))
        return nonce

    def _head(self, nonce, body=b"", status=200):
        """The head of a reply, once it is known to come from this cell's backend and to answer this request."""
        reply = self._client.read_head()
        self._is_closed = reply.header("connection") == "close"
        if reply.header("content-type") == "application/problem+json":
            self._client.finish(reply)
            raise Refused(reply.refusal[1])
        whose = {"backend": self._cell, "cell": self._cell, "actor": self._actor, "nonce": nonce}
        seen = whose | {"digest": hashlib.sha256(body).hexdigest(), "credential": None}
        expect((reply.status, json.loads(reply.header("x-seen")), reply.header("x-cell-cost")), (status, seen, None))
        return reply

    def _refusal(self, reason):
        reply = self._client.read_reply()
        self._is_closed = reply.header("connection") == "close"
        expect(reply.header("x-seen"), None)
        if reply.refusal[1] != reason:
            raise Refused(reply.refusal[1])

    # The kinds of call.

    def _get(self, size=300):
        nonce = self._send(headers={"X-Size": size})
        expect(self._client.finish(self._head(nonce)), filler(nonce, size))

    def _download(self):
        self._get(self._random.randrange(1_000_000))

    def _pipeline(self):
        for nonce in [self._send(headers={"X-Size": 50}) for _ in range(3)]:
            expect(self._client.finish(self._head(nonce)), filler(nonce, 50))
            if self._is_closed:
                return

    def _upload(self):
        body = self._random.randbytes(self._random.randrange(300_000))
        self._client.finish(self._head(self._send(method="POST", body=body), body))

    def _chunked_upload(self):
        nonce = self._send(method="PUT", headers={"Transfer-Encoding": "chunked"})
        pieces = [self._random.randbytes(self._random.randrange(1, 20_000)) for _ in range(4)]
        for piece in [*pieces, b""]:
            self._client.send(chunk(piece))
        self._client.finish(self._head(nonce, b"".join(pieces)))

    def _stream(self):
        nonce = self._send("/events")
        expect(self._client.finish(self._head(nonce)), b"".join(event(self._cell, nonce, n) for n in range(EVENTS)))

    def _websocket(self):
        self._is_reusable = False
        self._head(self._send("/socket", OFFER), status=101)
        for _ in range(5):
            self._client.send(frame := self._random.randbytes(FRAME_BYTES))
            expect(self._client.read(FRAME_BYTES), answer_to_frame(self._cell, frame))
            time.sleep(0.05)

    def _abandoned_stream(self):
        self._is_reusable = False
        self._head(self._send("/events"))
        self._client.reset()

    def _abandoned_upload(self):
        self._is_reusable = False
        self._send(method="POST", headers={"Content-Length": 10_000})
        self._client.send(bytes(5000))
        time.sleep(self._random.uniform(0, 0.02))

    def _no_token(self):
        self._send(token=None)
        self._refusal("missing_credential")

    def _neighbours_token(self):
        self._send(token=self._token(self._random.choice([name for name in CELLS if name != self._cell])))
        self._refusal("invalid_token")

    def _revoked_actor(self):
        self._send(token=self._fleet.jwt(self._cell, REVOKED))
        self._refusal("forbidden")

    def _closed_route(self):
        self._send("/closed")
        self._refusal("forbidden")

    def _unknown_host(self):
        self._send(host=f"{secrets.token_hex(4)}.test")
        self._refusal("unknown_cell")
