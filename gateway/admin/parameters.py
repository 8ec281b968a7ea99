"""Read the query parameters of a list, on either API. Each function raises Problem."""

import base64
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date

import orjson

from gateway.admin.problems import bad_request
from gateway.config import values
from gateway.config.tables import nearest
from gateway.records.queries import UNATTRIBUTED, AuditQuery, UsageQuery
from gateway.records.vault import GATEWAY

STATES = ("active", "provisioning", "suspended", "broken")
ORIGINS = ("file", "api", "bundle")
HEALTHS = ("up", "degraded", "down", "unknown")
DEFAULT_PAGE = 100
MAX_PAGE = 1000

# Each one's choices, where it has any. Every list also takes cell, after and limit.
PARAMETERS: dict[str, dict[str, Sequence[str]]] = {
    "cells": {"state": STATES, "tier": (), "origin": ORIGINS, "host": (), "health": HEALTHS, "q": ()},
    "usage": {"from": (), "to": (), "actor": (), "by": ("actor", "day")},
    "audit": {"from": (), "to": (), "actor": (), "kind": (), "order": ("newest", "oldest")},
}
_CASE_SENSITIVE = ("actor", "after")

Given = Mapping[str, str]


@dataclass(frozen=True, slots=True, kw_only=True)
class CellQuery:
    """Blank text matches every cell."""

    cell: str | None = None
    state: str = ""
    tier: str = ""
    origin: str = ""
    host: str = ""
    health: str = ""
    q: str = ""
    after: str = ""
    limit: int = DEFAULT_PAGE


def read(name: str, pairs: Iterable[tuple[str, str]], tenant: str | None = None) -> dict[str, str]:
    """Blank ones are left out. A tenant's `cell` is its own, whatever it asked for."""
    known = {"cell": (), "after": (), "limit": (), **PARAMETERS[name]}
    given: dict[str, str] = {}
    for key, value in pairs:
        if key not in known:
            raise bad_request(f"{values.shown(key)} is not a parameter; {nearest(key, known, 'they are')}")
        if value := value.strip() if key in _CASE_SENSITIVE else value.strip().lower():
            if known[key] and value not in known[key]:
                raise bad_request(f"{key} must be one of {', '.join(known[key])}")
            given[key] = value
    if tenant is not None:
        given["cell"] = tenant
    elif "cell" in given and (name, given["cell"]) not in (("usage", UNATTRIBUTED), ("audit", GATEWAY)):
        try:
            values.cell_id(given["cell"])
        except ValueError as error:
            raise bad_request(str(error)) from None
    return given


def cells(given: Given) -> CellQuery:
    return CellQuery(limit=_limit(given), **{key: value.lower() for key, value in given.items() if key != "limit"})


def usage(given: Given) -> UsageQuery:
    cell, after = "" if given.get("cell") == UNATTRIBUTED else given.get("cell"), None
    if "after" in given:
        whose, day, name = _parse_cursor(given["after"], r"[\w.-]{0,64}", r"\d{4}-\d\d-\d\d", "[!-~]*")
        after = whose if cell is None else cell, day, name
    return UsageQuery(
        cell=cell,
        days=_span(_day(given, "from"), _day(given, "to")),
        actor=given.get("actor"),
        by="day" if given.get("by") == "day" else "actor",
        after=after,
        limit=_limit(given, MAX_PAGE),
    )


def audit(given: Given) -> AuditQuery:
    """With no cell, its chain is the one to start at."""
    chain, number = _parse_cursor(given["after"], r"[\w.-]{1,64}", r"\d{0,15}") if "after" in given else ("", "")
    return AuditQuery(
        chain=given.get("cell", chain),
        kind=given.get("kind"),
        actor=given.get("actor"),
        times=_span(_time(given, "from", "T00:00:00Z"), _time(given, "to", "T23:59:59Z")),
        is_oldest_first=given.get("order") == "oldest",
        after=int(number) if number else None,
        limit=_limit(given),
    )


def cursor(*parts: str) -> str:
    return base64.urlsafe_b64encode(orjson.dumps(parts)).rstrip(b"=").decode()


def _parse_cursor(text: str, *patterns: str) -> list[str]:
    try:
        parts = orjson.loads(base64.urlsafe_b64decode(text + "=="))
        pairs = zip(patterns, parts, strict=True)
        if isinstance(parts, list) and all(re.fullmatch(pattern, part, re.ASCII) for pattern, part in pairs):
            return parts
    except (ValueError, TypeError):
        pass
    raise bad_request("after must be the `next` of an earlier reply; leave it out to start from the first page")


def _limit(given: Given, default: int = DEFAULT_PAGE) -> int:
    limit = given.get("limit", str(default))
    if not (limit.isascii() and limit.isdigit() and len(limit) < 10 and 1 <= int(limit) <= MAX_PAGE):
        raise bad_request(f"limit must be a number from 1 to {MAX_PAGE}")
    return int(limit)


def _span(start: str, end: str) -> tuple[str, str]:
    if start and end and start > end:
        raise bad_request("from is later than to; swap them")
    return start, end or "9999"


def _day(given: Given, key: str) -> str:
    try:
        return date.fromisoformat(given[key]).isoformat() if key in given else ""
    except ValueError:
        raise bad_request(f"{key} must be a day, like 2027-01-31") from None


def _time(given: Given, key: str, of_a_day: str) -> str:
    if len(text := given.get(key, "")) <= len("2027-01-31"):
        return text and _day(given, key) + of_a_day
    try:
        # An offset's plus sign that was not escaped arrives as a space.
        return values.iso_time(values.moment(re.sub(r"(?<=:\d\d) (?=\d\d:?\d\d$)", "+", text)))
    except (ValueError, OverflowError, OSError):
        raise bad_request(f"{key} must be a day or a time, like 2027-01-31 or 2027-01-31T12:00:00Z") from None
