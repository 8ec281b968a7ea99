"""A replica of each version on one Redis, as during a rolling upgrade."""

import json
from itertools import permutations

import jwt
import pytest

from tests.release.calls import ADMIN, ENV, api, ask, requests_recorded, tenant
from tests.support.client import request
from tests.support.sinks import Receiver
from tests.support.tenants import token_of
from tests.support.valkey import Valkey
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def receiver():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture(scope="module")
def fleet(release, today, obliging, receiver, tmp_path_factory):
    cells = {
        "recorded": tenant(obliging, "recorded", receipts="all"),
        "budgeted": tenant(obliging, "budgeted", quota={"budgets": "10 requests/month"}),
        "narrow": tenant(obliging, "narrow", quota={"in_flight": 1}),
    }
    receiver.sink("told")
    with Valkey(tmp_path_factory.mktemp("valkey")) as valkey:
        records, env = {"keys": tmp_path_factory.mktemp("keys")}, ENV | receiver.env
        config = {"cells": cells, "admin": ADMIN, "store": valkey.table, "records": records}
        with (
            release.gateway(tmp_path_factory.mktemp("old"), config, env) as old,
            today.gateway(tmp_path_factory.mktemp("new"), config, env) as new,
        ):
            yield old, new


def comes_to(gateway, name, refusal, **parts):
    eventually(lambda: ask(gateway, name, **parts).refusal == refusal)


def test_each_follows_the_others_changes(fleet, obliging):
    for name, (writer, reader) in zip(("from-old", "from-new"), permutations(fleet), strict=True):
        api(writer, "PUT", f"cells/{name}", tenant(obliging, name))
        api(writer, "POST", f"cells/{name}/revocations", {"actor": f"{name}-user"})
        comes_to(reader, name, (403, "forbidden"))
        assert ask(reader, name, actor="boss").status == 200
        api(writer, "POST", f"cells/{name}/suspend")
        comes_to(reader, name, (403, "cell_suspended"), actor="boss")


def test_they_spend_one_budget(fleet):
    assert [ask(gateway, "budgeted").status for gateway in fleet] == [200, 200]
    statuses = []
    eventually(lambda: statuses.extend(ask(one, "budgeted").status for one in fleet) or statuses.count(200) >= 8)
    assert statuses.count(200) == 8
    assert [ask(gateway, "budgeted").refusal for gateway in fleet] == [(429, "budget_exhausted")] * 2


def test_they_share_one_limit_on_requests_in_flight(fleet):
    for holder, other in permutations(fleet):
        comes_to(holder, "narrow", (200, None))
        with holder.connect() as client:
            client.send(request("/hang", host="narrow.test", token=token_of("narrow-user")))
            eventually(lambda: holder.in_flight("narrow"))  # noqa: B023
            assert ask(other, "narrow").refusal == (429, "too_many_in_flight")


def test_they_write_one_usage_row_and_one_chain_that_both_verify(fleet, release, today):
    def receipts(gateway):
        return api(gateway, "GET", "audit?cell=recorded&kind=receipt")["audit"]

    for count, writer in enumerate((*fleet, fleet[0]), 1):
        assert ask(writer, "recorded").status == 200
        eventually(lambda: len(receipts(writer)) == requests_recorded(writer, "recorded") == count)  # noqa: B023
    for version, gateway in zip((release, today), fleet, strict=True):
        assert [entry["personal"]["actor"] for entry in receipts(gateway)] == ["recorded-user"] * 3
        _, usage = version.run(gateway.folder, "audit verify", "usage --cell recorded --json", env=ENV)
        assert [(row["actor"], row["requests"]) for row in json.loads(usage)["usage"]] == [("recorded-user", 3)]


def test_they_tell_a_tenant_of_each_event_once(fleet, obliging, receiver):
    api(fleet[0], "PUT", "cells/told", tenant(obliging, "told", notify=[receiver.sink("told")]))
    comes_to(fleet[1], "told", (200, None))
    for count, (writer, action) in enumerate(zip(fleet * 2, ("suspend", "activate", "suspend"), strict=False), 1):
        api(writer, "POST", f"cells/told/{action}")
        receiver.wait("told", count)
    assert [event["data"]["to"] for event in receiver.events("told")] == ["suspended", "active", "suspended"]


def test_replicas_that_share_no_records_keys_sign_with_the_same_keys(release, today, valkey, obliging, tmp_path):
    cells = {"acme": tenant(obliging, "acme", upstream=obliging.upstream | {"assertion": True})}
    config = {"cells": cells, "store": valkey.table}
    with release.gateway(tmp_path / "old", config) as old, today.gateway(tmp_path / "new", config) as new:
        assert ask(old, "acme").status == ask(new, "acme").status == 200
    first, second = (jwt.get_unverified_header(asked.header("x-cell-assertion")) for asked in obliging.requests[-2:])
    assert first["kid"] == second["kid"]


def test_keys_are_sealed_only_once_the_release_has_left_the_store(release, today, valkey, obliging, tmp_path):
    cells = {"acme": tenant(obliging, "acme", upstream=obliging.upstream | {"assertion": True})}
    config = {"cells": cells, "store": valkey.table, "records": {"keys": tmp_path / "keys"}}

    def kid(gateway):
        assert ask(gateway, "acme").status == 200
        return jwt.get_unverified_header(obliging.requests[-1].header("x-cell-assertion"))["kid"]

    with today.gateway(tmp_path / "new", config) as new:
        sealed = kid(new)
        with release.gateway(tmp_path / "old", config) as old:
            eventually(lambda: "a replica of the first release" in new.stderr)
            assert kid(new) == (shared := kid(old)) != sealed
        eventually(lambda: not valkey.client.exists("cellgate:documents:signing_keys"))
        assert kid(new) == shared


def test_what_either_revoked_or_lifted_stands_after_the_store_is_emptied(release, today, valkey, obliging, tmp_path):
    config = {"cells": {"acme": tenant(obliging, "acme")}, "store": valkey.table, "admin": ADMIN}
    with release.gateway(tmp_path / "old", config, ENV) as old, today.gateway(tmp_path / "new", config, ENV) as new:
        api(new, "POST", "cells/acme/revocations", {"actor": "acme-user"})
        api(old, "POST", "cells/acme/revocations", {"actor": "acme-boss"})
        api(old, "DELETE", "cells/acme/revocations?actor=acme-user")
        comes_to(new, "acme", (200, None))
        comes_to(new, "acme", (403, "forbidden"), actor="boss")
        valkey.client.flushall()
        eventually(lambda: valkey.client.hlen("cellgate:documents:revocations.stamps") == 2)
        assert [ask(one, "acme", actor=actor).status for one in (old, new) for actor in ("user", "boss")] == [
            200,
            403,
        ] * 2


def test_start_without_the_store_enforces_the_releases_copy_of_revocations(release, today, valkey, obliging, tmp_path):
    cells = {"acme": tenant(obliging, "acme"), "budgeted": tenant(obliging, "budgeted", quota={"budgets": "9 GB/day"})}
    config, copy = {"cells": cells, "store": valkey.table}, tmp_path / "state/revocations.json"
    with release.gateway(tmp_path, config | {"admin": ADMIN}, ENV) as gateway:
        api(gateway, "POST", "cells/acme/revocations", {"actor": "acme-user"})
        eventually(lambda: copy.exists() and "acme" in copy.read_text())
    with valkey.down(), today.gateway(tmp_path, config) as gateway:
        assert ask(gateway, "acme").refusal == (403, "forbidden")
        assert ask(gateway, "acme", actor="boss").status == 200
        assert ask(gateway, "budgeted").refusal == (503, "store_unavailable")
