"""A request in the access log and the audit chain. The query is left out, because clients put credentials there."""

from datetime import UTC, datetime
from time import time

import orjson

from gateway.proxy.request import Request
from gateway.records.chain import AuditEvent

_MAX_LOGGED_PATH = 1024
_MAX_AUDITED_PATH = 256


def personal_fields(request: Request) -> dict[str, object]:
    """A path may name a person too."""
    head, actor = request.head, request.actor
    return {
        "actor": actor.sub if actor else None,
        "source": actor.source if actor else None,
        "client": request.client.address(head),
        "path": head.path[:_MAX_AUDITED_PATH].decode(errors="backslashreplace") or None,
        "request_id": request.id.decode(),
    }


def receipt(request: Request) -> AuditEvent:
    method, route = request.head.method.decode(), request.rules.route
    facts = {"method": method, "route": route, "status": request.status, "reason": request.reason}
    return AuditEvent(time(), "receipt", facts, personal_fields(request))


def access_line(request: Request, seconds: float) -> bytes:
    head = request.head
    entry = {
        "time": datetime.now(UTC),
        "cell": request.cell.id if request.cell else None,
        "actor": request.actor.sub if request.actor else None,
        "method": head.method.decode() or None,
        "path": head.path[:_MAX_LOGGED_PATH].decode(errors="backslashreplace") or None,
        "status": request.status,
        "reason": request.reason,
        "request_id": request.id.decode(),
        "client": request.client.address(head),
        "duration_ms": round(seconds * 1000, 3),
        "bytes_in": request.bytes_in,
        "bytes_out": request.bytes_out,
    }
    if head.is_grpc:
        entry["grpc_status"] = request.grpc_status
    return orjson.dumps(entry, option=orjson.OPT_APPEND_NEWLINE | orjson.OPT_UTC_Z)
