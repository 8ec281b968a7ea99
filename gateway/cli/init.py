"""`cellgate init`: a starter config, its certificates and a backend to try it with."""

import os
import shlex
import sys
from pathlib import Path
from string import Template
from typing import Annotated

import typer

from gateway.errors import UserError, printable
from gateway.files import write_file
from gateway.pki import Authority
from gateway.pki.issuer import Issuer
from gateway.pki.keys import refuse_existing
from gateway.pki.tokens import static_token

_CONFIG = Template("""\
# Cellgate. Relative paths start at this file. `cellgate check cellgate.toml` validates it.
# Saved changes to cells apply while it serves; [server] and [admin] need a restart.

[server]
listen = "127.0.0.1:$port"          # "0.0.0.0:$port" to serve other machines.
# workers = "auto"                 # One for each core.
# cells_dir = "cells"              # Make this folder first. One ID.toml per cell, with the keys of [cells.ID].
# tls = { listen = "127.0.0.1:8443", cert = "pki/edge.pem", key = "pki/edge.key" }

[admin]
listen = "127.0.0.1:$admin_port"          # /metrics, /healthz and /readyz. Keep it private.
token = "file:admin.token"         # For the console, `cellgate cell` and `cellgate revoke`.

# A cell is [defaults], then its tier, then its own keys. "{cell}" in a string is its id.

[defaults.upstream]
ca = "pki/ca.pem"                  # Signed the backends' certificates.
cert = "pki/gateway.pem"           # What the gateway shows to backends.
key = "pki/gateway.key"
server_name = "{cell}-backend"     # Checked in the backend's certificate. To make one for another cell:
#   cellgate pki backend ID-backend --dir $pki

[tiers.standard.quota]             # A key that is left out sets no limit.
rate = "100/s"
burst = 200
in_flight = 64
actor_rate = "600/min"             # For each caller inside the cell.

# One tenant: its host names, its backend and who may sign in.

[cells.acme]
hosts = ["acme.localhost"]
tier = "standard"

[cells.acme.upstream]
url = "https://127.0.0.1:$backend_port"

[cells.acme.auth.tokens]           # actor = credential. `cellgate token static NAME` makes more.
admin = "$digest"

# JWTs from a local key: `cellgate token mint cellgate.toml acme`. For your own identity
# provider, give its issuer and your audience, and remove the last two lines.
[cells.acme.auth.oidc]
issuer = "urn:cellgate:local"
audience = "urn:cellgate:cell:{cell}"
jwks_offline_path = "pki/jwks.json"
offline = true

[[cells.acme.routes]]              # The first match wins. Any other path needs a credential.
path = "/healthz"
methods = ["GET", "HEAD"]
public = true
""")

_BACKEND = Template('''\
"""A backend for the cell "acme". It accepts the gateway alone, and tells each caller who they are."""

from dataclasses import asdict
from pathlib import Path

from aiohttp import web

from gateway.backend import identity, identity_middleware, server_context

PKI = Path(__file__).parent / "pki"


async def whoami(request: web.Request) -> web.Response:
    return web.json_response(asdict(identity(request)))


app = web.Application(middlewares=[identity_middleware("acme")])
app.router.add_get("/{path:.*}", whoami)

if __name__ == "__main__":
    tls = server_context(ca=PKI / "ca.pem", cert=PKI / "acme-backend.pem", key=PKI / "acme-backend.key")
    web.run_app(app, host="127.0.0.1", port=$backend_port, ssl_context=tls)
''')

_NEXT_STEPS = Template("""\
Wrote, in $folder:
  cellgate.toml   the config, with one cell: acme
  backend.py      a small backend for that cell
  admin.token     the operator's token, for the console and `cellgate cell`; keep it secret
  pki/            a CA, certificates and a key that signs JWTs; keep the .key files secret

Start the backend and the gateway, each in a terminal of its own:
  $python $backend
  cellgate serve $config

Then call it. The config holds only this token's hash, so copy it now:
  curl -H 'Host: acme.localhost' -H 'Authorization: Bearer $token' http://127.0.0.1:$port/

After you edit the config:
  cellgate check $config
  cellgate cell doctor acme --config $config""")


def command(
    folder: Annotated[Path, typer.Argument(help="Where to write.")] = Path(),
    port: Annotated[int, typer.Option(min=1, max=65535, help="The gateway's port.")] = 8080,
    admin_port: Annotated[int, typer.Option(min=1, max=65535, help="The port of its admin listener.")] = 9901,
    backend_port: Annotated[int, typer.Option(min=1, max=65535, help="The backend's port.")] = 9443,
) -> None:
    """Write a starter config, with certificates. Nothing is overwritten.

    `cellgate.toml` is a commented config with one cell, acme, at acme.localhost.
    `backend.py` is that cell's backend, which tells each caller who they are.
    `admin.token` is the token for the console and the admin API.
    `pki/` has a CA, certificates and a key that signs JWTs.
    The commands to run next are printed, with a token that is shown only this once.
    """
    config, backend, pki = folder / "cellgate.toml", folder / "backend.py", folder / "pki"
    ports = {"port": port, "admin_port": admin_port, "backend_port": backend_port}
    if len(set(ports.values())) < len(ports):
        raise UserError("two of the ports are the same; give each of --port, --admin-port and --backend-port its own")
    refuse_existing(config, backend, pki, folder / "admin.token", remedy="name a new folder: `cellgate init FOLDER`")
    authority = Authority.create(pki)
    write_file(pki / ".gitignore", "*.key\n")
    authority.issue_gateway()
    authority.issue_backend("acme-backend")
    authority.issue_edge(["acme.localhost", "localhost", "127.0.0.1"])
    Issuer.create(pki)
    token, digest = static_token()
    write_file(folder / "admin.token", f"{static_token()[0]}\n", private=True)
    if not os.path.lexists(folder / ".gitignore"):
        write_file(folder / ".gitignore", "admin.token\nstate/\n")
    write_file(backend, _BACKEND.substitute(ports))
    write_file(config, _CONFIG.substitute(ports, digest=digest, pki=printable(shlex.quote(os.path.abspath(pki)))))
    paths = {"python": sys.executable, "backend": backend, "config": config}
    quoted = {name: shlex.quote(str(path)) for name, path in paths.items()}
    print(_NEXT_STEPS.substitute(quoted, port=port, folder=os.path.abspath(folder), token=token))
