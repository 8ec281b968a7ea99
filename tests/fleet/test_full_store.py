"""One cell's records cannot take the store from the rest."""

import subprocess
import time

import pytest

from gateway.records.size_limit import MIN_ENTRIES, level_for
from tests.admin.support import ADMIN, api
from tests.fleet.support import FORBIDDEN, ask, do, kinds_in, revoke, tenant, token
from tests.support.gateway import Gateway
from tests.support.programs import in_mount_namespace
from tests.support.records import cellgate, printed
from tests.support.traffic import OK, send_many
from tests.support.waiting import eventually

MIB = 1024 * 1024


def lengths(gateway):
    return {one["chain"]: one["entries"] for one in printed(gateway.folder, "audit", "verify")["chains"]}


def test_longest_chains_are_cut_to_one_level():
    assert level_for({"a": 5000, "b": 3000, "c": 400}, 4400) == 2000
    assert level_for({"a": 5000, "b": 3000, "c": 400}, 7400) == 4000
    assert level_for({"a": 5000, "b": 3000}, 9000) == 5000
    assert level_for({"a": 5000, "b": 3000}, 10) == MIN_ENTRIES


def test_largest_chain_gives_way_to_the_total_size(engine, serve, obliging):
    cells = {name: tenant(obliging, name, receipts="all") for name in ("acme", "quiet")}
    tables = engine.tables()
    gateway = serve(cells, **tables | {"records": tables.get("records", {}) | {"max_size": "500 kB"}})
    assert send_many([gateway], 150, host="quiet.test", token=token(name="quiet")) == {OK: 150}
    assert send_many([gateway] * 2, 1000, token=token()) == {OK: 2000}
    eventually(lambda: gateway.metric("cellgate_audit_entries_trimmed_total") > 1000)
    found = lengths(gateway)
    assert found["quiet"] == 151 and 300 < found["acme"] < 1000
    assert "audit chain acme is trimmed" in gateway.stderr


def test_receipts_do_not_fill_a_small_server(valkey, serve, obliging):
    gateway = serve({"acme": tenant(obliging, receipts="all")}, store=valkey.table)
    valkey.client.config_set("maxmemory", valkey.client.info("memory")["used_memory"] + 3 * MIB)
    assert send_many([gateway] * 2, 4000, token=token()) == {OK: 8000}
    eventually(
        lambda: (
            gateway.metric("cellgate_records_waiting") == 0 and gateway.metric("cellgate_audit_entries_trimmed_total")
        )
    )
    eventually(lambda: 0 < gateway.metric("cellgate_store_memory_ratio") < 0.85)
    assert lengths(gateway)["acme"] > 1000 and not gateway.metric("cellgate_audit_entries_lost_total")


def test_operator_can_do_everything_on_a_full_store(valkey, serve, obliging, tmp_path):
    acme = tenant(obliging, receipts="all", quota={"actor_budgets": "500 requests/day"})
    tables = {"store": valkey.table, "folder": tmp_path, **ADMIN}
    gateway = serve({"acme": acme}, **tables)
    for name in ("paused", "erased"):
        do(gateway, "PUT", f"/{name}", tenant(obliging, name))
    assert send_many([gateway], 50, token=token()) == {OK: 50}
    eventually(lambda: lengths(gateway)["acme"] == 51)
    valkey.client.set("another application's", bytes(8 * MIB))
    valkey.client.config_set("maxmemory", 6 * MIB)
    eventually(lambda: gateway.metric("cellgate_store_memory_ratio") == 1)

    revoke(gateway, "ann")
    do(gateway, "POST", "/paused/suspend")
    assert do(gateway, "POST", "/erased/erase").json()["removed"]["audit_entries"] == 1
    assert [ask(gateway), ask(gateway, "bob"), ask(gateway, name="paused")[1]] == [FORBIDDEN, OK, "cell_suspended"]
    assert cellgate(tmp_path, "audit", "export", "acme").stdout.count('"receipt"') == 50
    assert lengths(gateway)["acme"] == 51
    assert cellgate(tmp_path, "store", "backup", "saved").returncode == 0

    gateway.stop()
    gateway = serve({"acme": acme}, records={"audit_retention": "2s"}, **tables)
    assert ask(gateway) == FORBIDDEN
    eventually(lambda: kinds_in(gateway, "acme") == ["trimmed"])
    valkey.client.delete("another application's")


def test_server_that_is_full_and_will_not_say_of_what_costs_one_trim(valkey, serve, obliging):
    valkey.client.execute_command(*["ACL", "SETUSER", "cellgate", "on", ">word", "~cellgate:*", "+@all", "-@dangerous"])
    gateway = serve(
        {"acme": tenant(obliging, receipts="all")}, store={"url": f"redis://cellgate:word@127.0.0.1:{valkey.port}"}
    )
    assert send_many([gateway], 500, token=token()) == {OK: 500}
    eventually(lambda: lengths(gateway)["acme"] == 501)
    valkey.client.set("another application's", bytes(8 * MIB))
    valkey.client.config_set("maxmemory", 6 * MIB)
    eventually(lambda: gateway.metric("cellgate_audit_entries_trimmed_total"))
    time.sleep(3)
    assert 300 < lengths(gateway)["acme"] < 400
    valkey.client.delete("another application's")


class OnSmallDisk(Gateway):
    """Its state_dir is a file system of its own, which starts with what the folder `seed` has and is then filled."""

    def _command(self, name):
        fill = f"cd {self.folder} && mount -t tmpfs -o size=2m none state && cp -r seed/. state"
        fill += " && cat /dev/zero >state/filler"
        return in_mount_namespace(fill, super()._command(name))


@pytest.mark.parametrize("has_served", [True, False], ids=["old store", "no store"])
def test_gateway_starts_on_a_full_disk(serve, obliging, tmp_path, has_served):
    cells = {"acme": tenant(obliging, quota={"rate": "100/s"})}
    if has_served:
        revoke(before := serve(cells, folder=tmp_path, server={"state_dir": "seed"}, **ADMIN), "ann")
        before.stop()
    for name in ("seed", "state"):
        (tmp_path / name).mkdir(exist_ok=True)
    with OnSmallDisk(
        tmp_path, {"cells": cells, "server": {"workers": 2}, "admin": ADMIN["admin"]}, ADMIN["env"]
    ) as gateway:
        assert [ask(gateway), ask(gateway, "bob")] == [FORBIDDEN if has_served else OK, OK]
        assert "make room on its disk" in api(gateway, "POST", "/acme/revocations", {"actor": "bob"}).json()["detail"]
        subprocess.run(["rm", f"/proc/{gateway.process.pid}/root{tmp_path}/state/filler"], check=True)
        revoke(gateway, "bob")
        eventually(lambda: gateway.metric("cellgate_store_up") == gateway.metric("cellgate_records_up") == 1)
