"""How a revocation is recognised. Replicas and workers get only its mark: a hash, which hides the name."""

from hashlib import sha256
from typing import Literal

from gateway.auth.actor import Actor, invalid_token
from gateway.refusal import Refusal

RevocationKind = Literal["actor", "jti"]

UNKNOWN = frozenset("?")  # In place of a cell's marks, while neither the store nor a copy of it has been read.


def mark(cell_id: str, kind: RevocationKind, value: str) -> str:
    return sha256(f"{cell_id} {kind} {value}".encode(errors="surrogatepass")).hexdigest()[:32]


def objection(cell_id: str, actor: Actor, marks: frozenset[str]) -> Refusal | None:
    if actor.sub is not None and marks is UNKNOWN:
        return Refusal("store_unavailable", "Whether your access has been revoked is not known yet. Try again shortly.")
    if actor.sub is not None and mark(cell_id, "actor", actor.sub) in marks:
        return Refusal("forbidden", "Your access has been revoked. Ask the operator.")
    if actor.token_id is not None and mark(cell_id, "jti", actor.token_id) in marks:
        return invalid_token("The token has been revoked; get a new one.")
    return None
