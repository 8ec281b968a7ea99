"""Cells behind edges, and callers of each kind."""

import base64
import hmac
import json
import os

from gateway.auth.users import PasswordHash

SECRET = "webhook-secret-for-these-tests"
HOOKS = {"kind": "github", "hosts": "hooks.test", "secret": "env:HOOK_SECRET"}
ENV = {"HOOK_SECRET": SECRET}
OK, UNKNOWN, FORBIDDEN, INVALID = (200, None), (404, "unknown_cell"), (403, "forbidden"), (401, "invalid_token")


def member(backend, *edges, **settings):
    return {"upstream": backend.upstream, "edges": list(edges), **settings}


def landing(reply):
    """The cell and actor that the echo backend was told of, or the refusal."""
    return (reply.seen.identity["cell"], reply.seen.identity["sub"]) if reply.status == 200 else reply.refusal


def signed(body, secret=SECRET):
    return {"X-Hub-Signature-256": f"sha256={hmac.new(secret.encode(), body, 'sha256').hexdigest()}"}


def event(repository=None, installation=None, organization=None, padding=0):
    parts = {
        "padding": "x" * padding,
        "repository": repository and {"id": 1, "full_name": repository, "owner": {"login": "someone"}},
        "installation": installation and {"id": installation},
        "organization": organization and {"id": 2, "login": organization},
    }
    return json.dumps({name: part for name, part in parts.items() if part}).encode()


def delivery(body, host="hooks.test", **headers):
    return {"method": "POST", "host": host, "headers": signed(body) | headers, "body": body}


def basic(name, password="sesame"):
    return {"Authorization": f"Basic {base64.b64encode(f'{name}:{password}'.encode()).decode()}"}


def write_users(path, **tenants):
    """Each has the password "sesame", hashed cheaply."""

    def hashed():
        blank = PasswordHash(16, 1, 1, os.urandom(16), bytes(32))
        return str(PasswordHash(16, 1, 1, blank.salt, blank._of(b"sesame")))

    users = [{"username": name, "passwordHash": hashed(), "tenant": tenant} for name, tenant in tenants.items()]
    path.with_suffix(".new").write_text(json.dumps({"users": users}))
    return path.with_suffix(".new").replace(path)
