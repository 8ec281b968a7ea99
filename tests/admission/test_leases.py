"""What leasing promises, for any number of workers and any spread of traffic, on a fake clock."""

from collections import Counter
from operator import attrgetter
from random import Random

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from gateway.admission import lease_table, limiter
from gateway.admission.budget import window
from tests.admission.simulation import EPOCH, Fleet, Worker, admitted

few = settings(max_examples=12, phases=[Phase.generate])  # Shrinking a simulation would take minutes.
randoms = st.integers(0, 1000).map(Random)
spreads = st.lists(st.sampled_from([1, 1, 30]), min_size=1, max_size=6)
latencies = st.sampled_from([0.001, 0.005, 0.03])


@few
@given(randoms, spreads, latencies, st.sampled_from([(20, 20), (200, 200), (200, 10)]))
def test_a_rate_is_never_exceeded_and_nearly_all_of_it_can_be_used(random, spread, latency, limit):
    rate, burst = limit
    with Fleet(len(spread), latency, rate=f"{rate}/s", burst=burst) as fleet:
        start = fleet.now
        fleet.offer(random, 4 * rate, 10, spread)
        fleet.run(0.5)
        times = sorted(request.decided for request in fleet.requests if request.is_admitted)
    assert all(count <= burst + rate * (at - start) + 1e-6 for count, at in enumerate(times, 1))
    assert len(times) >= 0.95 * rate * 10


@few
@given(randoms, spreads, latencies, st.sampled_from([1, 3, 40]))
def test_requests_in_flight_never_exceed_their_limit_and_can_reach_it(random, spread, latency, limit):
    with Fleet(len(spread), latency, in_flight=limit) as fleet:
        fleet.offer(random, 300, 2, spread, lasts=0.1)
        fleet.offer(random, 300, 2, spread[::-1], lasts=100)
        assert fleet.most_in_flight <= limit
        assert fleet.in_flight >= 0.95 * limit


@few
@given(randoms, spreads, latencies, st.sampled_from([7, 1000]))
def test_a_request_budget_is_spent_almost_exactly_and_never_exceeded(random, spread, latency, limit):
    with Fleet(len(spread), latency, budgets=[f"{limit} requests/day"]) as fleet:
        fleet.offer(random, 500, 4, spread)
        fleet.run(2)
    assert 0.98 * limit <= admitted(fleet.requests) <= limit
    assert {request.refusal.reason for request in fleet.requests if not request.is_admitted} == {"budget_exhausted"}


@few
@given(randoms, spreads)
def test_cost_known_afterwards_overshoots_by_the_requests_in_flight_and_the_leases(random, spread):
    with Fleet(len(spread), budgets=["100000 tokens/day"]) as fleet:
        fleet.offer(random, 200, 3, spread, lasts=0.05, tokens=500)
    assert 100_000 <= 500 * admitted(fleet.requests) <= 102_000 + 500 * fleet.most_in_flight


@pytest.mark.parametrize(("spread", "actors"), [([1], 1), ([1, 1], 500), ([30, 1, 1, 1], 200), ([1] * 8, 50)])
def test_steady_traffic_is_not_refused_and_makes_few_calls(spread, actors):
    random = Random(1)
    limits = {"rate": "5000/s", "in_flight": 500, "budgets": ["10000000 requests/day", "50 GB/month"]}
    limits |= {"actor_rate": "2000/s", "actor_in_flight": 200, "actor_budgets": ["1000000 requests/day"]}
    with Fleet(len(spread), **limits) as fleet:
        for worker in fleet.workers:
            for number in range(actors):
                worker.send(f"user{number}")
        fleet.offer(random, 1000, 2, spread, actors, bytes=1000)
        before = fleet.calls
        requests = fleet.offer(random, 1000, 3, spread, actors, bytes=1000)
        calls = fleet.calls - before
        fleet.run(0.1)
    assert admitted(requests) == len(requests)
    assert calls < len(requests) / 50


@pytest.mark.parametrize("workers", [2, 8])
@pytest.mark.parametrize("limit", [{"in_flight": 100}, {"rate": "100/min"}, {"budgets": ["100 requests/day"]}], ids=str)
def test_leases_move_to_the_busy_worker_within_a_second(workers, limit):
    with Fleet(workers, **limit) as fleet:
        for worker in fleet.workers[1:]:
            for _ in range(5):
                worker.send()
        fleet.run(0.05)
        spent = 0 if "in_flight" in limit else admitted(fleet.requests)
        requests = fleet.offer(Random(1), 1000, 1, [1] + [0] * (workers - 1), lasts=100)
    assert spent + admitted(requests) >= 95


@pytest.mark.parametrize("workers", [2, 4])
def test_a_single_slot_follows_its_caller_from_worker_to_worker(workers):
    with Fleet(workers, actor_in_flight=1) as fleet:
        for turn in range(20):
            request = fleet.workers[turn % workers].send()
            while request.decided is None:
                fleet.run(0.001)
            fleet.run(0.003)
    assert admitted(fleet.requests) == 20


def test_a_worker_at_the_limit_cannot_starve_another():
    with Fleet(2, in_flight=20) as fleet:
        fleet.offer(Random(1), 1000, 1, [1, 0], lasts=0.1)
        fleet.offer(Random(2), 2000, 1, lasts=0.1)
        requests = fleet.offer(Random(3), 2000, 2, lasts=0.1)
    assert admitted(request for request in requests if request.worker is fleet.workers[1]) > admitted(requests) / 3


def test_killing_every_worker_forfeits_two_percent_of_a_budget_at_most_and_frees_the_slots():
    with Fleet(3, budgets=["5000 requests/day"], in_flight=2500) as fleet:
        fleet.offer(Random(1), 1000, 2, lasts=1000)
        spent = admitted(fleet.requests)
        fleet.workers = [Worker(fleet, "new")]
        fleet.run(11)
        requests = fleet.offer(Random(2), 2000, 1, lasts=0.9) + fleet.offer(Random(3), 1000, 2)
    assert 4900 <= spent + admitted(requests) <= 5000


@pytest.mark.parametrize("limit", [{"rate": "100/s"}, {"in_flight": 10}], ids=str)
def test_without_the_store_each_worker_keeps_to_its_share_and_nobody_waits_long(limit):
    with Fleet(2, patience=0.24, **limit) as fleet:
        fleet.offer(Random(1), 400, 2, lasts=0.1)
        fleet.is_down = True
        onset = fleet.offer(Random(2), 400, 1, lasts=0.1)
        during = fleet.offer(Random(3), 400, 5, [1, 0], lasts=0.1)
        fleet.is_down = False
        fleet.offer(Random(4), 400, 2, [1, 0], lasts=0.1)
        after = fleet.offer(Random(5), 400, 5, [1, 0], lasts=0.1)
    assert max(request.decided - request.arrived for request in onset + during) <= 0.25
    assert 200 <= admitted(during) <= 260
    assert admitted(after) >= 420


@pytest.mark.parametrize("loses_answers", [False, True])
@pytest.mark.parametrize("fail_open", [False, True])
def test_usage_during_an_outage_is_charged_exactly_once_afterwards(fail_open, loses_answers):
    with Fleet(2, patience=0.3, budgets=["1000 requests/day"], fail_open=fail_open) as fleet:
        fleet.offer(Random(1), 100, 1)
        fleet.is_down, fleet.loses_answers = True, loses_answers
        during = fleet.offer(Random(2), 100, 3)
        fleet.is_down = False
        fleet.run(2)
        fleet.offer(Random(3), 500, 4)
    reasons = {request.refusal.reason for request in during if request.refusal}
    assert reasons == (set() if fail_open else {"store_unavailable"})
    assert admitted(fleet.requests) == 1000


@few
@given(randoms, spreads, st.sampled_from([0.3, 0.8]))
def test_slow_store_refuses_nobody_who_is_within_its_limits_and_exceeds_no_budget(random, spread, latency):
    limits = {"rate": "100/s", "in_flight": 30, "actor_rate": "60/min", "actor_budgets": ["5 requests/day"]}
    with Fleet(len(spread), latency, **limits) as fleet:
        requests = fleet.offer(random, 20, 10, spread, actors=30)
        fleet.run(5)
    asked, served = (
        Counter(one.actor for one in some) for some in (requests, filter(attrgetter("is_admitted"), requests))
    )
    assert served == {actor: min(5, count) for actor, count in asked.items()}


@pytest.mark.parametrize("workers", [1, 4])
def test_slow_store_keeps_a_flood_near_its_rate_and_makes_it_wait_for_nothing(workers):
    with Fleet(workers, 0.4, rate="100/s") as fleet:
        onset, requests = fleet.offer(Random(1), 1000, 2), fleet.offer(Random(2), 1000, 20)
        fleet.run(1)
    assert max(request.decided - request.arrived for request in onset + requests) <= 0.25
    assert admitted(onset) <= workers * 300 and 1700 <= admitted(requests) <= 3000


@pytest.mark.parametrize("rate", ["10/min", "10/s", "100/hour"])
@pytest.mark.parametrize("at_once", [1, 4])
def test_burst_within_a_small_rate_is_not_refused_however_it_is_spread(rate, at_once):
    random = Random(1)
    with Fleet(4, actor_rate=rate) as fleet:
        for actor in range(40):
            for _ in range(int(rate.partition("/")[0]) * 8 // 10 // at_once):
                for worker in random.choices(fleet.workers, k=at_once):
                    worker.send(str(actor))
                fleet.run(0.01)
        fleet.run(0.5)
    assert admitted(fleet.requests) == len(fleet.requests)


@pytest.mark.parametrize("skew", [0, -7200, 86400])
def test_a_budget_resets_on_the_stores_clock(skew):
    with Fleet(0, budgets=["3 requests/hour"]) as fleet:
        fleet.now = 3597.0
        fleet.workers = [Worker(fleet, "skewed", skew)]
        before = fleet.offer(Random(1), 20, 2)
        fleet.run(1.1)
        after = fleet.offer(Random(2), 20, 2)
    assert (admitted(before), admitted(after)) == (3, 3)
    assert before[-1].refusal.members == {"resets_at": "2027-01-15T09:00:00Z"}


def test_a_month_is_a_calendar_month():
    start, end = window("month", EPOCH + 30 * 86400)
    assert (end - start) == 28 * 86_400_000


def test_a_crowd_of_actors_is_not_remembered_here_but_a_spent_limit_is(monkeypatch):
    monkeypatch.setattr(limiter, "GENERATION", 50)
    monkeypatch.setattr(lease_table, "MAX_HELD", 50)
    with Fleet(1, actor_rate="3/day", actor_in_flight=5, actor_budgets=["1000 tokens/day"]) as fleet:
        (worker,) = fleet.workers
        for _ in range(4):
            worker.send("spent")
            fleet.run(0.01)
        assert admitted(fleet.requests) == 3
        fleet.offer(Random(1), 1000, 3, actors=10**9, tokens=1)
        fleet.run(3)
        assert len(worker.table._leases) <= 3 * 100 + 50
        request = worker.send("spent")
        fleet.run(0.1)
    assert request.refusal.reason == "rate_limited"


def test_a_refusal_by_one_limit_spends_nothing_of_another():
    with Fleet(1, rate="10/day", actor_rate="1/day") as fleet:
        for actor in ["greedy"] * 50 + [f"user{number}" for number in range(20)]:
            fleet.workers[0].send(actor)
            fleet.run(0.01)
    assert admitted(fleet.requests) == 10


def test_ratelimit_field_tells_what_a_forgotten_actor_really_has_left():
    with Fleet(1, actor_rate="10/day") as fleet:
        (worker,) = fleet.workers
        for _ in range(9):
            worker.send()
        fleet.run(3)
        for age in (1, 2):
            worker.limiter.age(fleet.now + 60 * age)
        last, refused = worker.send(), worker.send()
        fleet.run(0.1)
        assert last.is_admitted
        assert b'RateLimit: "actor";r=0;' in refused.refusal.fields


def test_new_actors_that_outrun_a_slow_store_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(limiter, "GENERATION", 50)
    monkeypatch.setattr(lease_table, "MAX_HELD", 50)
    monkeypatch.setattr(lease_table, "MAX_ASKS", 10)
    with Fleet(1, latency=0.15, actor_rate="10/min", enforce=False) as fleet:
        requests = fleet.offer(Random(1), 500, 8, actors=10**9)
        assert admitted(requests) == len(requests)
        assert len(fleet.workers[0].table._leases) < 400
