"""Read a JSON Web Key Set (RFC 7517) into keys that each know which algorithms they accept."""

from dataclasses import dataclass, field
from typing import Any

import orjson
from jwt import PyJWK, PyJWTError
from jwt.algorithms import get_default_algorithms

from gateway.errors import UserError

MAX_KEYS = 256
_MIN_RSA_BITS = 2048  # RFC 7518 §3.3

# Neither "none" nor HMAC is here, so neither can ever pass.
_FAMILIES: dict[tuple[str, str | None], tuple[str, ...]] = {
    ("RSA", None): ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512"),
    ("EC", "P-256"): ("ES256",),
    ("EC", "P-384"): ("ES384",),
    ("EC", "P-521"): ("ES512",),
    ("OKP", "Ed25519"): ("EdDSA", "Ed25519"),
    ("OKP", "Ed448"): ("EdDSA", "Ed448"),
}
_PYJWT = get_default_algorithms()
ALGORITHMS = {name: _PYJWT.get(name, _PYJWT["EdDSA"]) for family in _FAMILIES.values() for name in family}
_PUBLIC_MEMBERS = ("kty", "crv", "n", "e", "x", "y")


@dataclass(frozen=True, slots=True)
class PublicKey:
    kid: str | None
    algorithms: tuple[str, ...]
    material: tuple[str | None, ...]
    public: Any = field(compare=False)

    def signed(self, algorithm: str, message: bytes, signature: bytes) -> bool:
        return ALGORITHMS[algorithm].verify(message, self.public, signature)


def parse_keys(document: str | bytes) -> tuple[PublicKey, ...]:
    """The usable keys. One that is not is skipped; a set with none is an error."""
    try:
        entries = orjson.loads(document)["keys"]
    except orjson.JSONDecodeError as error:
        raise UserError(f"it is not a JSON key set (line {error.lineno}, column {error.colno}: {error.msg})") from None
    except (KeyError, TypeError):
        entries = None
    if not isinstance(entries, list):
        raise UserError('it is not a JSON key set of the form {"keys": [...]}')
    if len(entries) > MAX_KEYS:
        raise UserError(f"it has more than {MAX_KEYS} keys")
    if not (keys := tuple(key for entry in entries if (key := _parse_key(entry)))):
        raise UserError("it has no usable signing key (RSA of 2048 bits or more, EC or EdDSA)")
    return keys


def dump_keys(keys: tuple[PublicKey, ...]) -> str:
    """A key set from which `parse_keys` gives the same keys."""
    entries = []
    for key in keys:
        members = dict(zip(_PUBLIC_MEMBERS, key.material, strict=True))
        members |= {"kid": key.kid, "alg": key.algorithms[0] if len(key.algorithms) == 1 else None}
        entries.append({name: value for name, value in members.items() if value is not None})
    return orjson.dumps({"keys": entries}).decode()


def _parse_key(entry: Any) -> PublicKey | None:
    try:
        if entry.get("use", "sig") != "sig" or "verify" not in entry.get("key_ops", ["verify"]):
            return None
        algorithms = _FAMILIES[entry["kty"], entry.get("crv")]
        if (declared := entry.get("alg")) is not None and declared not in algorithms:
            return None
        members = {name: entry[name] for name in _PUBLIC_MEMBERS if isinstance(entry.get(name), str)}
        public = PyJWK(members, algorithms[0]).key
        if entry["kty"] == "RSA" and public.key_size < _MIN_RSA_BITS:
            return None
    except (PyJWTError, AttributeError, KeyError, TypeError, ValueError):
        return None
    if not isinstance(kid := entry.get("kid"), str | int | None):
        return None
    material = tuple(members.get(name) for name in _PUBLIC_MEMBERS)
    return PublicKey(None if kid is None else str(kid), (declared,) if declared else algorithms, material, public)
