"""Tenants, and what an operator does to them."""

import json

from tests.admin.support import api
from tests.support.config import cell, static
from tests.support.records import cellgate
from tests.support.waiting import eventually

FORBIDDEN = (403, "forbidden")
ACTORS = ["ann", "bob", "cy", *(f"user-{number}" for number in range(40))]


def token(actor="ann", name="acme"):
    return f"token-of-{actor}-at-{name}"


def tenant(backend, name="acme", **settings):
    auth = static(**{actor: token(actor, name) for actor in ACTORS})
    return cell(backend.upstream, f"{name}.test", auth=auth, state="active") | settings


def ask(gateway, actor="ann", name="acme", **parts):
    return gateway.ask(host=f"{name}.test", token=token(actor, name), **parts).refusal


def do(gateway, method, path, table=None):
    reply = api(gateway, method, path, table)
    assert reply.status < 300, reply
    return reply


def revoke(gateway, actor, name="acme"):
    do(gateway, "POST", f"/{name}/revocations", {"actor": actor})


def lift(gateway, actor):
    do(gateway, "DELETE", f"/acme/revocations?actor={actor}")


def kinds_in(gateway, chain):
    return [
        entry["kind"]
        for entry in map(json.loads, cellgate(gateway.folder, "audit", "export", chain).stdout.splitlines())
    ]


def wait_until_each_knows_of_the_other(replicas):
    calls = {replica: replica.metric("cellgate_store_calls_total") for replica in replicas}
    eventually(lambda: all(one.metric("cellgate_store_calls_total") >= count + 2 for one, count in calls.items()))
