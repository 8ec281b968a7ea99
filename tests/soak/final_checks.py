"""What must hold once the traffic has stopped. Each check returns its figures, or raises AssertionError."""

import json
import time
from collections import Counter
from statistics import median

from tests.soak import processes
from tests.soak.caller import MIX, REFUSED
from tests.soak.fleet import AUDITED, BURST, CELLS, PER_MINUTE, QUIET, SLOTS
from tests.soak.verdict import AS_ASKED
from tests.support.records import cellgate
from tests.support.waiting import PATIENCE
from tests.support.websocket import OFFER

SPARE_DESCRIPTORS = 8  # The pool of connections to the store grows to what its busiest moment needed.
UNFLUSHED_SECONDS = 5  # Of a killed worker's receipts.
WARM_UP_SECONDS = 120
MAX_GROWTH_MIB, MAX_WARM_UP_MIB = 3, 20


def settles(check, patience=2 * PATIENCE):
    give_up = time.monotonic() + patience
    while True:
        try:
            return check()
        except AssertionError:
            if time.monotonic() > give_up:
                raise
            time.sleep(0.3)


class FinalChecks:
    """Made before the traffic starts, to know the fleet at rest."""

    def __init__(self, fleet, verdict):
        self._fleet, self._verdict = fleet, verdict
        self._began = time.monotonic()
        self._lasting = [fleet.replicas[0].process.pid, fleet.spared_worker]
        self._memory = []
        self._tasks = min(self._total("cellgate_tasks") for _ in range(5))
        self._descriptors = self._count_descriptors()
        self.checks = [self.traffic, self.memory, self.quotas, self.slots, self.sockets, self.tasks, self.audit]

    def sample_memory(self):
        self._memory.append([processes.resident_mib(pid) for pid in self._lasting])

    def traffic(self):
        good = [result for result in self._verdict.results if result.outcome == AS_ASKED]
        missing = {*MIX, *CELLS} - {one.kind for one in good} - {one.cell for one in good}
        assert not missing, f"nothing went as asked for {sorted(missing)}"
        return f"{len(MIX)} kinds of call over {len(CELLS)} cells"

    def memory(self):
        """The last tenth of the run against the tenth before its middle, in the processes that lasted."""
        count = len(self._memory)
        middle, end = (
            [
                median(column)
                for column in zip(*self._memory[count * (tenth - 1) // 10 : count * tenth // 10], strict=True)
            ]
            for tenth in (5, 10)
        )
        pairs = list(zip(middle, end, strict=True))
        figures = "MiB in a supervisor and a worker: " + ", ".join(f"{a:.1f} to {b:.1f}" for a, b in pairs)
        is_warm = time.monotonic() - self._began > 2 * WARM_UP_SECONDS
        assert max(b - a for a, b in pairs) <= (MAX_GROWTH_MIB if is_warm else MAX_WARM_UP_MIB), figures
        return figures

    def quotas(self):
        fleet, outcomes = self._fleet, {result.outcome for result in self._verdict.results}
        spent, admitted = fleet.backends["budgeted"].served, fleet.backends["throttled"].served
        most = int(PER_MINUTE * (time.monotonic() - self._began) / 60) + BURST * (4 + 3 * len(self._verdict.kills))
        figures = f"{spent} requests on a budget of {fleet.budget}; {admitted} where the rate allows {most}"
        assert spent <= fleet.budget and admitted <= most, figures
        assert {"rate_limited", "budget_exhausted"} <= outcomes, f"a limit was never met: {figures}"
        return figures

    def slots(self):
        """No worker counts a request, and the store has every slot to give."""

        def nothing_is_held():
            held = {name: self._total(f"cellgate_{name}") for name in ("in_flight", "streams", "queued")}
            assert not any(held.values()), held

        settles(nothing_is_held)
        replica = self._fleet.replicas[0]
        for name in QUIET[:2]:

            def take_slot(name=name):
                token = self._fleet.static_token(name)
                reply = replica.connect().ask("/socket", host=f"{name}.test", token=token, headers=OFFER)
                assert reply.status == 101, f"{name} has only {replica.in_flight(name):.0f} of its {SLOTS} slots"

            try:
                for _ in range(SLOTS):
                    settles(take_slot)
            finally:
                replica.disconnect()
        settles(nothing_is_held)
        return f"none is held, and all {SLOTS} of a cell can be taken"

    def sockets(self):
        def check():
            store = self._fleet.store_address.port
            for replica in self._fleet.replicas:
                for pid in replica.workers():
                    left = [ports for ports in processes.connections(pid) if ports[1] != store]
                    assert not left, f"worker {pid} still holds connections between the ports {left}"
            now = self._count_descriptors()
            figures = f"descriptors of each supervisor and its fullest worker: {self._descriptors} at first, now {now}"
            assert all(b <= a + SPARE_DESCRIPTORS for a, b in zip(self._descriptors, now, strict=True)), figures
            return figures

        return settles(check)

    def tasks(self):
        def check():
            now = self._total("cellgate_tasks")
            figures = f"{self._tasks:.0f} at first, now {now:.0f}"
            assert 0 < now <= self._tasks, figures
            return figures

        return settles(check)

    def audit(self):
        for replica in self._fleet.replicas:
            replica.stop()
        folder = self._fleet.replicas[0].folder
        verified = cellgate(folder, "audit", "verify")
        assert verified.returncode == 0, verified.stdout + verified.stderr
        entries = list(map(json.loads, cellgate(folder, "audit", "export").stdout.splitlines()))
        chains = {entry["chain"] for entry in entries}
        assert {*AUDITED, "_gateway"} <= chains <= {*CELLS, "_gateway"}, chains
        assert len({entry["id"] for entry in entries}) == len(entries), "an entry was written twice"
        kinds = Counter(entry["kind"] for entry in entries)
        least = most = 0
        for one in self._verdict.results:
            if one.cell in AUDITED and one.kind not in REFUSED:
                requests = 3 if one.kind == "pipeline" else 1
                is_at_risk = any(-1 < when - one.ended < UNFLUSHED_SECONDS for when, _ in self._verdict.kills)
                is_at_risk |= one.began < self._verdict.emptied_at
                most += requests * (one.ended > self._verdict.emptied_at - UNFLUSHED_SECONDS)
                least += requests * (one.outcome == AS_ASKED and one.kind != "abandoned_upload" and not is_at_risk)
        figures = f"{len(chains)} chains of {len(entries)} entries; {kinds['receipt']} receipts for {most} requests"
        assert least <= kinds["receipt"] <= most and not kinds["lost"], f"{figures}, of which {least} are sure"
        return figures

    def _total(self, name):
        return sum(replica.metric(name) for replica in self._fleet.replicas)

    def _count_descriptors(self):
        groups = [group for replica in self._fleet.replicas for group in ({replica.process.pid}, replica.workers())]
        return [max(len(processes.descriptors(pid)) for pid in group) for group in groups]
