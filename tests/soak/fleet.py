"""Two replicas of two workers on a Valkey with a standby, with their cells, backends and identity provider."""

import threading
import time
from contextlib import contextmanager

from tests.admin.support import ADMIN, api
from tests.catalog.support import put
from tests.soak.backend import CellBackend
from tests.support.config import static
from tests.support.gateway import Gateway
from tests.support.pki import Pki
from tests.support.provider import Provider
from tests.support.relay import Relay
from tests.support.valkey import Valkey

# A cell's name says what is done to it. Nothing is done to the quiet and the audited ones.
QUIET = [f"quiet-{number}" for number in range(14)]
AUDITED = ["audited-0", "audited-1"]
RELOADED = ["reloaded-0", "reloaded-1"]
FRAGILE = ["fragile-0", "fragile-1"]
CELLS = [*QUIET, *AUDITED, *RELOADED, *FRAGILE, "suspended", "removed", "throttled", "budgeted"]
REVOKED = "revoked-user"  # In every cell.
SLOTS = 32
PER_MINUTE, BURST = 6, 2  # Of the throttled cell.


class Fleet:
    def __init__(self, folder, stack, budget):
        for name in ("cells", "a", "b"):
            (folder / name).mkdir()
        self.folder, self.budget = folder, budget
        self.pki = Pki(folder / "pki")
        self.edge = self.pki.authority.issue_edge([f"{name}.test" for name in CELLS])
        self.trust = self.pki.client_context()
        self.valkey, self.standby = (stack.enter_context(Valkey(folder / name)) for name in ("valkey", "standby"))
        self.standby.follow(self.valkey)
        self.store_address = stack.enter_context(Relay(self.valkey.port))
        self.provider = stack.enter_context(Provider(folder / "provider"))
        self.backends = {name: CellBackend(name, self.pki) for name in CELLS}
        self._tokens, self._signing = {}, threading.Lock()
        for name, backend in self.backends.items():
            stack.callback(backend.kill)
            self.define(name)
        server = {"workers": 2, "cells_dir": folder / "cells", "tls": {"cert": self.edge.cert, "key": self.edge.key}}
        store = self.valkey.table | {"url": self.store_address.url}
        config = {"server": server, "store": store, "records": {"keys": folder / "keys"}, "admin": ADMIN["admin"]}
        self.replicas = [stack.enter_context(Gateway(folder / name, config, ADMIN["env"])) for name in "ab"]
        for name in CELLS:
            assert api(self.replicas[0], "POST", f"/{name}/revocations", {"actor": REVOKED}).status == 201
        time.sleep(2)  # In which a revocation reaches every replica.
        # The first replica is never replaced, nor this worker killed, so that what they leak has the whole run to show.
        self.spared_worker = min(self.replicas[0].workers())

    def define(self, name, mark="0", **settings):
        roomy = {"rate": "1000/s", "actor_rate": "500/s", "in_flight": SLOTS}
        quotas = {
            "throttled": {"rate": f"{PER_MINUTE}/min", "burst": BURST},
            "budgeted": {"budgets": f"{self.budget} requests/month"},
            QUIET[0]: roomy | {"budgets": ["1000 usd/month", "100000 GB/month"], "fail_open": True},
            QUIET[2]: roomy | {"actor_budgets": "100000 requests/month"},
        }
        table = {
            "hosts": f"{name}.test",
            "upstream": self.backends[name].upstream | {"headers": {"X-Mark": mark}, "keepalive_timeout": "6s"},
            "auth": static(robot=self.static_token(name)) | {"oidc": self.provider.oidc(f"https://{name}.test")},
            "quota": quotas.get(name, roomy),
            "routes": [{"path": "/closed", "deny": True}],
            "receipts": "all" if name in AUDITED else "none",
        }
        put(self.folder, name, table | settings)

    def static_token(self, name):
        return f"the-static-token-of-{name}"

    def jwt(self, name, actor):
        with self._signing:
            if (name, actor) not in self._tokens:
                self._tokens[name, actor] = self.provider.mint(actor, aud=f"https://{name}.test", ttl=3600)
            return self._tokens[name, actor]

    def rotate_keys(self):
        """The key before the last leaves the set. No token of it is still in use."""
        with self._signing:
            self.provider.rotate(keep_old=True)
            self.provider.keys = self.provider.keys[-2:]
            self._tokens.clear()

    @contextmanager
    def backend_down(self, name):
        self.backends[name].kill()
        try:
            yield
        finally:
            self.backends[name].start()
