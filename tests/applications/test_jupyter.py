import json
import os
import shlex
from pathlib import Path

import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.common.keys import Keys

from tests.applications.conftest import USERS
from tests.support.programs import require_program, running
from tests.support.waiting import eventually

CELL = {"cell_type": "code", "id": "a", "metadata": {}, "outputs": [], "execution_count": None}
NOTEBOOK = {
    "cells": [CELL | {"source": "import os; print(os.path.basename(os.getcwd()), 'has', 6 * 7)"}],
    "metadata": {"kernelspec": {"name": "python3", "display_name": "Python 3"}},
    "nbformat": 4,
    "nbformat_minor": 5,
}


@pytest.fixture(scope="module")
def recipe(follow, stack):
    programs, recipe = Path(require_program("jupyter-notebook")).parent, follow("Jupyter")
    for name in USERS:
        (home := recipe.folder / name).mkdir()
        (home / "answer.ipynb").write_text(json.dumps(NOTEBOOK))
        command = [*shlex.split(recipe.block("sh").replace("acme.sock", f"{name}.sock")), "--allow-root"]
        env = {"HOME": str(home), "PATH": f"{programs}{os.pathsep}{os.defpath}"}
        stack.enter_context(running(command, home / "log.txt", (recipe.folder / f"{name}.sock").exists, env))
    return recipe


@pytest.mark.parametrize("name", USERS)
def test_cell_of_a_notebook_runs_in_its_tenants_kernel_and_is_saved(recipe, browser, name):
    browser.get(f"{recipe.url(f'{name}.test', USERS[name])}/api")
    browser.get(f"{recipe.url(f'{name}.test')}/notebooks/answer.ipynb")
    eventually(lambda: browser.all('.jp-Notebook-ExecutionIndicator[data-status="idle"]'), 90)

    def has_run():
        """The page drops keys until all its extensions have loaded."""
        browser.one(".jp-CodeCell .cm-content").click()
        ActionChains(browser).key_down(Keys.CONTROL).send_keys(Keys.ENTER).key_up(Keys.CONTROL).pause(2).perform()
        return f"{name} has 42" in browser.text

    eventually(has_run, 60)
    ActionChains(browser).key_down(Keys.CONTROL).send_keys("s").key_up(Keys.CONTROL).perform()
    eventually(lambda: f"{name} has 42" in (recipe.folder / name / "answer.ipynb").read_text())
    assert not [line for line in recipe.gateway.access_log() if line["reason"] and line["status"] != 401]
