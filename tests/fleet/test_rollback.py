"""A store that goes back in time, wholly or in part, lets nobody back in."""

import shutil
import time

import pytest

from gateway.runtime import store_recovery
from tests.admin.support import ADMIN, api
from tests.catalog.support import await_log, put
from tests.fleet.support import (
    FORBIDDEN,
    ask,
    do,
    kinds_in,
    lift,
    revoke,
    tenant,
    token,
    wait_until_each_knows_of_the_other,
)
from tests.support.config import write_toml
from tests.support.records import cellgate, printed
from tests.support.traffic import EXHAUSTED, NO_STORE, OK, send_many
from tests.support.valkey import Valkey
from tests.support.waiting import eventually

SUSPENDED, UNKNOWN = (403, "cell_suspended"), (404, "unknown_cell")


@pytest.fixture
def forgetful(tmp_path):
    """After a kill it has what it had at its last SAVE."""
    with Valkey(tmp_path / "valkey", is_durable=False) as server:
        yield server


@pytest.fixture
def replica(forgetful, serve, obliging, tmp_path):
    def replica(**tables):
        acme = tenant(obliging, receipts="writes")
        return serve({"acme": acme}, store=forgetful.table, records={"keys": tmp_path / "keys"}, **ADMIN | tables)

    return replica


def has_noticed(*gateways):
    return sum(one.metric("cellgate_store_rollbacks_total") for one in gateways)


def take_access_away(gateway, obliging, save):
    for name in ("paused", "gone", "erased", "narrowed"):
        do(gateway, "PUT", f"/{name}", tenant(obliging, name))
    revoke(gateway, "ann")
    revoke(gateway, "cy")
    eventually(lambda: "cell.added" in kinds_in(gateway, "erased"))
    save()
    revoke(gateway, "bob")
    lift(gateway, "cy")
    do(gateway, "POST", "/paused/suspend")
    do(gateway, "DELETE", "/gone")
    do(gateway, "POST", "/erased/erase")
    do(gateway, "PUT", "/late", tenant(obliging, "late"))
    narrowed = tenant(obliging, "narrowed", routes=[{"path": "/**", "deny": True}])
    assert api(gateway, "PUT", "/narrowed", narrowed, "*").status == 200


def access(gateway):
    names = ("paused", "gone", "erased", "narrowed", "late")
    return [ask(gateway, actor) for actor in ("ann", "bob", "cy")] + [ask(gateway, name=name) for name in names]


AS_LEFT = [FORBIDDEN, FORBIDDEN, OK, SUSPENDED, UNKNOWN, UNKNOWN, FORBIDDEN, OK]


@pytest.mark.parametrize("is_running", [True, False], ids=["running", "restarted too"])
@pytest.mark.parametrize("is_saved", [True, False], ids=["older", "empty"])
def test_every_change_outlives_the_stores_loss_of_it(forgetful, replica, obliging, is_saved, is_running):
    gateway = replica()
    take_access_away(gateway, obliging, forgetful.client.save if is_saved else lambda: None)
    if not is_running:
        gateway.kill()
    with forgetful.down():
        pass
    if not is_running:
        gateway.start()
    while "written back to the store" not in gateway.stderr:
        assert access(gateway) == AS_LEFT
    assert access(gateway) == access(replica()) == AS_LEFT
    assert has_noticed(gateway) and "gone back in time" in gateway.stderr
    eventually(lambda: {"store.went_back", "store.restored"} <= set(kinds_in(gateway, "_gateway")))
    verified = cellgate(gateway.folder, "audit", "verify", "acme")
    assert verified.returncode == 0 and "is store.went_back" in verified.stdout
    eventually(lambda: not forgetful.client.keys("*erased*"))


@pytest.mark.parametrize(
    "lost", ["documents:revocations", "tags:revocations", "*:revocations", "*revocations*", "versions"]
)
def test_loss_of_some_keys_is_mended(forgetful, replica, lost):
    gateway = replica()
    revoke(gateway, "ann")
    keys = forgetful.client.keys(f"cellgate:{lost}")
    forgetful.client.delete(*keys)
    revoke(gateway, "bob")
    eventually(lambda: forgetful.client.exists(*keys) == len(keys))
    assert [ask(one, actor) for one in (gateway, replica()) for actor in ("ann", "bob")] == [FORBIDDEN] * 4


def test_stopped_replicas_copy_does_not_undo_what_was_done_meanwhile(replica):
    first, second = replica(), replica()
    revoke(first, "ann")
    eventually(lambda: ask(second) == FORBIDDEN)
    second.stop()
    lift(first, "ann")
    second.start()
    wait_until_each_knows_of_the_other([first, second])
    assert ask(first) == ask(second) == OK
    assert not has_noticed(first, second)


@pytest.mark.parametrize("loss", ["older", "empty", "evicted"])
def test_spent_budget_is_not_spent_again(forgetful, serve, obliging, loss):
    cells = {"acme": tenant(obliging, quota={"budgets": "30 requests/month"})}
    replicas = first, second = [serve(cells, store=forgetful.table) for _ in range(2)]
    wait_until_each_knows_of_the_other(replicas)
    assert send_many(replicas, 3, token=token()) == {OK: 6}
    if loss == "older":
        forgetful.client.save()
    assert send_many([first], 14, token=token()) == {OK: 14}
    if loss == "evicted":
        forgetful.client.delete(*forgetful.client.keys("cellgate:lease:*"))
    else:
        with forgetful.down():
            pass
    spender = first if loss == "evicted" else second
    assert send_many([spender], 15, token=token()) == {OK: 10, EXHAUSTED: 5}


def test_new_replica_is_not_ready_and_admits_nobody_until_it_knows_the_revocations(forgetful, replica, obliging, serve):
    revoke(replica(), "ann")
    forgetful.client.save()
    public = {"routes": [{"path": "/open", "public": True}]}
    with forgetful.down():
        new = serve({"acme": tenant(obliging, **public)}, store=forgetful.table, is_ready=False)
        assert (new.admin("/readyz").status, new.ask("/.cellgate/ready").status) == (503, 503)
        assert [ask(new), ask(new, "bob"), ask(new, target="/open")] == [NO_STORE, NO_STORE, OK]
    eventually(lambda: new.admin("/readyz").status == 200)
    assert [ask(new), ask(new, "bob")] == [FORBIDDEN, OK]


def test_removed_state_dir_is_noticed_and_filled_again(serve, obliging):
    gateway = serve({"acme": tenant(obliging, quota={"budgets": "3 requests/month"})}, **ADMIN)
    do(gateway, "PUT", "/late", tenant(obliging, "late"))
    revoke(gateway, "bob")
    assert [ask(gateway) for _ in range(3)] == [OK] * 3
    eventually(lambda: printed(gateway.folder, "usage")["usage"])
    with gateway.frozen():
        shutil.rmtree(gateway.folder / "state")
    eventually(lambda: has_noticed(gateway) and gateway.metric("cellgate_record_keys_up") == 0)
    gateway.stop()
    gateway.start()
    assert [ask(gateway), ask(gateway, "bob"), ask(gateway, name="late")] == [EXHAUSTED, FORBIDDEN, OK]


def test_copy_of_one_store_is_not_poured_into_another(forgetful, serve, obliging, tmp_path):
    cells = {"acme": tenant(obliging)}
    on_sqlite = serve(cells, folder=tmp_path / "one", **ADMIN)
    revoke(on_sqlite, "ann")
    on_sqlite.stop()
    moved = serve(cells, folder=tmp_path / "one", store=forgetful.table)
    for text in (moved.run("check").stderr, moved.stderr):
        assert "cellgate.db are no longer used" in text and "cellgate store backup" in text
    assert "holds a copy of another store" in moved.stderr
    assert ask(moved) == OK and (moved.folder / "state/mirror.previous/revocations.json").exists()


def test_empty_server_at_a_new_address_gets_what_the_old_one_had(valkey, replica, obliging):
    gateway = replica()
    revoke(gateway, "ann")
    gateway.stop()
    write_toml(gateway.file, gateway.config | {"store": valkey.table})
    assert ask(gateway.start()) == FORBIDDEN
    eventually(lambda: valkey.client.exists("cellgate:documents:revocations"))


def test_owner_keeps_its_host_when_the_gateway_and_an_empty_store_start_together(forgetful, serve, obliging, tmp_path):
    put(tmp_path, "zeta", tenant(obliging, "zeta"))
    gateway = serve(folder=tmp_path, store=forgetful.table, server={"cells_dir": "cells"})
    put(tmp_path, "alpha", tenant(obliging, "alpha", hosts="zeta.test"))
    await_log(gateway, "cell alpha is skipped")
    gateway.stop()
    forgetful.client.flushall()
    assert ask(gateway.start(), name="zeta") == OK


def test_lost_marker_of_an_erasure_takes_no_records_from_the_ids_next_cell(forgetful, replica, obliging):
    gateway = replica()
    for method, path in (("PUT", "/mall"), ("POST", "/mall/erase"), ("PUT", "/mall")):
        do(gateway, method, path, tenant(obliging, "mall") if method == "PUT" else None)
    forgetful.client.delete("cellgate:documents:erasures")
    await_log(gateway, "written back to the store: erasures")
    time.sleep(2 * store_recovery.RETRY_SECONDS)
    assert kinds_in(gateway, "mall") == ["cell.added"]


def test_eviction_policy_is_warned_of_at_the_start_and_by_the_doctor(forgetful, replica):
    forgetful.client.config_set("maxmemory-policy", "volatile-lru")
    gateway = replica()
    eventually(lambda: "maxmemory-policy is volatile-lru" in gateway.stderr)
    report = do(gateway, "POST", "/acme/doctor").json()
    assert report["passed"] and [one["result"] for one in report["checks"] if one["name"] == "store"] == ["warning"]


def test_killed_gateway_frees_its_slots_at_once_and_its_chains_say_so(engine, serve, obliging):
    gateway = serve({"acme": tenant(obliging, receipts="all", quota={"in_flight": 8})}, **engine.tables())
    assert [ask(gateway) for _ in range(5)] == [OK] * 5
    gateway.kill()
    gateway.start()
    assert ask(gateway) == OK
    for chain in ("acme", "_gateway"):
        eventually(lambda chain=chain: "worker.ended_uncleanly" in kinds_in(gateway, chain))
    gateway.stop()
    gateway.start()
    assert gateway.stderr.count("ended uncleanly") == 1


def test_replica_that_dies_elsewhere_is_put_in_the_chain_by_another(forgetful, replica):
    survivor, victim = replica(), replica()
    wait_until_each_knows_of_the_other([survivor, victim])
    victim.kill()
    holders = forgetful.client.zrange("cellgate:holders", 0, -1)
    (dead,) = (one for one in holders if one.startswith(b"%d-" % victim.process.pid))
    forgetful.client.zadd("cellgate:holders", {dead: time.time() * 1000})
    eventually(lambda: "worker.ended_uncleanly" in kinds_in(survivor, "acme"))
    victim.start()
