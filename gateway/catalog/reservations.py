"""Keep cells apart: no two may answer the same address, or accept the same token."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from hashlib import sha256
from typing import Any, NamedTuple

from gateway.cells.cell import Cell
from gateway.config.schema import Oidc
from gateway.config.tables import Key
from gateway.config.values import shown

Demands = tuple[tuple[str, tuple[str, ...]], ...]  # Each claim that a provider looks at, with the values that pass.
_Member = tuple[str, int]


class Reservation(NamedTuple):
    """What no other cell may have. The store keeps it, so it holds nothing that could pass for a credential."""

    addresses: tuple[tuple[str, str], ...]  # Each host, or "" for any, with the prefix.
    tokens: tuple[str, ...]
    providers: tuple[tuple[tuple[str, ...], Demands], ...]  # The issuer's spellings first.
    names: tuple[tuple[str, str, str], ...] = ()  # By which edges find it: the edge, the setting and the value.

    @classmethod
    def of(cls, cell: Cell) -> "Reservation":
        entry, settings = cell.auth.config, cell.settings
        digests = [*cell.token_digests, *(entry.users.digests if entry.users else ())]
        return cls(
            tuple((host, (settings.prefix or "").lower()) for host in settings.own_hosts),
            tuple(sha256(digest).hexdigest()[:32] for digest in dict.fromkeys(digests)),
            tuple((one.settings.issuer, _demands(one.settings)) for one in cell.auth.providers),
            tuple((edge, *name) for edge in dict.fromkeys(settings.edges) for name in cell.names),
        )

    @classmethod
    def from_json(cls, value: Any) -> "Reservation":
        def frozen(node: Any) -> Any:
            return tuple(map(frozen, node)) if isinstance(node, list) else node

        return cls(*frozen(value))


def _demands(oidc: Oidc) -> Demands:
    own = [(name, values) for name, values in (("audience", oidc.audience), ("client", oidc.client_id)) if values]
    return (*own, *((f"claim {name}", (value,)) for name, value in oidc.require.items()))


@dataclass(frozen=True, slots=True)
class Clash:
    other: str
    key: Key
    text: str


class _Issuer:
    """The providers that trust one issuer. Two are told apart by a claim that both demand, with no value in common.

    Thousands of cells may share an issuer, so they are grouped by which claims they demand and indexed by value.
    """

    def __init__(self) -> None:
        self.groups: dict[frozenset[str], set[_Member]] = defaultdict(set)
        self._by_value: dict[tuple[str, str], set[_Member]] = defaultdict(set)

    def add(self, member: _Member, demands: Demands) -> None:
        self.groups[frozenset(name for name, _ in demands)].add(member)
        for name, values in demands:
            for value in values:
                self._by_value[name, value].add(member)

    def remove(self, member: _Member, demands: Demands) -> None:
        _discard(self.groups, frozenset(name for name, _ in demands), member)
        for name, values in demands:
            for value in values:
                _discard(self._by_value, (name, value), member)

    def overlapping(self, demands: Demands) -> Iterator[str]:
        for names, members in self.groups.items():
            common = [
                [self._by_value.get((name, value), set()) for value in values]
                for name, values in demands
                if name in names
            ]
            narrowest = min([[members], *common], key=lambda sets: sum(map(len, sets)))
            for member in (member for each in narrowest for member in each):
                if member in members and all(any(member in each for each in sets) for sets in common):
                    yield member[0]


def _discard(index: dict[Any, set[Any]], key: object, member: object) -> None:
    index[key].discard(member)
    if not index[key]:
        del index[key]


class Reservations:
    """The reservations of a set of cells, which must not clash with each other."""

    def __init__(self) -> None:
        self.by_cell: dict[str, Reservation] = {}
        self._hosts: dict[str, dict[str, str]] = defaultdict(dict)  # Host, then prefix, then cell.
        self._tokens: dict[str, str] = {}
        self._names: dict[tuple[str, str, str], str] = {}
        self._issuers: dict[str, _Issuer] = defaultdict(_Issuer)

    def add(self, cell_id: str, reservation: Reservation) -> None:
        self.by_cell[cell_id] = reservation
        for host, prefix in reservation.addresses:
            self._hosts[host][prefix] = cell_id
        for token in reservation.tokens:
            self._tokens[token] = cell_id
        self._names.update(dict.fromkeys(reservation.names, cell_id))
        for index, (issuers, demands) in enumerate(reservation.providers):
            for issuer in issuers:
                self._issuers[issuer].add((cell_id, index), demands)

    def remove(self, cell_id: str) -> Reservation | None:
        if (reservation := self.by_cell.pop(cell_id, None)) is None:
            return None
        for host, prefix in reservation.addresses:
            del self._hosts[host][prefix]
            if not self._hosts[host]:
                del self._hosts[host]
        for token in reservation.tokens:
            del self._tokens[token]
        for name in reservation.names:
            del self._names[name]
        for index, (issuers, demands) in enumerate(reservation.providers):
            for issuer in issuers:
                self._issuers[issuer].remove((cell_id, index), demands)
                if not self._issuers[issuer].groups:
                    del self._issuers[issuer]
        return reservation

    def holders(self, host: str) -> list[str]:
        return list(self._hosts.get(host, {}).values())

    def clashes(self, reservation: Reservation) -> Iterator[Clash]:
        for host, prefix in reservation.addresses:
            yield from self._address_clashes(host, prefix)
        for token in reservation.tokens:
            if other := self._tokens.get(token):
                text = f"cell {other} accepts the same static token or local user; give each its own"
                yield Clash(other, ("auth", "tokens"), text)
        for edge, setting, value in reservation.names:
            if other := self._names.get((edge, setting, value)):
                text = f"cell {other} has {shown(value)} at the edge {edge} too; give each its own"
                yield Clash(other, tuple(setting.split(".")), text)
        for index, (issuers, demands) in enumerate(reservation.providers):
            for issuer in filter(self._issuers.__contains__, issuers):
                for other in self._issuers[issuer].overlapping(demands):
                    remedy = "give each its own audience, or have both require one claim with different values"
                    yield Clash(other, ("auth", "oidc", index), f"cell {other} would accept the same tokens; {remedy}")

    def _address_clashes(self, host: str, prefix: str) -> Iterator[Clash]:
        lone = "a cell with no hosts or prefix answers every host, so it must be the only one; give each cell hosts"
        if other := self._hosts.get("", {}).get(""):
            yield Clash(other, ("hosts",), f"cell {other} names no host: {lone}")
        elif not host and not prefix:
            for other in (other for other, reservation in self.by_cell.items() if reservation.addresses):
                yield Clash(other, ("hosts",), f"there is also a cell {other}: {lone}")
        elif sharers := self._hosts.get(host):
            if prefix and (other := sharers.get(prefix)):
                yield Clash(other, ("prefix",), f"cell {other} has the prefix {prefix} too; give each its own")
            elif not prefix or "" in sharers:
                for other in sharers.values():
                    text = f"cell {other} has the host {host} too; a host has one cell, or only cells with prefixes"
                    yield Clash(other, ("hosts",), text)
