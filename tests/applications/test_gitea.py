import os
import subprocess
from functools import partial

import pytest

from tests.applications.conftest import USERS
from tests.support.ports import is_listening
from tests.support.programs import require_program, running
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def recipe(follow, stack):
    gitea, recipe = require_program("gitea"), follow("Gitea")
    for name, port in zip(USERS, (recipe.ports[3001], recipe.ports[3002]), strict=True):
        settings = recipe.block("ini").replace("acme", name).replace(str(recipe.ports[3001]), str(port))
        (home := recipe.folder / name).joinpath("custom/conf").mkdir(parents=True)
        quiet = "[cron.update_checker]\nENABLED = false\n"
        (home / "custom/conf/app.ini").write_text(f"I_AM_BEING_UNSAFE_RUNNING_AS_ROOT = true\n{settings}{quiet}")
        env = os.environ | {"GITEA_WORK_DIR": str(home), "HOME": str(home)}
        stack.enter_context(running([gitea, "web"], home / "log.txt", partial(is_listening, port), env))
    return recipe


def git(recipe, folder, *arguments):
    resolve = [f"http.curloptResolve={name}.test:{recipe.ports[8443]}:127.0.0.1" for name in USERS]
    settings = [
        *resolve,
        f"http.sslCAInfo={recipe.folder}/pki/ca.pem",
        "user.name=Tester",
        "user.email=tester@acme.test",
    ]
    command = [require_program("git"), *(f for one in settings for f in ("-c", one)), *map(str, arguments)]
    env = {"PATH": os.environ["PATH"], "HOME": str(folder), "GIT_TERMINAL_PROMPT": "0"}
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("name", USERS)
def test_repository_is_made_in_the_form_and_then_pushed_and_cloned(recipe, browser, tmp_path, name):
    user, host = USERS[name], f"{name}.test"
    browser.get(recipe.url(host, user))
    browser.get(f"{recipe.url(host)}/repo/create")
    browser.one("#repo_name").send_keys("widgets")
    browser.one("form.new-repo-form button.primary, .new-repo form button.primary").click()
    eventually(lambda: browser.current_url.endswith(f"/{user}/widgets"))

    remote, work = f"{recipe.url(host, user)}/{user}/widgets.git", tmp_path / "work"
    work.mkdir()
    (work / "large").write_bytes(content := os.urandom(3_000_000))  # Past git's buffer, so it is sent in chunks.
    for arguments in (
        ["init", "-b", "main"],
        ["add", "."],
        ["commit", "-m", "A first commit"],
        ["push", remote, "main"],
    ):
        assert (done := git(recipe, work, *arguments)).returncode == 0, done.stderr
    assert git(recipe, tmp_path, "clone", remote, "copy").returncode == 0
    assert (tmp_path / "copy/large").read_bytes() == content
    eventually(lambda: browser.refresh() or "A first commit" in browser.text)

    (neighbour,) = set(USERS.values()) - {user}
    assert (
        "Authentication failed"
        in git(recipe, tmp_path, "ls-remote", remote.replace(f"//{user}:", f"//{neighbour}:")).stderr
    )
    assert not [line for line in recipe.gateway.access_log() if line["reason"] and line["status"] != 401]


def test_form_on_a_neighbours_page_gets_a_page_that_says_why(recipe, browser):
    browser.get(recipe.url("acme.test", "ada"))
    browser.get(recipe.url("globex.test", "bob"))
    browser.get(recipe.url("globex.test"))
    form = f'<form method="post" action="{recipe.url("acme.test")}/repo/create"></form>'
    browser.execute_script("document.body.innerHTML = arguments[0]; document.forms[0].submit()", form)
    browser.shows("403 Forbidden", "own Origin", "Request id")
    (line,) = eventually(lambda: recipe.gateway.access_log(status=403))
    assert line["request_id"] in browser.text
