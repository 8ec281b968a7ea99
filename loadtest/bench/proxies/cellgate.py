"""Cellgate as it ships, with the access log off and a longer keep-alive: this checkout, and the release."""

import platform
import sys
from collections.abc import Sequence
from importlib import metadata

from gateway import compiled
from loadtest import release
from loadtest.bench import client
from loadtest.bench.errors import BenchError
from loadtest.bench.job import ISSUER, Cell, Job
from loadtest.bench.machine import LOOPBACK, free_port
from loadtest.bench.proxies.base import Launch, Proxy

_POLICY = 'permit (principal, action == Action::"read", resource) when { principal.scopes.contains("read") };'


def _cell(cell: Cell, job: Job) -> str:
    quota = f'quota.rate = "{cell.rate}/s"' if cell.has_quota else ""
    policy = 'policy = "../policy.cedar"\nroutes = [{ path = "/**", action = "read" }]' if cell.has_policy else ""
    return f"""hosts = ["{cell.host}"]
{quota}
{policy}

[upstream]
url = "https://{LOOPBACK}:{cell.backend_port}"
server_name = "{cell.backend_name}"

[auth.oidc]
issuer = "{ISSUER}"
audience = "{cell.audience}"
jwks_offline_path = "{job.keys.jwks}"
offline = true
"""


def _configure(job: Job, python: Sequence[str] = (sys.executable,)) -> Launch:
    cells = job.folder / "cells"
    cells.mkdir()
    for cell in job.cells:
        (cells / f"{cell.id}.toml").write_text(_cell(cell, job))
    (job.folder / "policy.cedar").write_text(_POLICY)
    admin, keys, is_tls = free_port(), job.keys, job.options.is_tls
    tls = f'tls = {{ listen = "{LOOPBACK}:{job.port}", cert = "{keys.listener_cert}", key = "{keys.listener_key}" }}'
    config = job.folder / "cellgate.toml"
    config.write_text(f"""[server]
listen = "{LOOPBACK}:{free_port() if is_tls else job.port}"
{tls if is_tls else ""}
cells_dir = "cells"
access_log = {str(job.options.has_access_log).lower()}

[admin]
listen = "{LOOPBACK}:{admin}"

[defaults.upstream]
ca = "{job.keys.ca}"
cert = "{job.keys.cert}"
key = "{job.keys.key}"
keepalive_timeout = 300  # As nginx has, so that the pool outlasts the other proxies' turns.
{'protocol = "http2"' if job.options.has_http2_backend else ""}
""")
    return Launch([*python, "-m", "gateway", "serve", str(config)], lambda: client.answers(admin, "/readyz"))


def _version() -> str:
    return f"{metadata.version('cellgate')} ({compiled.BUILD}) on Python {platform.python_version()}"


def _installed_release() -> release.Release:
    try:
        return release.install()
    except release.ReleaseUnavailable as error:
        raise BenchError(f"the release cannot be run, so leave it out of --proxies; it needs {error}") from None


def _release_version() -> str:
    _installed_release()
    return release.COMMIT[:7]


CELLGATE = Proxy("Cellgate", _configure, _version)
RELEASE = Proxy("release", lambda job: _configure(job, _installed_release().python), _release_version)
