"""grpcio on both sides."""

import json
import queue
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import pytest

from tests.admin.support import ADMIN, api
from tests.sidecar.support import sidecar_in
from tests.support.config import cell, static, write_toml
from tests.support.ports import free_port
from tests.support.programs import require_program
from tests.support.waiting import PATIENCE, eventually

Code = grpc.StatusCode


class Service:
    def __init__(self):
        self.ended = queue.Queue()  # The time that each call of Hang was given, once it is over.
        self.health = b"\x08\x01"

    def unary(self, message, context):
        if message == b"fail":
            context.abort(Code.NOT_FOUND, "no such thing")
        identity = dict(context.invocation_metadata())["x-cell-identity"]
        context.set_trailing_metadata([("x-cell-cost", "tokens=7"), ("seen", identity)])
        return message

    def hang(self, message, context):
        given = context.time_remaining()
        while context.is_active():
            time.sleep(0.01)
        self.ended.put(given)
        return b""

    @contextmanager
    def serving(self, pki=None):
        methods = {
            "Unary": grpc.unary_unary_rpc_method_handler(self.unary),
            "Hang": grpc.unary_unary_rpc_method_handler(self.hang),
            "Down": grpc.unary_stream_rpc_method_handler(lambda message, _: iter([message] * 50)),
            "Up": grpc.stream_unary_rpc_method_handler(lambda messages, _: b"%d" % sum(map(len, messages))),
            "Both": grpc.stream_stream_rpc_method_handler(lambda messages, _: (one for one in messages)),
        }
        health = {"Check": grpc.unary_unary_rpc_method_handler(lambda *_: self.health)}
        services = {"test.Echo": methods, "grpc.health.v1.Health": health}
        server = grpc.server(
            ThreadPoolExecutor(16), [grpc.method_handlers_generic_handler(*one) for one in services.items()]
        )
        address = f"127.0.0.1:{free_port()}"
        if pki:
            pair = pki.backend.key.read_bytes(), pki.backend.cert.read_bytes()
            server.add_secure_port(address, grpc.ssl_server_credentials([pair], pki.ca.read_bytes(), True))
            upstream = pki.upstream(f"https://{address}")
        else:
            server.add_insecure_port(address)
            upstream = {"url": f"http://{address}", "plaintext": True}
        server.start()
        try:
            yield upstream | {"protocol": "http2"}
        finally:
            server.stop(0)


@pytest.fixture(scope="module")
def service():
    return Service()


@pytest.fixture(scope="module")
def upstream(service, pki):
    with service.serving(pki) as upstream:
        yield upstream


@pytest.fixture(scope="module")
def gateway(serve_module, upstream):
    routes = [{"path": "/test.Echo/Closed", "deny": True}, {"path": "/test.Echo/Both", "max_body": 3000}]
    cells = {
        "acme": cell(upstream, "acme.test", auth=static(ann="key", bob="bob")),
        "small": cell(upstream, "small.test", max_body=2000, routes=routes),
        "rare": cell(upstream, "rare.test", quota={"rate": "1/h"}),
        "down": cell(upstream | {"url": f"https://127.0.0.1:{free_port()}"}, "down.test"),
        "checked": cell(upstream | {"health": {"path": "/grpc.health.v1.Health/Check", "interval": 0.1}}, "c.test"),
    }
    return serve_module(cells, server={"body_timeout": 0.5}, **ADMIN)


def call(gateway, method, argument=b"", *, host="acme.test", token="key", timeout=PATIENCE):
    channel = grpc.insecure_channel(f"127.0.0.1:{gateway.port}", [("grpc.default_authority", host)])
    kind = (
        f"{'unary' if isinstance(argument, bytes) else 'stream'}_{'stream' if method in ('Down', 'Both') else 'unary'}"
    )
    start = getattr(channel, kind)(f"/test.Echo/{method}")
    metadata = [("authorization", f"Bearer {token}")] if token else []
    one = getattr(start, "future", start)(argument, timeout, metadata)
    one.channel = channel
    return one


def check_four_kinds(gateway):
    unary = call(gateway, "Unary", b"x" * 1_000_000)
    assert unary.result() == b"x" * 1_000_000
    ((name, identity),) = unary.trailing_metadata()
    assert (name, json.loads(identity)["sub"]) == ("seen", "ann")
    eventually(lambda: gateway.metric("cellgate_cost_total", cell="acme", unit="tokens") >= 7)
    assert list(call(gateway, "Down", b"y" * 50_000)) == [b"y" * 50_000] * 50
    assert call(gateway, "Up", iter([b"z" * 50_000] * 50)).result() == b"2500000"
    said = queue.Queue()
    both = call(gateway, "Both", iter(said.get, None))
    for message in (b"one", b"two"):
        said.put(message)
        assert next(both) == message
    said.put(None)
    assert list(both) == [] and both.code() == Code.OK


def test_all_four_kinds_of_call(gateway):
    check_four_kinds(gateway)


def test_all_four_kinds_through_a_sidecar(serve, pki, tmp_path):
    pair = pki.authority.issue_backend("acme-backend")
    options = "--ca", str(pki.ca), "--cert", str(pair.cert), "--key", str(pair.key), "--protocol", "http2"
    with Service().serving() as plain, sidecar_in(tmp_path, plain["url"], *options) as sidecar:
        gateway = serve({"acme": cell(sidecar.upstream(pki) | {"protocol": "http2"}, auth=static(ann="key"))}, **ADMIN)
        check_four_kinds(gateway)
        assert api(gateway, "POST", "/acme/doctor").json()["passed"]


def test_backends_status_reaches_the_client_the_log_and_the_metrics(gateway):
    failed = call(gateway, "Unary", b"fail")
    assert (failed.code(), failed.details()) == (Code.NOT_FOUND, "no such thing")
    eventually(lambda: gateway.access_log(path="/test.Echo/Unary", status=200, grpc_status=5))
    assert gateway.metric("cellgate_grpc_requests_total", cell="acme", grpc_status="5") == 1


@pytest.mark.parametrize(
    ("method", "parts", "code", "reason"),
    [
        ("Unary", {"token": None}, Code.UNAUTHENTICATED, "missing_credential"),
        ("Unary", {"token": "wrong"}, Code.UNAUTHENTICATED, "invalid_token"),
        ("Closed", {"host": "small.test"}, Code.PERMISSION_DENIED, "forbidden"),
        ("Unary", {"host": "nobody.test"}, Code.UNIMPLEMENTED, "unknown_cell"),
        ("Unary", {"host": "rare.test"}, Code.RESOURCE_EXHAUSTED, "rate_limited"),
        ("Unary", {"host": "small.test", "argument": bytes(2001)}, Code.RESOURCE_EXHAUSTED, "body_too_large"),
        ("Unary", {"host": "down.test"}, Code.UNAVAILABLE, "upstream_unavailable"),
    ],
)
def test_refusal_is_a_status_with_a_message(gateway, method, parts, code, reason):
    call(gateway, method, **parts).code()
    refused = call(gateway, method, **parts)
    assert refused.code() == code and refused.details().startswith(f"{reason}: ")
    eventually(lambda: gateway.access_log(reason=reason, grpc_status=code.value[0]))


def test_deadline_and_cancellation_reach_the_backend(gateway, service):
    assert call(gateway, "Hang", timeout=1).code() == Code.DEADLINE_EXCEEDED
    assert 0 < service.ended.get(timeout=PATIENCE) <= 1.1
    waiting = call(gateway, "Hang", timeout=100)
    time.sleep(0.5)
    waiting.cancel()
    assert service.ended.get(timeout=PATIENCE) > 90
    eventually(lambda: gateway.access_log(path="/test.Echo/Hang", grpc_status=1))


def test_deadline_is_kept_for_a_client_that_does_not_keep_it(serve, h2_backend, connect):
    client = connect(serve({"acme": cell(h2_backend.upstream)}))
    stream = client.begin(method="POST", headers={"content-type": "application/grpc", "grpc-timeout": "1S"})
    time.sleep(0.3)
    backend = h2_backend.accept()
    backend.wait(lambda: backend.streams[1].reset == 8)
    assert int(backend.streams[1].header("grpc-timeout").removesuffix("m")) < 900
    assert client.finish(stream).header("grpc-status") == "4"


def test_long_call_outlives_max_body_and_body_timeout_unless_its_route_has_a_bound(gateway):
    def slowly():
        for pause in (0, 0, 1, 0, 0):
            time.sleep(pause)
            yield bytes(1500)

    assert call(gateway, "Up", slowly(), host="small.test").result() == b"7500"
    with pytest.raises(grpc.RpcError) as caught:
        list(call(gateway, "Both", slowly(), host="small.test"))
    assert caught.value.code() == Code.RESOURCE_EXHAUSTED


def test_revocation_ends_a_call_with_a_status(gateway):
    said = queue.Queue()
    both = call(gateway, "Both", iter(said.get, None), token="bob")
    said.put(b"one")
    assert next(both) == b"one"
    assert api(gateway, "POST", "/acme/revocations", {"actor": "bob"}).status < 300
    assert both.code() in (Code.UNAUTHENTICATED, Code.PERMISSION_DENIED)
    said.put(None)


def test_suspension_ends_a_call_that_only_sends(serve, upstream):
    gateway, said = serve({"acme": cell(upstream)}), queue.Queue()
    sending = call(gateway, "Up", iter(said.get, None), token=None)
    eventually(lambda: gateway.metric("cellgate_streams") == 1)
    write_toml(gateway.file, gateway.config | {"cells": {"acme": cell(upstream, state="suspended")}})
    assert sending.code() == Code.PERMISSION_DENIED
    said.put(None)


def test_large_unary_call_keeps_its_seat(gateway, service):
    waiting = call(gateway, "Hang", bytes(500_000))
    time.sleep(1)
    assert (gateway.in_flight(), gateway.metric("cellgate_streams", cell="acme")) == (1, 0)
    waiting.cancel()
    service.ended.get(timeout=PATIENCE)


@pytest.mark.parametrize(("error", "code"), [(2, Code.INTERNAL), (8, Code.CANCELLED), (11, Code.RESOURCE_EXHAUSTED)])
def test_backends_reset_keeps_its_meaning(serve, h2_backend, error, code):
    waiting = call(serve({"acme": cell(h2_backend.upstream)}), "Unary", token=None)
    (backend := h2_backend.accept()).finish(1)
    backend.reset(1, error)
    assert waiting.code() == code


def test_forgotten_protocol_is_named_in_the_log(serve):
    with Service().serving() as plain:
        gateway = serve({"acme": cell(plain | {"protocol": "http1"})})
        assert {call(gateway, "Unary", token=None).code() for _ in range(20)} == {Code.UNAVAILABLE}
    eventually(lambda: 'set upstream.protocol = "http2"' in gateway.stderr)


def test_route_is_not_sent_the_health_check_of_the_web_application(serve, obliging):
    with Service().serving() as plain:
        routes = [{"path": "/test.Echo/**", "upstream": {"url": plain["url"], "protocol": "http2"}}]
        gateway = serve({"acme": cell(obliging.upstream | {"health": {"path": "/up", "interval": 0.1}}, routes=routes)})
        assert call(gateway, "Unary", token=None).code() == Code.OK
        eventually(lambda: len(obliging.requests) > 3)
        assert call(gateway, "Unary", token=None).code() == Code.OK


def test_health_service_is_asked_by_grpc(gateway, service):
    assert call(gateway, "Unary", host="c.test").code() == Code.OK
    service.health = b"\x08\x02"
    eventually(lambda: gateway.metric("cellgate_upstreams_up", cell="checked") == 0)
    service.health = b"\x08\x01"
    eventually(lambda: gateway.metric("cellgate_upstreams_up", cell="checked") == 1)


def test_doctor_tries_the_hop_in_http_2(gateway):
    checks = api(gateway, "POST", "/acme/doctor").json()["checks"]
    assert [one["result"] for one in checks if one["name"] in ("mtls", "no_certificate")] == ["passed"] * 2, checks


def test_grpcurl(gateway, tmp_path):
    proto = 'syntax = "proto3"; package test; message M { string text = 1; } service Echo { rpc Unary(M) returns (M); }'
    (tmp_path / "echo.proto").write_text(proto)
    command = [require_program("grpcurl"), "-plaintext", "-proto", "echo.proto", "-authority", "acme.test"]
    rest = ["-d", '{"text": "hi"}', f"127.0.0.1:{gateway.port}", "test.Echo/Unary"]
    options = {"cwd": tmp_path, "capture_output": True, "text": True, "timeout": PATIENCE}
    done = subprocess.run([*command, "-H", "Authorization: Bearer key", *rest], **options)
    assert json.loads(done.stdout) == {"text": "hi"}
    assert "Unauthenticated" in subprocess.run([*command, *rest], **options).stderr
