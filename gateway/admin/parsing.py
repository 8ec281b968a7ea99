"""Read the parts of a request to the admin API. Each function raises Problem."""

import asyncio

import orjson
from aiohttp import web

from gateway.admin.problems import Problem, bad_request
from gateway.config import values
from gateway.config.layers import Fault, parse_toml
from gateway.config.redaction import REDACTED, leaves, redacted_keys
from gateway.config.tables import Table
from gateway.errors import UserError
from gateway.files import decode_text

MAX_BODY_BYTES = 256 * 1024
BODY_SECONDS = 10
MAX_DEPTH = 8  # The deepest setting is five keys down.


def cell_id(request: web.Request) -> str:
    try:
        return values.cell_id(request.match_info["id"])
    except ValueError as error:
        raise bad_request(str(error)) from None


def operator(request: web.Request) -> str:
    """Who made a change. There is one admin token, so the name is as its holder gives it."""
    name = "".join(filter(str.isprintable, request.headers.get("X-Cellgate-Operator", "")))[:128].strip()
    return name or "admin"


async def table(request: web.Request) -> Table:
    if request.content_type not in ("application/json", "application/toml"):
        raise Problem(415, "unsupported_type", "send it with Content-Type application/json or application/toml")
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_SECONDS):
            async for piece in request.content.iter_any():
                body += piece
                if len(body) > MAX_BODY_BYTES:
                    text = f"a cell may have {MAX_BODY_BYTES:,} bytes at most; move its tokens to auth.tokens_file"
                    raise Problem(413, "body_too_large", text)
    except TimeoutError:
        raise Problem(408, "request_timeout", f"the body did not come within {BODY_SECONDS} s; send it again") from None
    except (ConnectionError, web.RequestPayloadError):
        raise bad_request("the body was cut short or badly encoded; send it again") from None
    return await asyncio.to_thread(_parse, bytes(body), request.content_type == "application/json")


def _parse(body: bytes, is_json: bool) -> Table:
    try:
        text = decode_text(body, "the cell")
        # TOML goes through JSON at once, so that what is tried is exactly what is stored.
        parsed = orjson.loads(text if is_json else orjson.dumps(parse_toml(text)))
        found = list(leaves(parsed))
        orjson.dumps(parsed)
    except UserError as error:
        raise bad_request(str(error)) from None
    except (ValueError, TypeError, RecursionError) as error:
        raise bad_request(f"the cell is not valid {'JSON' if is_json else 'TOML'}: {error}; correct it") from None
    if not isinstance(parsed, dict) or any(len(key) > MAX_DEPTH for key, _ in found):
        raise bad_request("the cell must be one table, with the keys of [cells.ID]")
    faults = [Fault("", key, "has no value; give one, or leave the key out") for key, value in found if value is None]
    faults += [Fault("", key, f"holds {REDACTED} from a reply; write the real value") for key in redacted_keys(parsed)]
    if faults:
        raise Problem(422, "invalid_cell", "the cell is not valid", faults=list(map(str, faults)))
    return parsed
