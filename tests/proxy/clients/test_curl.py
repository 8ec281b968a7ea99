"""curl, through the gateway's TLS listener and nginx, to httpbin."""

import json
import subprocess

import pytest

from tests.support.programs import require_program
from tests.support.waiting import PATIENCE


@pytest.fixture
def curl(gateway, pki, token):
    """Runs curl, in which an argument that starts with / is a path at the cell."""
    program = [require_program("curl"), "--disable", "--silent", "--show-error", "--noproxy", "*", "--cacert", pki.ca]
    for public, port in ((443, gateway.tls_port), (80, gateway.port)):
        program += ["--connect-to", f"acme.example.com:{public}:127.0.0.1:{port}"]

    def curl(*arguments, scheme="https", token=token, stdin=b""):
        arguments = [f"{scheme}://acme.example.com{word}" if word.startswith("/") else word for word in arguments]
        command = [*program, "--oauth2-bearer", token, *arguments]
        return subprocess.run(command, input=stdin, capture_output=True, timeout=PATIENCE, check=True)

    return curl


def test_application_is_told_the_identity_and_not_the_token_or_a_forgery(curl):
    headers = json.loads(curl("/headers", "-H", "X-Cell-Identity: forged", "-H", "X_Cell_Identity: x").stdout)[
        "headers"
    ]
    assert json.loads(headers["X-Cell-Identity"]).items() >= {"cell": "acme", "sub": "ci"}.items()
    assert (headers["Host"], headers.get("Authorization")) == ("acme.example.com", None)


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize("option", ["--http1.0", "--http1.1", "--http2"])
def test_form_is_posted_whichever_version_curl_tries(curl, scheme, option):
    assert json.loads(curl("/post", option, "--data", "a=1", scheme=scheme).stdout)["form"] == {"a": "1"}


def test_upload_from_a_pipe_is_invited_and_arrives(curl):
    result = curl("/put", "--http1.1", "--verbose", "--upload-file", "-", stdin=b"x" * 2_000_000)
    assert result.stderr.count(b"< HTTP/1.1 100 Continue") == 1
    assert json.loads(result.stdout)["data"] == "x" * 2_000_000


def test_refused_upload_is_never_sent(curl):
    report = ["--http1.1", "--write-out", "%{stderr}%{http_code} %{size_upload}", "--expect100-timeout", "10"]
    assert curl("/post", *report, "--data-binary", "@-", token="wrong", stdin=bytes(5_000_000)).stderr == b"401 0"


def test_one_connection_serves_replies_of_every_framing(curl):
    paths = ["/status/204", "/stream/3", "/status/304", "/gzip", "/.cellgate/x", "/get"]
    report = curl("--compressed", "--write-out", "%{stderr}%{http_code}:%{num_connects} ", *paths).stderr
    assert report.split() == [b"204:1", b"200:0", b"304:0", b"200:0", b"404:0", b"200:0"]
