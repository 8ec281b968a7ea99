import shlex
from functools import partial

import pytest

from tests.applications.conftest import USERS
from tests.cells.edges.support import basic
from tests.support.ports import is_listening
from tests.support.programs import require_program, running
from tests.support.waiting import eventually

PLACES = {"acme": ("acme.test", ""), "globex": ("metrics.test", "/t/globex")}


@pytest.fixture(scope="module")
def recipe(follow, stack):
    prometheus, recipe = require_program("prometheus"), follow("Prometheus")
    ports = {"acme": recipe.ports[9091], "globex": recipe.ports[9092]}
    options = {
        "acme": [f"--web.listen-address=127.0.0.1:{ports['acme']}"],
        "globex": shlex.split(recipe.block("sh"))[1:],
    }
    for name, port in ports.items():
        (home := recipe.folder / name).mkdir()
        job = f"{{job_name: {name}, scrape_interval: 1s, static_configs: [{{targets: ['127.0.0.1:{port}']}}]}}"
        (home / "config.yml").write_text(f"scrape_configs: [{job}]")
        command = [prometheus, *options[name], "--config.file=config.yml", "--storage.tsdb.path=data"]
        stack.enter_context(running(command, home / "log.txt", partial(is_listening, port)))
    return recipe


@pytest.mark.parametrize("name", USERS)
def test_graph_is_drawn_from_the_tenants_own_series(recipe, browser, name):
    (host, prefix), user = PLACES[name], USERS[name]
    ask = partial(recipe.gateway.ask, host=host, headers=basic(user))
    eventually(lambda: name.encode() in ask(f"{prefix}/api/v1/query?query=up+offset+2s").body, 40)
    assert ask(f"{prefix}/-/quit", method="POST").refusal == (403, "forbidden")
    browser.get(f"{recipe.url(host, user)}{prefix}/")
    assert browser.current_url.partition(str(recipe.ports[8443]))[2].startswith(f"{prefix}/")
    page = browser.current_url.replace(recipe.url(host, user), recipe.url(host)).partition("?")[0]
    browser.get(f"{page}?g0.expr=up&g0.tab=0&g0.range_input=1m")
    browser.shows(f'job="{name}"')
    assert browser.all(".graph svg path, .graph-chart canvas")
    assert not [line for line in recipe.gateway.access_log(status=404) if "favicon" not in line["path"]]
