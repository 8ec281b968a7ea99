"""Reaching a Redis or Valkey store: passwords and TLS."""

import pytest

from tests.support.config import cell, static
from tests.support.gateway import Gateway
from tests.support.pki import Pki
from tests.support.ports import free_port, is_listening
from tests.support.programs import require_program, running
from tests.support.traffic import EXHAUSTED, NO_STORE, OK
from tests.support.valkey import PASSWORD
from tests.support.waiting import eventually

QUOTA = {"budgets": "1 requests/month"}


@pytest.fixture
def cells(obliging):
    return {"acme": cell(obliging.upstream, quota=QUOTA)}


@pytest.fixture(scope="module")
def tls_store(pki, tmp_path_factory):
    """A [store] table for a server that demands TLS, a certificate and a password."""
    folder, port = tmp_path_factory.mktemp("redis"), free_port()
    command = [require_program("redis-server"), "--bind", "127.0.0.1", "--port", "0", "--tls-port", str(port)]
    command += ["--tls-cert-file", pki.backend.cert, "--tls-key-file", pki.backend.key, "--tls-ca-cert-file", pki.ca]
    with running([*command, "--save", "", "--requirepass", PASSWORD], folder / "log", lambda: is_listening(port)):
        url = f"rediss://:{PASSWORD}@127.0.0.1:{port}/0"
        yield {"url": url, "ca": pki.ca, "cert": pki.gateway.cert, "key": pki.gateway.key}


def test_store_is_reached_over_tls_with_a_certificate_and_a_password(tls_store, serve, cells):
    gateway = serve(cells, store=tls_store)
    assert [gateway.ask().refusal for _ in range(2)] == [OK, EXHAUSTED]


def test_store_whose_certificate_is_from_another_ca_is_not_used(tls_store, serve, cells, tmp_path):
    gateway = serve(cells, store=tls_store | {"ca": Pki(tmp_path).ca, "patience": "250ms"}, is_ready=False)
    assert gateway.ask().refusal == NO_STORE
    eventually(lambda: "certificate verify failed" in gateway.stderr)
    assert PASSWORD not in gateway.stderr


def test_password_in_a_secret_url_is_used_and_never_shown(valkey, serve, cells):
    url = valkey.url.replace("//", f"//default:{PASSWORD}@")
    gateway = serve(cells, store={"url": "env:STORE_URL"}, env={"STORE_URL": url})
    assert gateway.ask().refusal == OK
    valkey.kill()
    eventually(lambda: f"{valkey.url} failed" in gateway.stderr)
    shown = gateway.admin("/metrics").body.decode() + gateway.ask().body.decode()
    gateway.stop()
    assert PASSWORD not in shown + gateway.stdout + gateway.stderr


@pytest.mark.parametrize("credential", [":not-the-password@", ""], ids=["wrong", "missing"])
def test_bad_password_stops_the_start_and_is_not_shown(valkey, cells, tmp_path, credential):
    store = {"url": valkey.url.replace("//", f"//{credential}")}
    result = Gateway(tmp_path, {"cells": cells, "store": store}).run("serve")
    assert result.returncode == 1
    assert "refused the password" in result.stderr
    assert "not-the-password" not in result.stdout + result.stderr


@pytest.mark.parametrize("url", ["http://:{}@127.0.0.1:1/0", "redis://:{}@127.0.0.1:port/0", ":{}@127.0.0.1:1"])
def test_check_refuses_a_malformed_url_without_showing_its_password(cells, tmp_path, url):
    result = Gateway(tmp_path, {"cells": cells, "store": {"url": url.format(PASSWORD)}}).run("check")
    assert result.returncode == 1
    assert PASSWORD not in result.stdout + result.stderr


def test_store_holds_no_actors_name(valkey, serve, obliging):
    auth, quota = static(alice="the-token-of-alice"), {"actor_budgets": "5 requests/month"}
    gateway = serve({"acme": cell(obliging.upstream, auth=auth, quota=quota)}, store=valkey.table)
    assert gateway.ask(token="the-token-of-alice").refusal == OK
    keys = b" ".join(valkey.client.keys())
    assert b"acme:" in keys and b"alice" not in keys
