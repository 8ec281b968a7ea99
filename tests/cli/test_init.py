import json
import shlex
import subprocess
import sys
from functools import partial

import pytest

from tests.pki.support import cellgate, contents
from tests.support.ports import free_port, is_listening
from tests.support.programs import require_program, running


def test_printed_steps_end_in_an_answer_from_the_backend(tmp_path):
    require_program("curl")
    ports = {name: free_port() for name in ("port", "admin-port", "backend-port")}
    steps = cellgate(tmp_path, "init", "my site", *(f"--{name}={port}" for name, port in ports.items())).stdout

    def printed(word):
        (line,) = (line for line in steps.splitlines() if line.startswith("  ") and word in line)
        words = shlex.split(line)
        return [sys.executable, "-m", "gateway", *words[1:]] if words[0] == "cellgate" else words

    with (
        running(printed("/backend.py"), tmp_path / "backend.log", partial(is_listening, ports["backend-port"])),
        running(printed("cellgate serve"), tmp_path / "gateway.log", partial(is_listening, ports["port"])),
    ):
        seen = json.loads(subprocess.check_output([*printed("curl -H"), "--silent", "--noproxy", "*"]))
        subprocess.run(printed("cell doctor"), cwd=tmp_path, check=True, capture_output=True)
    hint = next(line for line in (tmp_path / "my site/cellgate.toml").read_text().splitlines() if "pki backend" in line)
    cellgate("/", *shlex.split(hint.replace("ID", "globex").removeprefix("#"))[1:])
    assert (tmp_path / "my site/pki/globex-backend.pem").exists()
    assert (seen["cell"], seen["sub"]) == ("acme", "admin")


def test_starter_passes_check_with_no_warning_even_with_its_options_on(tmp_path):
    cellgate(tmp_path, "init")
    assert cellgate(tmp_path, "check", "cellgate.toml").stderr == ""
    config = tmp_path / "cellgate.toml"
    config.write_text(config.read_text().replace("# tls =", "tls =").replace("# cells_dir =", "cells_dir ="))
    (tmp_path / "cells").mkdir()
    assert cellgate(tmp_path, "check", "cellgate.toml").stderr == ""
    assert cellgate(tmp_path, "token", "mint", "cellgate.toml", "acme").stdout.count(".") == 2


@pytest.mark.parametrize("name", ["cellgate.toml", "backend.py", "pki/gateway.key"])
def test_nothing_is_written_beside_a_file_that_is_in_the_way(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("precious")
    assert "already exists" in cellgate(tmp_path, "init", status=1).stderr
    assert contents(tmp_path) == {tmp_path / name: b"precious"}
