"""Edges that are checked, changed while they serve, or meant for development."""

import ssl
from contextlib import suppress

import pytest

from gateway.catalog.catalog import Catalog
from tests.catalog.support import await_log, await_outcome, outcomes, put
from tests.cells.edges.support import (
    ENV,
    HOOKS,
    INVALID,
    OK,
    UNKNOWN,
    basic,
    delivery,
    event,
    landing,
    member,
    write_users,
)
from tests.support.config import static, write_toml
from tests.support.gateway import Gateway
from tests.support.pki import Pki
from tests.support.waiting import eventually

KEYS = {"kind": "credential", "hosts": "keys.test"}
HEADER = {"kind": "header", "hosts": "dev.test"}
PLAIN = {"upstream": {"url": "http://127.0.0.1:1", "plaintext": True}}


class DevGateway(Gateway):
    def _command(self, name):
        return [*super()._command(name), "--dev"]


@pytest.mark.parametrize("fault", [{"users_file": "absent.json"}, {"kind": "keys"}, {"knd": 1}], ids=str)
def test_broken_edge_keeps_its_last_version_and_holds_up_no_other_part(serve, echo, tmp_path, fault):
    own = Pki(tmp_path / "pki")
    pair, users = own.authority.issue_edge(["old.test"]), write_users(tmp_path / "users.json", ada="acme")
    edges = {name: KEYS | {"hosts": f"{name}.test", "users_file": users} for name in ("one", "two")}
    server = {"workers": 2, "tls": {"cert": pair.cert, "key": pair.key}}
    gateway = serve({"acme": member(echo, "one", "two")}, edges=edges, server=server)
    edges["one"] |= fault | {"hosts": "left.test"}
    edges["two"]["hosts"] = "moved.test"
    write_toml(gateway.file, gateway.config)
    await_outcome(gateway, "moved.test", OK, headers=basic("ada"))
    own.authority.issue_edge(["new.test"], replace=True)

    def is_renewed():
        with suppress(ssl.SSLError):
            return all(gateway.connect(tls=own.client_context(), sni="new.test") for _ in range(8))

    eventually(is_renewed)
    edges["two"]["hosts"] = "one.test"
    write_toml(gateway.file, gateway.config)
    await_log(gateway, "the edge one keeps one.test")
    assert [outcomes(gateway, host, headers=basic("ada")) for host in ("one.test", "moved.test")] == [{OK}] * 2
    assert gateway.metric("cellgate_config_broken") == 1


def test_check_warns_of_a_quota_that_would_lose_webhooks(tmp_path):
    acme = PLAIN | {"edges": "hooks", "github": {"repositories": "acme/widgets"}, "quota": {"rate": "1/s"}}
    checked = Gateway(tmp_path, {"edges": {"hooks": HOOKS}, "cells": {"acme": acme}}, ENV).run("check")
    assert checked.returncode == 0 and "quota.rate: GitHub does not send a refused webhook again" in checked.stderr


def test_edges_users_and_members_change_on_every_worker_without_a_restart(serve, echo, tmp_path):
    users = write_users(tmp_path / "users.json", ada="acme")
    put(tmp_path, "acme", member(echo, "keys", "hooks", github={"repositories": "acme/widgets"}))
    edges = {"keys": KEYS | {"users_file": users}, "hooks": HOOKS}
    gateway = serve(folder=tmp_path, env=ENV, edges=edges, server={"workers": 2, "cells_dir": "cells"})
    assert outcomes(gateway, "keys.test", headers=basic("ada")) == {OK}

    write_users(users, bob="acme")
    await_outcome(gateway, "keys.test", OK, headers=basic("bob"))
    assert gateway.ask(host="keys.test", headers=basic("ada")).refusal == INVALID

    users.write_text("{")
    await_log(gateway, "edges.keys.users_file")
    assert outcomes(gateway, "keys.test", headers=basic("bob")) == {OK}

    write_users(users, bob="acme")
    edges["keys"]["hosts"] = "moved.test"
    write_toml(gateway.file, gateway.config)
    await_outcome(gateway, "moved.test", OK, headers=basic("bob"))
    assert outcomes(gateway, "keys.test", headers=basic("bob")) == {UNKNOWN}

    put(tmp_path, "aaa", member(echo, "hooks", github={"repositories": "ACME/widgets"}))
    await_log(gateway, "cell acme has")
    assert {landing(gateway.ask(**delivery(event("acme/widgets"))))[0] for _ in range(16)} == {"acme"}

    put(tmp_path, "acme", member(echo, "hooks"))
    await_outcome(gateway, "moved.test", UNKNOWN, headers=basic("bob"))


@pytest.mark.parametrize("steps", [["both"], ["cell", "edge"], ["edge", "cell"]], ids=" then ".join)
def test_cell_hands_its_host_to_a_new_edge_in_any_order(tmp_path, steps):
    server, acme = {"server": {"cells_dir": "cells"}}, PLAIN | {"auth": static(ci="token")}
    put(tmp_path, "acme", acme | {"hosts": "keys.test"})
    catalog = Catalog(main := str(write_toml(tmp_path / "cellgate.toml", server)))
    catalog.start()
    for step in steps:
        assert not catalog.shared_hosts.edges
        changed = [str(put(tmp_path, "acme", acme | {"edges": "keys"}))] if step != "edge" else []
        if step != "cell":
            write_toml(tmp_path / "cellgate.toml", server | {"edges": {"keys": KEYS}})
            changed.append(main)
        catalog.reread(changed)
    assert not catalog.all_faults
    assert (list(catalog.shared_hosts.edges), catalog.entries["acme"].cell.settings.hosts) == (["keys"], ())


@pytest.mark.parametrize(
    ("config", "is_dev", "text"),
    [
        ({"edges": {"e": HEADER}}, False, "needs --dev"),
        ({"edges": {"e": HEADER}, "server": {"listen": "0.0.0.0:8080"}}, True, "loopback"),
        ({"edges": {"e": KEYS, "f": KEYS}}, False, "the edge e has keys.test too"),
        ({"edges": {"e": KEYS | {"kind": "claim"}}}, False, "edges.e.oidc"),
        ({"edges": {"e": KEYS | {"claim": "org"}}}, False, "no use for this"),
        ({"edges": {"e": KEYS | {"users_file": "secrets/acme/users.json"}}}, False, "a cell's secret namespace"),
        ({"edges": {"e": HOOKS | {"secret": "file:secrets/acme/hook"}}}, False, "a cell's secret namespace"),
        ({"edges": {"e": HOOKS | {"max_spool": 1}}}, False, "less than max_body"),
        ({"edges": {"keys": KEYS}, "cells": {"a": PLAIN | {"edges": "kyes"}}}, False, "there is no edge kyes"),
        (
            {"edges": {"e": KEYS}, "cells": dict.fromkeys("ab", PLAIN | {"edges": "e", "org_id": "o"})},
            False,
            "edge e too",
        ),
    ],
)
def test_unsafe_or_meaningless_edge_is_a_fault(tmp_path, config, is_dev, text):
    catalog = Catalog(str(write_toml(tmp_path / "cellgate.toml", config)), is_dev=is_dev)
    catalog.start()
    assert text in "\n".join(map(str, catalog.all_faults))


def test_header_edge_believes_one_header_in_development(echo, tmp_path):
    cells = {"acme": member(echo, "dev", auth=static(ci="token")), "globex": member(echo, "dev")}
    with DevGateway(tmp_path, {"cells": cells, "edges": {"dev": HEADER | {"default_cell": "globex"}}}) as gateway:

        def ask(*tenants, **parts):
            return gateway.ask(host="dev.test", headers=[("X-Tenant", one) for one in tenants], **parts)

        assert [landing(one) for one in (ask("Acme"), ask("acme", token="token"), ask())] == [
            ("acme", None),
            ("acme", "ci"),
            ("globex", None),
        ]
        assert ask("acme").seen.header("x-tenant") is None
        assert {one.refusal for one in (ask("nobody"), ask(""), ask("acme", "globex"))} == {UNKNOWN}
