"""Two replicas whose store freezes or dies. An outage is slow to set up, so each test follows one from end to end."""

import pytest

from tests.fleet.support import wait_until_each_knows_of_the_other
from tests.support.config import cell
from tests.support.traffic import EXHAUSTED, NO_STORE, OK, RATE_LIMITED, hang, send_many
from tests.support.waiting import eventually

QUOTAS = {
    "unlimited": {},
    "rate": {"rate": "40/day"},
    "slots": {"in_flight": 6},
    "closed": {"budgets": "1000 requests/month"},
    "open": {"budgets": "100 requests/month", "fail_open": True},
    "tokens": {"budgets": "100 tokens/month", "fail_open": True},
}


@pytest.fixture
def cells(obliging):
    return {name: cell(obliging.upstream, name, quota=quota) for name, quota in QUOTAS.items()}


def wait_for_store(replicas, *, is_up):
    eventually(lambda: all(replica.metric("cellgate_store_up") == is_up for replica in replicas))


def impatient(tables):
    return tables | {"store": tables.get("store", {}) | {"patience": "250ms"}}


@pytest.mark.parametrize(
    ("engine", "outage"), [("sqlite", "frozen"), ("valkey", "frozen"), ("valkey", "down")], indirect=["engine"]
)
def test_outage_degrades_each_limit_as_promised_and_is_charged_afterwards(engine, serve, cells, outage):
    replicas = first, second = [serve(cells, **impatient(engine.tables())) for _ in range(2)]
    assert send_many([first], 20, host="closed") == {OK: 20}
    wait_until_each_knows_of_the_other(replicas)

    with getattr(engine, outage)():
        wait_for_store(replicas, is_up=False)
        assert send_many(replicas, 5, host="unlimited") == {OK: 10}
        assert send_many([first], 30, host="rate") == {OK: 20, RATE_LIMITED: 10}
        assert send_many([second], 30, host="rate") == {OK: 20, RATE_LIMITED: 10}

        hang(first, 5, host="slots")
        eventually(lambda: first.metric("cellgate_refusals_total", cell="slots", reason="too_many_in_flight") == 2)
        assert first.in_flight("slots") == 3

        leased = send_many([first] * 15, 2, host="closed")
        assert set(leased) == {OK, NO_STORE} and leased[OK] <= 20
        assert first.ask(host="closed").header("retry-after") == "1"
        assert send_many([first], 70, host="open") == {OK: 70}
        assert first.ask(host="tokens", headers={"X-Charge": "tokens=100"}).refusal == OK
        eventually(lambda: first.metric("cellgate_store_errors_total") > 0)

    wait_for_store(replicas, is_up=True)
    wait_until_each_knows_of_the_other(replicas)
    assert [replica.ask(host="closed").refusal for replica in replicas] == [OK, OK]
    assert send_many([second], 40, host="open") == {OK: 30, EXHAUSTED: 10}
    assert second.ask(host="tokens").refusal == EXHAUSTED
    hang(second, 5, host="slots")
    eventually(lambda: second.in_flight("slots") + second.metric("cellgate_refusals_total", cell="slots") == 5)
    assert second.in_flight("slots") == 3
    for replica in replicas:
        assert (replica.stderr.count("limits fall back"), replica.stderr.count("the store is back")) == (1, 1)


def test_gateway_starts_again_while_the_store_is_down_and_finds_it_later(valkey, serve, cells):
    (gateway := serve(cells, **impatient({"store": valkey.table}))).stop()
    with valkey.down():
        gateway.start()
        assert [gateway.ask(host=name).refusal for name in ("unlimited", "rate", "closed")] == [OK, OK, NO_STORE]
    eventually(lambda: gateway.ask(host="closed").refusal == OK)


def test_store_that_lost_its_data_learns_again_of_the_slots_in_use(valkey, serve, cells):
    replicas = first, second = [serve(cells, store=valkey.table) for _ in range(2)]
    hang(first, 6, host="slots")
    eventually(lambda: first.in_flight("slots") == 6)
    valkey.client.flushall()
    valkey.client.script_flush()
    wait_until_each_knows_of_the_other(replicas)
    assert second.ask(host="slots").status == 429
