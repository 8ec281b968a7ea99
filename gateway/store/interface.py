"""What a store does, and the messages in which a worker leases quota from it. Times are the store's, in ms."""

import os
import secrets
from collections.abc import AsyncIterator, Callable, Collection, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

from gateway.errors import UserError
from gateway.store.ledger import Ledger

FORMAT = 1  # Of all that is stored. A release that changes any of it raises this, and migrates.

HOLDER_MS = 10_000  # A worker that has not called for this long is dead, and its slots are free.
MEMO_MS = 7 * 86_400_000  # How long a worker's last call is remembered, in case it is sent again.
SLOTS_MS = 3_600_000  # A holder restates its slots well within this.
WANTED_MS = 2000
MAX_WANTED = 1024
MAX_AMOUNT = 9 * 10**15  # Lua counts in doubles, which are exact up to 2**53.


class StoreError(UserError):
    """The store did not answer, and may or may not have done what it was asked."""


class StoreRefused(StoreError):
    """Waiting will not help: the format is unknown, or the password is wrong."""


def unknown_format(where: object, found: object) -> StoreRefused:
    return StoreRefused(
        f"the store at {where} has format {str(found)[:20]}, and this release knows format {FORMAT}; "
        "run the release that wrote it, or use another store. Nothing was changed"
    )


class Kind(IntEnum):
    RATE = 0
    SLOTS = 1
    BUDGET = 2


class Ask(NamedTuple):
    """For one limit. `need` is for waiting requests, and is granted as far as possible. `want` is for later ones.

    For slots the three amounts are totals. For the others they are changes, and a negative `held` is a debt.
    """

    kind: Kind
    key: str  # Starts with the cell's id and a colon.
    limit: int  # For a rate, its burst.
    held: int = 0  # Slots that are kept, or tokens that are given back.
    need: int = 0
    want: int = 0
    rate: float = 0  # Tokens a second.
    window: tuple[int, int] = (0, 0)  # A budget's start and end.
    known: int = 0  # How much of a budget was taken at the last answer, for a store that has no record of it.
    is_forgotten: bool = False  # The store has gone back in time, so its record is raised to `known`.


class Grant(NamedTuple):
    amount: int  # For slots, all that are now held.
    left: int  # In the store. For slots, how many of those held may be used.


class Call(NamedTuple):
    """Takes effect once, however often it is sent. A holder sends no new number until the last one is answered."""

    holder: str
    number: int
    asks: list[Ask]
    is_last: bool = False
    previous: int = 0  # The last number that was answered. A store that lacks it has gone back in time.
    is_restoring: bool = False  # No budget is granted, since other holders may yet tell of more that was spent.


class CallResult(NamedTuple):
    now: int
    holders: int  # Live workers, over all replicas.
    had_lapsed: bool  # The store took the caller for dead or did not know it, so it holds no slots.
    grants: list[Grant]
    wanted: list[str]  # Keys of which a holder got less than it needed, since the caller's last call.
    has_gone_back: bool = False  # So this call was taken as restoring, and each of its budgets as forgotten.
    silent: Sequence[str] = ()  # Holders that this call was the first to take for dead.
    has_reconnected: bool = False  # So it was taken as restoring too: only another holder may see what was lost.


class Document(NamedTuple):
    text: str
    tag: str  # Of the write that made it.


Documents = Mapping[str, Document | None]  # By name. None deletes one.


class LeaseRecord(NamedTuple):
    """What has been spent of one rate or budget."""

    key: str
    value: str  # JSON, the same on every engine.
    expires: int


class Memory(NamedTuple):
    """Of one server."""

    holds: Callable[[str], bool]  # Whether a chain lies on it.
    used: int = 0  # In bytes. 0 if it will not say.
    limit: int = 0  # 0 if it has none, or will not say.
    is_full: bool = False
    eviction: str = ""  # Its policy, if it drops keys to make room.


def new_holder() -> str:
    return f"{os.getpid()}-{new_tag()}"


def is_of_first_release(holder: str) -> bool:
    return "-" not in holder


def new_tag() -> str:
    return secrets.token_hex(8)


class Store(Protocol):
    """Every method raises StoreError, and each write is atomic.

    Besides leases it keeps named documents of several kinds. Each write has a new tag: its kind's next version.
    Leases and documents can be written to a Redis server that is full.
    """

    @property
    def ledger(self) -> Ledger: ...

    def reserved(self) -> "Store":
        """The same store on a connection of its own, which no other work can hold up. It closes with this one."""

    async def open(self) -> None:
        """Check the format, and mark an empty store with ours."""

    async def settle(self, call: Call) -> CallResult: ...

    async def holders(self) -> list[str]:
        """The workers that are alive."""

    def leases(self) -> AsyncIterator[list[LeaseRecord]]:
        """All but those of slots, which end with their holders."""

    async def put_leases(self, records: Sequence[LeaseRecord]) -> None: ...

    async def memory(self) -> list[Memory]: ...

    async def erase_leases(self, cell_id: str) -> int:
        """Forget all that a cell and its actors have spent. Returns how many records there were."""

    async def budgets_taken(self, keys: Sequence[str]) -> dict[str, tuple[int, int]]:
        """Of those budgets that have a record: the end of its window, and how much is spent or leased."""

    async def wipe(self) -> None:
        """Leave no trace of what has been deleted, as far as the engine allows."""

    async def versions(self) -> dict[str, str]:
        """Of each kind that has ever been written."""

    async def counts(self, kinds: Sequence[str]) -> dict[str, int]:
        """How many whole documents each has. It fails on a read-only replica, whose documents may be stale."""

    async def tags(self, kind: str) -> dict[str, str]: ...

    async def read(self, kind: str, names: Collection[str] | None = None) -> dict[str, Document]:
        """Those of the names that exist, or all."""

    async def put(self, documents: Mapping[str, Documents], version: str, if_versions: Mapping[str, str]) -> bool:
        """Write documents of several kinds, unless one of `if_versions` is not its kind's version ("" at first)."""

    async def write(self, kind: str, texts: Mapping[str, str | None], if_version: str | None = None) -> str | None:
        """Put documents under a new tag. Returns it, or None if the kind's version is not `if_version`."""
        tag, expected = new_tag(), {} if if_version is None else {kind: if_version}
        documents = {name: None if text is None else Document(text, tag) for name, text in texts.items()}
        return tag if await self.put({kind: documents}, tag, expected) else None

    async def close(self) -> None: ...
