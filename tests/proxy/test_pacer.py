"""Who is paced and how refusals are spaced, on a clock that the test sets."""

import pytest

from gateway.proxy.pacer import MAX_REFUSAL_DELAY, PACED_SECONDS, RECENT_SECONDS, Pacer, Pacing


def look(pacer, lag, now, work):
    for pacing, amount in work.items():
        pacing.count(amount)
    pacer.look(lag, now)
    return [pacing.is_paced for pacing in work]


def test_lag_paces_the_cell_that_uses_more_than_its_weight_until_the_flood_is_over():
    pacer = Pacer()
    work = {Pacing(pacer, 1): 500, Pacing(pacer, 1): 30, Pacing(pacer, 20): 500}
    assert look(pacer, 0.001, 0, work) == [False, False, False]
    assert look(pacer, 0.02, 1, work) == [True, False, False]
    assert look(pacer, 0.001, 1 + PACED_SECONDS, work) == [False, False, False]


def test_cells_that_are_all_as_busy_are_paced_only_for_a_quiet_one_or_a_long_lag():
    pacer = Pacer()
    work = {Pacing(pacer, 1): 500, Pacing(pacer, 1): 480}
    assert look(pacer, 0.02, 0, work) == [False, False]
    assert look(pacer, 0.1, 1, work) == [True, True]
    look(pacer, 0, 10, {Pacing(pacer, 1): 1})
    assert look(pacer, 0.02, 20, work) == [True, True]
    assert look(pacer, 0.02, 11 + RECENT_SECONDS, work) == [False, False]


@pytest.mark.parametrize(("queues", "goes_on"), [((60, 50), False), ((200, 30), True), ((500, 500), True)])
def test_pacing_ends_when_it_holds_every_cell_alike_and_their_queues_are_short(queues, goes_on):
    class Waiter:
        def wake(self): ...

    pacer = Pacer()
    work = {Pacing(pacer, 1): 500, Pacing(pacer, 1): 480}
    assert look(pacer, 0.1, 0, work) == [True, True]
    for pacing, count in zip(work, queues, strict=True):
        for _ in range(count):
            pacing.known.add(Waiter())
    assert look(pacer, 0, 0.05, work) == [goes_on] * 2
    assert [bool(pacing.waiting) for pacing in work] == [goes_on] * 2


def test_lag_with_little_traffic_paces_nobody():
    pacer = Pacer()
    assert look(pacer, 1, 0, {Pacing(pacer, 1): 3}) == [False]


def test_a_known_caller_does_not_wait_behind_strangers():
    pacing, woken = Pacing(Pacer(), 1), []

    class Waiter(str):
        def wake(self):
            woken.append(self)

    for number in range(1000):
        pacing.unknown.add(Waiter(number))
    pacing.known.add(Waiter("user"))
    pacing.serve(2)
    assert woken == ["user", "0"]


def test_a_few_refusals_go_at_once_and_a_flood_is_spaced_out_within_a_bound():
    pacing = Pacing(Pacer(), 1)
    delays = [pacing.refusal_delay(100, 0) for _ in range(5000)]
    assert delays[150] < 0
    assert delays[699] == pytest.approx(0.5)
    assert delays[-1] == pytest.approx(MAX_REFUSAL_DELAY)
    assert pacing.refusal_delay(102, 0) < 0
