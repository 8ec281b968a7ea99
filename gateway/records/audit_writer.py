"""Append events to their chains. Writers race, and whoever loses links its entries again after the winner's."""

import asyncio
import random
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import orjson

from gateway.config.values import iso_time
from gateway.records.chain import AuditEvent, Tip, hash_of, link, storable
from gateway.records.vault import Vault
from gateway.store.ledger import Append, Ledger

MAX_WAITING = 20_000  # For one chain.
MAX_WAITING_IN_ALL = 100_000
RESERVE = 100  # A chain may have this many waiting however many the others have.
CHAINS_PER_CALL = 100
ENTRIES_PER_CALL = 500
TRIM_ATTEMPTS = 20
TRIMMED = "trimmed"  # Its facts have "before": the number of the first entry that stays.


@dataclass(slots=True)
class _Backlog:
    epoch: str
    events: list[AuditEvent] = field(default_factory=list)
    lost: int = 0


class AuditWriter:
    def __init__(self, ledger: Ledger, vault: Vault, max_entries: int, epoch_of: Callable[[str], str]) -> None:
        self.waiting = self.lost = 0
        self._ledger = ledger
        self._vault = vault
        self._max_entries = max_entries
        self._epoch_of = epoch_of
        self._backlogs: dict[str, _Backlog] = {}
        self._unanswered: list[tuple[Append, _Backlog]] = []  # Sent again as they are, until the store says yes or no.

    def add(self, chain: str, epoch: str, event: AuditEvent) -> None:
        backlog = self._backlogs.get(chain)
        if backlog is None or backlog.epoch != epoch:
            self.waiting -= len(backlog.events) if backlog else 0
            self._backlogs[chain] = backlog = _Backlog(epoch)
        if len(backlog.events) >= (MAX_WAITING if self.waiting < MAX_WAITING_IN_ALL else RESERVE):
            backlog.lost += 1
            self.lost += 1
        else:
            backlog.events.append(event)
            self.waiting += 1

    async def flush(self) -> None:
        """Until nothing waits. Raises StoreError."""
        while self._backlogs:
            await self._send_some()

    async def trim(self, chain: str, before: int) -> bool:
        """Ahead of the entries that wait, which a full store refuses. False if other writers kept winning."""
        body = {"time": iso_time(time.time()), "kind": TRIMMED, "facts": {"before": before}}
        for _ in range(TRIM_ATTEMPTS):
            tip = tip_of((await self._ledger.last_entries([chain])).get(chain))
            if not tip.floor < before <= tip.seq + 1:  # It has been trimmed or erased meanwhile.
                return False
            text, new = link(chain, tip, body, max(before, tip.seq + 2 - self._max_entries))
            if all(await self._ledger.append([Append(chain, tip.seq, [text], new.floor)])):
                return True
        return False

    def _forget_erased(self, chains: Iterable[str]) -> None:
        for chain in list(chains):
            if (backlog := self._backlogs.get(chain)) and backlog.epoch != self._epoch_of(chain):
                self.waiting -= len(self._backlogs.pop(chain).events)

    async def _send_some(self) -> None:
        sent = self._unanswered or await self._link()
        self._forget_erased(one.chain for one, _ in sent)
        self._unanswered = sent = [(one, backlog) for one, backlog in sent if self._backlogs.get(one.chain) is backlog]
        results = await self._ledger.append([one for one, _ in sent]) if sent else []
        self._unanswered = []
        for (one, backlog), is_appended in zip(sent, results, strict=True):
            if self._backlogs.get(one.chain) is not backlog:
                continue
            del self._backlogs[one.chain]
            if is_appended:
                del backlog.events[: len(one.texts)]
                self.waiting -= len(one.texts)
            if backlog.events or backlog.lost:
                self._backlogs[one.chain] = backlog  # At the back, so that a busy chain holds up no other.
        if not all(results):
            await asyncio.sleep(random.uniform(0, 0.05))

    async def _link(self) -> list[tuple[Append, _Backlog]]:
        backlogs = dict(islice(self._backlogs.items(), CHAINS_PER_CALL))
        per_chain = min(self._max_entries // 2, ENTRIES_PER_CALL // max(1, len(backlogs)))
        bodies = {}
        for chain, backlog in backlogs.items():
            self._forget_erased([chain])  # Or sealing would make it a new key.
            if self._backlogs.get(chain) is backlog:
                bodies[chain] = await self._bodies(chain, backlog, per_chain)
        last, linked = await self._ledger.last_entries(bodies), []
        for chain in bodies:
            start = tip = tip_of(last.get(chain))
            texts = []
            for body in bodies[chain]:
                text, tip = link(chain, tip, body, max(tip.floor, tip.seq + 2 - self._max_entries))
                texts.append(text)
            linked.append((Append(chain, start.seq, texts, tip.floor), backlogs[chain]))
        return linked

    async def _bodies(self, chain: str, backlog: _Backlog, per_chain: int) -> list[dict[str, Any]]:
        if backlog.lost and len(backlog.events) <= per_chain:
            backlog.events.append(AuditEvent(time.time(), "lost", {"count": backlog.lost}))
            backlog.lost, self.waiting = 0, self.waiting + 1
        events, bodies = backlog.events[:per_chain], []
        seal = await self._vault.seal_of(chain) if any(event.personal for event in events) else None
        for number, event in enumerate(events, 1):
            body: dict[str, Any] = {"time": iso_time(event.time), "kind": event.kind, "facts": storable(event.facts)}
            if event.personal:
                body["sealed"] = seal and seal.fields(storable(event.personal))  # Null: the key was out of reach.
            bodies.append(body)
            if number % 100 == 0:
                await asyncio.sleep(0)
        return bodies


def tip_of(last: tuple[int, str] | None) -> Tip:
    """A last entry that has been tampered with must not stop the chain. It stays there for `verify` to find."""
    if last is None:
        return Tip()
    try:
        tip = Tip.of(last[1])
    except ValueError:
        return Tip(last[0])
    # An edited floor would make the next append delete the chain.
    return Tip(last[0], tip.hash, min(tip.floor, last[0]) if hash_of(orjson.loads(last[1])) == tip.hash else 1)
