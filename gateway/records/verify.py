"""Check audit chains, from the store or an export. It takes no key, and holds one entry of each chain at a time."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

from gateway.errors import UserError
from gateway.records.chain import VERSION, WENT_BACK, WORKER_LOST, Tip, hash_of

MAX_FAULTS = 20  # Described for one chain.
_SAVED_TIP = re.compile(r"([a-z0-9._-]{1,64}):([1-9][0-9]{0,17}):([0-9a-f]{64})")


class SavedTip(NamedTuple):
    """A tip that was noted down earlier, somewhere else."""

    chain: str
    seq: int
    hash: str

    @classmethod
    def parse(cls, text: str) -> Self:
        if not (match := _SAVED_TIP.fullmatch(text.strip().lower())):
            raise UserError(f"{text[:100]!r} is not a tip; give CHAIN:NUMBER:HASH, as `cellgate audit tip` prints it")
        return cls(match[1], int(match[2]), match[3])

    def __str__(self) -> str:
        return f"{self.chain}:{self.seq}:{self.hash}"


class ChainCheck:
    """Give `add` each entry of one chain in order, and then call `end`."""

    def __init__(self, chain: str, saved_tips: Iterable[SavedTip] = ()) -> None:
        self.chain = chain
        self.faults: list[str] = []
        self.losses: dict[str, int] = {}  # The last entry of each kind that tells of lost entries.
        self.count = self.first = 0
        self.since = ""  # The time of the first entry.
        self.tip = Tip()
        self._unseen = {one for one in saved_tips if one.chain == chain}
        self._follows_non_entry = False

    def add(self, text: str) -> dict[str, Any] | None:
        """Returns the entry, if it has the form of one."""
        self.add_parsed(entry := parse(text))
        return entry

    def add_parsed(self, entry: dict[str, Any] | None) -> None:
        self.count += 1
        if entry is None:
            self._fault(f"what {f'follows entry {self.tip.seq}' if self.first else 'comes first'} is not an entry")
            self._follows_non_entry = True
            return
        seq, last = entry["seq"], self.tip
        if entry["v"] != VERSION:
            self._fault(f"entry {seq} has format {entry['v']}; it was edited, or needs a later release to check it")
        elif not _fits_its_hash(entry):
            self._fault(f"entry {seq} was edited: it does not match its hash")
        elif entry["chain"] != self.chain:
            self._fault(f"entry {seq} belongs to another chain")
        if not self.first:
            self.first, self.since = seq, entry["time"]
            self._compare(seq - 1, entry["prev"])
            if seq == 1 and entry["prev"]:
                self._fault("entry 1 follows another, so entries before it were removed")
        elif seq <= last.seq:
            self._fault(f"entry {seq} comes after entry {last.seq}: entries were reordered or repeated")
        elif seq == last.seq + 1:
            if entry["prev"] != last.hash:
                self._fault(f"entry {seq} does not follow from entry {last.seq}: one of them was rewritten")
        elif not self._follows_non_entry:
            self._fault(f"{_span(last.seq + 1, seq - 1)} removed, or moved")
        self._compare(seq, entry["hash"])
        if entry["kind"] in (WENT_BACK, WORKER_LOST):
            self.losses[entry["kind"]] = seq
        self._follows_non_entry = False
        if seq > last.seq:
            self.tip = Tip(seq, entry["hash"], entry["floor"])

    def end(self) -> None:
        if not self.count:
            self._fault("it has no entries: it never had any, or it was erased or removed")
            return
        if self.first > self.tip.floor:
            self._fault(f"{_span(self.tip.floor, self.first - 1)} removed from the start, and no trim accounts for it")
        for one in sorted(self._unseen):
            if one.seq > self.tip.seq:
                self._fault(f"its tail was cut: it ends at entry {self.tip.seq}, but once reached entry {one.seq}")
            else:
                self._fault(f"the tip at entry {one.seq} cannot be confirmed, as that entry is gone; use a later tip")

    def _compare(self, seq: int, digest: str) -> None:
        for one in [one for one in self._unseen if one.seq == seq]:
            self._unseen.remove(one)
            if one.hash != digest:
                self._fault(f"entry {seq} is not the one of the earlier tip: the chain was rewritten")

    def _fault(self, text: str) -> None:
        if len(self.faults) <= MAX_FAULTS:
            self.faults.append(text if len(self.faults) < MAX_FAULTS else "and more")


def check_export(lines: Iterable[str], saved_tips: Sequence[SavedTip] = ()) -> Iterator[ChainCheck]:
    """A line that names no chain counts against the chain before it."""
    checks = {one.chain: ChainCheck(one.chain, saved_tips) for one in saved_tips}
    chain = "?"
    for line in filter(str.strip, lines):
        if (entry := parse(line)) is not None:
            chain = entry["chain"]
        (checks.get(chain) or checks.setdefault(chain, ChainCheck(chain, saved_tips))).add_parsed(entry)
    for check in checks.values():
        check.end()
        yield check


def parse(text: str) -> dict[str, Any] | None:
    try:
        entry = json.loads(text.strip(), object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError):
        return None
    kinds = {"v": int, "seq": int, "floor": int} | dict.fromkeys(("chain", "time", "kind", "prev", "hash"), str)
    is_entry = isinstance(entry, dict) and all(type(entry.get(name)) is kind for name, kind in kinds.items())
    return entry if is_entry and entry["seq"] > 0 else None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """The hash would cover one of the two values, and a reader might be shown the other."""
    if len(fields := dict(pairs)) != len(pairs):
        raise ValueError
    return fields


def _fits_its_hash(entry: dict[str, Any]) -> bool:
    try:
        return bool(hash_of(entry) == entry["hash"])
    except TypeError:  # It holds what no writer could have written.
        return False


def _span(first: int, last: int) -> str:
    return f"entry {first} was" if first == last else f"entries {first} to {last} were"
