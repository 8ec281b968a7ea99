"""How keys are found and fetched, and which kinds of token they admit."""

import asyncio
import socket
import ssl
import subprocess
import threading
from contextlib import suppress

import jwt
import pytest
from yarl import URL

from gateway import certs, outbound
from gateway.auth.jwks import parse_keys
from gateway.errors import UserError
from gateway.notify import mail
from tests.catalog.support import await_log
from tests.support.backend import Backend, response
from tests.support.config import cell
from tests.support.gateway import Gateway
from tests.support.programs import require_program
from tests.support.provider import Provider
from tests.support.sinks import Receiver

OK, INVALID, NO_KEYS = (200, None), (401, "invalid_token"), (503, "keys_unavailable")


def tunnelling_to(port):
    """A proxy that knows one server, under whatever name."""

    def script(client):
        asked = client.read_head()
        if asked.header("proxy-authorization") != "Basic dXNlcjpodW50ZXIy":
            client.send(response(status=407))
            return
        with socket.create_connection(("127.0.0.1", port)) as server:
            client.send(b"HTTP/1.1 200 OK\r\n\r\n")
            threading.Thread(target=copy, args=(server, client.socket), daemon=True).start()
            copy(client.socket, server)

    return script


def copy(source, sink):
    with suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)


@pytest.mark.parametrize(("way", "outcome"), [("url", OK), ("secret", OK), ("env", OK), ("wrong password", NO_KEYS)])
def test_keys_come_through_the_proxy_and_requests_never_do(serve, obliging, pki, tmp_path, way, outcome):
    with Provider(tmp_path / "provider", pki=pki) as provider:
        port = URL(provider.issuer).port
        with Backend(tunnelling_to(port)) as proxy:
            provider.issuer = f"https://{pki.upstream('')['server_name']}"  # Only the proxy knows this name.
            provider.discovery = {"issuer": provider.issuer, "jwks_uri": f"{provider.issuer}/keys"}
            url = proxy.url.replace("//", "//user:hunter2@")
            setting = {"url": url, "secret": "env:HTTPS_PROXY", "env": "env"}.get(
                way, url.replace("hunter2", "hunter3")
            )
            server, env = (
                {"outbound_proxy": setting, "workers": 2},
                {"HTTPS_PROXY": url, "https_proxy": url, "no_proxy": ""},
            )
            gateway = serve(
                {"acme": cell(obliging.upstream, auth={"oidc": provider.oidc(jwks_ca=pki.ca)})}, server=server, env=env
            )
            assert gateway.ask(token=provider.mint()).refusal == outcome
            assert {one.method for one in proxy.requests} == {"CONNECT"}
            if outcome != OK:
                await_log(gateway, "the proxy answered 407")
            assert "hunter" not in gateway.stderr


def test_sink_is_reached_through_the_proxy_at_the_url_as_written(obliging, tmp_path):
    with Receiver() as proxy:
        sink, address = proxy.sink("acme", kind="slack"), "http://127.0.0.1:9/a%2Fb?sp=%2Ftriggers%2F"
        config = {"cells": {"acme": cell(obliging.upstream, notify=[sink])}, "server": {"outbound_proxy": proxy.url}}
        gateway = Gateway(tmp_path, config, {sink["address"].removeprefix("env:"): address})
        command = [*gateway._command("notify")[:-1], "test", "acme"]
        assert subprocess.run(command, cwd=tmp_path, env=gateway.env, capture_output=True).returncode == 0
        assert [one.target for one in proxy.requests] == [address]


@pytest.mark.parametrize(
    ("url", "is_proxied"),
    [
        *[(f"https://{host}/", False) for host in ("idp.corp.test", "corp.test", "10.1.2.3", "127.0.0.1", "localhost")],
        *[(f"https://{host}/", True) for host in ("othercorp.test", "11.1.2.3")],
        ("http://idp.test/", False),
    ],
)
def test_usual_variables_choose_who_goes_through_the_proxy(monkeypatch, url, is_proxied):
    monkeypatch.setattr("os.environ", {"HTTPS_PROXY": "proxy.test:3128", "NO_PROXY": ".corp.test, 10.0.0.0/8"})
    monkeypatch.setattr(outbound, "_proxies", outbound.proxies_of("env"))
    assert outbound._proxy_for(URL(url)) == (URL("http://proxy.test:3128") if is_proxied else None)


def test_proxy_that_cannot_be_used_is_a_fault_that_hides_its_password(tmp_path):
    checked = Gateway(tmp_path, {"server": {"outbound_proxy": "socks5://user:hunter2@proxy.test"}}).run("check")
    assert checked.returncode == 1 and "server.outbound_proxy" in checked.stderr and "hunter2" not in checked.stderr


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (b"", "closed the connection"),
        (b"SSH-2.0-OpenSSH\r\n\r\n", "not valid HTTP"),
        (response(bytes(99))[:-9], "cut short"),
        (response(headers={"Content-Security-Policy": "a" * 20_000}), None),
    ],
    ids=["silent", "not HTTP", "cut", "long header"],
)
async def test_failure_is_told_in_words(reply, cause):
    async def fetch(url):
        async with outbound.request("GET", url, {}) as answer:
            return await answer.read()

    with Backend(lambda upstream: upstream.answer(reply)) as server:
        if cause is None:
            assert await fetch(server.url) == b"ok"
        else:
            with pytest.raises(UserError, match=cause):
                await fetch(server.url)


async def test_ca_of_plain_openssl_is_trusted_on_every_python(tmp_path):
    openssl, new = require_program("openssl"), "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for options in (
        "-subj /CN=ca -keyout ca.key -out ca.pem",
        "-subj /CN=mail -addext subjectAltName=IP:127.0.0.1 -CA ca.pem -CAkey ca.key -keyout leaf.key -out leaf.pem",
    ):
        subprocess.run([openssl, *new.split(), *options.split()], cwd=tmp_path, check=True, capture_output=True)
    (serving := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(tmp_path / "leaf.pem", tmp_path / "leaf.key")
    async with await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", 0, ssl=serving) as server:
        port = server.sockets[0].getsockname()[1]
        context = mail._context((tmp_path / "ca.pem").read_text())
        assert not (context.verify_flags | certs.system_context().verify_flags) & ssl.VERIFY_X509_STRICT
        (await asyncio.open_connection("127.0.0.1", port, ssl=context))[1].close()
        with pytest.raises(UserError, match=r"not trusted.*unable to get local issuer"):
            async with outbound.request("GET", f"https://127.0.0.1:{port}/", {}):
                pass


@pytest.mark.parametrize(
    ("path", "place"),
    [
        ("", "/.well-known/oauth-authorization-server"),
        ("/tenant/", "/.well-known/oauth-authorization-server/tenant"),
        ("/tenant", "/.well-known/openid-configuration/tenant"),
        ("/tenant", "/tenant/.well-known/oauth-authorization-server"),
    ],
)
def test_issuer_with_only_oauth_metadata_is_discovered(serve, obliging, provider, path, place):
    provider.discovery["issuer"] = provider.issuer = provider.issuer + path
    provider.discovery_path = place
    gateway = serve({"acme": cell(obliging.upstream, auth={"oidc": provider.oidc()})})
    assert gateway.ask(token=provider.mint()).refusal == OK


def test_only_a_kind_of_token_that_grants_access_does(serve, obliging, provider):
    def mint(audience, typ, **claims):
        payload = jwt.decode(provider.mint(aud=audience, **claims), options={"verify_signature": False})
        return jwt.encode(payload, provider.signer._key, "ES256", {"kid": provider.signer.kid, "typ": typ})

    settings = {"any": {}, "strict": {"typ": "at+jwt"}}
    gateway = serve(
        {
            name: cell(obliging.upstream, name, auth={"oidc": provider.oidc(name, **one)})
            for name, one in settings.items()
        }
    )
    logout = {"events": {"http://schemas.openid.net/event/backchannel-logout": {}}}
    kinds = [
        ("JWT", {}),
        (None, {}),
        ("application/AT+JWT", {}),
        ("Logout+JWT", {}),
        ("secevent+jwt", {}),
        ("JWT", logout),
    ]
    for name, admitted in (("any", [0, 1, 2]), ("strict", [2])):
        outcomes = [gateway.ask(host=name, token=mint(name, typ, **claims)).refusal for typ, claims in kinds]
        assert outcomes == [OK if at in admitted else INVALID for at in range(len(kinds))]


def test_syntax_error_in_a_key_set_has_its_line():
    with pytest.raises(UserError, match="line 2"):
        parse_keys('{"keys": [\n{"kty": "EC"},\n]}')
