"""What browsers, curl and SDKs really send, and what they need to be told."""

import pytest

from gateway.config import values
from gateway.proxy.upstream.endpoint import Endpoint
from tests.support.backend import Backend, response
from tests.support.client import request
from tests.support.config import cell, static

CHROME = "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,*/*;q=0.8"
JAVA = "text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2"
CHALLENGE = "/.well-known/acme-challenge/"


def answer_with_the_request_line(upstream):
    while True:
        head = b""
        while not head.endswith(b"\r\n\r\n"):
            head += upstream.read(1)
        upstream.send(response(head.partition(b"\r\n")[0]))


@pytest.fixture(scope="module")
def gateway(serve_module, echo, idp):
    routes = [
        {"path": "/admin", "deny": True},
        {"path": "/projects/{id}/issues"},
        {"path": "/projects/secret/**", "roles": "<b>"},
        {"path": "/projects/moved/**", "upstream": {"first_byte_timeout": 9}},
        {"path": "/keys/**", "methods": "LIST", "deny": True},
    ]
    public = [{"path": f"{CHALLENGE}**", "public": True}]
    with Backend(answer_with_the_request_line) as raw:
        cells = {
            "acme": cell(raw.upstream, "acme.test", routes=routes),
            "echo": cell(echo.upstream, "echo.test", "[0:0::1]"),
            "cookie": cell(
                echo.upstream,
                "cookie.test",
                auth={"oidc": idp.oidc(token_from="cookie:id")},
                cors="https://App.test.:443",
            ),
            "open": cell(echo.upstream, "open.test", auth=static(a="1"), https_redirect=True, routes=public),
            "closed": cell(echo.upstream, "closed.test", auth=static(a="2"), https_redirect=True),
            "spent": cell(echo.upstream, "spent.test", quota={"budgets": "1 requests/day"}),
            "daily": cell(echo.upstream, "daily.test", quota={"rate": "1/day"}),
            "busy": cell(echo.upstream, "busy.test", quota={"rate": "1/10s"}),
        }
        yield serve_module(cells, server={"trusted_proxies": "127.0.0.9/32"})


@pytest.mark.parametrize(
    "line",
    ["GET /find?q=café", "GET /café/à", "LIST /v1/secret/", "VERSION-CONTROL /a", "GET /projects/team%2Fapp/issues"],
)
@pytest.mark.parametrize("cut", [3, 9, 1000])
def test_request_line_is_forwarded_as_it_was_written(gateway, line, cut):
    data, client = f"{line} HTTP/1.1\r\nHost: acme.test\r\n\r\n".encode(), gateway.connect()
    client.send(data[:cut])
    assert cut > len(data) or client.is_quiet(0.02)
    client.send(data[cut:])
    reply = client.read_reply()
    assert reply.body.decode() == f"{line} HTTP/1.1"
    assert gateway.logged(reply)["path"] == line.split()[1].partition("?")[0]


@pytest.mark.parametrize(
    ("method", "target", "status"),
    [
        ("GET", "/admin\xa0", 403),
        ("GET", "/admin\x85", 403),
        ("GET", "/admin\xef\xbb\xbf", 403),
        ("GET", "/a/..\xa0/admin", 400),
        ("LIST", "/keys/a", 403),
        ("list", "/keys/a", 400),
        ("A" * 33, "/", 400),
        ("GET", "/a\x7f", 400),
        ("GET", "/projects/secret%2Fapp/issues", 403),
        ("GET", "/projects/moved%2Fapp/issues", 400),
    ],
)
def test_no_new_spelling_gets_past_a_guard(gateway, method, target, status):
    assert gateway.ask(target, method=method).status == status


@pytest.mark.parametrize(
    ("host", "headers", "status"),
    [
        ("cookie.test:443", {"Origin": "https://cookie.test"}, 200),
        ("COOKIE.test.", {"Origin": "http://cookie.test:80"}, 200),
        ("cookie.test:443", {"Origin": "http://cookie.test"}, 403),
        ("cookie.test:8443", {"Origin": "https://cookie.test"}, 403),
        ("cookie.test", {"Origin": "http://cookie.test", "X-Forwarded-Proto": "https"}, 403),
        ("cookie.test", {"Origin": "ftp://cookie.test"}, 403),
        ("cookie.test", {"Origin": "null"}, 403),
        ("cookie.test", {"Origin": "null", "Sec-Fetch-Site": "same-origin"}, 200),
        ("cookie.test", {"Sec-Fetch-Site": "none"}, 200),
        ("cookie.test", {"Origin": "null", "Sec-Fetch-Site": "same-site"}, 403),
        ("cookie.test", {"Origin": "https://cookie.test", "Sec-Fetch-Site": "cross-site"}, 403),
        ("cookie.test", {"Origin": "https://app.test", "Sec-Fetch-Site": "cross-site"}, 200),
    ],
)
def test_write_with_a_cookie_is_judged_by_what_its_origin_means(gateway, idp, host, headers, status):
    headers = headers | {"Cookie": f"id={idp.mint()}"}
    assert gateway.ask(method="POST", host=host, headers=headers, source="127.0.0.9").status == status


def test_ipv6_host_is_found_in_any_spelling(gateway):
    assert [gateway.ask(host=host).seen.identity["cell"] for host in ("[::1]", "[0::0:1]:80")] == ["echo"] * 2


def test_final_dot_of_a_backends_name_is_kept_for_dns_and_not_given_to_tls():
    endpoint = Endpoint(values.origin("https://Backend.test.:8443"), None, None)
    assert (endpoint.origin.host, endpoint.server_name) == ("backend.test.", "backend.test")


@pytest.mark.parametrize(
    ("host", "target", "status"),
    [
        ("open", f"{CHALLENGE}a-B_9", 200),
        ("closed", f"{CHALLENGE}a", 308),
        ("open", f"{CHALLENGE}../x", 308),
        ("open", "/", 308),
    ],
)
def test_only_a_public_acme_challenge_escapes_the_redirect(gateway, host, target, status):
    assert gateway.ask(target, host=f"{host}.test").status == status


@pytest.mark.parametrize(
    ("source", "sent", "is_kept"),
    [
        ("9", ["edge-1"], True),
        ("1", ["edge-1"], False),
        ("9", ["a", "b"], False),
        ("9", ['<"a">'], False),
        ("9", ["a" * 129], False),
    ],
)
def test_only_a_trusted_proxys_plain_request_id_is_kept(gateway, source, sent, is_kept):
    reply = gateway.ask(host="echo.test", source=f"127.0.0.{source}", headers=[("X-Request-Id", one) for one in sent])
    assert reply.seen.all("x-request-id") == [reply.header("x-request-id")] == [gateway.logged(reply)["request_id"]]
    assert (reply.header("x-request-id") in sent) == is_kept


@pytest.mark.parametrize(("name", "advice"), [("spent", "false"), ("daily", "false"), ("busy", None)])
def test_sdks_are_told_not_to_sleep_for_hours(gateway, name, advice):
    replies = [gateway.ask(host=f"{name}.test") for _ in range(2)]
    assert (replies[1].status, replies[1].header("x-should-retry")) == (429, advice)


@pytest.mark.parametrize("headers", [{"Accept": CHROME}, {"Accept": CHROME, "Sec-Fetch-Mode": "navigate"}])
def test_browser_gets_a_page_with_every_value_escaped(gateway, headers):
    reply = gateway.ask("/projects/secret/x", headers=headers)
    assert (reply.status, reply.header("content-type")) == (403, "text/html; charset=utf-8")
    page = reply.body.decode()
    assert "&lt;b&gt;" in page and "<b>" not in page and reply.header("x-request-id") in page
    assert gateway.ask(host="cookie.test", headers=headers).header("www-authenticate")
    (client := gateway.connect()).send(request("/admin", method="HEAD", headers=headers) + request())
    assert [client.read_reply("HEAD").status, client.read_reply().status] == [403, 200]


@pytest.mark.parametrize(
    "headers", [{"Accept": JAVA}, {"Accept": "text/html"}, {"Accept": CHROME, "Sec-Fetch-Mode": "cors"}, {}]
)
def test_program_gets_json(gateway, headers):
    assert gateway.ask("/admin", headers=headers).refusal == (403, "forbidden")


@pytest.mark.parametrize(
    ("target", "more", "status"),
    [("/", {"Cookie": "a" * 70_000}, 431), ("/", {f"X-{at}": "1" for at in range(300)}, 431), ("/" * 20_000, {}, 414)],
    ids=["cookie", "fields", "path"],
)
def test_browser_whose_head_is_too_large_gets_a_page(gateway, target, more, status):
    reply = gateway.ask(target, headers={"Accept": CHROME, **more})
    assert reply.status == status and reply.header("content-type").startswith("text/html")


def test_replies_are_rewritten_at_an_edge_too(serve, backend):
    acme = cell(backend.upstream | {"host": "inner.local"}, auth=static(ann="key"), edges="shared")
    gateway = serve({"acme": acme}, edges={"shared": {"kind": "credential", "hosts": "edge.test"}})
    (client := gateway.connect()).send(request(host="edge.test", token="key"))
    headers = {"Location": "http://inner.local/x", "Set-Cookie": "a=1; Domain=inner.local"}
    backend.accept().answer(response(status=302, headers=headers))
    reply = client.read_reply()
    assert (reply.header("location"), reply.header("set-cookie")) == ("/x", "a=1")
