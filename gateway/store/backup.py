"""Copy a whole store to a file of JSON lines, and back into a store of any kind.

The first line says what the file is, and the last has the SHA-256 of all the others. Each line between is a list: what
it holds, whose it is, and a batch. Documents come first, then leases, usage and audit entries.
"""

from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from hashlib import sha256
from typing import Any

import orjson

from gateway.errors import UserError
from gateway.offload import in_batches
from gateway.store import interface
from gateway.store.documents import MIRRORED, RESTORING, UNSEALED
from gateway.store.interface import MAX_AMOUNT, Document, LeaseRecord, Store, StoreError, new_tag
from gateway.store.ledger import Ledger, Page
from gateway.store.mirror import Mirror
from gateway.store.stamps import stamps_of

FORMAT = 1
HEADING = "cellgate backup"
MAX_LINE = 1 << 29
_BATCH = 500
_ATTEMPTS = 50

Line = tuple[str, Any, list[Any]]
Progress = Callable[[str, int], None]  # Is told what was just copied, and how many.


async def dump(store: Store, write: Callable[[bytes], object], progress: Progress) -> None:
    """Gateways may serve meanwhile. Each document, page and chain is as it stood at some moment of the run."""
    digest = sha256()

    def add(content: object) -> None:
        digest.update(text := orjson.dumps(content, default=tuple))
        write(text + b"\n")

    add([HEADING, FORMAT, interface.FORMAT])
    for part in (_documents(store), _leases(store), _usage(store.ledger), _chains(store.ledger)):
        async for line in part:
            if line[2]:
                add(line)
                progress(line[0], len(line[2]))
    add(["end", digest.hexdigest()])


async def _documents(store: Store) -> AsyncIterator[Line]:
    mirror = Mirror(store)  # It reads documents and their stamps so that they agree.
    for _ in range(_ATTEMPTS):
        await mirror.refresh()
        if mirror.is_whole:
            break
    else:
        raise StoreError("cells or revocations kept changing while they were read; run this again")
    for kind in MIRRORED:
        documents, stamps = mirror.copy(kind)
        async for rows in in_batches(documents.items(), _BATCH):
            yield "documents", kind, rows
        async for rows in in_batches(((key, Document("", text)) for key, text in stamps.items()), _BATCH):
            yield "documents", stamps_of(kind), rows
    for kind in sorted(mirror.versions.keys() - {*MIRRORED, *map(stamps_of, MIRRORED), RESTORING, UNSEALED}):
        async for names in in_batches(await store.tags(kind), _BATCH):
            yield "documents", kind, list((await store.read(kind, names)).items())


async def _leases(store: Store) -> AsyncIterator[Line]:
    async for records in store.leases():
        yield "quota records", None, records


async def _usage(ledger: Ledger) -> AsyncIterator[Line]:
    start = Page("", "")
    while pages := await ledger.pages(None, ("", "9999"), start, _BATCH):
        for page in pages:
            async for rows in in_batches((await ledger.usage(page)).items(), _BATCH):
                yield "usage rows", page, rows
        start = Page(page.cell, f"{page.day}~")


async def _chains(ledger: Ledger) -> AsyncIterator[Line]:
    """A chain that is trimmed past the reader is read again from its new start. `load` then drops what came before."""
    for chain in await ledger.chains():
        for _ in range(_ATTEMPTS):
            found, what = await ledger.entries(chain, -MAX_AMOUNT, _BATCH), "first audit entries"
            end = (await ledger.last_entries([chain])).get(chain, (0, ""))[0]
            while found:
                yield what, chain, [entry for entry in found if entry[0] <= end]
                if (at := found[-1][0]) >= end:
                    break
                found, what = await ledger.entries(chain, at + 1, _BATCH), "audit entries"
                if found and found[0][0] > at + 1 and not await ledger.entries(chain, at, 1, is_backwards=True):
                    break
            if not found or at >= end:
                break
        else:
            raise StoreError(f"audit chain {chain} kept being trimmed faster than it was read; run this again")


def check(lines: Iterable[str], name: str) -> str:
    """Returns the digest of a backup that is whole. Raises UserError."""
    *_, (_, digest, _) = _parsed(lines, name, is_checking=True)
    return str(digest)


def _parsed(lines: Iterable[str], name: str, *, is_checking: bool = False) -> Iterator[Line]:
    """The last is ("end", the digest, [])."""
    digest, texts = sha256(), filter(None, map(str.strip, lines))
    try:
        heading, *formats = orjson.loads(first := next(texts))
    except (ValueError, TypeError, StopIteration):
        heading = None
    if heading != HEADING:
        raise UserError(f"{name} is not a backup; make one with `cellgate store backup`")
    if formats != [FORMAT, interface.FORMAT]:
        raise UserError(f"{name} is of another release, or damaged; restore it with the release that made it")
    digest.update(first.encode())
    for text in texts:
        if text == f'["end","{digest.hexdigest()}"]' and next(texts, None) is None:
            yield "end", digest.hexdigest(), []
            return
        digest.update(text.encode())
        if not is_checking:
            yield orjson.loads(text)
    raise UserError(f"{name} is cut short or damaged; use another backup")


async def load(store: Store, lines: Iterable[str], name: str, digest: str, progress: Progress) -> None:
    """`digest` is from `check`. If this is cut short, no gateway starts on the store, and it may be run again."""
    await store.open()
    if (marker := (await store.read(RESTORING)).get("backup")) is None or marker.text != digest:
        if await _has_data(store):
            raise UserError(f"the store at {store} has data; stop its gateways and empty it, or use another")
        await store.write(RESTORING, {"backup": digest})
    version, ledger = new_tag(), store.ledger
    for number, (what, whose, rows) in enumerate(_parsed(lines, name), 1):
        if what == "documents":
            await store.put({whose: {key: Document(*pair) for key, pair in rows}}, version, {})
        elif what == "quota records":
            await store.put_leases([LeaseRecord(*row) for row in rows])
        elif what == "usage rows":
            usage = [(Page(*whose), actor, amounts) for actor, amounts in rows]
            await ledger.add_usage(f"restore {digest[:16]}", number, usage, MAX_AMOUNT)
        elif what != "end":
            if what == "first audit entries":
                await ledger.drop_chain(whose)
            await ledger.put_entries(whose, [(at, text) for at, text in rows])
        if rows:
            progress(what, len(rows))
    await store.write(RESTORING, {"backup": None})


async def _has_data(store: Store) -> bool:
    if any((await store.counts(list(await store.versions()))).values()) or await store.ledger.chains():
        return True
    async for records in store.leases():
        if records:
            return True
    return bool(await store.ledger.pages(None, ("", "9999"), Page("", ""), 1))


async def refuse_if_half_restored(store: Store) -> None:
    if await store.read(RESTORING):
        raise interface.StoreRefused(f"the store at {store} is half restored; run `cellgate store restore` to its end")
