"""The part of a store that keeps records: usage by day, and chains of audit entries."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

AMOUNTS = ("requests", "refusals", "bytes_in", "bytes_out", "tokens", "usd", "eur", "gbp")
Amounts = list[int]  # In that order, with money in billionths.

# In place of an actor's sealed name.
NOBODY = ""  # Callers with no credential.
OTHERS = "*"  # Those beyond the day's limit.
UNKNOWN = "?"  # Those whose names could not be sealed.
TOTAL = "="  # The sum of them all, which the ledger keeps itself.


class Page(NamedTuple):
    """One cell's usage on one day."""

    cell: str  # Empty for what belongs to no cell.
    day: str  # YYYY-MM-DD, in UTC.


class Append(NamedTuple):
    chain: str
    after: int  # The number of the entry that must be the last, or 0.
    texts: list[str]
    floor: int  # Entries before this one go.


class Ledger(Protocol):
    """Every method raises StoreError, and each write is atomic."""

    async def add_usage(self, writer: str, number: int, rows: Sequence[tuple[Page, str, Amounts]], most: int) -> None:
        """Takes effect once, however often it is sent. A writer's numbers rise. A page has at most `most` names."""

    async def pages(self, cell: str | None, days: tuple[str, str], start: Page, limit: int) -> list[Page]:
        """From `start` on, in order, between two days inclusive."""

    async def usage(self, page: Page) -> dict[str, Amounts]:
        """By actor, without the total."""

    async def totals(self, pages: Sequence[Page]) -> dict[Page, Amounts]: ...

    async def drop_usage(self, page: Page) -> int:
        """Returns how many rows it had."""

    async def append(self, appends: Sequence[Append]) -> list[bool]:
        """Whether each is now in its chain. One that was sent before, and got in then, is."""

    async def put_entries(self, chain: str, entries: Sequence[tuple[int, str]]) -> None:
        """Under the numbers that `entries` gave, whatever the chain holds."""

    async def last_entries(self, chains: Collection[str]) -> dict[str, tuple[int, str]]: ...

    async def entries(self, chain: str, start: int, limit: int, *, is_backwards: bool = False) -> list[tuple[int, str]]:
        """Each with the number under which it is kept, from `start` on."""

    async def chains(self) -> list[str]: ...

    async def drop_chain(self, chain: str) -> int: ...
