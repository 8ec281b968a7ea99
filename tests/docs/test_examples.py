"""Every example in the README and the docs loads as `cellgate check` would load it."""

import json
import re
import secrets
import shutil
import tomllib
from dataclasses import fields

import pytest
import tomli_w

from gateway.catalog.loader import load
from gateway.cli import init
from gateway.config import aws
from gateway.config.layers import ConfigError
from gateway.config.schema import MainFile
from tests.docs.pages import DOCS, PAGES, README, blocks

CELL = "acme"
HOP = {"url": "https://acme-backend:8443", "ca": "pki/ca.pem", "cert": "pki/gateway.pem", "key": "pki/gateway.key"}
LISTS = {"users_file": '{"users": []}', "allowed_actors_path": "ada"}
MAIN_KEYS = {field.name for field in fields(MainFile)}


def examples(language):
    found = {f"{page.name}:{line}": text for page in PAGES for line, text in blocks(page, language).items()}
    assert found
    return pytest.mark.parametrize("text", found.values(), ids=found)


def complete_cell(name, cell, defaults):
    """Add what every cell needs and a fragment leaves out. Nothing that it says is changed."""
    upstream = defaults.get("upstream", {}) | cell.get("upstream", {})
    if not upstream.get("plaintext"):
        cell.setdefault("upstream", {}).update({key: value for key, value in HOP.items() if key not in upstream})
    if not {"auth", "edges"} & {*cell, *defaults}:
        cell["auth"] = {"tokens": {"ci": f"env:DOCS_{name.upper()}"}}


def complete(main):
    """Defaults and tiers are checked in full only through a cell, so there always is one."""
    for name, cell in main.setdefault("cells", {CELL: {}}).items():
        complete_cell(name, cell, main.get("defaults", {}))
    return main


class Site:
    """A folder and an environment, with a stand-in for each file and secret that a config names."""

    def __init__(self, folder, pki, monkeypatch):
        self.folder, self._monkeypatch = folder, monkeypatch
        self._pems = {"ca": pki.ca, "jwks_ca": pki.ca, "cert": pki.gateway.cert, "key": pki.gateway.key}
        self._pems |= {"server_cert": pki.backend.cert, "server_key": pki.backend.key}
        monkeypatch.setattr(aws, "prefetch", lambda names: None)
        monkeypatch.setattr(aws, "secret", lambda name: secrets.token_hex(16))

    def write(self, name, text):
        (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def load(self, table, name="cellgate.toml"):
        self.write(name, tomli_w.dumps(self._furnish(table, "", (self.folder / name).parent)))
        return load(self.folder / "cellgate.toml")

    def _furnish(self, value, key, start):
        """Returns the value as it was, except that a file outside the folder is moved into it."""
        if isinstance(value, dict):
            roles = {"address": "recipients"} if value.get("kind") == "email" else {}
            roles |= {"cert": "server_cert", "key": "server_key"} if key == "tls" else {}
            return {name: self._furnish(inner, roles.get(name, name), start) for name, inner in value.items()}
        if isinstance(value, list):
            return [self._furnish(inner, key, start) for inner in value]
        if not isinstance(value, str):
            return value
        if value.startswith("/var/"):
            value = f"{self.folder}{value}"
        name = value.replace("{cell}", CELL).replace("{CELL}", CELL.upper())
        secret = {"address": "https://hooks.example.com/{}", "recipients": "{}@example.com"}.get(key, "{}")
        secret = secret.format(secrets.token_hex(16))
        if name.startswith("env:"):
            self._monkeypatch.setenv(name.removeprefix("env:"), secret)
        elif name.startswith("file:") or key == "jwks_bearer_file":
            self.write(start / name.removeprefix("file:"), secret)
        elif key in self._pems:
            shutil.copy(self._pems[key], self.write(start / name, ""))
        elif key in LISTS:
            self.write(start / name, LISTS[key])
        elif key == "cells_dir":
            (start / name).mkdir()
        elif key == "policy":
            (policy,) = blocks(DOCS / "guides/policy.md", name.rpartition(".")[2]).values()
            self.write(start / name, policy)
        return value


@pytest.fixture
def site(tmp_path, pki, monkeypatch):
    return Site(tmp_path, pki, monkeypatch)


def load_example(site, text):
    table = tomllib.loads(text)
    if table.keys() & MAIN_KEYS:
        return site.load(complete(table))
    site.write("cellgate.toml", 'server.cells_dir = "cells"')
    return site.load(table, f"cells/{CELL}.toml")


@examples("toml")
def test_each_toml_example_loads(site, text):
    assert CELL in load_example(site, text).cells


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ('[cells.acme.quota]\nrte = "1/s"', "rte: not a setting"),
        ('[cells.acme.upstream]\nurl = "http://127.0.0.1:1"', "has no TLS"),
        ('[defaults]\nhosts = "not a host"', "defaults.hosts"),
        ("[servr]\nworkers = 2", "servr: not a setting"),
        ('hosts = "acme.example.com"', "upstream.url"),
    ],
)
def test_completing_an_example_hides_none_of_its_faults(site, text, fault):
    with pytest.raises(ConfigError, match=fault):
        load_example(site, text)


def test_the_readmes_example_is_a_whole_config(site):
    (text,) = blocks(README, "toml").values()
    loaded = site.load(tomllib.loads(text))
    assert (list(loaded.cells), loaded.warnings) == ([CELL], [])


@pytest.mark.parametrize("language", ["cedar", "rego"])
def test_each_policy_example_compiles(site, language):
    assert site.load(complete({"cells": {CELL: {"policy": f"acme.{language}"}}})).cells[CELL].policy is not None


@examples("json")
def test_each_json_example_is_an_object(text):
    assert isinstance(json.loads(text), dict)


def test_the_starter_config_loads_with_every_suggested_line_turned_on(tmp_path, monkeypatch):
    init.command(tmp_path)
    config = tmp_path / "cellgate.toml"
    config.write_text(re.sub(r"^# (?=\w+ = )", "", config.read_text(), flags=re.MULTILINE))
    (tmp_path / "cells").mkdir()
    monkeypatch.setenv("CELLGATE_ADMIN_TOKEN", secrets.token_hex(16))
    settings = load(config).settings
    assert settings.server.tls and settings.server.cells_dir and settings.admin.token
