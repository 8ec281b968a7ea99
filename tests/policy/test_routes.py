import pytest

from gateway.config.schema import Route
from gateway.http import paths
from gateway.policy.routes import Routes
from gateway.refusal import Refusal

ROUTES = Routes(
    [
        Route(path="/healthz", methods=("GET",), public=True),
        Route(path="/api/open"),
        Route(path="/api/**", scopes=("admin",)),
        Route(path="/users/{id}/keys", deny=True),
        Route(path="/static/**", public=True),
    ],
    max_body=100,
)


def match(path, method=b"GET"):
    return ROUTES.match(method, path.encode())


@pytest.mark.parametrize("path", ["/healthz", "/static", "/static/", "/static/my%20file.png", "/static/a%2Fb"])
def test_public_opens_the_plain_spelling(path):
    assert match(path).public


@pytest.mark.parametrize("path", ["/healthz/", "/HEALTHZ", "/%68ealthz", "/healthz;x", "/healthzz", "/Static/a", "/"])
def test_public_opens_no_other_spelling(path):
    assert not match(path).public


def test_a_rule_for_get_covers_head_and_nothing_else():
    assert match("/healthz", b"HEAD").public
    assert not match("/healthz", b"POST").public


def test_an_exception_to_a_guard_holds_only_as_written():
    assert match("/api/open").scopes == ()
    assert match("/api/OPEN").scopes == ("admin",)


@pytest.mark.parametrize("path", ["/a/../b", "/a/%2e%2E/b", "/a/./b", "/a/..", "/a/..;x/b", "/a%2f..%2fb", "/a\\..\\b"])
def test_dot_segments_are_refused_however_they_are_spelled(path):
    with pytest.raises(Refusal):
        paths.readings(path.encode())


def test_a_path_that_is_costly_to_read_is_refused_unread():
    with pytest.raises(Refusal) as raised:
        paths.readings(b"/" * 16_000 + b"%2f;a")
    assert raised.value.reason == "target_too_long"


def test_path_with_many_spellings_is_split_once_for_its_policy(monkeypatch):
    routes, calls, split = Routes([Route(path="/repos/{a}/{b}/**")], 100, has_policy=True), [], paths.segmentations
    monkeypatch.setattr(paths, "segmentations", lambda path: calls.append(path) or split(path))
    rules = routes.match(b"GET", rb"/repos/a/b/x%2fy/z\w/q%5cr//%00k/%3bm/;p/u;v%2f\t/%00/e")
    assert rules.permissions and len(calls) <= 2


def test_name_in_another_encoding_is_a_name():
    routes = Routes([Route(path="/dl", deny=True), Route(path="/dl/{name}", public=True)], 100)
    assert all(routes.match(b"GET", b"/dl/" + name).public for name in (b"%D6%D0%CE%C4", b"%E9", b".%D6%D0"))
    assert routes.match(b"GET", b"/dl%A0").deny
