"""E-mail, through the operator's SMTP server. Its replies may name a recipient, so only their codes are repeated."""

import asyncio
import socket
import ssl
from email.message import EmailMessage
from email.utils import formatdate
from functools import lru_cache

import aiosmtplib

from gateway import certs, outbound
from gateway.cells.sinks import Sink
from gateway.config import secrets
from gateway.config.schema import Smtp
from gateway.config.values import iso_time
from gateway.errors import UserError
from gateway.notify.event import Event, Failure

_PORTS = {"starttls": 587, "implicit": 465, "none": 25}


async def send_mail(sink: Sink, event: Event, smtp: Smtp) -> Failure | None:
    try:
        password, context = await asyncio.to_thread(_credentials, smtp)
    except UserError as error:
        return Failure(f"notifications.smtp: {error}")
    client = aiosmtplib.SMTP(
        hostname=smtp.host,
        port=smtp.port or _PORTS[smtp.tls],
        username=smtp.username,
        password=password,
        local_hostname=smtp.sender.rpartition("@")[2],  # Its default is a blocking look-up.
        use_tls=smtp.tls == "implicit",
        start_tls=smtp.tls == "starttls",
        tls_context=context,
    )
    try:
        await client.connect()
        await client.send_message(_message(sink, event, smtp.sender), sender=smtp.sender, recipients=sink.addresses)
    except aiosmtplib.SMTPRecipientsRefused as error:
        code = min(one.code for one in error.recipients)
        return Failure(f"the mail server refused every recipient with {code}", "refused" if code >= 500 else None)
    except aiosmtplib.SMTPResponseException as error:
        # A refused login or sender is the operator's to mend, and the message waits for that.
        is_final = error.code >= 500 and isinstance(error, aiosmtplib.SMTPDataError)
        return Failure(f"the mail server answered {error.code}", "refused" if is_final else None)
    except (aiosmtplib.SMTPException, OSError) as error:
        return Failure(f"no session with the mail server: {_cause(error)}; check its host, port, tls and ca")
    finally:
        client.close()  # With no QUIT, whose failure would have a message that was taken sent again.
    return None


def _credentials(smtp: Smtp) -> tuple[str | None, ssl.SSLContext | None]:
    """Read for each message, so that both can be replaced while the gateway runs."""
    context = None if smtp.tls == "none" else _context(certs.read_pem(smtp.ca).decode() if smtp.ca else None)
    return smtp.password and secrets.resolve(smtp.password), context


@lru_cache(maxsize=1)
def _context(ca: str | None) -> ssl.SSLContext:
    if ca is None:
        return certs.system_context()
    context = certs.client_context()
    context.load_verify_locations(cadata=ca)
    return context


def _cause(error: BaseException) -> str:
    if isinstance(error, aiosmtplib.SMTPException) and error.__cause__ is None:
        is_offered = not isinstance(error, aiosmtplib.SMTPNotSupported) and type(error) is not aiosmtplib.SMTPException
        return "it closed the connection" if is_offered else "it does not offer STARTTLS, or no way to sign in"
    root = error.__cause__ or error
    return "its host name was not found" if isinstance(root, socket.gaierror) else outbound.explain(root)


def _message(sink: Sink, event: Event, sender: str) -> EmailMessage:
    message = EmailMessage()
    message["From"], message["To"] = sender, ", ".join(sink.addresses)
    message["Subject"] = " ".join(event.summary.split())
    message["Date"] = formatdate(event.at, usegmt=True)
    message["Message-ID"] = f"<{event.id}@{sender.rpartition('@')[2]}>"
    message["Auto-Submitted"] = "auto-generated"  # RFC 3834: no out-of-office replies.
    text = f"{event.text}\n\nCell: {event.cell}\nEvent: {event.type}\nTime: {iso_time(event.at)}\n"
    message.set_content(text, cte="quoted-printable")
    return message
