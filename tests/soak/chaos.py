"""What is done to the fleet. Each disturbance waits until it is seen to have happened, and then to be over."""

import os
import signal
import time
from functools import partial

from gateway.certs import read_certificates
from tests.catalog.support import reload
from tests.soak import processes
from tests.soak.fleet import FRAGILE, QUIET, RELOADED
from tests.soak.verdict import CUT
from tests.support.client import Client
from tests.support.waiting import eventually

PROBES = 6  # Of each replica, each on a new connection. They will nearly always reach both of its workers.

patiently = partial(eventually, timeout=40)


class Chaos:
    def __init__(self, fleet, verdict):
        self._fleet, self._verdict = fleet, verdict
        self.round = 0
        self.steps = [
            self.reload_cells,
            self.kill_worker,
            self.rotate_keys,
            self.empty_store,
            self.restart_valkey,
            self.fail_over,
            self.slow_store,
            self.replace_replica,
            self.kill_backend,
            self.rotate_certificates,
            self.suspend_and_remove,
        ]

    def reload_cells(self):
        for name in RELOADED:
            self._fleet.define(name, mark := f"round-{self.round}")
        self._everywhere(RELOADED[-1], lambda reply: reply.header("x-mark") == mark)
        reload(self._in_turn(self._fleet.replicas))

    def kill_worker(self):
        replica = self._in_turn(self._fleet.replicas)
        victim = max(replica.workers() - {self._fleet.spared_worker})
        os.kill(victim, signal.SIGSTOP)  # So that it accepts nothing between the list and its death.
        try:
            eventually(lambda: processes.is_stopped(victim))
            self._verdict.kills.append((time.monotonic(), processes.connections(victim)))
        finally:
            os.kill(victim, signal.SIGKILL)
        patiently(lambda: victim not in replica.workers())
        self._metric("cellgate_workers", 2)

    def rotate_keys(self):
        self._fleet.rotate_keys()

    def restart_valkey(self):
        """It is away for less than the gateways' patience."""
        errors = self._total("cellgate_store_errors_total")
        with self._fleet.valkey.down():
            time.sleep(2)
        assert self._total("cellgate_store_errors_total") > errors
        patiently(self._fleet.standby.is_in_step)

    def fail_over(self):
        """The old primary stays up, read-only, and the address moves."""
        fleet = self._fleet
        fleet.valkey.client.execute_command("FAILOVER")
        patiently(lambda: fleet.standby.client.info("replication")["role"] == "master")
        fleet.store_address.target, fleet.valkey, fleet.standby = fleet.standby.port, fleet.standby, fleet.valkey
        patiently(fleet.standby.is_in_step)

    def empty_store(self):
        losses = self._total("cellgate_store_rollbacks_total")
        self._fleet.valkey.client.flushall()
        self._verdict.emptied_at = time.monotonic()
        patiently(lambda: self._total("cellgate_store_rollbacks_total") > losses)

    def slow_store(self):
        self._fleet.store_address.delay = 0.3
        time.sleep(4)
        self._fleet.store_address.delay = 0

    def replace_replica(self):
        assert self._fleet.replicas[1].replace().wait(40) == 0

    def kill_backend(self):
        name = self._in_turn(FRAGILE)
        with self._verdict.disturbing(name, CUT, "upstream_unavailable", "upstream_failed"):
            with self._fleet.backend_down(name):
                self._everywhere(name, lambda reply: reply.status == 503)
                time.sleep(1)
            self._everywhere(name, lambda reply: reply.status == 200)

    def rotate_certificates(self):
        fleet = self._fleet
        for pair in (fleet.pki.gateway, fleet.edge):
            fleet.pki.authority.renew(pair.cert)
        ours, edge = (read_certificates(pair.cert)[0].serial_number for pair in (fleet.pki.gateway, fleet.edge))
        self._everywhere(QUIET[1], lambda reply: int(reply.header("x-serial") or "0", 16) == ours)

        def is_shown(replica):
            with Client(replica.tls_port, tls=fleet.trust, sni=f"{QUIET[1]}.test") as client:
                return int(client.socket.getpeercert()["serialNumber"], 16) == edge

        patiently(lambda: all(map(is_shown, fleet.replicas)))

    def suspend_and_remove(self):
        fleet, disturbing = self._fleet, self._verdict.disturbing
        with disturbing("suspended", CUT, "cell_suspended"), disturbing("removed", "unknown_cell"):
            fleet.define("suspended", state="suspended")
            (fleet.folder / "cells" / "removed.toml").unlink()
            self._everywhere("suspended", lambda reply: reply.status == 403)
            self._everywhere("removed", lambda reply: reply.status == 404)
            for name in ("suspended", "removed"):
                fleet.define(name)
            for name in ("suspended", "removed"):
                self._everywhere(name, lambda reply: reply.status == 200)

    def _in_turn(self, choices):
        return choices[self.round % len(choices)]

    def _total(self, name):
        return sum(replica.metric(name) for replica in self._fleet.replicas)

    def _metric(self, name, value):
        for replica in self._fleet.replicas:
            patiently(lambda replica=replica: replica.metric(name) == value or time.sleep(0.3))

    def _everywhere(self, name, is_so):
        parts = {"host": f"{name}.test", "token": self._fleet.static_token(name), "headers": {"X-Nonce": "probe"}}
        replicas = self._fleet.replicas * PROBES
        patiently(lambda: all(is_so(replica.ask(**parts)) for replica in replicas) or time.sleep(0.2))
