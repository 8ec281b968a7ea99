"""Match a request to its cell's routes, so that a guard holds however a backend reads the path."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from gateway.auth.actor import Actor
from gateway.config import schema
from gateway.http import paths
from gateway.http.request import bad_request
from gateway.refusal import Refusal

MAX_REMEMBERED = 512  # Paths, for each cell.
MAX_REMEMBERED_BYTES = 200

Segmentations = Sequence[tuple[bytes, Sequence[bytes]]]


class Permission(NamedTuple):
    """What a policy must allow."""

    action: str
    resource: tuple[tuple[str, str], ...]  # Each of the route's {names}, with its value.


@dataclass(frozen=True, slots=True)
class Rules:
    """What a request must satisfy."""

    max_body: int
    public: bool = False
    deny: bool = False
    scopes: tuple[str, ...] = ()
    roles: tuple[tuple[str, ...], ...] = ()  # One of each group.
    cost: int = 1
    upstream: int = 0  # Which of its cell's.
    route: str | None = None  # As it is written in the config.
    permissions: tuple[Permission, ...] = ()
    has_own_max_body: bool = False
    is_guarded: bool = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "is_guarded", bool(self.deny or self.scopes or self.roles))

    def __and__(self, other: "Rules") -> "Rules":
        return Rules(
            min(self.max_body, other.max_body),
            self.public and other.public,
            self.deny or other.deny,
            tuple(dict.fromkeys(self.scopes + other.scopes)),
            tuple(dict.fromkeys(self.roles + other.roles)),
            max(self.cost, other.cost),
            self.upstream or other.upstream,
            self.route or other.route,
            tuple(dict.fromkeys(self.permissions + other.permissions)),
            self.has_own_max_body or other.has_own_max_body,
        )

    def authorize(self, actor: Actor) -> None:
        if self.deny:
            raise Refusal("forbidden", "This path is closed to every caller.")
        for scope in self.scopes:
            if scope not in actor.scopes:
                raise insufficient_scope(self.scopes)
        for roles in self.roles:
            if not any(role in actor.roles for role in roles):
                raise Refusal("forbidden", f"This path needs one of the roles: {', '.join(roles)}.")


def insufficient_scope(scopes: Sequence[str]) -> Refusal:
    refusal = Refusal("insufficient_scope", f"This path needs the scopes: {' '.join(scopes)}.")
    refusal.challenge["scope"] = " ".join(scopes)
    return refusal


class _Route:
    def __init__(self, route: schema.Route, max_body: int, upstream: int) -> None:
        self.methods = {method.encode() for method in route.methods}
        if b"GET" in self.methods:
            self.methods.add(b"HEAD")  # RFC 9110 §9.3.2: HEAD runs the same handler.
        below = "(?:/.*)?" if route.path.endswith("/**") else ""
        path = route.path.removesuffix("/**")
        self.written = _pattern(path, below, "[^/]+")
        self.canonical = _pattern(path.lower().rstrip("/"), below, "[^/]*")  # Some routers let a name be empty.
        limit, roles = max_body if route.max_body is None else route.max_body, (route.roles,) if route.roles else ()
        self.rules = Rules(limit, route.public, route.deny, route.scopes, roles, route.cost, upstream, route.path)
        self.rules = replace(self.rules, has_own_max_body=route.max_body is not None)
        self._action = route.action
        self._names = {at: part[1:-1] for at, part in enumerate(path.split("/")[1:]) if part.startswith("{")}

    def with_permissions(self, method: bytes, path: bytes, segmentations: Segmentations) -> Rules:
        """A policy is asked about each resource that some backend would take the path to name."""
        splits = [split for one, split in segmentations if self._names and self.canonical.fullmatch(one)]
        if self.written.fullmatch(path) or not splits:
            splits.append([unquote_to_bytes(part) for part in path[1:].split(b"/")])
        resources = dict.fromkeys(
            tuple((name, _text(read(split[at]))) for at, name in self._names.items())
            for split in splits
            for read in paths.VALUES
        )
        action = self._action or _action_of(method)
        return replace(self.rules, permissions=tuple(Permission(action, one) for one in resources))


def _text(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:  # Each backend would guess at it in its own way.
        raise bad_request("The path names something in bytes that are not UTF-8; encode it as UTF-8.") from None


def _action_of(method: bytes) -> str:
    return "GET" if method == b"HEAD" else method.decode()


def _pattern(path: str, below: str, name: str) -> re.Pattern[bytes]:
    segments = (name if segment.startswith("{") else re.escape(segment) for segment in path.split("/"))
    return re.compile(("/".join(segments) + below).encode(), re.DOTALL)


def _spellings(segmentations: Segmentations) -> dict[tuple[bytes, bytes], None]:
    """Each reading as a backend that heeds letter case would have it, and in canonical form."""
    pairs = (
        (b"/".join([b"", *(one.replace(b"/", b"%2F") for one in split)]), reading) for reading, split in segmentations
    )
    return dict.fromkeys(pairs)


class Routes:
    def __init__(
        self,
        routes: Sequence[schema.Route],
        max_body: int,
        upstreams: Iterable[int] | None = None,
        *,
        has_policy: bool = False,
    ) -> None:
        self._default = Rules(max_body)
        self.fixed = None if routes or has_policy else self._default  # Where every request has the same rules.
        pairs = zip(routes, upstreams or repeat(0), strict=False)
        self._routes = tuple(_Route(route, max_body, upstream) for route, upstream in pairs)
        self._has_policy = has_policy
        self._known: dict[bytes, Rules] = {}

    def match(self, method: bytes, path: bytes, readings: list[bytes] | None = None) -> Rules:
        """Raises Refusal where the path's slashes decide the backend. `readings` are the path's, if known."""
        if (rules := self._known.get(key := method + path)) is None:
            rules = self._match(method, path, readings or paths.readings(path))
            if len(key) <= MAX_REMEMBERED_BYTES:
                if len(self._known) >= MAX_REMEMBERED:
                    self._known.clear()
                self._known[key] = rules
        return rules

    def _match(self, method: bytes, path: bytes, readings: list[bytes]) -> Rules:
        routes = [route for route in self._routes if not route.methods or method in route.methods]
        segmentations = paths.segmentations(path) if len(readings) > 1 or self._has_policy else []
        known: dict[_Route, Rules] = {}  # A path can have a hundred spellings, most of which fit the same routes.

        def rules_of(route: _Route) -> Rules:
            if route not in known:
                known[route] = route.with_permissions(method, path, segmentations) if self._has_policy else route.rules
            return known[route]

        rules = self._first(routes, rules_of, method, path, readings[0])
        for written, reading in _spellings(segmentations) if len(readings) > 1 else ():
            if (other := self._first(routes, rules_of, method, written, reading)).upstream != rules.upstream:
                raise paths.ambiguous()
            rules = rules if other is rules else rules & other
        return rules

    def _first(
        self, routes: list[_Route], rules_of: Callable[[_Route], Rules], method: bytes, written: bytes, reading: bytes
    ) -> Rules:
        """A strict backend takes one reading as it is written, and a lax one as its canonical form.

        The first route that fits both ends the search. Each earlier one that fits either must be satisfied too.
        """
        rules = None
        for route in routes:
            fits = [route.written.fullmatch(written), route.canonical.fullmatch(reading)]
            if any(fits):
                own = rules_of(route)
                rules = own if rules is None else rules & own
                if all(fits):
                    return rules
        default = self._default
        if self._has_policy:
            default = replace(default, permissions=(Permission(_action_of(method), ()),))
        return default if rules is None else rules & default
