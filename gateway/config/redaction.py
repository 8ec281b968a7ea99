"""Keep what may be a secret out of replies. References and hashes of tokens are not secrets, and stay."""

import re
from collections.abc import Iterator
from typing import Any

from gateway.config.tables import Key

# It is not ASCII, so a config file that has it for a header's value or a token fails `cellgate check`.
REDACTED = "«redacted»"

_USERINFO = re.compile(r"(?<=://)[^\s/]*@")
_URL = re.compile(r"://[^\s'\"]*")
_REFERENCE = re.compile(r"\s*(?:(?:env|file|aws)\s*:|sha256:[0-9a-f]{64}\s*$)", re.IGNORECASE)
_PLACEHOLDER = re.compile(r"\{(?:cell|CELL|actor|source|scopes|roles|claims\.[^{}]+)\}")


def scrub(text: str) -> str:
    """Without the user, password and query of any URL in it."""

    def without_query(url: re.Match[str]) -> str:
        start, _, query = url[0].partition("?")
        return f"{start}?{REDACTED}" if query else url[0]

    return _URL.sub(without_query, _USERINFO.sub(f"{REDACTED}@", text))


def redact(value: Any, cell_id: str, names: tuple[str, ...] = ()) -> Any:
    """A cell's table, which may be untidy or faulty, as it may be shown."""
    if isinstance(value, dict):
        return {name: redact(inner, cell_id, (*names, name.strip().lower())) for name, inner in value.items()}
    if isinstance(value, list):
        return [redact(item, cell_id, names) for item in value]
    if names[:2] == ("upstream", "headers"):
        literal = _PLACEHOLDER.sub("", str(value)).strip(" ,:;/@|-")
        return value if literal in ("", cell_id) else REDACTED
    if names[:2] == ("auth", "tokens") and names[3:] not in (("scopes",), ("roles",), ("expires",)):
        return value if _REFERENCE.match(str(value)) else REDACTED
    if names[:2] == ("upstream", "bearer") and names[2:] != ("file",):
        return value if _REFERENCE.match(str(value)) else REDACTED
    if names[:1] == ("notify",) and not (names[1:] in (("kind",), ("severity",)) and str(value).strip().isalpha()):
        return value if _REFERENCE.match(str(value)) and "://" not in str(value) else REDACTED
    if not isinstance(value, str):
        return value
    is_url = bool({"upstream", "url", "jwks_uri"}.intersection(names[-1:])) and not value.startswith("unix:")
    return REDACTED if is_url and "://" not in value and "@" in value else scrub(value)


def leaves(value: Any, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    if isinstance(value, dict | list):
        for part, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(inner, (*key, part))
    else:
        yield key, value


def redacted_keys(table: Any) -> list[Key]:
    return [key for key, value in leaves(table) if isinstance(value, str) and REDACTED in value]
