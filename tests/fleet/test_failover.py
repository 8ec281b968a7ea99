"""Failovers and reshardings under traffic refuse nobody, and charge nothing twice."""

import itertools
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from gateway.store.redis_topology import CLUSTER_SLOTS
from tests.admin.support import ADMIN
from tests.fleet.support import FORBIDDEN, ask, revoke, tenant, token, wait_until_each_knows_of_the_other
from tests.support.records import cellgate, printed
from tests.support.relay import Relay
from tests.support.traffic import OK
from tests.support.valkey import Valkey
from tests.support.valkey_groups import Cluster, Sentinels
from tests.support.waiting import eventually

NAMES = ["acme", *(f"cell-{number}" for number in range(7))]
# So small a part of it is leased at a time that requests need the store all along.
BUDGET = 400
QUOTA = {"actor_budgets": f"{BUDGET} requests/month", "rate": "1000/s", "in_flight": 8}


@contextmanager
def traffic(serve, obliging, table, folder, *, may_lose_usage):
    cells = {name: tenant(obliging, name, quota=QUOTA) for name in NAMES}
    tables = {"store": table | {"patience": "12s"}, "records": {"keys": folder / "keys"}}
    replicas = [serve(cells, **tables, **ADMIN) for _ in range(2)]
    revoke(replicas[0], "bob")
    stop, sent = threading.Event(), Counter()

    def call(name):
        outcomes, turns = Counter(), itertools.cycle(replicas)
        while not stop.wait(0.1) and sent[name] < BUDGET - 20:
            outcomes[ask(next(turns), "ann", name)] += 1
            sent[name] += 1
        return outcomes

    def flow():
        before = sent.copy()
        eventually(lambda: all(sent[name] > before[name] + 10 for name in NAMES), 30)

    with ThreadPoolExecutor(len(NAMES)) as threads:
        outcomes = threads.map(call, NAMES)
        try:
            flow()
            yield
            flow()
            revoke(replicas[1], "cy")
            eventually(lambda: ask(replicas[0], "cy") == FORBIDDEN)
        finally:
            stop.set()
        assert sum(outcomes, Counter()) == {OK: sent.total()}
    assert [ask(one, "bob") for one in replicas] == [FORBIDDEN] * 2
    wait_until_each_knows_of_the_other(replicas)
    for one in replicas:
        one.stop()
    rows = printed(replicas[0].folder, "usage")["usage"]
    recorded = {row["cell"]: row["requests"] for row in rows if row["actor"] == "ann"}
    assert all(recorded[name] <= sent[name] for name in NAMES) if may_lose_usage else recorded == sent
    assert cellgate(replicas[0].folder, "audit", "verify").returncode == 0
    replicas[0].start()
    for name in NAMES:
        shown = replicas[0].ask("/.cellgate/whoami", host=f"{name}.test", token=token(name=name)).json()
        (budget,) = shown["quota"]["budgets"]
        assert abs(budget["used"] - sent[name]) <= (0.04 * BUDGET if may_lose_usage else 0)


@pytest.fixture
def sentinels(tmp_path):
    with Sentinels(tmp_path) as group:
        yield group


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path) as group:
        yield group


@pytest.fixture
def standby(valkey, tmp_path):
    with Valkey(tmp_path / "standby") as server, Relay(valkey.port) as address:
        server.follow(valkey)
        yield server, address


def test_address_moves_while_the_old_primary_stays_up_read_only(valkey, standby, serve, obliging, tmp_path):
    promoted, address = standby
    with traffic(serve, obliging, valkey.table | {"url": address.url}, tmp_path, may_lose_usage=False):
        valkey.client.execute_command("FAILOVER")
        eventually(lambda: promoted.client.info("replication")["role"] == "master")
        address.target = promoted.port


@pytest.mark.parametrize("is_planned", [True, False], ids=["planned", "crash"])
def test_sentinel_failover(sentinels, serve, obliging, tmp_path, is_planned):
    with traffic(serve, obliging, sentinels.table, tmp_path, may_lose_usage=True):
        sentinels.fail_over(is_planned=is_planned)


def test_cluster_failover(cluster, serve, obliging, tmp_path):
    replica = cluster.add_replica(cluster.nodes[0])
    with traffic(serve, obliging, cluster.table, tmp_path, may_lose_usage=True):
        cluster.fail_over(cluster.nodes[0], replica, is_planned=False)


def test_resharding(cluster, serve, obliging, tmp_path):
    with traffic(serve, obliging, cluster.table, tmp_path, may_lose_usage=False):
        assert all(node.client.keys("*lease:*") for node in cluster.nodes)
        for slot in CLUSTER_SLOTS.values():
            cluster.move(slot, cluster.nodes[cluster.nodes.index(cluster.owners[slot]) - 1])
