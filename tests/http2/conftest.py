import pytest

from tests.support.http2 import Clients, Http2Backend


@pytest.fixture
def connect():
    with Clients() as clients:
        yield clients


@pytest.fixture
def h2_backend():
    with Http2Backend() as backend:
        yield backend
