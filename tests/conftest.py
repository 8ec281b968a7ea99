"""Fixtures for every test. A start is slow, so a module shares one gateway where its tests can."""

import signal
from collections import Counter
from contextlib import ExitStack, contextmanager

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.support", "tests.release.versions", "tests.release.calls")

from tests.support.backend import Backend, answer_as_asked, echo_requests  # noqa: E402
from tests.support.engines import ENGINES, empty_engine  # noqa: E402
from tests.support.gateway import Gateway  # noqa: E402
from tests.support.pki import Pki  # noqa: E402
from tests.support.provider import Provider  # noqa: E402
from tests.support.valkey import Valkey  # noqa: E402

# The same examples on every run, so that a red build is the change's doing. `--hypothesis-profile=thorough` explores.
settings.register_profile(
    "quick",
    max_examples=60,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=2000, derandomize=False)
settings.load_profile("quick")


def pytest_configure():
    """A shell's background job ignores SIGINT, and so would the programs that tests start and then interrupt."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_terminal_summary(terminalreporter):
    """Each reason for a skip once, since it says how to get what is missing."""
    reasons = Counter(one.longrepr[2].removeprefix("Skipped: ") for one in terminalreporter.stats.get("skipped", ()))
    if reasons:
        terminalreporter.section("skipped")
    for reason, count in reasons.most_common():
        terminalreporter.line(f"{count:4} × {reason}")


_after_each_test = []


@contextmanager
def _cleaned_by(clean):
    _after_each_test.append(clean)
    try:
        yield
    finally:
        _after_each_test.remove(clean)


@contextmanager
def _gateways(folders):
    with ExitStack() as stack:

        def serve(cells=None, *, env=None, folder=None, is_ready=True, **tables):
            config = {"cells": cells, **tables} if cells else tables
            gateway = Gateway(folder or folders.mktemp("gateway"), config, env)
            stack.push(gateway.start(until="/readyz" if is_ready else "/healthz"))
            stack.enter_context(_cleaned_by(gateway.disconnect))
            return gateway

        yield serve


@pytest.fixture
def serve(tmp_path_factory):
    """`serve({"acme": cell(...)}, server={...})` starts a gateway that lasts for this test."""
    with _gateways(tmp_path_factory) as serve:
        yield serve


@pytest.fixture(scope="module")
def serve_module(tmp_path_factory):
    """`serve`, for a gateway that a module's tests share."""
    with _gateways(tmp_path_factory) as serve:
        yield serve


@pytest.fixture(autouse=True)
def _leave_shared_servers_clean():
    yield
    for clean in _after_each_test:
        clean()


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    """One for each module, so that the certificates which modules issue cannot clash by name."""
    return Pki(tmp_path_factory.mktemp("pki"))


@pytest.fixture(scope="module")
def echo(pki):
    """An mTLS backend that answers with what it received: see `Reply.seen`."""
    with Backend(echo_requests, pki=pki) as backend:
        yield backend


@pytest.fixture(scope="module")
def backend(pki):
    """An mTLS backend that the test drives: `backend.accept().answer(...)`. Each test finds it unconnected."""
    with Backend(pki=pki) as backend, _cleaned_by(backend.forget):
        yield backend


@pytest.fixture
def provider(tmp_path_factory):
    with Provider(tmp_path_factory.mktemp("provider")) as provider:
        yield provider


@pytest.fixture(scope="module")
def idp(tmp_path_factory):
    """A provider for a gateway that a module's tests share."""
    with Provider(tmp_path_factory.mktemp("idp")) as provider:
        yield provider


@pytest.fixture(scope="module")
def obliging():
    """A plaintext backend that is cheap enough for traffic: see `answer_as_asked`."""
    with Backend(answer_as_asked) as backend:
        yield backend


@pytest.fixture
def valkey(tmp_path_factory):
    """An empty server with a password: `serve(..., store=valkey.table)`."""
    with Valkey(tmp_path_factory.mktemp("valkey")) as server:
        yield server


@pytest.fixture(params=ENGINES)
def engine(request, tmp_path_factory):
    """An empty store of each kind: `serve(..., **engine.tables())`. Name it before `serve`, so that it ends last."""
    with empty_engine(request.param, tmp_path_factory.mktemp("store")) as engine:
        yield engine
