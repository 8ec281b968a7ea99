"""Turn a folder of cell files into a bundle's cells, with the files that they name and none of their secrets."""

import json
import os
import re
from collections.abc import Collection
from fnmatch import fnmatchcase
from functools import reduce
from math import inf
from operator import getitem
from typing import Any

from gateway.auth import static
from gateway.catalog.bundles.format import stays_inside
from gateway.catalog.definitions import Supplied
from gateway.cells.report import FaultReport
from gateway.config import sources
from gateway.config.layers import ConfigError, Fault, Layer, read_toml, tidy, validate
from gateway.config.namespaces import Namespaces
from gateway.config.schema import CellSettings, StaticToken
from gateway.config.tables import Key, substitute
from gateway.config.values import iso_time
from gateway.errors import UserError
from gateway.files import read_text

_PRIVATE_PEM = re.compile(r"BEGIN[A-Z0-9\s]*PRIVATE\s+KEY", re.IGNORECASE)
_NEVER_CARRIED = ("jwks_bearer_file", "users_file")  # A credential, and hashes from which passwords can be guessed.


def gather(folder: str, on_gateway: Collection[str] = ()) -> tuple[dict[str, Supplied], list[str]]:
    """With notes on what was hashed or left out. `on_gateway` are patterns of files to leave. Raises UserError."""
    try:
        paths = sources.cell_files(folder)
    except OSError as error:
        raise UserError(f"{folder} cannot be listed ({error.strerror}); name a folder of ID.toml files") from None
    cells: dict[str, Supplied] = {}
    faults: list[Fault] = []
    notes: list[str] = []
    for path in paths:
        try:
            if (cell_id := sources.id_of_file(path)) in cells:
                faults.append(Fault(path, (), f"cell {cell_id} has two files; keep one"))
            layer = tidy(substitute(read_toml(path), cell_id), CellSettings, path, faults, os.curdir)
            report = FaultReport([layer])
            _check_table(layer, report)
            cells[cell_id] = Supplied(layer.table, _files(cell_id, layer, on_gateway, report))
            faults += report.faults
            notes += report.warnings
        except ConfigError as error:
            faults += error.faults
    if faults:
        raise ConfigError(faults)
    return cells, notes


def _check_table(layer: Layer, report: FaultReport) -> None:
    """What is missing may come from the gateway's defaults and tiers, so only the gateway can miss it."""
    try:
        validate(layer.table, CellSettings, [layer], is_partial=True)
    except ConfigError as error:
        if error.faults:
            raise
    referring = {key for key, _ in layer.references}
    for actor, tokens in layer.table.get("auth", {}).get("tokens", {}).items():
        for index, one in enumerate(tokens):
            if ("auth", "tokens", actor, index, "token") not in referring:
                with report.at("auth", "tokens", actor):
                    if one.get("token", "")[:7].lower() != "sha256:":
                        raise UserError('a bundle carries no plain token; give its "sha256:HEX", or a secret reference')
                    static.digest_of(one["token"])
    for index, sink in enumerate(layer.table.get("notify", ())):
        keys = [("address",)] * ("address" in sink) + [("secret", at) for at in range(len(sink.get("secret", ())))]
        for key in keys:
            if ("notify", index, *key) not in referring:
                text = "a bundle carries no sink's address or key; give a reference to one of the cell's secrets"
                report.fault("notify", index, key[0], text=text)
    bearer = layer.table.get("upstream", {}).get("bearer", {})
    for key in [("token",)] * ("token" in bearer) + [("actors", actor) for actor in bearer.get("actors", ())]:
        if ("upstream", "bearer", *key) not in referring:
            text = "a bundle carries no plain credential; give a reference to one of the cell's secrets"
            report.fault("upstream", "bearer", *key, text=text)
    for name, value in layer.table.get("upstream", {}).get("headers", {}).items():
        if name.lower() == "authorization" and "{" not in value:
            text = "a bundle carries no plain credential; set this header in the gateway's defaults or a tier"
            report.fault("upstream", "headers", name, text=text)


def _files(cell_id: str, layer: Layer, on_gateway: Collection[str], report: FaultReport) -> dict[str, str]:
    """Also puts the name by which the gateway will find each file into the layer's table."""
    files: dict[str, str] = {}
    for key, reference in layer.references:
        with report.at(*key):
            if not reference.startswith("file:"):
                if objection := Namespaces(os.curdir).objection(cell_id, reference, is_confined=True):
                    raise UserError(objection)
                continue
            holder: Any = reduce(getitem, key[:-1], layer.table)  # type: ignore[arg-type]
            is_secret, name = holder[key[-1]] == reference, os.path.normpath(reference.removeprefix("file:"))
            if (
                is_secret
                or key[-1] in _NEVER_CARRIED
                or key[-2:] == ("bearer", "file")
                or os.path.isabs(name)
                or any(fnmatchcase(name, pattern) for pattern in on_gateway)
            ):
                if not (os.path.isabs(name) or stays_inside(name)):
                    raise UserError(f"{name} would lie outside the cell's folder of secrets; name a file inside it")
                report.warn(*key, text=f"{name} is not carried; each gateway must have it in secrets_dir/{cell_id}")
            else:
                text = _carried(os.path.join(os.path.dirname(layer.file), name), name, key, report)
                name = "/".join("(parent)" if part == ".." else part for part in name.split("/"))
                files[name] = text
            holder[key[-1]] = f"file:{name}" if is_secret else name
    return files


def _carried(path: str, name: str, key: Key, report: FaultReport) -> str:
    leave = f"put it in the cell's folder of secrets on each gateway, and pass --on-gateway {name}"
    if not os.path.lexists(path):
        raise UserError(f"{path} does not exist; correct the path, or {leave}")
    text = read_text(path)
    if _PRIVATE_PEM.search(text) or _has_private_jwk(text):
        raise UserError(f"{path} holds a private key, which a bundle never carries; take the key out, or {leave}")
    if key != ("auth", "tokens_file"):
        return text
    report.warn(*key, text=f"only the SHA-256 of each token in {name} is carried")
    # Not through a dict: an actor may have two tokens while one replaces the other.
    pairs = (f"{json.dumps(actor)}:{json.dumps(_written(one))}" for actor, one in static.parse_tokens(text, path))
    return f"{{{','.join(pairs)}}}"


def _written(one: StaticToken) -> object:
    more = {"scopes": one.scopes, "roles": one.roles, "expires": one.expires < inf and iso_time(one.expires)}
    given = {name: value for name, value in more.items() if value}
    return {"token": one.token, **given} if given else one.token


def _has_private_jwk(text: str) -> bool:
    """RFC 7518 §6: "d" is the private part of a key pair, and "k" a shared key. Broken JSON would leak them too."""
    return '"kty"' in text and bool(re.search(r'"[dk]"\s*:', text))
