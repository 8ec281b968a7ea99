"""Whatever bytes come in, the requests that h11 reads behind a real gateway are exactly those that it admitted."""

import re
import time
from collections import Counter
from contextlib import suppress
from itertools import zip_longest
from random import Random

import h11
import pytest

from gateway.config.schema import Server
from gateway.http.http2_codec import PREFACE
from gateway.http.request import RequestReader
from tests.fuzz import http2
from tests.fuzz.framing import RAW_BYTE, REQUESTS, read_messages
from tests.fuzz.target import cut
from tests.support.backend import Backend, response
from tests.support.config import cell
from tests.support.http2 import frame

CONNECTIONS = 300


@pytest.mark.parametrize("version", [1, 2])
def test_backend_reads_exactly_the_requests_that_were_admitted(serve, version):
    whole, unreadable = [], []

    def judge(upstream):
        try:
            while True:
                whole.append(upstream.read_request())
                upstream.send(response(b""))
        except h11.RemoteProtocolError:
            unreadable.append(bytes(upstream.received))

    random = Random(9112)
    streams = [(REQUESTS if version == 1 else http2.REQUESTS).mutant(random) for _ in range(CONNECTIONS)]
    streams = [one for one in streams if not re.search(rb"/\S*" + RAW_BYTE.pattern, one)]
    if version == 2:
        streams = [PREFACE + frame(4, 0, 0) + http2.frames_of(text) for text in streams]
    with Backend(judge) as backend:
        routes = [{"path": "/closed", "deny": True}]
        # Many streams stop in mid-message, and only a time-out ends those.
        patience = dict.fromkeys(("head_timeout", "body_timeout", "keepalive_timeout", "linger_timeout"), "2s")
        gateway = serve({"acme": cell(backend.upstream, routes=routes)}, server=patience)
        clients = [gateway.connect() for _ in streams]
        for pieces in zip_longest(*(cut(stream, random) for stream in streams), fillvalue=b""):
            for client, piece in zip(clients, pieces, strict=True):
                with suppress(ConnectionError):
                    client.send(piece)
            time.sleep(0.02)  # So that the pieces arrive as pieces.
        for client in clients:
            client.read_until_closed()
        assert gateway.stop() == 0

    assert unreadable == []
    log = gateway.access_log()
    assert Counter(
        (one.header("x-request-id"), one.method, one.target.partition("?")[0], len(one.body)) for one in whole
    ) == Counter(
        (one["request_id"], one["method"], one["path"], one["bytes_in"]) for one in log if one["status"] == 200
    )
    # A request whose body broke or stalled has reached the backend too, but never whole.
    begun = {
        one["request_id"] for one in log if one["status"] in (200, 400, 408) or (version, one["status"]) == (2, 499)
    }
    assert {one.header("x-request-id") for one in backend.requests} <= begun
    assert "/closed" not in {one.target for one in backend.requests}
    if version == 1:
        sent = [one for stream in streams for one in read_messages([stream], RequestReader(Server()).feed)[0]]
        assert Counter((one.target.encode(), one.body) for one in whole) <= Counter(
            (one.target, body) for one, body in sent
        )
    assert len(whole) > CONNECTIONS / 4 and {400, 403} <= {one["status"] for one in log}
