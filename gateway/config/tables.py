"""Walk the tables that people write: tidy one, merge two, and fill in a cell's id. Nothing is assumed of a value."""

import dataclasses
import difflib
import os
import types
import typing
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, lru_cache
from sys import intern
from typing import Any

from gateway.config.namespaces import env_id
from gateway.config.schema import Anchor

Table = dict[str, Any]
Key = tuple[str | int, ...]

MAX_TABLES = 5000  # In one list, such as a cell's routes. Validating them holds up every other cell.


def check_extent(value: object, depth_left: int = 32) -> None:
    """tomllib reads tables too deep to walk, and numbers too long to print. Raises ValueError."""
    if isinstance(value, (dict, list)):
        if not depth_left:
            raise ValueError("a key or list is nested too deeply")
        for inner in value.values() if isinstance(value, dict) else value:
            check_extent(inner, depth_left - 1)
    elif isinstance(value, int) and value.bit_length() > 256:
        raise ValueError("a number is too long")


@dataclass(frozen=True, slots=True)
class _Shape:
    """What tidying needs to know of a type."""

    keys: "dict[str, _Shape] | None" = None  # Of a table of settings.
    entry: "_Shape | None" = None  # Of a table whose keys the user chooses.
    item: "_Shape | None" = None  # Of a list.
    anchor: Anchor | None = None
    is_choice: bool = False
    main_key: str | None = None  # Of a table that may be written as this key's value alone.


def _shape_of(kind: Any) -> _Shape:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Annotated:
        anchor = next((mark for mark in arguments if isinstance(mark, Anchor)), None)
        is_parsed = dataclasses.is_dataclass(arguments[0])  # A value written as text, such as a rate.
        return _Shape(anchor=anchor) if anchor or is_parsed else _shape_of(arguments[0])
    if origin in (typing.Union, types.UnionType):
        return _shape_of(arguments[0])
    if origin is tuple:
        return _Shape(item=_shape_of(arguments[0]))
    if origin is dict:
        return _Shape(entry=_shape_of(arguments[1]))
    if dataclasses.is_dataclass(kind):
        keys = {field.name: _shape_of(field.type) for field in dataclasses.fields(kind)}
        return _Shape(keys=keys, main_key=getattr(kind, "MAIN_KEY", None))
    return _Shape(is_choice=origin is typing.Literal)


_table_shape = cache(_shape_of)


class Tidier:
    """Trims text, lower-cases keys and choices, makes a list of a lone value, and anchors paths at `folder`."""

    def __init__(self, folder: str) -> None:
        self.references: list[tuple[Key, str]] = []  # Every file, secret and socket that was named.
        self.faults: list[tuple[Key, str]] = []
        self._folder = folder

    def tidy(self, table: Table, kind: type) -> Any:
        return self._visit(table, _table_shape(kind), ())

    def _visit(self, value: Any, shape: _Shape, key: Key) -> Any:
        if shape.item is not None:
            items = value if isinstance(value, list) else [value]
            if shape.item.keys and len(items) > MAX_TABLES:
                self.faults.append(
                    (key, f"has {len(items):,} entries, and at most {MAX_TABLES:,} are allowed; join some")
                )
                return []
            return [self._visit(item, shape.item, (*key, index)) for index, item in enumerate(items)]
        if shape.main_key and isinstance(value, (str, list)):
            value = {shape.main_key: value}
        if isinstance(value, str):
            text = value.strip()
            if shape.anchor is None:
                return text.lower() if shape.is_choice else text
            text, reference = _anchored(text, shape.anchor, self._folder)
            if reference:
                self.references.append((key, reference))
            return text
        if not isinstance(value, dict) or not (shape.keys or shape.entry):
            return value
        result: Table = {}
        for written, inner in value.items():
            name: str = written.strip() if shape.entry else written.strip().lower().replace("-", "_")
            inner_shape = shape.entry or (shape.keys or {}).get(name)
            if inner_shape is None:
                self.faults.append(((*key, written), f"not a setting; {_suggest(name, shape, key)}"))
            elif name in result:
                self.faults.append(((*key, written), "given twice, in two spellings; keep one"))
            else:
                name = name if shape.entry else intern(name)  # Thousands of cells have the same keys.
                result[name] = self._visit(inner, inner_shape, (*key, name))
        return result


@lru_cache(maxsize=256)  # Cells that name the same file then share its strings.
def _anchored(value: str, anchor: Anchor, folder: str) -> tuple[str, str | None]:
    """The value in its one spelling, and what it refers to."""
    if anchor is Anchor.PATH:
        return (path := os.path.join(folder, value), f"file:{path}") if value else (value, None)
    scheme, colon, name = value.partition(":")
    scheme, name = scheme.strip().lower(), name.strip()
    if not colon or scheme not in (("file", "env", "aws") if anchor is Anchor.SECRET else ("unix",)):
        return value, None
    reference = f"{scheme}:{os.path.join(folder, name) if scheme in ('file', 'unix') else name}"
    return reference, reference


def _suggest(name: str, shape: _Shape, key: Key) -> str:
    keys = shape.keys or {}
    for table, inner in keys.items():
        if name in ((inner.item or inner).keys or ()):
            return f"did you mean {table}.{name}?"
    is_named = len(key) == 2 and key[0] in ("cells", "tiers")
    within = f"{key[-1]}." if key and isinstance(key[-1], str) and not is_named else ""
    return nearest(name, keys, "the settings here are", within)


def nearest(name: str, choices: Iterable[str], otherwise: str, within: str = "") -> str:
    known = sorted(choices)
    close = difflib.get_close_matches(name[:100], known, n=1)
    return f"did you mean {within}{close[0]}?" if close else f"{otherwise} {', '.join(known[:30]) or 'none'}"


def merge(under: Table, over: Table) -> Table:
    """Tables merge key by key, and a list replaces a list. A lone provider merges with a lone provider."""
    merged = dict(under)
    for name, value in over.items():
        old = merged.get(name)
        if isinstance(value, dict) and isinstance(old, dict):
            value = merge(old, value)
        elif name == "oidc" and _is_lone_table(value) and _is_lone_table(old):
            value = [merge(under[name][0], value[0])]
        merged[name] = value
    return merged


def _is_lone_table(value: object) -> bool:
    return isinstance(value, list) and len(value) == 1 and isinstance(value[0], dict)


def substitute(value: Any, cell_id: str) -> Any:
    if isinstance(value, str):
        return value.replace("{cell}", cell_id).replace("{CELL}", env_id(cell_id)) if "{" in value else value
    if isinstance(value, dict):
        return {name: substitute(inner, cell_id) for name, inner in value.items()}
    return [substitute(item, cell_id) for item in value] if isinstance(value, list) else value
