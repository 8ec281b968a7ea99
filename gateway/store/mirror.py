"""A replica's copy of the documents that grant or take away access, and the only way in which it changes them.

The later change wins, document by document. So a store that has gone back in time undoes nothing: the copy stays as it
is, and is written back.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from gateway.store.documents import FLEET, MIRRORED, OWNERS, REVOCATIONS
from gateway.store.interface import Document, Store, new_tag
from gateway.store.mirror_files import MirrorFiles
from gateway.store.stamps import Copy, Difference, Stamp, compare, stamp_name, stamps_of

log = logging.getLogger(__name__)

TOUCH_SECONDS = 60
_PER_WRITE = 1000
_UNCHECKED = "?"  # Ends the version of a write that may have followed one with no stamps.

Lost = dict[str, list[str]]  # Names, by kind.


class _Seen(NamedTuple):
    """One kind in the store. If any of these differs, its documents may."""

    version: str
    stamps_version: str
    documents: int
    stamps: int

    @property
    def is_stamped(self) -> bool:
        return self.version == self.stamps_version and not self.version.endswith(_UNCHECKED)


_TORN = _Seen("", _UNCHECKED, -1, -1)  # It changed while it was read.


class Mirror:
    """Every coroutine but `load` and `save` raises StoreError."""

    def __init__(self, store: Store, folder: str | None = None) -> None:
        self.is_known = False  # Whether the copy came from the store or from disk.
        self.versions: Mapping[str, str] = {}  # Of every kind, mirrored or not, at the last refresh.
        self.on_gone_back: list[Callable[[Lost], None]] = []  # Called once that has been written back.
        self._store = store
        self._files = MirrorFiles(folder, str(store)) if folder else None
        self._copies = dict.fromkeys(MIRRORED, Copy())
        self._unproven: dict[str, Copy] = {}  # From disk, but made of a store at another address.
        self._is_of_first_release = False
        self._pruned_at = time.monotonic()
        self._seen: dict[str, _Seen] = {}
        self._repairs: dict[str, Difference] = {}
        self._lock = asyncio.Lock()

    def documents(self, kind: str) -> Mapping[str, Document]:
        """It is another object after each change."""
        return self._copies[kind].documents

    @property
    def is_whole(self) -> bool:
        """Whether the last refresh left nothing for the next."""
        return _TORN not in self._seen.values()

    def copy(self, kind: str) -> Copy:
        return self._copies[kind]

    async def load(self) -> None:
        if self._files and (found := await asyncio.to_thread(self._files.read)):
            copies, is_of_this_store = found
            (self._copies if is_of_this_store else self._unproven).update(copies)
            self.is_known, self._is_of_first_release = is_of_this_store, FLEET not in copies

    async def save(self, *, is_last: bool = False) -> None:
        if self._files and len(self._seen) == len(MIRRORED):
            await self._files.save(self._copies, is_last=is_last)

    async def refresh(self) -> None:
        """Take what is later in the store."""
        async with self._lock:
            seen = await self._look()
            if not self._seen:
                await self._vet_what_was_loaded(seen)
            if must_prune := time.monotonic() > self._pruned_at + 86400:
                self._pruned_at = time.monotonic()
            for kind in MIRRORED:
                if must_prune or seen[kind] != self._seen.get(kind):
                    await self._merge(kind, seen[kind])
            self.is_known = True

    async def write(
        self, kind: str, texts: Mapping[str, str | None], if_still: Mapping[str, Document] | None = None
    ) -> bool:
        """Call `refresh` first. With `if_still`, from `documents`, nothing is written if anybody has changed those."""
        async with self._lock:
            old, tag = self._copies[kind], new_tag()
            if if_still is not None and if_still is not old.documents:
                return False
            documents = {name: None if text is None else Document(text, tag) for name, text in texts.items()}
            stamps, now = {}, time.time()
            for name, one in documents.items():
                number = max(int(now * 1000), Stamp.parse(old.stamps.get(stamp_name(name), "")).number + 1)
                stamps[stamp_name(name)] = str(Stamp.of(number, one.tag if one else "", now))
            new = Copy(_changed(old.documents, documents), {**old.stamps, **stamps})
            if not await self._put(kind, documents, stamps, new):
                if if_still is not None:
                    return False
                # A revocation must not wait for a gap among other replicas' writes.
                await self._store.put(_with_stamps(kind, documents, stamps), tag + _UNCHECKED, {})
            self._copies[kind] = new
            return True

    async def write_back(self) -> None:
        """Mend what `refresh` found wrong in the store. If another replica does so first, the next one shows that."""
        lost: Lost = {}
        try:
            async with self._lock:
                are_done = [await self._repair(kind, lost) for kind in list(self._repairs) if kind != FLEET]
                if FLEET in self._repairs and all(are_done):  # Last, since it shows every replica that some are due.
                    await self._repair(FLEET, lost)
        finally:
            for tell in self.on_gone_back if lost else ():
                tell(lost)

    async def touch(self, older_than: float = TOUCH_SECONDS) -> None:
        """Name the fleet, or write its name again."""
        documents, stamps = self._copies[FLEET]
        if FLEET in self._repairs:
            return
        if not documents or Stamp.parse(stamps[stamp_name("id")]).number <= (time.time() - older_than) * 1000:
            await self.write(FLEET, {"id": documents["id"].text if documents else new_tag()}, documents)

    def _is_behind(self) -> bool:
        return FLEET in self._repairs and bool(self._repairs[FLEET].lost)

    async def _look(self) -> dict[str, _Seen]:
        self.versions = versions = await self._store.versions()
        counts = await self._store.counts([*MIRRORED, *map(stamps_of, MIRRORED)])
        pairs = [(kind, stamps_of(kind)) for kind in MIRRORED]
        return {
            a: _Seen(versions.get(a, ""), versions.get(b, ""), counts.get(a, 0), counts.get(b, 0)) for a, b in pairs
        }

    async def _vet_what_was_loaded(self, seen: Mapping[str, _Seen]) -> None:
        if self._unproven:
            ours, theirs = self._unproven[FLEET].documents.get("id"), (await self._store.read(FLEET)).get("id")
            assert self._files is not None
            is_successor = self._files.was_of_a_server and not any(one.documents for one in seen.values())
            if is_successor or (ours and theirs and ours.text == theirs.text):
                self._copies.update(self._unproven)
            else:
                await asyncio.to_thread(self._files.set_aside)
            self._unproven = {}
        elif self._is_of_first_release and seen[REVOCATIONS].version:
            self._copies[REVOCATIONS] = Copy()  # The first release's file is good only for a store that has none.

    async def _merge(self, kind: str, seen: _Seen) -> None:
        store, ours = self._store, self._copies[kind]
        tags = await store.tags(kind) if seen.documents else {}
        if len(tags) > seen.documents:  # Some tag has lost its document.
            tags = {name: one.tag for name, one in (await store.read(kind)).items()}
        stamps = await store.tags(stamps_of(kind)) if seen.stamps else {}
        versions = await store.versions() if any(seen) else {}
        is_whole = seen[:2] == (versions.get(kind, ""), versions.get(stamps_of(kind), ""))
        job = partial(
            compare,
            ours,
            tags,
            stamps,
            time.time(),
            is_whole=is_whole,
            is_stamped=seen.is_stamped,
            is_behind=self._is_behind(),
        )
        found = await asyncio.to_thread(job) if len(stamps) + len(tags) + len(ours.stamps) > 100 else job()
        wanted = [name for name, tag in found.taken.items() if tag]
        read = await store.read(kind, wanted) if wanted else {}
        taken: dict[str, Document | None] = {}
        for name, tag in found.taken.items():
            if not tag or (name in read and read[name].tag == tag):
                taken[name] = read.get(name)
            else:  # It has changed again meanwhile.
                is_whole, key = False, stamp_name(name)
                found.stamps[key] = ours.stamps.get(key, "")
        self._copies[kind] = Copy(_changed(ours.documents, taken) if taken else ours.documents, found.stamps)
        self._seen[kind] = seen if is_whole else _TORN
        self._repairs.pop(kind, None)
        if is_whole and (found.lost or found.restamped or not seen.is_stamped):
            self._repairs[kind] = found

    async def _repair(self, kind: str, lost: Lost) -> bool:
        found, ours = self._repairs[kind], self._copies[kind]
        names = {stamp_name(name): name for name in found.lost}
        keys = list(dict.fromkeys([*names, *found.restamped]))
        for start in range(0, max(1, len(keys)), _PER_WRITE):
            some = keys[start : start + _PER_WRITE]
            documents = {names[key]: ours.documents.get(names[key]) for key in some if key in names}
            stamps = {key: ours.stamps.get(key) for key in some}
            if not await self._put(kind, documents, stamps, ours, is_last_repair=start + _PER_WRITE >= len(keys)):
                del self._repairs[kind]
                return False
            if documents and (kind != OWNERS or self._is_behind()):  # Replicas race to record the same owners.
                lost.setdefault(kind, []).extend(documents)
        del self._repairs[kind]
        return True

    async def _put(
        self,
        kind: str,
        documents: Mapping[str, Document | None],
        stamps: Mapping[str, str | None],
        new: Copy,
        *,
        is_last_repair: bool = False,
    ) -> bool:
        """Unless the store has changed since it was read."""
        seen = self._seen.get(kind) or _Seen("", "", 0, 0)
        version = new_tag() + ("" if seen.is_stamped or is_last_repair else _UNCHECKED)
        expected = {kind: seen.version, stamps_of(kind): seen.stamps_version}
        if not await self._store.put(_with_stamps(kind, documents, stamps), version, expected):
            return False
        self._seen[kind] = _Seen(version, version, len(new.documents), len(new.stamps))
        return True


def _changed(old: Mapping[str, Document], changes: Mapping[str, Document | None]) -> dict[str, Document]:
    new = dict(old)
    for name, one in changes.items():
        if one is None:
            new.pop(name, None)
        else:
            new[name] = one
    return new


def _with_stamps(
    kind: str, documents: Mapping[str, Document | None], stamps: Mapping[str, str | None]
) -> dict[str, Mapping[str, Document | None]]:
    return {
        kind: documents,
        stamps_of(kind): {key: Document("", text) if text else None for key, text in stamps.items()},
    }
