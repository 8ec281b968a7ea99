"""A request that two parsers could read differently is refused, and no byte of it goes on."""

import pytest

from tests.support.client import request

MALFORMED = {
    "no Host": request(host=None),
    "empty Host": request(host=""),
    "Host twice": request(headers={"Host": "acme.test"}),
    "two Hosts": request(headers={"Host": "echo.test"}),
    "list of Hosts": request(host="acme.test, echo.test"),
    "user in Host": request(host="echo.test@acme.test"),
    "path in Host": request(host="acme.test/x"),
    "port that is no number": request(host="acme.test:x"),
    "absolute target for another host": request("http://echo.test/"),
    "HTTP/0.9": request(version="0.9"),
    "no version": b"GET /\r\nHost: acme.test\r\n\r\n",
    "HTTP/2.0": request(version="2.0"),
    "spoiled HTTP/2 preface": b"PRI * HTTP/2.0\r\n\r\nXX\r\n\r\n",
    "TLS on the plain port": b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03",
    "CONNECT": request("acme.test:443", method="CONNECT"),
    "chunked on HTTP/1.0": request(method="POST", version="1.0", headers={"Transfer-Encoding": "chunked"})
    + b"0\r\n\r\n",
    "unknown coding": request(method="POST", headers={"Transfer-Encoding": "identity"}),
    "chunked not last": request(method="POST", headers={"Transfer-Encoding": "chunked, gzip"}),
    "coding before chunked": request(method="POST", headers={"Transfer-Encoding": "gzip, chunked"}) + b"0\r\n\r\n",
    "length and chunked": request(method="POST", headers={"Transfer-Encoding": "chunked"}, body=b"0\r\n\r\n"),
    "two lengths": request(method="POST", headers={"Content-Length": 1}, body=b"ab"),
    "signed length": request(method="POST", headers={"Content-Length": "+1"}) + b"a",
    "space before the colon": request(headers={"X-Name ": "x"}),
    "folded line": request(headers={"X-Name": "x\r\n y"}),
    "bare line feed": request(headers={"X-Name": "x\nX-Other: y"}),
    "NUL in a value": request(headers={"X-Name": "x\0y"}),
    "space in the target": request("/a b"),
}


@pytest.mark.parametrize("raw", MALFORMED.values(), ids=MALFORMED)
def test_malformed_request_is_400_and_ends_the_connection(client, backend, raw):
    client.send(raw + request("/after"))
    assert client.read_reply().refusal == (400, "bad_request")
    assert client.is_closed()
    assert backend.heard_nothing()


@pytest.mark.parametrize(
    "target", ["/a/../b", "/a/./b", "/..", "/a/.", "/a/%2e%2e/b", "/a/.%2E/b", "/a/%2e?x", "/a%2F..%2Fb", "/a/..;/b"]
)
def test_path_with_a_dot_segment_is_400(client, target):
    assert client.ask(target, host="echo.test").refusal == (400, "bad_request")


def test_absolute_target_that_agrees_with_host_is_forwarded_as_a_path(client):
    assert client.ask("http://echo.test/a?b=%2F", host="echo.test").seen.target == "/a?b=%2F"


def test_blanks_around_a_value_are_no_part_of_it(client):
    client.send(request(method="POST", host="\techo.test \t", headers={"Content-Length": "2  "}) + b"ab")
    seen = client.read_reply().seen
    assert (seen.identity["cell"], seen.header("x-forwarded-host"), seen.body) == ("echo", "echo.test", b"ab")


def test_request_before_a_malformed_one_is_answered_first(client):
    client.send(request("/good", host="echo.test") + request(host=None))
    assert client.read_reply().seen.target == "/good"
    assert client.read_reply().refusal == (400, "bad_request")
