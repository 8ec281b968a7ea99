"""Programs that tests need and pip does not install."""

import os
import shutil
import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

import pytest

from tests.support.waiting import PATIENCE, eventually

CONDA = Path.home() / ".cache/cellgate/conda"  # Where .ci/run puts what it takes from conda-forge.
_CONDA_PACKAGES = {"gitea": "gitea", "grpcurl": "grpcurl", "jupyter-notebook": "notebook"}
_DEBIAN_PACKAGES = {
    "chromedriver": "chromium-driver",
    "h2load": "nghttp2-client",
    "kubectl": "kubernetes-client",
    "nginx": "nginx-light",
    "node": "nodejs",
    "promtool": "prometheus",
    "redis-cli": "redis-server",
}


def missing(what: str) -> NoReturn:
    """Skip the test, except in CI, where a skip would hide that nothing was checked."""
    message = f"this test needs {what}"
    if os.environ.get("CI", "").lower() == "true":
        pytest.fail(message, pytrace=False)
    pytest.skip(message)


def find_program(name: str) -> str | None:
    """Servers live in sbin, which an ordinary user's PATH leaves out."""
    search = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/local/sbin", "/usr/sbin", str(CONDA / "bin")])
    return shutil.which(name, path=search)


def require_program(name: str) -> str:
    if package := _CONDA_PACKAGES.get(name):
        return find_program(name) or missing(f"`{name}`; run `micromamba install -p {CONDA} -c conda-forge {package}`")
    return find_program(name) or missing(f"`{name}`; on Debian, run `apt install {_DEBIAN_PACKAGES.get(name, name)}`")


def in_mount_namespace(script: str, command: Sequence[str]) -> list[str]:
    """The command, after a shell script whose mounts nobody else sees."""
    if not find_program("unshare") or subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode:
        missing("Linux with user namespaces")
    return ["unshare", "-rm", "sh", "-c", f'{script}; exec "$@"', "sh", *command]


def require_valkey(tool: str = "server") -> str:
    """Valkey's program, or else Redis's."""
    remedy = f"run `apt install redis-server` or `micromamba create -p {CONDA} -c conda-forge valkey-server`"
    return find_program(f"valkey-{tool}") or find_program(f"redis-{tool}") or missing(f"Valkey or Redis; {remedy}")


@contextmanager
def running(command: Sequence[str | Path], log: Path, ready, env=None) -> Iterator[subprocess.Popen]:
    """Run a server for the length of the block, which starts once `ready()` is true."""
    with log.open("wb") as output:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, cwd=log.parent, env=env
        )
    try:
        eventually(lambda: process.poll() is not None or ready(), 3 * PATIENCE)
        assert process.poll() is None, log.read_text()
        yield process
    finally:
        stop(process)


@contextmanager
def frozen(process: subprocess.Popen) -> Iterator[None]:
    """Stop the process, so that all that happens in the block reaches it in one turn of its loop."""
    process.send_signal(signal.SIGSTOP)
    try:
        os.waitpid(process.pid, os.WUNTRACED)
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def stop(process: subprocess.Popen) -> int:
    process.terminate()
    try:
        return process.wait(PATIENCE)
    except subprocess.TimeoutExpired:
        process.kill()
        return process.wait()
