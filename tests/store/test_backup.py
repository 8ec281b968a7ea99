"""`cellgate store backup` and `store restore`"""

from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.errors import UserError
from gateway.store import backup
from gateway.store.interface import StoreError
from gateway.store.ledger import Append
from tests.admin.support import ADMIN
from tests.fleet.support import FORBIDDEN, ask, do, revoke, tenant, token
from tests.support.config import write_toml
from tests.support.engines import SqliteEngine
from tests.support.gateway import Gateway
from tests.support.records import cellgate, printed
from tests.support.traffic import EXHAUSTED, OK, send_for
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def source(serve_module, obliging):
    """A stopped gateway on SQLite, and its backup in the file `saved`."""
    cells = {
        "acme": tenant(obliging, receipts="all", quota={"actor_budgets": "3 requests/month"}),
        "signed": tenant(obliging, "signed", upstream=obliging.upstream | {"assertion": True}),
    }
    gateway = serve_module(cells, **ADMIN)
    do(gateway, "PUT", "/late", tenant(obliging, "late"))
    revoke(gateway, "bob")
    assert [ask(gateway) for _ in range(3)] == [OK] * 3
    gateway.keys = gateway.admin("/.cellgate/jwks.json").json()
    gateway.stop()
    done = cellgate(gateway.folder, "store", "backup", "saved")
    assert done.returncode == 0 and "so far" in done.stderr and "audit entries" in done.stdout
    assert (gateway.folder / "saved").stat().st_mode & 0o777 == 0o600
    return gateway


def records(folder):
    return printed(folder, "usage"), cellgate(folder, "audit", "export").stdout


def restore(folder, file, tables):
    write_toml(folder / "cellgate.toml", tables)
    return cellgate(folder, "store", "restore", file)


def test_store_moves_to_any_engine_and_back(engine, source, serve, tmp_path):
    keys = {"records": {"keys": source.folder / "state/keys"}}
    assert restore(tmp_path / "there", source.folder / "saved", engine.tables() | keys).returncode == 0
    assert cellgate(tmp_path / "there", "store", "backup", "saved").returncode == 0
    assert restore(tmp_path / "back", tmp_path / "there/saved", keys).returncode == 0
    assert records(source.folder) == records(tmp_path / "there") == records(tmp_path / "back")
    gateway = serve(source.config["cells"], **engine.tables() | keys)
    assert [ask(gateway), ask(gateway, "bob"), ask(gateway, name="late")] == [EXHAUSTED, FORBIDDEN, OK]
    assert gateway.admin("/.cellgate/jwks.json").json() == source.keys
    gateway.stop()
    before = engine.contents()
    refused = restore(tmp_path / "there", source.folder / "saved", engine.tables())
    assert (refused.returncode, "has data" in refused.stderr, engine.contents()) == (1, True, before)


def test_sqlite_file_is_read_although_the_config_names_redis(source, valkey, tmp_path):
    write_toml(tmp_path / "cellgate.toml", {"store": valkey.table, "server": {"state_dir": source.folder / "state"}})
    assert cellgate(tmp_path, "store", "backup", "moved", "--sqlite").returncode == 0
    assert cellgate(tmp_path, "store", "restore", "moved").returncode == 0
    assert records(tmp_path) == records(source.folder)


DAMAGE = {
    "cut": lambda data: data[: len(data) // 2],
    "no last line": lambda data: data[: data.rindex(b'["end"')],
    "edited": lambda data: data.replace(b"late", b"lame"),
    "line removed": lambda data: b"".join(line for line in data.splitlines(True) if b'"revocations"' not in line),
    "doubled": lambda data: data * 2,
    "later format": lambda data: data.replace(b'backup",1', b'backup",2'),
    "empty": lambda data: b"",
    "binary": lambda data: bytes(range(256)) * 9,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_backup_is_refused_and_nothing_is_made(source, tmp_path, damage):
    (tmp_path / "saved").write_bytes(DAMAGE[damage]((source.folder / "saved").read_bytes()))
    done = restore(tmp_path, "saved", {})
    assert done.returncode == 1 and "saved is " in done.stderr
    assert not (tmp_path / "state").exists()


def test_backup_that_an_editor_saved_again_is_restored(source, tmp_path):
    (tmp_path / "saved").write_text((source.folder / "saved").read_text() + "\n", "utf-16", newline="\r\n")
    assert restore(tmp_path, "saved", {}).returncode == 0


def test_backup_replaces_only_a_backup(source):
    assert "is not a backup" in cellgate(source.folder, "store", "backup", "cellgate.toml").stderr
    assert cellgate(source.folder, "store", "backup", "saved").returncode == 0


async def test_restore_that_was_cut_short_keeps_gateways_off_and_can_be_run_again(source, tmp_path):
    lines, store = (source.folder / "saved").read_text().splitlines(), SqliteEngine(tmp_path / "state").connect()

    def fail(what, count):
        if "audit" in what:
            raise StoreError("gone")

    with pytest.raises(UserError):
        await backup.load(store, lines, "saved", backup.check(lines, "saved"), fail)
    await store.close()
    assert "half restored" in Gateway(tmp_path, {"cells": source.config["cells"]}).run("serve").stderr
    assert (
        restore(tmp_path, source.folder / "saved", {"records": {"keys": source.folder / "state/keys"}}).returncode == 0
    )
    assert records(tmp_path) == records(source.folder)


async def test_chain_that_is_trimmed_past_the_reader_is_copied_without_a_gap(store, tmp_path):
    await store.ledger.append([Append("acme", 0, [f"entry {number}" for number in range(1, 1501)], 1)])
    lines, entries = [], store.ledger.entries

    async def trim_first(chain, start, *others, **options):
        if start == 501:
            await store.ledger.append([Append("acme", 1500, ["last"], 1200)])
        return await entries(chain, start, *others, **options)

    store.ledger.entries = trim_first
    await backup.dump(store, lambda line: lines.append(line.decode()), lambda *_: None)
    copy = SqliteEngine(tmp_path / "copy").connect()
    await backup.load(copy, lines, "saved", backup.check(lines, "saved"), lambda *_: None)
    numbers = [number for number, _ in await copy.ledger.entries("acme", 0, 2000)]
    await copy.close()
    assert numbers == list(range(1200, 1502))


def test_backup_of_a_serving_gateway_has_whole_chains(serve, obliging, tmp_path):
    gateway = serve({"acme": tenant(obliging, receipts="all")}, records={"max_audit_entries": 1200})
    with ThreadPoolExecutor() as threads:
        outcomes = threads.submit(send_for, [gateway] * 2, 4, 0, token=token())
        eventually(lambda: printed(gateway.folder, "usage")["usage"])
        assert cellgate(gateway.folder, "store", "backup", tmp_path / "saved").returncode == 0
        assert set(outcomes.result()) == {OK}
    assert restore(tmp_path, "saved", {}).returncode == 0
    assert printed(tmp_path, "audit", "verify")["intact"]
