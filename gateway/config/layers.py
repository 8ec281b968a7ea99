"""Read TOML as layers of settings, validate what they add up to, and say where each fault lies."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timezone
from functools import cache
from math import inf
from typing import Any, TypeVar

import rtoml
from pydantic import TypeAdapter, ValidationError

from gateway.config.tables import Key, Table, Tidier, check_extent
from gateway.config.values import shown
from gateway.errors import UserError, printable
from gateway.files import read_text

T = TypeVar("T")

_has_time = re.compile(r"-\d\d[Tt ]\d\d:").search
# rtoml bounds the length of a dotted key and the depth of inline tables, but the two together overflow its stack.
_has_long_key = re.compile(r"""(?:\.[ \t]*(?:[\w-]+|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')[ \t]*){8}""").search


@dataclass(frozen=True, slots=True)
class Fault:
    file: str
    key: Key
    text: str
    retry_at: float = inf  # The Unix time from which it may have mended itself.

    def __str__(self) -> str:
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in self.key).removeprefix(".")
        return printable(": ".join(filter(None, (self.file, key, self.text))))


class ConfigError(UserError):
    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = list(dict.fromkeys(faults))
        super().__init__("\n".join(map(str, self.faults)))


@dataclass(frozen=True, slots=True)
class Layer:
    """A tidied table, and where it was written."""

    file: str
    key: Key
    table: Table
    references: tuple[tuple[Key, str], ...] = ()  # Every file, secret and socket that it names.
    is_unreadable: bool = False

    def holds(self, key: Key) -> bool:
        node: Any = self.table
        for part in key:
            if not (part in node if isinstance(node, dict) else isinstance(node, list) and part in range(len(node))):
                return False
            node = node[part]
        return True


def blame(layers: Sequence[Layer], key: Key, text: str) -> Fault:
    """A fault at the layer that gave `key` its value, or at the last layer if none did."""
    layer = next((layer for layer in reversed(layers) if layer.holds(key)), layers[-1])
    return Fault(layer.file, layer.key + key, text)


def parse_toml(text: str) -> Table:
    """Raises ValueError. rtoml is ten times as fast as tomllib, whose errors are the clearer."""
    try:
        table: object = None if "{" in text and _has_long_key(text) else rtoml.loads(text)
    except ValueError:
        table = None
    if isinstance(table, dict):
        return {key: _with_plain_zones(value) for key, value in table.items()} if _has_time(text) else table
    import tomllib

    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(text.replace("\u00a0", " "))  # Pasting from a web page brings no-break spaces.


def _with_plain_zones(value: object) -> object:
    """rtoml's own cannot be pickled, and so could not be sent to a worker."""
    if isinstance(value, dict):
        return {key: _with_plain_zones(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_with_plain_zones(inner) for inner in value]
    if isinstance(value, datetime) and (offset := value.utcoffset()) is not None:
        return value.replace(tzinfo=timezone(offset))
    return value


def read_toml(path: str) -> Table:
    try:
        text = read_text(path)
    except UserError as error:
        raise ConfigError([Fault("", (), str(error))]) from None
    try:
        table = parse_toml(text)
        check_extent(table)
    except (ValueError, RecursionError) as error:
        hint = "use straight quotes" if "“" in text or "”" in text else "correct that line (text needs quotes)"
        raise ConfigError([Fault(path, (), f"not valid TOML: {error}; {hint}")]) from None
    return table


def tidy(table: Table, kind: type, file: str, faults: list[Fault], folder: str | None = None) -> Layer:
    """With its unknown keys added to `faults`."""
    tidier = Tidier(folder or os.path.dirname(os.path.join(os.getcwd(), file)))
    tidied = tidier.tidy(table, kind)
    faults += [Fault(file, key, text) for key, text in tidier.faults]
    return Layer(file, (), tidied, tuple(tidier.references))


_adapter: Any = cache(TypeAdapter)

_REMEDIES = {
    "missing": "missing; add it",
    "dataclass_type": "must be a table of settings",
    "dict_type": "must be a table",
    "string_type": "must be text in quotes",
    "string_too_short": "may not be empty",
    "too_short": "needs at least one value",
    "bool_parsing": "must be true or false",
    "bool_type": "must be true or false",
    "int_parsing": "must be a whole number",
    "int_type": "must be a whole number",
    "int_from_float": "must be a whole number",
}


class InvalidTable(ConfigError):
    def __init__(self, faults: Iterable[Fault], parts: set[str | int]) -> None:
        super().__init__(faults)
        self.parts = parts  # The table's own keys under which the faults lie.


def validate(table: Table, kind: type[T], layers: Sequence[Layer], *, is_partial: bool = False) -> T:
    """Raises InvalidTable with every fault. A partial table is not blamed for what it leaves out."""
    try:
        settings: T = _adapter(kind).validate_python(table)
    except ValidationError as error:
        faults = []
        for found in error.errors(include_url=False):
            text = _REMEDIES.get(found["type"]) or found["msg"].removeprefix("Value error, ")
            text = text.replace("Input should be", "must be")
            if found["type"] == "literal_error":
                text += f", not {shown(found['input'])}"
            is_excused = found["type"] == "missing" and is_partial
            # A list whose items are all faulty is also called too short.
            if not is_excused and not (found["type"] == "too_short" and found["input"]):
                faults.append(blame(layers, tuple(part for part in found["loc"] if part != "[key]"), text))
        raise InvalidTable(faults, {found["loc"][0] for found in error.errors()}) from None
    return settings
