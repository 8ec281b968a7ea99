"""Reading the store does not give the power to sign."""

import json

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from tests.admin.support import ADMIN, TOKEN
from tests.fleet.support import ask, tenant
from tests.support.traffic import NO_STORE, OK
from tests.support.waiting import eventually

PLAIN = "cellgate:documents:signing_keys"


@pytest.fixture
def cells(obliging):
    return {"acme": tenant(obliging, upstream=obliging.upstream | {"assertion": True})}


def kid(gateway, backend):
    assert ask(gateway) == OK
    return jwt.get_unverified_header(backend.requests[-1].header("x-cell-assertion"))["kid"]


def private_numbers(valkey):
    text = valkey.client.hget(PLAIN, "assertion")
    return {kid: int(secret, 16) for kid, _, secret in json.loads(text.partition(b" ")[2])} if text else {}


def test_replicas_share_keys_that_the_store_and_the_mirror_hold_only_sealed(engine, serve, cells, obliging):
    first, second = (serve(cells, **engine.tables(), **ADMIN) for _ in range(2))
    name = kid(first, obliging)
    assert kid(second, obliging) == name
    second.stop()
    assert kid(second.start(), obliging) == name
    files = [path.read_text() for path in first.folder.parent.glob("*/**/mirror/*.json")]
    assert files and name not in repr((engine.contents(), files))
    assert first.admin("/api/assertion-keys/replace", method="POST", token=TOKEN).status == 204
    eventually(lambda: name != kid(second, obliging) == kid(first, obliging))
    assert "not sealed" not in first.stderr + second.stderr


def test_keys_in_the_clear_are_sealed_once_the_replicas_share_a_keyring(valkey, serve, cells, obliging, tmp_path):
    alone = serve(cells, store=valkey.table)
    name = kid(alone, obliging)
    (public,) = alone.admin("/.cellgate/jwks.json").json()["keys"]
    assert ec.derive_private_key(private_numbers(valkey)[name], ec.SECP256R1()).public_key() == jwt.PyJWK(public).key
    assert "not sealed" in alone.run("check").stderr
    eventually(lambda: "not sealed" in alone.stderr)
    shared = serve(cells, store=valkey.table, records={"keys": alone.folder / "state/keys"})
    eventually(lambda: "another replica has not the key" in shared.stderr)
    assert kid(shared, obliging) == name
    alone.stop()
    valkey.client.delete("cellgate:documents:unsealed")  # As it lapses after a minute.
    eventually(lambda: not private_numbers(valkey))
    assert kid(shared, obliging) == name


def test_replica_with_another_keyring_gets_new_keys_and_never_the_sealed_ones(valkey, serve, cells, obliging, tmp_path):
    first = serve(cells, store=valkey.table, records={"keys": tmp_path / "one"})
    sealed = kid(first, obliging)
    second = serve(cells, store=valkey.table, records={"keys": tmp_path / "other"})
    eventually(lambda: kid(first, obliging) == kid(second, obliging))
    assert list(private_numbers(valkey)) == [kid(first, obliging)] != [sealed]
    eventually(lambda: "not sealed" in second.stderr)


def test_keyring_that_is_out_of_reach_does_not_unseal_the_fleet(valkey, serve, cells, obliging, tmp_path):
    tables = {"store": valkey.table, "records": {"keys": tmp_path / "keys"}}
    name, key = kid(serve(cells, **tables), obliging), tmp_path / "keys/_secrets.key"
    key.rename(tmp_path / "aside")
    key.mkdir()
    late = serve(cells, **tables)
    assert ask(late) == NO_STORE and not private_numbers(valkey)
    key.rmdir()
    (tmp_path / "aside").rename(key)
    eventually(lambda: ask(late) == OK)
    assert kid(late, obliging) == name
