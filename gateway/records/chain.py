"""An audit entry, and how it is bound to the one before it. No key is needed to check a chain."""

import os
from collections.abc import Mapping
from hashlib import sha256
from typing import Any, NamedTuple, Self

import orjson

VERSION = 1
# Kinds of entry before which others may be missing, though the chain is intact.
WENT_BACK = "store.went_back"
WORKER_LOST = "worker.ended_uncleanly"


class AuditEvent(NamedTuple):
    """An entry that is not yet in a chain."""

    time: float
    kind: str
    facts: Mapping[str, Any] = {}
    personal: Mapping[str, Any] = {}  # To be sealed.


class Tip(NamedTuple):
    seq: int = 0
    hash: str = ""
    floor: int = 1  # The first entry that is kept. Each entry states it, so that a trim cannot pass for a removal.

    @classmethod
    def of(cls, text: str) -> Self:
        """Raises ValueError."""
        match orjson.loads(text):
            case {"seq": int(seq), "hash": str(digest), "floor": int(floor)}:
                return cls(seq, digest, floor)
        raise ValueError("not an entry")


def storable(value: Any) -> Any:
    """One value that JSON cannot hold, such as half a surrogate pair, must not hold up every entry behind it."""
    try:
        orjson.dumps(value)
    except TypeError:
        if isinstance(value, Mapping):
            return {storable(str(name)): storable(inner) for name, inner in value.items()}
        if isinstance(value, list | tuple):
            return [storable(inner) for inner in value]
        return str(value).encode(errors="replace").decode()
    return value


def hash_of(entry: Mapping[str, Any]) -> str:
    """The SHA-256 of all else in it, as compact JSON with sorted keys."""
    covered = {name: value for name, value in entry.items() if name != "hash"}
    return sha256(orjson.dumps(covered, option=orjson.OPT_SORT_KEYS)).hexdigest()


def link(chain: str, tip: Tip, body: Mapping[str, Any], floor: int) -> tuple[str, Tip]:
    """The next entry's text, and the tip that it makes. Its id sets it apart from another writer's identical one."""
    entry = {"v": VERSION, "chain": chain, "seq": tip.seq + 1, "id": os.urandom(6).hex(), **body}
    entry |= {"floor": floor, "prev": tip.hash}
    entry["hash"] = digest = hash_of(entry)
    return orjson.dumps(entry).decode(), Tip(tip.seq + 1, digest, floor)
