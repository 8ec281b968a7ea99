import asyncio
import subprocess
import sys

import pytest

from gateway.catalog.definitions import Supplied
from gateway.catalog.live import LiveCatalog
from gateway.catalog.loader import open_catalog
from gateway.records.recorder import Recorder
from gateway.records.secrets import Secrets
from gateway.store import make_store
from gateway.store.mirror import Mirror
from tests.catalog.support import (
    ASKS,
    OK,
    UNKNOWN,
    await_log,
    begin,
    begin_stream,
    is_broken,
    marked,
    outcomes,
    put,
)
from tests.support.backend import response
from tests.support.config import write_toml
from tests.support.waiting import PATIENCE, eventually
from tests.support.wire import Cut


def test_broken_cell_is_skipped_at_the_start_unless_it_is_strict(serve, folder, echo):
    put(folder, "sound", marked(echo, "sound.test"))
    put(folder, "typo", marked(echo, "typo.test", quota={"rte": "1/s"}))
    (folder / "cells" / "folder.toml").mkdir()
    (folder / "cells" / "binary.toml").write_bytes(bytes(range(256)))
    (folder / "cells" / "deep.toml").write_text("hosts = " + "[" * 5000)
    gateway = serve(folder=folder, server={"cells_dir": "cells"})
    assert (outcomes(gateway, "sound.test"), outcomes(gateway, "typo.test")) == ({OK}, {UNKNOWN})
    for name in ("typo", "folder", "binary", "deep"):
        await_log(gateway, f"cell {name} is skipped")
        assert is_broken(gateway, name)
    gateway.stop()

    command = [sys.executable, "-m", "gateway", "serve", "--strict", gateway.file]
    strict = subprocess.run(command, env=gateway.env, capture_output=True, text=True, timeout=PATIENCE)
    assert strict.returncode == 1
    assert "typo.toml" in strict.stderr


def test_sigterm_fails_readiness_serves_for_the_delay_drains_and_exits_0(serve, echo, backend, workers):
    cells = {"acme": marked(echo, "acme.test"), "slow": marked(backend, "slow.test")}
    gateway = serve(cells, server={"workers": workers, "drain_delay": "2s", "drain_timeout": "2s"})
    for host in ("acme.test", "nobody.test", "10.0.0.1:8080"):
        assert gateway.ask("/.cellgate/ready", host=host).status == 200
    running, upstream = begin(gateway, backend, "slow.test")
    endless, _ = begin_stream(gateway, backend, "slow.test")

    gateway.process.terminate()
    eventually(lambda: gateway.admin("/readyz").status == 503)
    eventually(lambda: {gateway.ask("/.cellgate/ready", host="nobody.test").status for _ in range(ASKS)} == {503})
    assert gateway.ask().status == 200

    def has_stopped_listening():
        try:
            gateway.connect().close()
        except ConnectionError:
            return True

    eventually(has_stopped_listening)
    upstream.send(response(b"done"))
    assert running.read_reply().body == b"done"
    with pytest.raises(Cut):
        endless.read_body(1)
    assert gateway.process.wait(PATIENCE) == 0


async def test_stop_in_the_middle_of_a_large_change_keeps_no_cell_from_the_observers(tmp_path):
    catalog = open_catalog(write_toml(tmp_path / "cellgate.toml", {}))
    store = make_store(catalog.settings)
    secrets = Secrets(Recorder(catalog.settings, store).vault, catalog.settings)
    live, observed = LiveCatalog(catalog, store, Mirror(store), secrets), []
    await live.start({})
    table = {"upstream": {"url": "http://127.0.0.1:9", "plaintext": True}, "auth": {"mode": "none"}}
    cells = {f"c{number}": Supplied(table | {"hosts": f"c{number}.test"}) for number in range(170)}
    changing = asyncio.create_task(live.set_bundle(cells))
    live.observers.append(lambda some: (observed.extend(one[0] for one in some.changes), changing.cancel()))
    await asyncio.wait([changing])
    await live.store.close()
    assert changing.cancelled() and sorted(observed) == sorted(cells)
