import signal
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from gateway.catalog.bundles import format
from gateway.catalog.bundles.source import BundleSource
from gateway.catalog.definitions import Supplied
from gateway.catalog.loader import load
from gateway.config.schema import ControlPlane
from gateway.errors import UserError
from gateway.files import write_file
from tests.support.backend import Backend, response
from tests.support.config import cell, write_toml
from tests.support.gateway import Gateway
from tests.support.waiting import eventually


def serial(gateway):
    return gateway.metric("cellgate_bundle_serial")


def serving(gateway):
    return {one for one in ("acme", "globex") if gateway.ask(host=f"{one}.test").status == 200}


def answering(reply):
    def script(upstream):
        upstream.read_request()
        upstream.send(reply)

    return Backend(script)


@pytest.fixture
def plane(pki):
    """A control plane on HTTPS that gives its `text` for the right token."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = server.text.encode()
            self.wfile.write(response(body, status=200 if self.headers["Authorization"] == "Bearer hunter2" else 401))

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(pki.backend.cert, pki.backend.key)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        server.url, server.text = f"https://127.0.0.1:{server.server_port}/cells.bundle?sig=hunter2", ""
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def test_only_a_newer_bundle_from_a_pinned_key_changes_anything(plane, serve, pki, obliging, signer, other_signer):
    to = obliging.upstream
    plane.text = signer.sign(5, "acme", upstream=to)
    table = {"bundle_url": plane.url, "public_keys": signer.public, "ca": pki.ca, "token": "env:PLANE"}
    gateway = serve(control_plane=table | {"sync_interval": "100ms"}, env={"PLANE": "hunter2"})
    eventually(lambda: serial(gateway) == 5)
    assert gateway.metric("cellgate_bundle_age_seconds") > 10**9
    assert gateway.metric("cellgate_bundle_failures_total") == 0
    for text, fault in (
        (other_signer.sign(6, "globex", upstream=to), "matches no pinned key"),
        (signer.sign(4, "globex", upstream=to), "serial 4 is older than 5"),
        (signer.sign(5, "globex", upstream=to), "used for other content"),
        ("<html>", "not a bundle"),
    ):
        plane.text = text
        eventually(lambda fault=fault: fault in gateway.stderr)
        assert (serial(gateway), serving(gateway)) == (5, {"acme"})
    eventually(lambda: gateway.metric("cellgate_bundle_failures_total") > 8)
    assert gateway.stderr.count("not a bundle") == 1
    plane.text = signer.sign(6, "globex", upstream=to)
    eventually(lambda: serving(gateway) == {"globex"})
    assert "hunter2" not in gateway.stderr


def test_start_serves_the_stored_bundle_while_the_control_plane_hangs(serve, obliging, signer):
    with Backend() as plane:
        gateway = serve(control_plane={"bundle_url": plane.url, "public_keys": signer.public})
        plane.accept().answer(response(signer.sign(5, "acme", upstream=obliging.upstream).encode()))
        eventually(lambda: serial(gateway) == 5)
        gateway.kill()
        gateway.start()
        assert serving(gateway) == {"acme"}
        plane.accept().answer(response(signer.sign(4, "globex", upstream=obliging.upstream).encode()))
        eventually(lambda: "serial 4 is older than 5" in gateway.stderr)
        gateway.process.send_signal(signal.SIGHUP)
        plane.accept().answer(response(signer.sign(6, "globex", upstream=obliging.upstream).encode()))
        eventually(lambda: serving(gateway) == {"globex"})


def test_file_is_followed_and_reaches_a_replica_whose_local_cell_overrides_it(tmp_path, serve, obliging, signer):
    to, server = obliging.upstream, {"state_dir": tmp_path / "state"}
    table = {"bundle_url": "file:cells.bundle", "public_keys": signer.public}
    first = serve(control_plane=table, server=server | {"workers": 2})
    second = serve({"acme": cell(to, "acme.test", state="provisioning")}, control_plane=table, server=server)
    write_file(first.folder / "cells.bundle", signer.sign(1, "acme", "globex", upstream=to))
    eventually(lambda: serial(first) == serial(second) == 1)
    eventually(lambda: (serving(first), serving(second)) == ({"acme", "globex"}, {"globex"}))
    eventually(lambda: "overrides cell acme from the bundle" in second.stderr)

    nosy = cell(to, "acme.test", auth={"tokens_file": str(tmp_path / "tokens.json")})
    write_file(first.folder / "cells.bundle", format.sign({"acme": Supplied(nosy)}, 2, 0, signer.key))
    eventually(lambda: "may name only its own secrets" in first.stderr)
    eventually(lambda: serving(first) == {"acme"})


def test_no_bundle_is_used_until_the_store_has_told_the_latest_serial(valkey, tmp_path, obliging, signer, monkeypatch):
    write_file(tmp_path / "cells.bundle", signer.sign(1, "acme", upstream=obliging.upstream))
    table = {"bundle_url": "cells.bundle", "public_keys": signer.public}
    gateway = Gateway(tmp_path, {"control_plane": table, "store": valkey.table})
    monkeypatch.setattr(gateway, "_answers", lambda _: "serving 0 cells" in gateway.stderr)
    valkey.kill()
    with gateway:
        eventually(lambda: "no bundle is used until the store answers" in gateway.stderr)
        assert (gateway.admin("/readyz").status, serving(gateway)) == (503, set())
        valkey.start()
        eventually(lambda: serving(gateway) == {"acme"} and gateway.admin("/readyz").status == 200)


async def test_token_does_not_follow_a_redirect_to_another_origin(monkeypatch):
    monkeypatch.setenv("PLANE", "hunter2")
    with answering(response(b"here")) as far, answering(response(status=302, headers={"Location": far.url})) as near:
        settings = ControlPlane(bundle_url=near.url, public_keys=(), token="env:PLANE")
        assert await BundleSource(settings, (), None).read() == "here"
        assert [one.requests[0].header("authorization") for one in (near, far)] == ["Bearer hunter2", None]


async def test_endless_answer_is_cut_off():
    with answering(response(b"x" * (format.MAX_BUNDLE_BYTES + 1))) as plane, pytest.raises(UserError, match="larger"):
        await BundleSource(ControlPlane(bundle_url=plane.url, public_keys=()), (), None).read()


@pytest.mark.parametrize(
    ("settings", "fault"),
    [
        ({"bundle_url": "http://plane.test/?hunter2"}, "bundle_url: this is plain HTTP"),
        ({"bundle_url": "s3://hunter2"}, "bundle_url: this is not an https"),
        ({"bundle_url": ""}, "bundle_url: this is not an https"),
        ({"public_keys": "hunter2"}, r"public_keys\[0\]: this is not a public key"),
        ({"token": "hunter2"}, "token: a secret is given by reference"),
        ({"ca": "absent.pem"}, "ca: .* does not exist"),
    ],
)
def test_check_finds_a_faulty_control_plane(tmp_path, signer, settings, fault):
    table = {"bundle_url": "https://127.0.0.1:1/", "public_keys": signer.public}
    with pytest.raises(UserError, match=f"control_plane.{fault}") as raised:
        load(write_toml(tmp_path / "main.toml", {"control_plane": table | settings}))
    assert "hunter2" not in str(raised.value)
