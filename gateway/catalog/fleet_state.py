"""What the store says that every data plane must know, besides the cells. A request never asks the store for it."""

import time
from collections import defaultdict
from collections.abc import Mapping
from math import inf
from typing import NamedTuple

from gateway.auth import revoked
from gateway.auth.assertion import SigningKey
from gateway.store.documents import ERASURES, REVOCATIONS, epoch_in
from gateway.store.interface import Document
from gateway.store.mirror import Mirror

_NO_MARKS: frozenset[str] = frozenset()


class FleetState(NamedTuple):
    erasures: Mapping[str, str] = {}
    revocations: Mapping[str, frozenset[str]] | None = {}  # The marks, by cell. None until they are known.
    signing_keys: tuple[SigningKey, ...] = ()

    def epoch(self, cell_id: str) -> str:
        return epoch_in(self.erasures, cell_id)

    def marks(self, cell_id: str) -> frozenset[str]:
        return revoked.UNKNOWN if self.revocations is None else self.revocations.get(cell_id, _NO_MARKS)


class FleetStateReader:
    """Follows the mirror. `current` is replaced whenever the state changes."""

    def __init__(self, mirror: Mirror) -> None:
        self.current = FleetState(revocations=None)
        self._mirror = mirror
        self._erasures: Mapping[str, Document] = {}
        self._revocations: Mapping[str, Document] | None = None
        self._next_lapse = inf

    def read(self, signing_keys: tuple[SigningKey, ...]) -> FleetState:
        if signing_keys != self.current.signing_keys:
            self.current = self.current._replace(signing_keys=signing_keys)
        if (erasures := self._mirror.documents(ERASURES)) is not self._erasures:
            self._erasures = erasures
            self.current = self.current._replace(erasures={name: one.tag for name, one in erasures.items()})
        if self._mirror.is_known and (names := self._mirror.documents(REVOCATIONS)) is not self._revocations:
            self._revocations, self._next_lapse = names, min(map(_until, names), default=inf)
            marks, now = defaultdict(set), time.time()
            for cell_id, mark, _ in (name.split(":") for name in names if _until(name) > now):
                marks[cell_id].add(mark)
            self.current = self.current._replace(revocations={name: frozenset(some) for name, some in marks.items()})
        return self.current

    async def remove_lapsed(self) -> None:
        """Raises StoreError."""
        if (now := time.time()) >= self._next_lapse and (names := self._revocations):
            await self._mirror.write(REVOCATIONS, {one: None for one in names if _until(one) <= now}, names)


def _until(name: str) -> float:
    return int(name.rpartition(":")[2]) or inf
