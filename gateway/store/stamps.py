"""Tell which of two versions of a document is the later: the store's, or a replica's copy.

Beside each mirrored kind the store keeps a kind of stamps, which say when each document was last written or deleted.
So a document that is missing can be told from one that was deleted. A stamp is kept under a hash of the name, since it
outlives an erasure. The first release writes no stamps, so what it changes is stamped by the next replica that sees it.
"""

from collections.abc import Mapping
from hashlib import sha256
from itertools import chain
from typing import NamedTuple, Self

from gateway.store.interface import Document

KEPT_SECONDS = 30 * 86400  # For the stamp of a deletion. So a copy that is older cannot be trusted.


class Stamp(NamedTuple):
    number: int = 0  # Rises with each change. It is the writer's clock in ms, unless that is behind.
    tag: str = ""  # The document's. Empty if it was deleted.
    deleted_at: int = 0  # In Unix time.

    @classmethod
    def of(cls, number: int, tag: str, now: float) -> Self:
        return cls(number, tag, 0 if tag else int(now))

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            number, tag, deleted_at = text.split(":")
            return cls(int(number), tag, int(deleted_at))
        except ValueError:
            return cls()

    def __str__(self) -> str:
        return ":".join(map(str, self))


class Copy(NamedTuple):
    """Of one kind. It is replaced, and never changed."""

    documents: Mapping[str, Document] = {}
    stamps: Mapping[str, str] = {}  # By `stamp_name`.


class Difference(NamedTuple):
    taken: dict[str, str]  # The documents in which the store is ahead, with their tags: empty for a deletion.
    stamps: dict[str, str]  # All, once those are taken.
    lost: list[str]  # The documents in which the store is behind.
    restamped: list[str]  # The stamps that the store has wrong, lacks, or need no longer keep.


def stamps_of(kind: str) -> str:
    return f"{kind}.stamps"


def stamp_name(name: str) -> str:
    return sha256(name.encode()).hexdigest()[:32]


def compare(
    ours: Copy,
    tags: Mapping[str, str],
    stamps: Mapping[str, str],
    now: float,
    *,
    is_whole: bool,
    is_stamped: bool,
    is_behind: bool = False,
) -> Difference:
    """`is_whole`: nothing was written while `tags` and `stamps` were read. `is_stamped`: every write has set stamps.

    `is_behind`: the store is known to have gone back, so a change with no stamp of its own is older than ours.
    """
    found = Difference({}, {}, [], [])
    names = {stamp_name(name): name for name in chain(tags, ours.documents)}
    for key in dict.fromkeys(chain(names, stamps, ours.stamps)):
        name, stated = names.get(key, ""), stamps.get(key, "")
        tag, own, theirs = tags.get(name, ""), Stamp.parse(ours.stamps.get(key, "")), Stamp.parse(stated)
        if theirs.tag != tag:
            is_changed = is_whole and (bool(tag) or not is_stamped)  # Otherwise it is lost, or was read too soon.
            theirs = Stamp.of(theirs.number + 1, tag, now) if is_changed else Stamp()
        if theirs.number and theirs.number >= own.number + (is_behind and tag != own.tag):
            if tag != own.tag:
                found.taken[name] = tag
            own = theirs
        elif is_whole and tag != own.tag:
            found.lost.append(name)
        if own.tag or own.deleted_at > now - KEPT_SECONDS:
            found.stamps[key] = str(own)
        if is_whole and found.stamps.get(key, "") != stated:
            found.restamped.append(key)
    return found
