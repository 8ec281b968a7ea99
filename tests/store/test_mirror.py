"""Replicas' mirrors of one store, which goes back in time, and which the first release writes too."""

import asyncio
import os
import random
import time

import pytest

from gateway.store.documents import FLEET, REVOCATIONS
from gateway.store.interface import new_tag
from gateway.store.mirror import Mirror
from gateway.store.stamps import KEPT_SECONDS, Copy, Stamp, compare, stamps_of

KINDS = (REVOCATIONS, stamps_of(REVOCATIONS))


def texts(documents):
    return {name: one.text for name, one in documents.items()}


async def sync(*mirrors):
    for mirror in mirrors:
        await mirror.refresh()
        await mirror.write_back()


async def snapshot(store):
    return {kind: await store.read(kind) for kind in KINDS}


async def go_back(store, earlier):
    await store.put({kind: dict.fromkeys(await store.tags(kind)) | earlier[kind] for kind in KINDS}, new_tag(), {})


@pytest.mark.parametrize("seed", range(3))
async def test_last_change_of_each_document_stands(store, seed):
    chance, mirrors, expected = random.Random(seed), [Mirror(store) for _ in range(3)], {}
    snapshots = [await snapshot(store)]
    for step in range(60):
        mirror, name, text = chance.choice(mirrors), chance.choice("abcd"), chance.choice([None, str(step)])
        action = chance.choice(["write", "write", "first release", "save", "go back"])
        if action == "write":
            await mirror.refresh()
            assert await mirror.write(REVOCATIONS, {name: text})
            await asyncio.sleep(0.002)
        elif action == "first release":
            await sync(*mirrors, *mirrors)
            await store.write(REVOCATIONS, {name: text})
            await sync(mirror)
        elif action == "save":
            snapshots.append(await snapshot(store))
        else:
            await go_back(store, chance.choice(snapshots))
        if action in ("write", "first release"):
            expected[name] = text
    await sync(*mirrors, *mirrors, new := Mirror(store))
    expected = {name: text for name, text in expected.items() if text}
    assert [texts(one.documents(REVOCATIONS)) for one in (*mirrors, new)] == [expected] * 4
    assert texts(await store.read(REVOCATIONS)) == expected


async def test_replicas_that_write_at_once_lose_nothing_and_report_no_loss(connect, store):
    mirrors, losses = [Mirror(connect()) for _ in range(3)], []

    async def write(number, mirror):
        mirror.on_gone_back.append(losses.append)
        for step in range(20):
            await mirror.refresh()
            assert await mirror.write(REVOCATIONS, {f"{number}-{step}": "", f"{number}-{step - 2}": None})
            await sync(mirror)

    await asyncio.gather(*(write(*pair) for pair in enumerate(mirrors)))
    await sync(*mirrors)
    assert all(set(one.documents(REVOCATIONS)) == {f"{a}-{b}" for a in range(3) for b in (18, 19)} for one in mirrors)
    assert not losses


async def test_first_releases_deletion_is_not_masked_by_a_write_that_follows_at_once(store):
    await (mirror := Mirror(store)).refresh()
    await mirror.write(REVOCATIONS, {"lifted": ""})
    await store.write(REVOCATIONS, {"lifted": None})
    assert not await mirror.write(REVOCATIONS, {"new": ""}, mirror.documents(REVOCATIONS))
    assert await mirror.write(REVOCATIONS, {"new": ""})
    await sync(mirror)
    assert set(mirror.documents(REVOCATIONS)) == set(await store.tags(REVOCATIONS)) == {"new"}


async def test_store_that_goes_back_to_before_it_had_stamps_undoes_nothing(store):
    await store.write(REVOCATIONS, {"name": "older"})
    earlier = await snapshot(store)
    await store.write(REVOCATIONS, {"name": "later"})
    await sync(mirror := Mirror(store))
    await mirror.touch()
    await go_back(store, earlier)
    await store.put({kind: dict.fromkeys(await store.tags(kind)) for kind in (FLEET, stamps_of(FLEET))}, "", {})
    await sync(mirror)
    assert texts(mirror.documents(REVOCATIONS)) == texts(await store.read(REVOCATIONS)) == {"name": "later"}


def test_stamp_of_a_deletion_is_dropped_in_the_end():
    stamps = {"key": str(Stamp.of(5, "", 1000))}
    for now, kept in ((999 + KEPT_SECONDS, stamps), (1000 + KEPT_SECONDS, {})):
        found = compare(Copy({}, stamps), {}, stamps, now, is_whole=True, is_stamped=True)
        assert (found.stamps, found.restamped, found.lost) == (kept, list(stamps.keys() - kept), [])


@pytest.mark.parametrize("engine", ["sqlite"], indirect=True)
@pytest.mark.parametrize("fault", [None, "old", "damaged", "later format"])
async def test_only_a_sound_and_recent_copy_on_disk_is_used(store, tmp_path, fault):
    await (mirror := Mirror(store, str(tmp_path))).refresh()
    await mirror.write(REVOCATIONS, {"name": "text"})
    await mirror.save()
    path = tmp_path / "mirror/revocations.json"
    assert path.stat().st_mode & 0o777 == 0o600
    if fault == "old":
        os.utime(tmp_path / f"mirror/{FLEET}.json", (0, time.time() - KEPT_SECONDS - 1))
    elif fault:
        path.write_text(
            path.read_text()[:-9] if fault == "damaged" else path.read_text().replace('"format":1', '"format":2')
        )
    await (later := Mirror(store, str(tmp_path))).load()
    assert (later.is_known, texts(later.documents(REVOCATIONS))) == ((False, {}) if fault else (True, {"name": "text"}))
