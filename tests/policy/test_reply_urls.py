import pytest

from gateway.http.request import RequestHead
from gateway.http.response import ResponseHead
from gateway.policy.reply_urls import ReplyUrls
from tests.support.backend import Backend, response
from tests.support.config import cell


def rewritten(line, prefix="/t/acme", path="/t/acme/x", forwarding=None):
    head, reply = RequestHead(b"GET", path.encode()), ResponseHead(302, [b"HTTP/1.1 302 Found", line.encode()], 0, True)
    head.authority, head.host, head.forwarding = b"shared.test:443", b"shared.test", forwarding
    ReplyUrls(prefix.encode(), [b"10.0.0.5:8000", b"app.internal"]).edit_reply(head, reply)
    return reply.lines[1].decode()


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("Location: /graph?a=/b", "Location: /t/acme/graph?a=/b"),
        ("location:/", "location:/t/acme/"),
        ("Location: /t/acme-eu", "Location: /t/acme/t/acme-eu"),
        ("Content-Location: https://Shared.test/a", "Content-Location: https://Shared.test/t/acme/a"),
        ("Location: http://10.0.0.5:8000/a", "Location: /t/acme/a"),
        ("Location: //app.internal:80?a", "Location: /t/acme/?a"),
        ("Refresh: 0; URL='/a'", "Refresh: 0; URL='/t/acme/a'"),
        ("Set-Cookie: sid=1; Path=/; HttpOnly", "Set-Cookie: sid=1; Path=/t/acme; HttpOnly"),
        ("Set-Cookie: path=/;path = /app;Domain=.App.internal", "Set-Cookie: path=/; path=/t/acme/app"),
        *[
            (f"Location: {url}", None)
            for url in ("/t/acme", "/t/acme/a", "/t/acme?a", "graph", "../a", "//other.test/a")
        ],
        *[(f"Location: {url}", None) for url in ("https://shared.test:8443/a", "/\\other.test", "mailto:a@b.test")],
        *[(f"Set-Cookie: {rest}", None) for rest in ("a=1", "a=1; Path=/t/acme/", "__Host-a=1; Path=/; Secure")],
        ("Set-Cookie: a=1; Domain=shared.test", None),
        ("X-Location: /a", None),
    ],
)
def test_reply_names_the_clients_view(line, expected):
    assert rewritten(line) == (expected or line)


def test_cookie_with_no_path_does_not_reach_the_folder_above_the_prefix():
    assert rewritten("Set-Cookie: a=1", path="/t/acme") == "Set-Cookie: a=1; Path=/t/acme"


def test_path_with_an_earlier_proxys_prefix_is_left_alone():
    assert (
        rewritten("Location: /edge/t/acme/a", forwarding=[b"X-Forwarded-Prefix: /edge"]) == "Location: /edge/t/acme/a"
    )


def test_with_no_prefix_only_the_backends_address_goes_and_never_for_another_host():
    assert rewritten("Location: http://app.internal/a", "") == "Location: /a"
    for line in ("Location: http://app.internal//other.test", "Location: /a", "Set-Cookie: a=1; Path=/"):
        assert rewritten(line, "") == line


def test_setting_turns_it_off(serve):
    with Backend(lambda upstream: upstream.answer(response(status=302, headers={"Location": "/graph"}))) as backend:
        settings = {"on": backend.upstream, "off": backend.upstream | {"rewrite_replies": False}}
        gateway = serve({name: cell(upstream, "acme.test", prefix=f"/{name}") for name, upstream in settings.items()})
        assert [gateway.ask(f"/{name}/").header("location") for name in settings] == ["/on/graph", "/graph"]
