"""Workers with real lease tables and limiters, a real SQLite store, and a clock that moves a millisecond at a time."""

import heapq
import itertools
import tempfile
from dataclasses import dataclass

from gateway.admission.lease_table import LeaseTable
from gateway.admission.limiter import Capacity, Limiter
from gateway.admission.seats import Seats
from gateway.auth.actor import Actor, Verified
from gateway.config.layers import validate
from gateway.config.schema import Quota
from gateway.refusal import Refusal
from gateway.runtime.lease_renewal import LATE_SECONDS, RETRY_SECONDS, STALLED_SECONDS
from gateway.store.sqlite import SqliteStore
from gateway.waiting import Wait

EPOCH = 1_800_000_000  # 2027-01-15T08:00:00Z
STEP = 0.001


@dataclass(eq=False)
class Request:
    worker: "Worker"
    actor: str
    arrived: float
    lasts: float
    cost: int
    spends: dict
    decided: float | None = None
    refusal: Refusal | None = None
    wait: Wait | None = None

    @property
    def is_admitted(self):
        return self.decided is not None and self.refusal is None

    def wake(self):
        fleet, limiter = self.worker.fleet, self.worker.limiter
        try:
            account = limiter.admit(Actor("acme", Verified("oidc", self.actor), b""), self.cost, fleet.now)
        except Wait as wait:
            wait.queue.add(self)
            if self.wait is None:
                self.wait = wait.with_traceback(None)
                fleet.after(wait.patience, self._give_up)
            return
        except Refusal as refusal:
            self.refusal = refusal
        else:
            fleet.in_flight += 1
            fleet.most_in_flight = max(fleet.most_in_flight, fleet.in_flight)
            fleet.after(self.lasts, lambda: self._end(account))
        self.decided = fleet.now

    def _give_up(self):
        if self.decided is None:
            self.wait.queue.discard(self)
            self.refusal, self.decided = self.wait.otherwise, self.worker.fleet.now

    def _end(self, account):
        fleet = self.worker.fleet
        fleet.in_flight -= 1
        account.charge(self.spends, fleet.now)
        self.worker.limiter.release(account, False, fleet.now)


class Worker:
    def __init__(self, fleet, name, skew=0.0):
        self.fleet = fleet
        self.table = LeaseTable(name, 1, EPOCH + skew, fleet.patience)
        self.limiter = Limiter("acme:", fleet.quota, False, Capacity(self.table, Seats(10**9), Seats(10**9)))
        self.is_calling = self.is_dead = False

    def send(self, actor="ann", *, lasts=0.002, cost=1, **spends):
        request = Request(self, actor, self.fleet.now, lasts, cost, spends)
        self.fleet.requests.append(request)
        request.wake()
        return request

    def call(self):
        fleet, table = self.fleet, self.table
        self.is_calling = True
        call = table.next_call(fleet.now)
        for seconds, step in (
            (LATE_SECONDS, table.late),
            (STALLED_SECONDS, lambda: table.stalled(fleet.now)),
            (table.schedule.patience, table.lost),
        ):
            fleet.after(seconds, lambda step=step: self._unanswered is call and step())
        self._unanswered = call
        self._send(call)

    def _send(self, call):
        fleet = self.fleet
        fleet.calls += 1
        answer = fleet.settle(call) if not fleet.is_down or fleet.loses_answers else None
        if fleet.is_down:
            fleet.after(RETRY_SECONDS, lambda: self.is_dead or self._send(call))
        else:
            fleet.after(fleet.latency, lambda: self._take_answer(answer))

    def _take_answer(self, answer):
        self._unanswered = None
        self.table.answered(answer, self.fleet.now)
        self.is_calling = False


class Fleet:
    def __init__(self, workers, latency=0.002, patience=5, **quota):
        self.patience = patience
        self.quota = validate(quota, Quota, [])
        self.latency = latency
        self.now = 0.0
        self.is_down = self.loses_answers = False
        self.calls = self.in_flight = self.most_in_flight = 0
        self.requests = []
        self._folder = tempfile.TemporaryDirectory()
        self.store = SqliteStore(self._folder.name, lambda: EPOCH + self.now)
        self._events, self._order = [], itertools.count()
        self.workers = [Worker(self, f"w{number}") for number in range(workers)]
        self.run(1)  # In which they learn of each other.

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.store.file.close()
        self._folder.cleanup()

    def settle(self, call):
        return self.store.file.write(lambda database: self.store._settle(database, call))

    def after(self, seconds, action):
        heapq.heappush(self._events, (self.now + seconds, next(self._order), action))

    def run(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            while self._events and self._events[0][0] <= self.now:
                heapq.heappop(self._events)[2]()
            for worker in self.workers:
                if worker.table.schedule.due_at <= self.now and not (worker.is_calling or worker.is_dead):
                    worker.call()

    def offer(self, random, per_second, seconds, weights=None, actors=1, **request):
        """Poisson traffic, spread over the workers by weight. Returns the requests."""
        first, at = len(self.requests), 0.0
        while (at := at + random.expovariate(per_second)) < seconds:
            worker, actor = random.choices(self.workers, weights)[0], f"user{random.randrange(actors)}"
            self.after(at, lambda worker=worker, actor=actor: worker.send(actor, **request))
        self.run(seconds)
        return self.requests[first:]


def admitted(requests):
    return sum(request.is_admitted for request in requests)
