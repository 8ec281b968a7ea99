"""Unmodified applications behind the gateway, set up by the manual's own recipes."""

import re
import tomllib
from contextlib import ExitStack

import pytest

from gateway.config.tables import merge
from tests.cells.edges.support import write_users
from tests.docs.pages import DOCS
from tests.support.browser import start_browser
from tests.support.ports import free_port

USERS = {"acme": "ada", "globex": "bob"}
PASSWORD = "sesame"


class Recipe:
    """One section of the page, with its hosts under .test, and its ports and folders moved to free ones."""

    def __init__(self, title, folder):
        text = (DOCS / "guides/applications.md").read_text().replace(".example.com", ".test")
        self.ports = {port: free_port() for port in (8443, 3001, 3002, 9091, 9092)}
        text = re.sub(r"\b(8443|300[12]|909[12])\b", lambda port: str(self.ports[int(port[0])]), text)
        text = text.replace("0.0.0.0", "127.0.0.1").replace("/run/jupyter", str(folder))
        common, *sections = text.split("\n## ")
        (self._text,) = (one for one in sections if one.startswith(title))
        self.config = merge(*(tomllib.loads(_block(one, "toml")) for one in (common, self._text)))
        self.folder = folder

    def block(self, language):
        return _block(self._text, language).replace("\\\n", "")

    def url(self, host, user=None):
        return f"https://{f'{user}:{PASSWORD}@' if user else ''}{host}:{self.ports[8443]}"


def _block(text, language):
    return re.search(rf"```{language}\n(.*?)```", text, re.DOTALL)[1]


@pytest.fixture(scope="module")
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture(scope="module")
def follow(stack, serve_module, pki, tmp_path_factory):
    """Starts the gateway of a recipe."""

    def follow(title):
        recipe = Recipe(title, folder := tmp_path_factory.mktemp("app"))
        pki.authority.issue_edge(["acme.test", "globex.test", "metrics.test"])
        (folder / "pki").symlink_to(pki.authority.folder)
        write_users(folder / "users.json", **{user: cell for cell, user in USERS.items()})
        recipe.gateway = serve_module(folder=folder, **recipe.config)
        return recipe

    return follow


@pytest.fixture
def browser(tmp_path):
    with start_browser(tmp_path / "profile", "--ignore-certificate-errors", "--window-size=1300,900") as browser:
        yield browser
