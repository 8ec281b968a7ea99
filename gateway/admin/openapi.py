"""The admin API's OpenAPI document."""

from http import HTTPStatus
from importlib.metadata import version

from gateway.admin.parameters import DEFAULT_PAGE, HEALTHS, MAX_PAGE, ORIGINS, PARAMETERS, STATES
from gateway.config.tables import Table
from gateway.config.values import REPORTED_UNITS
from gateway.store.ledger import AMOUNTS

_TEXT: Table = {"type": "string"}
_TEXT_OR_NULL: Table = {"type": ["string", "null"]}
_TEXTS: Table = {"type": "array", "items": _TEXT}
_COUNT: Table = {"type": "integer"}
_MONEY: Table = {"type": "string", "description": "An exact decimal number."}
_AMOUNT: Table = {"type": ["integer", "string", "null"], "description": "Money is text. Null without the store."}
_FIGURES = {name: _MONEY if REPORTED_UNITS.get(name, 1) > 1 else _COUNT for name in AMOUNTS}
_ID = {"name": "id", "in": "path", "required": True, "schema": _TEXT}
_IF_MATCH = {"name": "If-Match", "in": "header", "schema": _TEXT, "description": "The cell's ETag, or *."}


def _ref(name: str) -> Table:
    return {"$ref": f"#/components/schemas/{name}"}


def _list_of(name: str) -> Table:
    return {"type": "array", "items": _ref(name)}


def _record(optional: Table | None = None, /, **properties: Table) -> Table:
    return {"type": "object", "required": list(properties), "properties": properties | (optional or {})}


_SCHEMAS = {
    "Config": {"type": "object", "description": "The keys of [cells.ID] in a config file."},
    "Summary": _record(
        id=_TEXT,
        tier=_TEXT_OR_NULL,
        state={"enum": STATES},
        origin={"enum": ORIGINS},
        hosts=_TEXTS,
        prefix=_TEXT_OR_NULL,
        owner=_TEXT_OR_NULL,
        on_call=_TEXT_OR_NULL,
        about={"type": "object", "additionalProperties": _TEXT},
        limits={"type": "object", "description": "Its quota table, with its tier's and the defaults merged in."},
        faults=_TEXTS,
    ),
    "Cell": {
        "allOf": [_ref("Summary"), _record(scoped_to=_TEXT, etag=_TEXT_OR_NULL, warnings=_TEXTS, config=_ref("Config"))]
    },
    "Health": _record(status={"enum": HEALTHS}, backends=_COUNT, backends_up=_COUNT, keys_failing={"type": "boolean"}),
    "Budget": _record(unit=_TEXT, period=_TEXT, limit=_AMOUNT, used=_AMOUNT, remaining=_AMOUNT, resets_at=_TEXT),
    "Standing": _record(
        health=_ref("Health"), budgets=_list_of("Budget"), today=_record(**_FIGURES) | {"type": ["object", "null"]}
    ),
    "Listing": {"allOf": [_ref("Summary"), _ref("Standing")]},
    "Page": _record(scoped_to=_TEXT_OR_NULL, cells=_list_of("Listing"), total=_COUNT, next=_TEXT_OR_NULL),
    "UsageRow": _record({"actor": _TEXT_OR_NULL, "source": _TEXT}, cell=_TEXT, day=_TEXT, **_FIGURES),
    "Usage": _record(scoped_to=_TEXT_OR_NULL, usage=_list_of("UsageRow"), next=_TEXT_OR_NULL),
    "AuditEntry": _record(
        {"hash": _TEXT, "prev": _TEXT},
        cell=_TEXT_OR_NULL,
        seq=_COUNT,
        time=_TEXT,
        kind=_TEXT,
        facts={"type": "object"},
        personal={"type": ["object", "null"], "description": "Null if its key is destroyed or out of reach."},
    ),
    "Audit": _record(scoped_to=_TEXT_OR_NULL, audit=_list_of("AuditEntry"), next=_TEXT_OR_NULL),
    "Check": _record(
        name={"enum": ["config", "keys", "mtls", "no_certificate", "expiry", "about"]},
        subject=_TEXT,
        result={"enum": ["passed", "failed", "waived", "skipped"]},
        detail=_TEXT,
    ),
    "Report": _record(id=_TEXT, passed={"type": "boolean"}, checks=_list_of("Check")),
    "Erasure": _record(id=_TEXT, removed={"type": "object", "additionalProperties": {"type": "integer"}}, left=_TEXTS),
    "Export": _record(id=_TEXT, config={"type": "object"}, bundled_files=_TEXTS),
    "Target": _record({"actor": _TEXT, "jti": _TEXT, "ttl": _TEXT}) | {"description": "An actor or a jti, not both."},
    "Revocation": _record(kind=_TEXT_OR_NULL, value=_TEXT_OR_NULL, at=_TEXT_OR_NULL, until=_TEXT_OR_NULL),
    "Revocations": _record(id=_TEXT, revocations=_list_of("Revocation")),
    "OpenApi": {"type": "object"},
    "Problem": _record(
        {"faults": _TEXTS, "checks": _list_of("Check")},
        status={"type": "integer"},
        title=_TEXT,
        reason=_TEXT,
        detail=_TEXT,
    ),
}


def _operation(name: str, summary: str, replies: dict[int, str | None], *refusals: int, **more: object) -> Table:
    responses: Table = {}
    for status, schema in (replies | dict.fromkeys((400, 401, *refusals, 503), "Problem")).items():
        responses[str(status)] = response = dict[str, object](description=HTTPStatus(status).phrase)
        if schema:
            response["content"] = {f"application/{'problem+' * (status >= 400)}json": {"schema": _ref(schema)}}
        if schema == "Cell":
            response["headers"] = {"ETag": {"schema": _TEXT, "description": "Of a cell that the API can change."}}
    return {"operationId": name, "summary": summary, "responses": responses, **more}


def _query(**schemas: object) -> list[Table]:
    return [{"name": name, "in": "query", "schema": schema} for name, schema in schemas.items()]


def _listing(name: str, operation: str, summary: str, schema: str, default: int = DEFAULT_PAGE) -> Table:
    query = _query(
        cell=_TEXT,
        **{key: {"enum": choices} if choices else _TEXT for key, choices in PARAMETERS[name].items()},
        after=_TEXT | {"description": "The last page's `next`."},
        limit={"type": "integer", "minimum": 1, "maximum": MAX_PAGE, "default": default},
    )
    return {"get": _operation(operation, summary, {200: schema}, parameters=query)}


def document() -> Table:
    target = {"required": True, "content": {"application/json": {"schema": _ref("Target")}}}
    body = {"required": True, "content": {f"application/{one}": {"schema": _ref("Config")} for one in ("json", "toml")}}

    def change(name: str, summary: str, replies: dict[int, str | None], *refusals: int, **more: object) -> Table:
        return _operation(name, summary, replies, 409, 412, *refusals, parameters=[_IF_MATCH], **more)

    put = change("put", "Add or replace a cell", {200: "Cell", 201: "Cell"}, 408, 413, 415, 422, 428, requestBody=body)
    of_a_cell = {
        "": {
            "get": _operation("show", "Show a cell", {200: "Cell"}, 404),
            "put": put,
            "delete": change("delete", "Remove a cell, and keep what it has spent", {204: None}, 404),
        },
        "/activate": {"post": change("activate", "Serve a cell that passes the gate", {200: "Cell"}, 404, 422)},
        "/suspend": {"post": change("suspend", "Refuse a cell's requests", {200: "Cell"}, 404, 422)},
        "/doctor": {"post": _operation("doctor", "Run the gate, and change nothing", {200: "Report"}, 404)},
        "/erase": {"post": change("erase", "Remove all that is held about a cell", {200: "Erasure"})},
        "/export": {"get": _operation("export", "A config for this cell alone", {200: "Export"}, 404, 422)},
        "/revocations": {
            "get": _operation("revocations", "List what is revoked", {200: "Revocations"}, 404),
            "post": _operation(
                "revoke", "Revoke an actor or a token", {201: "Revocations"}, 404, 409, 415, requestBody=target
            ),
            "delete": _operation(
                "lift", "Lift a revocation", {204: None}, 404, parameters=_query(actor=_TEXT, jti=_TEXT)
            ),
        },
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "Cellgate admin API", "version": version("cellgate")},
        "security": [{"adminToken": []}],
        "paths": {
            "/api/assertion-keys/replace": {
                "post": _operation("replaceKeys", "Withdraw every signing key", {204: None})
            },
            "/api/openapi.json": {"get": _operation("describe", "This document", {200: "OpenApi"})},
            "/api/cells": _listing("cells", "list", "List cells by id", "Page"),
            "/api/usage": _listing("usage", "usage", "Usage by cell, day and actor", "Usage", MAX_PAGE),
            "/api/audit": _listing("audit", "audit", "Audit entries, chain by chain", "Audit"),
            **{f"/api/cells/{{id}}{path}": {"parameters": [_ID], **item} for path, item in of_a_cell.items()},
        },
        "components": {"schemas": _SCHEMAS, "securitySchemes": {"adminToken": {"type": "http", "scheme": "bearer"}}},
    }
