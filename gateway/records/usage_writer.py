"""Write usage to the store, in numbered batches, so that one that is sent again counts once."""

import asyncio
import uuid
from collections.abc import Callable, Iterable
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

from gateway.records.vault import Vault
from gateway.store.interface import MAX_AMOUNT
from gateway.store.ledger import AMOUNTS, NOBODY, OTHERS, UNKNOWN, Amounts, Ledger, Page

MAX_WAITING = 100_000  # Rows. Beyond them, a cell's further actors are added up as one.
RESERVE = 100  # A cell may have this many waiting however many the others have.
ROWS_PER_CALL = 125  # Sealing and storing as many takes a few milliseconds of the loop's core.
ROWS_PER_SORT = 4000  # Sealed names are random. In order, a call's rows share a few of the store's pages.


class UsageKey(NamedTuple):
    page: Page
    epoch: str  # Changes when the cell's id is erased.


class UsageWriter:
    def __init__(self, ledger: Ledger, vault: Vault, max_actors: int, epoch_of: Callable[[str], str]) -> None:
        self.waiting = 0
        self.unattributed = dict.fromkeys(AMOUNTS, 0)  # What cost something, and belongs to no cell.
        self._ledger = ledger
        self._vault = vault
        self._max_actors = max_actors
        self._epoch_of = epoch_of
        self._name, self._number = uuid.uuid4().hex[:16], 1
        self._is_sent = False  # The next batch may have been stored already.
        self._rows: dict[UsageKey, dict[str, Amounts]] = {}
        self._sealed: list[tuple[UsageKey, str, Amounts]] = []  # The first are sent again until the store answers.

    def add(self, key: UsageKey, rows: dict[str, Amounts]) -> None:
        held = self._rows.setdefault(key, {})
        for actor, amounts in rows.items():
            room = self._max_actors if self.waiting < MAX_WAITING else RESERVE
            if actor != NOBODY and actor not in held and len(held) >= room + (NOBODY in held) + (OTHERS in held):
                actor = OTHERS
            if (old := held.get(actor)) is None:
                self.waiting += 1
            held[actor] = amounts if old is None else [a + b for a, b in zip(old, amounts, strict=True)]

    async def flush(self) -> None:
        """Until nothing waits. Raises StoreError."""
        while self._sealed or self._rows:
            if not self._sealed:
                while self._rows and len(self._sealed) < ROWS_PER_SORT:
                    await self._seal_some()
                    await asyncio.sleep(0)
                self._sealed.sort(key=itemgetter(0, 1))
            batch = self._sealed[:ROWS_PER_CALL]
            rows = [(page, name, row) for (page, epoch), name, row in batch if epoch == self._epoch_of(page.cell)]
            if len(rows) < len(batch) and not self._is_sent:
                for (page, epoch), _, row in batch:
                    if epoch != self._epoch_of(page.cell):
                        self._unattribute(page, [row])
            self._is_sent = True
            await self._ledger.add_usage(self._name, self._number, rows, self._max_actors)
            self._number, self._is_sent = self._number + 1, False
            self.waiting -= len(batch)
            del self._sealed[: len(batch)]

    async def _seal_some(self) -> None:
        """Rows move with no wait in between, so a failure here loses none."""
        full = len(self._sealed) + ROWS_PER_CALL
        for key in list(islice(self._rows, ROWS_PER_CALL)):
            cell_id = key.page.cell
            if key.epoch != self._epoch_of(cell_id):
                self.waiting -= len(gone := self._rows.pop(key))
                self._unattribute(key.page, gone.values())
                continue
            seal = await self._vault.seal_of(cell_id) if any(len(one) > 1 for one in self._rows[key]) else None
            rows = self._rows.pop(key)
            for actor in list(islice(rows, full - len(self._sealed))):
                name = actor if actor in (NOBODY, OTHERS) else seal.name(actor) if seal else UNKNOWN
                self._sealed.append((key, name, [min(MAX_AMOUNT, amount) for amount in rows.pop(actor)]))
            if rows:
                self._rows[key] = rows  # At the back, so that a cell with many actors holds up no other.
            if len(self._sealed) >= full:
                break

    def _unattribute(self, page: Page, rows: Iterable[Amounts]) -> None:
        """The cell has been erased. What its last requests cost was still spent, but not by the id's next owner."""
        total = [sum(column) for column in zip(*rows, strict=True)]
        for name, amount in zip(AMOUNTS, total, strict=True):
            self.unattributed[name] += amount
        self.add(UsageKey(Page("", page.day), ""), {NOBODY: total})
