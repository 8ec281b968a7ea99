"""Who has a host or an audience that two cells ask for."""

from tests.catalog.support import (
    ASKS,
    OK,
    UNKNOWN,
    await_mark,
    await_outcome,
    is_broken,
    marked,
    marks,
    outcomes,
    put,
    reload,
)
from tests.support.config import cell
from tests.support.gateway import Gateway
from tests.support.waiting import eventually

SERVER = {"cells_dir": "cells"}


def test_newcomer_takes_no_host_or_audience_not_even_after_a_restart(serve, folder, echo, provider):
    gateway = serve(folder=folder, server=SERVER)
    auth, token = {"oidc": provider.oidc()}, provider.mint()
    put(folder, "owner", marked(echo, "acme.test", "owner"))
    put(folder, "trusting", cell(echo.upstream, "trusting.test", auth=auth))
    reload(gateway)
    await_mark(gateway, "acme.test", "owner")
    await_outcome(gateway, "trusting.test", OK, token=token)

    def assert_nothing_was_taken():
        eventually(lambda: is_broken(gateway, "a-host") and is_broken(gateway, "a-token"))
        assert marks(gateway, "acme.test") == {"owner"}
        assert outcomes(gateway, "trusting.test", token=token) == {OK}
        assert outcomes(gateway, "other.test", token=token) == {UNKNOWN}

    put(folder, "a-host", marked(echo, "acme.test", "newcomer"))
    put(folder, "a-token", cell(echo.upstream, "other.test", auth=auth))
    reload(gateway)
    assert_nothing_was_taken()
    gateway.stop()
    gateway.start()
    assert_nothing_was_taken()

    gateway.stop()
    (folder / "cells" / "owner.toml").write_text("hosts = [")
    gateway.start()
    assert outcomes(gateway, "acme.test") == {UNKNOWN}
    (folder / "cells" / "owner.toml").unlink()
    await_mark(gateway, "acme.test", "newcomer")


def test_with_no_record_both_claimants_are_skipped_and_no_other(serve, folder, echo):
    for name, host in (("one", "acme.test"), ("two", "acme.test"), ("third", "third.test")):
        put(folder, name, marked(echo, host, name))
    put(folder, "hostless", cell(echo.upstream))
    gateway = serve(folder=folder, server=SERVER)
    assert outcomes(gateway, "acme.test") == {UNKNOWN}
    assert marks(gateway, "third.test") == {"third"}
    assert all(is_broken(gateway, name) for name in ("one", "two", "hostless"))
    put(folder, "two", marked(echo, "two.test", "two"))
    reload(gateway)
    await_mark(gateway, "acme.test", "one")


def test_owner_keeps_its_host_while_the_store_is_down_at_the_start(valkey, serve, folder, echo):
    put(folder, "owner", marked(echo, "acme.test", "owner"))
    put(folder, "other", marked(echo, "other.test"))
    gateway = serve(folder=folder, server=SERVER, store=valkey.table)
    gateway.stop()
    put(folder, "newcomer", marked(echo, "acme.test", "newcomer"))
    with valkey.down():
        gateway.start()
        assert marks(gateway, "other.test") == {"1"}
        assert marks(gateway, "acme.test") == {"owner"}
    await_mark(gateway, "acme.test", "owner")


class UnreadyGateway(Gateway):
    def _answers(self, target):
        return "serving " in self.stderr


def test_gateway_with_an_admin_token_is_not_ready_until_it_has_read_the_store(valkey, folder, echo, workers):
    config = {"cells": {"acme": marked(echo, "acme.test")}, "store": valkey.table, "server": {"workers": workers}}
    valkey.kill()
    with UnreadyGateway(folder, config | {"admin": {"token": "env:ADMIN"}}, {"ADMIN": "admin-" * 8}) as gateway:
        try:
            assert marks(gateway, "acme.test") == {"1"}
            assert gateway.admin("/readyz").status == gateway.ask("/.cellgate/ready").status == 503
        finally:
            valkey.start()
        eventually(lambda: gateway.admin("/readyz").status == 200)
        assert {gateway.ask("/.cellgate/ready").status for _ in range(ASKS)} == {200}
