"""Cells are added, changed, broken, suspended and removed while one gateway serves. Each test has cells of its own."""

import json
import os
import signal

import pytest

from tests.catalog.support import (
    OK,
    STREAM,
    UNKNOWN,
    await_log,
    await_mark,
    await_outcome,
    begin,
    begin_stream,
    is_broken,
    marked,
    marks,
    outcomes,
    put,
    reload,
)
from tests.support.backend import response
from tests.support.config import cell, write_toml
from tests.support.gateway import is_running
from tests.support.waiting import eventually
from tests.support.wire import Cut, chunk


@pytest.fixture(scope="module")
def gateway(serve_module, tmp_path_factory, echo, backend, workers):
    folder = tmp_path_factory.mktemp("changes")
    for name in ("neighbour", "broken", "edited", "counted"):
        put(folder, name, marked(echo, f"{name}.test"))
    for name in ("suspended", "late", "removed", "streaming"):
        put(folder, name, marked(backend, f"{name}.test"))
    server = {"cells_dir": "cells", "workers": workers, "drain_timeout": "3s"}
    return serve_module({"main": marked(echo, "main.test")}, folder=folder, server=server)


def test_new_file_adds_a_cell_and_editors_files_add_none(gateway, echo):
    for name in (".ghost.toml.swp", "ghost.toml~", "ghost.toml.bak", "#ghost.toml#", ".#ghost.toml", ".ghost.toml"):
        write_toml(gateway.folder / "cells" / name, marked(echo, "ghost.test"))
    assert outcomes(gateway, "new.test") == {UNKNOWN}
    put(gateway.folder, "new", marked(echo, "new.test"))
    await_mark(gateway, "new.test", "1")
    assert outcomes(gateway, "ghost.test") == {UNKNOWN}
    assert "ghost" not in gateway.stderr


def test_main_file_changes_cells_but_not_the_gateways_own_settings(gateway, echo):
    own = gateway.config | {"server": gateway.config["server"] | {"access_log": False}}
    write_toml(gateway.file, own | {"cells": {"main": marked(echo, "main.test", "2")}})
    await_mark(gateway, "main.test", "2")
    await_log(gateway, "take effect at the next start")
    gateway.logged(gateway.ask(host="main.test"))

    gateway.file.write_text("[server")
    reload(gateway)
    eventually(lambda: gateway.metric("cellgate_config_broken"))
    assert marks(gateway, "main.test") == {"2"}
    write_toml(gateway.file, gateway.config)
    reload(gateway)
    await_mark(gateway, "main.test", "1")


def test_broken_file_leaves_the_last_good_version_even_in_new_workers(gateway, echo, workers):
    put(gateway.folder, "broken", marked(echo, "broken.test", "2", quota={"rte": "1/s"}))
    put(gateway.folder, "edited", marked(echo, "edited.test", "2"))
    await_mark(gateway, "edited.test", "2")
    eventually(lambda: is_broken(gateway, "broken"))
    await_log(gateway, "cell broken keeps its last good version")
    assert marks(gateway, "broken.test") == marks(gateway, "neighbour.test") == {"1"}
    assert not is_broken(gateway, "neighbour")

    killed = gateway.workers()
    assert len(killed) == (workers if workers > 1 else 0)
    for pid in killed:
        os.kill(pid, signal.SIGKILL)
    eventually(lambda: not any(map(is_running, killed)) and gateway.metric("cellgate_workers") == workers)
    assert (marks(gateway, "broken.test"), marks(gateway, "edited.test")) == ({"1"}, {"2"})

    put(gateway.folder, "broken", marked(echo, "broken.test", "3"))
    reload(gateway)
    await_mark(gateway, "broken.test", "3")
    assert not is_broken(gateway, "broken")


def test_token_taken_out_of_its_file_is_refused_though_it_was_cached(gateway, echo):
    (tokens := gateway.folder / "tokens.json").write_text(json.dumps({"ci": "old-" * 10}))
    put(gateway.folder, "keyed", cell(echo.upstream, "keyed.test", auth={"tokens_file": tokens}))
    reload(gateway)
    await_outcome(gateway, "keyed.test", OK, token="old-" * 10)
    tokens.write_text(json.dumps({"ci": "new-" * 10}))
    await_outcome(gateway, "keyed.test", OK, token="new-" * 10)
    assert outcomes(gateway, "keyed.test", token="old-" * 10) == {(401, "invalid_token")}


def test_cached_jwt_survives_neither_a_new_rule_nor_a_new_key_file(gateway, echo, provider):
    (keys := gateway.folder / "jwks.json").write_text(json.dumps({"keys": provider.keys}))
    oidc = provider.oidc(jwks_offline_path=keys, offline=True)
    plain, staff = provider.mint(), provider.mint(team="staff")
    put(gateway.folder, "jwt", cell(echo.upstream, "jwt.test", auth={"oidc": oidc}))
    reload(gateway)
    await_outcome(gateway, "jwt.test", OK, token=plain)

    put(gateway.folder, "jwt", cell(echo.upstream, "jwt.test", auth={"oidc": oidc | {"require": {"team": "staff"}}}))
    reload(gateway)
    eventually(lambda: OK not in outcomes(gateway, "jwt.test", token=plain))
    assert outcomes(gateway, "jwt.test", token=staff) == {OK}

    provider.rotate()
    keys.write_text(json.dumps({"keys": provider.keys}))
    await_outcome(gateway, "jwt.test", OK, token=provider.mint(team="staff"))
    assert outcomes(gateway, "jwt.test", token=staff) == {(401, "invalid_token")}


def test_counters_pools_and_streams_survive_a_reload(gateway, echo, backend):
    listener, upstream = begin_stream(gateway, backend, "streaming.test")
    client = gateway.connect()
    connection = client.ask(host="counted.test").seen.connection
    put(gateway.folder, "streaming", marked(backend, "streaming.test", "2"))
    put(gateway.folder, "counted", marked(echo, "counted.test", "2"))
    reload(gateway)
    await_log(gateway, "cell counted is changed")
    await_log(gateway, "cell streaming is changed")

    seen = client.ask(host="counted.test").seen
    assert (seen.header("x-mark"), seen.connection) == ("2", connection)
    eventually(lambda: gateway.metric("cellgate_requests_total", cell="counted") == 2)
    upstream.send(chunk(b"more"))
    assert listener.read_body(4) == b"more"


def test_spent_budget_stays_spent_after_a_reload(gateway, echo):
    quota = {"budgets": ["2 requests/month"]}
    put(gateway.folder, "spent", marked(echo, "spent.test", quota=quota))
    reload(gateway)
    await_outcome(gateway, "spent.test", (429, "budget_exhausted"))
    put(gateway.folder, "spent", marked(echo, "spent.test", "2", quota=quota))
    reload(gateway)
    await_log(gateway, "cell spent is changed")
    assert outcomes(gateway, "spent.test") == {(429, "budget_exhausted")}


def test_suspension_closes_streams_and_refuses_requests(gateway, backend):
    client, upstream = begin_stream(gateway, backend, "suspended.test")
    put(gateway.folder, "suspended", marked(backend, "suspended.test", state="suspended"))
    with pytest.raises(Cut):
        client.read_body(1)
    assert upstream.is_closed()
    await_log(gateway, "cell suspended is changed, and suspended")
    assert outcomes(gateway, "suspended.test") == {(403, "cell_suspended")}


def test_suspension_closes_a_stream_that_begins_after_it(gateway, backend):
    client, upstream = begin(gateway, backend, "late.test")
    put(gateway.folder, "late", marked(backend, "late.test", state="suspended"))
    reload(gateway)
    await_log(gateway, "cell late is changed, and suspended")
    upstream.send(STREAM)
    assert upstream.is_closed()
    assert client.read_reply().refusal == (403, "cell_suspended")


def test_suspension_closes_a_stream_that_begins_in_the_middle_of_a_large_change(serve, backend):
    cells = {f"c{number:04}": cell(backend.upstream, f"c{number}.test") for number in range(2000)}
    gateway = serve(cells)
    early, _ = begin_stream(gateway, backend, "c1998.test")
    late, upstream = begin(gateway, backend, "c1999.test")
    write_toml(gateway.file, gateway.config | {"defaults": {"state": "suspended"}})
    with pytest.raises(Cut):
        early.read_body(1)
    upstream.send(STREAM)
    assert late.read_reply().refusal == (403, "cell_suspended")


@pytest.mark.parametrize("length", [7, 75])
def test_file_that_is_nested_without_end_stops_no_other_cell(gateway, length):
    (gateway.folder / f"cells/deep{length}.toml").write_text("a=" + ("{" + "a." * length + "a=") * 75 + "1" + "}" * 75)
    await_log(gateway, f"cell deep{length} is skipped")
    (gateway.folder / f"cells/deep{length}.toml").unlink()
    await_log(gateway, f"cell deep{length} is removed")


def test_removal_refuses_new_requests_and_gives_running_ones_until_the_deadline(gateway, backend):
    quick, quick_upstream = begin(gateway, backend, "removed.test")
    endless, _ = begin_stream(gateway, backend, "removed.test")
    (gateway.folder / "cells" / "removed.toml").unlink()
    await_log(gateway, "cell removed is removed")
    quick_upstream.send(response(b"done"))
    assert quick.read_reply().body == b"done"
    assert outcomes(gateway, "removed.test") == {UNKNOWN}
    with pytest.raises(Cut):
        endless.read_body(1)
    assert not [sample for sample in gateway.samples() if sample.labels.get("cell") == "removed"]


def test_broken_cell_can_still_be_suspended(gateway, echo):
    put(gateway.folder, "incident", marked(echo, "incident.test"))
    await_log(gateway, "cell incident is added")
    put(gateway.folder, "incident", marked(echo, "incident.test", state="suspended", quota={"rte": 1}))
    eventually(lambda: outcomes(gateway, "incident.test") == {(403, "cell_suspended")})
