"""Which cell a request belongs to, and whether that cell lets it in."""

import pytest

from tests.support.config import cell, static, write_toml

SHARED = "shared.test"


def token_of(name):
    return f"the-static-token-of-{name}"


@pytest.fixture(scope="module")
def gateway(serve_module, echo):
    def locked(name, **settings):
        return cell(echo.upstream, f"{name}.test", auth=static(ci=token_of(name)), **settings)

    routes = [
        {"path": "/healthz", "methods": ["GET"], "public": True},
        {"path": "/files/private/**", "deny": True},
        {"path": "/files/**", "public": True},
        {"path": "/items/{id}/icon", "public": True},
    ]
    return serve_module(
        {
            "acme": cell(echo.upstream, "acme.test", "www.acme.test"),
            "wild": cell(echo.upstream, "*.wild.test"),
            "exact": cell(echo.upstream, "exact.wild.test"),
            "east": cell(echo.upstream, SHARED, prefix="/clusters/east"),
            "east-eu": cell(echo.upstream, SHARED, prefix="/clusters/east/eu"),
            "anywhere": cell(echo.upstream, prefix="/anywhere"),
            "routed": locked("routed", routes=routes),
            "new": locked("new", state="provisioning"),
            "unpaid": locked("unpaid", state="suspended", routes=routes),
            "office": locked("office", allow_from=["127.0.0.2/32", "192.0.2.0/24"], routes=routes),
        },
        server={"trusted_proxies": ["127.0.0.3/32"]},
    )


@pytest.mark.parametrize(
    ("host", "name"),
    [
        ("acme.test", "acme"),
        ("ACME.test:443", "acme"),
        ("acme.test.", "acme"),
        ("acme.test.:8080", "acme"),
        ("www.acme.test", "acme"),
        ("any.wild.test", "wild"),
        ("exact.wild.test", "exact"),
    ],
)
def test_host_selects_its_cell_and_reaches_the_backend_as_it_was_sent(gateway, host, name):
    seen = gateway.ask(host=host).seen
    assert (seen.identity["cell"], seen.header("host")) == (name, host)


@pytest.mark.parametrize("host", ["nobody.test", "wild.test", "a.b.wild.test", "xacme.test", "127.0.0.1", "[::1]:80"])
def test_host_that_no_cell_names_is_404(gateway, host):
    assert gateway.ask(host=host).refusal == (404, "unknown_cell")


@pytest.mark.parametrize(
    ("target", "name", "prefix", "forwarded"),
    [
        ("/clusters/east/a%20b?c=%2F", "east", "/clusters/east", "/a%20b?c=%2F"),
        ("/clusters/east", "east", "/clusters/east", "/"),
        ("/clusters/east?q=1", "east", "/clusters/east", "/?q=1"),
        ("/clusters/east/europe", "east", "/clusters/east", "/europe"),
        ("/clusters/east/eu/x", "east-eu", "/clusters/east/eu", "/x"),
    ],
)
def test_longest_prefix_selects_its_cell_and_is_stripped(gateway, target, name, prefix, forwarded):
    seen = gateway.ask(target, host=SHARED).seen
    assert (seen.identity["cell"], seen.header("x-forwarded-prefix"), seen.target) == (name, prefix, forwarded)


@pytest.mark.parametrize("target", ["/", "/clusters", "/clusters/eastern", "/x/clusters/east"])
def test_prefix_matches_whole_segments_from_the_start(gateway, target):
    assert gateway.ask(target, host=SHARED).refusal == (404, "unknown_cell")


@pytest.mark.parametrize("target", ["/clusters/east/eu%2Fx", "/clusters/east//eu/x", "/clusters/east/../east/eu"])
def test_path_that_could_be_read_as_another_cells_is_400(gateway, target):
    assert gateway.ask(target, host=SHARED).refusal == (400, "bad_request")


def test_prefix_with_no_host_applies_everywhere_but_on_another_cells_host(gateway):
    assert gateway.ask("/anywhere/x", host="nobody.test").seen.identity["cell"] == "anywhere"
    seen = gateway.ask("/anywhere/x", host="acme.test").seen
    assert (seen.identity["cell"], seen.target) == ("acme", "/anywhere/x")


def test_lone_cell_answers_every_host(serve, echo):
    gateway = serve({"only": cell(echo.upstream)})
    assert {gateway.ask(host=host).seen.identity["cell"] for host in ("a.test", "127.0.0.1:80", "[::1]")} == {"only"}
    assert gateway.ask(host=None, version="1.0").seen.identity["cell"] == "only"


def test_cell_from_cells_dir_is_layered_on_its_tier_and_the_defaults(serve, echo, tmp_path):
    write_toml(tmp_path / "cells" / "bigco.toml", {"tier": "gold", "upstream": {"headers": {"X-Own": "cell"}}})
    headers = {"X-Own": "defaults", "X-Tier": "defaults", "X-Default": "{cell}"}
    gateway = serve(
        folder=tmp_path,
        server={"cells_dir": "cells"},
        defaults=cell(echo.upstream | {"headers": headers}, "{cell}.test"),
        tiers={"gold": {"upstream": {"headers": {"X-Own": "tier", "X-Tier": "tier"}}}},
    )
    seen = gateway.ask(host="bigco.test").seen
    assert [seen.header(name) for name in headers] == ["cell", "tier", "bigco"]


@pytest.mark.parametrize("token", [None, token_of("new")])
def test_cell_that_is_not_yet_active_looks_like_one_that_is_absent(gateway, token):
    new, absent = (gateway.ask(host=host, token=token) for host in ("new.test", "wen.test"))
    assert new.refusal == absent.refusal == (404, "unknown_cell")
    assert (new.json()["detail"].replace("new.", "wen."), new.names) == (absent.json()["detail"], absent.names)


def test_suspension_is_told_only_to_a_valid_credential(gateway):
    assert gateway.ask(host="unpaid.test", token=token_of("unpaid")).refusal == (403, "cell_suspended")
    assert gateway.ask(host="unpaid.test", token="a-guess").refusal == (401, "invalid_token")
    assert gateway.ask(host="unpaid.test").refusal == (401, "missing_credential")


def test_suspended_cells_public_route_is_closed_without_saying_why(gateway):
    status, reason = gateway.ask("/healthz", host="unpaid.test").refusal
    assert status >= 400
    assert reason != "cell_suspended"


@pytest.mark.parametrize("target", ["/healthz", "/healthz?full=1", "/files", "/files/a/b", "/items/7/icon"])
def test_public_route_needs_no_credential(gateway, target):
    identity = gateway.ask(target, host="routed.test").seen.identity
    assert identity == {"cell": "routed", "sub": None, "source": "anonymous", "scopes": [], "roles": []}


@pytest.mark.parametrize(
    ("method", "target"),
    [
        ("POST", "/healthz"),
        ("GET", "/healthz/x"),
        ("GET", "/healthzz"),
        ("GET", "/HEALTHZ"),
        ("GET", "/items/7/8/icon"),
        ("GET", "/other?/healthz"),
    ],
)
def test_public_route_opens_nothing_beside_it(gateway, method, target):
    assert gateway.ask(target, method=method, host="routed.test").status in (400, 401)


def test_denied_route_is_closed_to_a_valid_credential(gateway):
    assert gateway.ask("/files/private/a", host="routed.test", token=token_of("routed")).refusal == (403, "forbidden")


@pytest.mark.parametrize("target", ["/files/private%2Fa", "/files//private/a", "/items/7%2F8/icon"])
def test_path_that_could_be_read_as_another_route_must_pass_its_guard_too(gateway, target):
    assert gateway.ask(target, host="routed.test").refusal == (401, "missing_credential")


@pytest.mark.parametrize(
    "target", ["/files/%70rivate/a", "/files/PRIVATE/a", "/files/private;v=1/a", "/files/private/"]
)
def test_route_guards_every_spelling_of_its_path(gateway, target):
    assert gateway.ask(target, host="routed.test", token=token_of("routed")).status in (400, 403)


@pytest.mark.parametrize(("host", "target"), [("acme.test", "/.cellgate/x"), (SHARED, "/clusters/east/.cellgate/x")])
def test_reserved_path_never_reaches_a_backend(gateway, host, target):
    assert gateway.ask(target, host=host).refusal == (404, "not_found")


@pytest.mark.parametrize("target", ["/", "/healthz"])
@pytest.mark.parametrize(
    ("source", "forwarded_for", "allowed"),
    [
        ("127.0.0.2", None, True),
        ("127.0.0.1", None, False),
        ("127.0.0.1", "192.0.2.7", False),
        ("127.0.0.3", "192.0.2.7", True),
        ("127.0.0.3", "192.0.2.7, 127.0.0.3", True),
        ("127.0.0.3", "192.0.2.7, 198.51.100.1", False),
        ("127.0.0.3", "192.0.2.7, nonsense", False),
        ("127.0.0.3", None, False),
    ],
)
def test_allow_from_judges_the_nearest_address_that_is_not_a_trusted_proxy(
    gateway, target, source, forwarded_for, allowed
):
    headers = {"X-Forwarded-For": forwarded_for} if forwarded_for else {}
    reply = gateway.ask(target, host="office.test", token=token_of("office"), source=source, headers=headers)
    assert reply.refusal == ((200, None) if allowed else (403, "forbidden"))
