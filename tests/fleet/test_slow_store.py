"""Slow is not down: callers who are within their limits wait, and get in."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.fleet.support import ACTORS, ask, tenant, wait_until_each_knows_of_the_other
from tests.support.relay import Relay
from tests.support.traffic import EXHAUSTED, NO_STORE, OK

QUOTA = {"actor_budgets": "3 requests/day", "actor_rate": "10/min", "actor_in_flight": 4}


@pytest.fixture
def relay(valkey):
    with Relay(valkey.port) as relay:
        yield relay


def test_new_actors_get_exactly_their_budgets_from_a_distant_store(relay, valkey, serve, obliging):
    relay.delay = 0.3
    gateway = serve(
        {"acme": tenant(obliging, quota=QUOTA)}, store=valkey.table | {"url": relay.url}, server={"workers": 2}
    )
    with ThreadPoolExecutor(10) as threads:
        outcomes = list(threads.map(lambda actor: [ask(gateway, actor) for _ in range(4)], ACTORS[:10]))
    assert outcomes == [[OK, OK, OK, EXHAUSTED]] * 10
    assert gateway.metric("cellgate_store_up") == 1 and "limits fall back" not in gateway.stderr


@pytest.mark.parametrize(
    ("engine", "outage", "seconds"),
    [("sqlite", "frozen", 1), ("valkey", "frozen", 2.5), ("valkey", "down", 3)],
    indirect=["engine"],
)
def test_budget_waits_out_a_short_outage_and_a_rate_does_not_wait(engine, serve, obliging, outage, seconds):
    cells = {"acme": tenant(obliging, quota=QUOTA), "rated": tenant(obliging, "rated", quota={"actor_rate": "10/min"})}
    replicas = gateway, _ = [serve(cells, **engine.tables()) for _ in range(2)]
    wait_until_each_knows_of_the_other(replicas)
    with ThreadPoolExecutor(10) as threads:
        with getattr(engine, outage)():
            waiting = [threads.submit(ask, gateway, actor) for actor in ACTORS[:10]]
            assert [ask(gateway, name="rated") for _ in range(8)] == [OK] * 8
            time.sleep(seconds - 0.3)
            assert not any(one.done() for one in waiting)
        assert [one.result() for one in waiting] == [OK] * 10
    assert "limits fall back" not in gateway.stderr


@pytest.mark.parametrize(("delay", "patience"), [(0.8, "5s"), (2.1, "12s")])
def test_store_that_is_slow_within_the_patience_can_be_connected_to(relay, valkey, serve, obliging, delay, patience):
    table = valkey.table | {"url": relay.url, "patience": patience}
    gateway = serve({"acme": tenant(obliging, quota=QUOTA)}, store=table)
    assert ask(gateway, "bob") == OK
    relay.delay = delay
    valkey.client.client_kill_filter(_type="normal")
    assert ask(gateway) == OK
    relay.delay = 0


def test_wait_ends_with_the_patience(valkey, serve, obliging):
    gateway = serve({"acme": tenant(obliging, quota=QUOTA)}, store=valkey.table | {"patience": "500ms"})
    with valkey.frozen():
        assert ask(gateway) == NO_STORE
        assert gateway.metric("cellgate_store_up") == 0


def test_one_cells_api_calls_leave_the_store_to_the_others(relay, valkey, serve, obliging):
    cells = {name: tenant(obliging, name, quota=QUOTA) for name in ("acme", "other")}
    gateway = serve(cells, store=valkey.table | {"url": relay.url})
    relay.delay = 0.05
    with ThreadPoolExecutor(40) as threads:
        calls = [threads.submit(ask, gateway, actor, target="/.cellgate/whoami") for actor in ACTORS[:40]]
        assert [ask(gateway, actor, "other") for actor in ACTORS[:5]] == [OK] * 5
        assert Counter(one.result() for one in calls) == {OK: 40}
    assert gateway.metric("cellgate_store_errors_total") == 0
    assert valkey.client.info("stats")["total_connections_received"] < 20


def test_workers_do_not_sit_on_a_small_rate(serve, obliging):
    gateway = serve({"acme": tenant(obliging, quota={"actor_rate": "10/min"})}, server={"workers": 4})
    wait_until_each_knows_of_the_other([gateway])
    with ThreadPoolExecutor(4) as threads:
        outcomes = Counter(one for actor in ACTORS for one in threads.map(ask, [gateway] * 8, [actor] * 8))
    assert outcomes == {OK: 8 * len(ACTORS)}
