"""The way from memory to the store, on both engines."""

import asyncio
import time
from contextlib import AsyncExitStack

import pytest

from gateway.errors import UserError
from gateway.records import audit_writer, queries
from gateway.records.chain import AuditEvent
from gateway.records.retention import trim
from gateway.records.usage_buffer import UsageBuffer
from gateway.records.usage_writer import ROWS_PER_CALL
from gateway.store.documents import erasure_name
from gateway.store.interface import StoreError
from gateway.store.ledger import Append
from tests.support.records import StandaloneRecorder

DAY = 86400


@pytest.fixture
async def recorders(engine, tmp_path):
    async with AsyncExitStack() as stack:
        yield lambda **records: stack.enter_async_context(StandaloneRecorder(tmp_path, engine.tables(), **records))


def replace_next_answer(ledger, method, outcome):
    """The store does as it is asked, but `outcome` comes in place of its answer."""
    real = getattr(ledger, method)

    async def call(*arguments):
        delattr(ledger, method)
        await real(*arguments)
        await outcome()

    setattr(ledger, method, call)


async def lose():
    raise StoreError("the answer was lost")


async def test_flush_whose_answer_was_lost_counts_once(recorders):
    recorder, rival = await recorders(), await recorders()
    replace_next_answer(recorder.ledger, "add_usage", lose)
    replace_next_answer(recorder.ledger, "append", lose)
    for kind in ("first", "second"):
        recorder.spend("acme", "ann", requests=1)
        recorder.note("acme", kind, {})
        with pytest.raises(StoreError):
            await recorder.flush()
    rival.note("acme", "rival", {})
    await rival.flush()
    await recorder.flush()
    assert await recorder.requests() == {("acme", "ann"): 2}
    assert [entry["kind"] for entry in await recorder.entries("acme")] == ["first", "second", "rival"]
    assert recorder.usage.waiting == recorder.audit.waiting == 0


async def test_stop_in_the_middle_of_a_flush_loses_and_doubles_nothing(recorders):
    recorder, both = await recorders(), asyncio.Barrier(3)

    async def hang():
        await both.wait()
        await asyncio.Event().wait()

    replace_next_answer(recorder.ledger, "add_usage", hang)
    replace_next_answer(recorder.ledger, "append", hang)
    async with recorder.recording():
        for is_first in (True, False):
            recorder.spend("acme", "ann", requests=1)
            recorder.note("acme", "receipt", {})
            if is_first:
                await both.wait()
    assert await recorder.requests() == {("acme", "ann"): 2}
    assert len(await recorder.entries("acme")) == 2


async def test_unexpected_fault_is_logged_and_ends_nothing(recorders, caplog):
    recorder, has_failed = await recorders(), asyncio.Event()

    async def fail():
        has_failed.set()
        raise KeyError("a bug")

    replace_next_answer(recorder.ledger, "add_usage", fail)
    async with recorder.recording():
        recorder.spend("acme", "ann", requests=1)
        recorder.flush_soon()
        await has_failed.wait()
    assert "met a fault" in caplog.text
    assert await recorder.requests() == {("acme", "ann"): 1}


async def test_text_that_json_cannot_hold_holds_up_nothing(recorders):
    recorder = await recorders()
    recorder.note("acme", "receipt", {"route": "\udcff", "big": 10**30}, {"actor": ["a\ud800\0\n"]})
    recorder.spend("acme", "a\ud800\0", requests=1)
    await recorder.flush()
    assert (await recorder.entries("acme"))[0]["personal"] == {"actor": ["a?\0\n"]}
    assert await recorder.requests() == {("acme", "a?\0"): 1}
    assert not (await recorder.check("acme")).faults


async def test_writers_that_race_make_one_chain_with_each_entry_once(recorders):
    writers = [await recorders() for _ in range(4)]

    async def write(name, recorder):
        for number in range(15):
            recorder.note("acme", "receipt", {"writer": name, "number": number}, {"actor": "ann"})
            await recorder.flush()

    await asyncio.gather(*(write(*pair) for pair in enumerate(writers)))
    entries = await writers[0].entries("acme")
    for name in range(4):
        assert [one["facts"]["number"] for one in entries if one["facts"]["writer"] == name] == list(range(15))
    assert all(one["personal"] == {"actor": "ann"} for one in entries)
    assert not (await writers[0].check("acme")).faults


async def test_caps_bound_one_cell_and_leave_its_totals_and_its_neighbour_whole(recorders):
    recorder = await recorders(max_audit_entries=10, max_actors=2)
    recorder.note("globex", "receipt", {})
    for number in range(33):
        recorder.note("acme", "receipt", {})
        recorder.spend("acme", f"a{number}", requests=1)
    recorder.spend("acme", "", requests=7)
    await recorder.flush()
    check = await recorder.check("acme")
    assert (check.first, check.tip.seq, check.faults) == (24, 33, [])
    assert (await recorder.check("globex")).count == 1
    counts = {actor: count for (_, actor), count in (await recorder.requests()).items()}
    assert counts == {"a0": 1, "a1": 1, "others": 31, "anonymous": 7}


async def test_entries_that_find_no_room_are_counted_in_their_chain(recorders, monkeypatch):
    monkeypatch.setattr(audit_writer, "MAX_WAITING", 3)
    recorder = await recorders()
    for _ in range(10):
        recorder.note("acme", "receipt", {})
    await recorder.flush()
    assert [(one["kind"], one["facts"]) for one in await recorder.entries("acme")][2:] == [
        ("receipt", {}),
        ("lost", {"count": 7}),
    ]


async def test_retention_removes_what_is_old_and_the_chain_goes_on(recorders):
    recorder, now = await recorders(usage_retention="2d", audit_retention="2d"), time.time()
    for age in (9, 8, 7, 6, 1):
        recorder.audit.add("acme", "", AuditEvent(now - age * DAY, "receipt"))
        recorder.spend("acme", f"age {age}", time.strftime("%F", time.gmtime(now - age * DAY)), requests=1)
    for moment, kept in [(now, [5, 6]), (now, [5, 6]), (now + 9 * DAY, [7]), (now + 9 * DAY, [7])]:
        await recorder.flush()
        await trim(recorder, moment)
        await recorder.flush()
        assert [one["seq"] for one in await recorder.entries("acme")] == kept
        assert not (await recorder.check("acme")).faults
        assert await recorder.requests() == ({("acme", "age 1"): 1} if moment == now else {})


@pytest.mark.parametrize("damage", ["backdated", "start removed"])
async def test_retention_does_not_cover_up_damage(recorders, caplog, damage):
    recorder, now = await recorders(audit_retention="2d"), time.time()
    for age in (9, 8, 0, 0):
        recorder.audit.add("acme", "", AuditEvent(now - age * DAY, "receipt"))
    await recorder.flush()
    texts = [text for _, text in await recorder.ledger.entries("acme", 0, 10)]
    if damage == "backdated":
        texts[2] = texts[2].replace('"time":"2', '"time":"1')
    await recorder.ledger.drop_chain("acme")
    await recorder.ledger.append([Append("acme", 0, texts, 2 if damage == "start removed" else 1)])
    await trim(recorder, now)
    await recorder.flush()
    assert (await recorder.check("acme")).faults
    assert "acme is damaged" in caplog.text


async def test_trim_that_overtakes_a_reader_is_not_taken_for_tampering(recorders, monkeypatch):
    monkeypatch.setattr(queries, "_WALKED_AT_ONCE", 2)
    recorder = await recorders(max_audit_entries=10)
    with pytest.raises(UserError, match="run this again"):
        for _ in range(10):
            recorder.note("acme", "receipt", {})
        await recorder.flush()
        async for _ in queries.whole_chain(recorder.ledger, "acme"):
            for _ in range(4):
                recorder.note("acme", "receipt", {})
            await recorder.flush()


async def test_what_waits_for_an_erased_cell_is_unattributed_and_makes_no_key(recorders):
    recorder = await recorders()
    recorder.spend("acme", "ann", requests=3, usd=5)
    recorder.note("acme", "receipt", {}, {"actor": "ann"})
    recorder.set_erasures({erasure_name("acme"): "later"})
    await recorder.flush()
    assert await recorder.requests() == {(queries.UNATTRIBUTED, "anonymous"): 3}
    assert recorder.usage.unattributed["usd"] == 5
    assert await recorder.ledger.chains() == []
    assert await recorder.vault.seal_of("acme", may_make=False) is None


async def test_rows_that_were_sealed_before_an_erasure_are_unattributed_too(recorders):
    recorder = await recorders()
    for number in range(3 * ROWS_PER_CALL):
        recorder.spend("acme", f"user{number}", requests=1)
    replace_next_answer(recorder.ledger, "add_usage", lose)
    with pytest.raises(StoreError):
        await recorder.flush()
    recorder.set_erasures({erasure_name("acme"): "later"})
    await recorder.flush()
    assert recorder.usage.unattributed["requests"] == 2 * ROWS_PER_CALL
    assert sum((await recorder.requests()).values()) == 3 * ROWS_PER_CALL and not recorder.usage.waiting


def test_day_long_flood_under_ever_new_names_leaves_few_entries_and_an_exact_count():
    buffer, events = UsageBuffer("acme", "", set()), []
    for second in range(0, DAY, 2):
        buffer.refuse("forbidden", 403, f"oidc:{second}")
        events += buffer.collect_events(second, is_last=second == DAY - 2)
    assert sum(event.facts["count"] for event in events) == DAY // 2
    assert len(events) < 3000


def test_day_long_flood_of_one_caller_leaves_about_an_entry_an_hour():
    buffer, events = UsageBuffer("acme", "", set()), []
    for second in range(DAY):
        buffer.refuse("invalid_token", 401, "")
        events += buffer.collect_events(second, is_last=second == DAY - 1)
    assert sum(event.facts["count"] for event in events) == DAY
    assert len(events) < 40
