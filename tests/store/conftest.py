from collections import Counter
from contextlib import ExitStack
from functools import cache

import pytest

from gateway.store.interface import Call
from tests.support.engines import ALL_ENGINES, SERVERS, SqliteEngine, ValkeyEngine


@pytest.fixture(scope="package")
def servers(tmp_path_factory):
    """Each kind is started once, because a cluster takes seconds to form."""
    with ExitStack() as stack:
        yield cache(lambda name: stack.enter_context(SERVERS[name](tmp_path_factory.mktemp(name))))


@pytest.fixture(params=ALL_ENGINES)
def engine(request, servers, tmp_path):
    if request.param == "sqlite":
        return SqliteEngine(tmp_path)
    for client in set(servers(request.param).partitions().values()):
        client.flushall()
    return ValkeyEngine(servers(request.param), tmp_path)


@pytest.fixture
async def connect(engine):
    """Each store that this returns is a connection of its own, as each worker has."""
    stores = []

    def connect():
        stores.append(engine.connect())
        return stores[-1]

    yield connect
    for store in stores:
        await store.close()


@pytest.fixture
async def store(connect):
    await (store := connect()).open()
    return store


@pytest.fixture
def call(store):
    """`await call("a", ask, ...)` is that holder's next call."""
    numbers = Counter()

    async def call(holder, *asks, is_last=False):
        numbers[holder] += 1
        return await store.settle(Call(holder, numbers[holder], list(asks), is_last))

    return call
