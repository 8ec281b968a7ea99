"""Send one event to one sink. What goes wrong is described in our own words, since a library's may hold the address."""

import asyncio
import base64
import hmac
from contextlib import suppress
from email.utils import parsedate_to_datetime
from time import time

import orjson

from gateway import outbound
from gateway.cells.sinks import Sink
from gateway.config.schema import Smtp
from gateway.config.values import iso_time
from gateway.errors import UserError
from gateway.notify.event import Event, Failure

SEND_SECONDS = 10
MAX_WAIT_SECONDS = 3600  # The longest Retry-After that is honoured.
DISCORD_CHARACTERS = 2000
_MAX_REPLY_BYTES = 4096
_SLACK_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
_DISCORD_ESCAPES = str.maketrans({char: f"\\{char}" for char in "\\*_~`|<>[]"})


async def send(sink: Sink, event: Event, smtp: Smtp | None) -> Failure | None:
    """Every notification leaves through here, so this is the last check that it is the sink's own cell's."""
    if not event.cell or event.cell != sink.cell:
        return Failure("the event is not this cell's", "misaddressed")
    try:
        async with asyncio.timeout(SEND_SECONDS):
            if sink.kind != "email":
                return await _post(sink, event)
            from gateway.notify.mail import send_mail

            return await send_mail(sink, event, smtp) if smtp else Failure("the gateway has no notifications.smtp")
    except TimeoutError:
        return Failure(f"no answer within {SEND_SECONDS} s")
    except UserError as error:
        return Failure(str(error))
    except Exception as error:  # Whatever it is, a traceback would show the address.
        return Failure(f"the attempt met a fault in the gateway ({type(error).__name__})")


def body_of(kind: str, event: Event) -> bytes:
    if kind == "slack":
        return orjson.dumps({"text": event.summary.translate(_SLACK_ESCAPES), "mrkdwn": False})
    if kind == "discord":
        # It counts in UTF-16, as JavaScript does.
        units = event.summary.translate(_DISCORD_ESCAPES).encode("utf-16-le")[: 2 * DISCORD_CHARACTERS]
        return orjson.dumps({"content": units.decode("utf-16-le", "ignore"), "allowed_mentions": {"parse": []}})
    about = {"id": event.id, "type": event.type, "timestamp": iso_time(event.at), "cell": event.cell}
    return orjson.dumps(about | {"severity": event.severity, "text": event.text, "data": event.facts})


def signature_fields(keys: tuple[bytes, ...], event_id: str, body: bytes, now: int) -> dict[str, str]:
    """As in Standard Webhooks. The time is the attempt's, so a receiver can refuse a replay and still take a retry."""
    signed = f"{event_id}.{now}.".encode() + body
    signatures = " ".join(f"v1,{base64.b64encode(hmac.digest(key, signed, 'sha256')).decode()}" for key in keys)
    return {"webhook-id": event_id, "webhook-timestamp": str(now), "webhook-signature": signatures}


async def _post(sink: Sink, event: Event) -> Failure | None:
    body, fields = body_of(sink.kind, event), {"Content-Type": "application/json", "Accept-Encoding": "identity"}
    if sink.signing_keys:
        fields |= signature_fields(sink.signing_keys, event.id, body, int(time()))
    async with outbound.request("POST", sink.addresses[0], fields, body=body) as reply:
        status = reply.status
        if 200 <= status < 300:
            return None
        if 300 <= status < 400:
            return Failure(f"it answered {status}, and redirects are not followed", "refused")
        if status < 500 and status not in (408, 429):
            return Failure(f"it answered {status}", "refused")
        reply_body = await reply.content.read(_MAX_REPLY_BYTES) if status == 429 else b""
        return Failure(f"it answered {status}", wait=wait_of(reply.headers.get("Retry-After", ""), reply_body, time()))


def wait_of(field: str, body: bytes, now: float) -> float:
    """RFC 9110 §10.2.3 has seconds or a date. Discord says it in the body too."""
    waits = [0.0]
    with suppress(ValueError):
        waits.append(float(field))
    with suppress(ValueError, OverflowError):
        waits.append(parsedate_to_datetime(field).timestamp() - now)
    with suppress(ValueError, LookupError, TypeError):
        waits.append(float(orjson.loads(body)["retry_after"]))
    return min(MAX_WAIT_SECONDS, max(wait for wait in waits if wait >= 0))
