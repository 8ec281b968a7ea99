"""Try the hop to one backend: the gateway must get in, and the same request with no certificate must not."""

import asyncio
import ssl
from typing import Any, cast

from gateway.admin.doctor.check import Check, Result, check_expiry
from gateway.auth.assertion import Signer, counterfeits
from gateway.cells.cell import Cell
from gateway.cells.shared import Tls
from gateway.config.values import Origin
from gateway.http.request import Limits
from gateway.proxy.upstream.dial import Dialer, explain
from gateway.proxy.upstream.endpoint import Endpoint
from gateway.proxy.upstream.probe import Probe, make_probe, status_of
from gateway.proxy.write_batch import WriteBatch

DIAL_SECONDS = 5
ANSWER_SECONDS = 5
# nginx refuses with 400, or with its own 495 and 496 where those are passed on.
REFUSALS = (400, 401, 403, 495, 496)
_MISDIRECTED = 421
_NO_METHOD = b"/cellgate.Doctor/Check"
_FORGED_ACTOR = "cellgate-doctor"
_SEE = "docs/guides/backend.md has the settings for each kind of server"


class HopCheck:
    def __init__(
        self, cell: Cell, origin: Origin, server_name: str | None, is_http2: bool, limits: Limits, signer: Signer
    ) -> None:
        self._cell = cell
        self._is_http2 = is_http2
        self._origin = origin
        self._server_name = server_name
        self._dialer = Dialer(limits, WriteBatch())
        self._subject = f"{origin} as {server_name}" if server_name else str(origin)
        self._subject += " in HTTP/2" if is_http2 else ""
        self._certificate: dict[str, Any] | None = None  # The backend's.
        self._signer = signer
        self._forged = make_probe(cell, "/", signer, cell.auth.prober(_FORGED_ACTOR))

    async def examine(self, no_cert_tls: Tls | None) -> list[Check]:
        if self._origin.scheme != "https":
            text = "upstream.plaintext is the operator's word that only the gateway can reach it; it was not tried"
            return [Check(name, self._subject, "waived", text) for name in ("mtls", "no_certificate")]
        accepted, text = await self._as_gateway()
        checks = [Check("mtls", self._subject, "passed" if accepted else "failed", text)]
        if accepted:
            verdict = await self._without_certificate(no_cert_tls, accepted)
        else:
            verdict = "skipped", "a refusal proves nothing until the gateway itself gets in"
        checks.append(Check("no_certificate", self._subject, *verdict))
        if self._certificate:
            checks.append(check_expiry(self._subject, ssl.cert_time_to_seconds(self._certificate["notAfter"])))
        return checks

    async def _as_gateway(self) -> tuple[Probe | None, str]:
        """A request that the backend accepts, if there is one. An application may well refuse anonymous callers."""
        health = self._cell.settings.upstream.health
        requests = [make_probe(self._cell, path, self._signer) for path in ("/", *([health.path] if health else []))]
        if self._is_http2:  # A gRPC server resets any request that is not a call.
            requests[:0] = [one._replace(target=_NO_METHOD, is_grpc=True) for one in (requests[0], self._forged)]
        for request in (*requests, self._forged):
            try:
                status = await self._status_of(self._cell.upstream_tls, request)
            except _Dropped:
                return None, "it hung up on the gateway; check that it trusts the CA that signed upstream.cert"
            except OSError as error:
                return None, f"{_explain(error)}; the backend must be up and answer at this URL"
            if status < 500 and status not in (*REFUSALS, _MISDIRECTED):
                return request, f"its certificate has the right name, and it answered the gateway with {status}"
        if status >= 500:
            return None, f"it answered {status}; check that the application is up"
        bearer = self._cell.settings.upstream.bearer
        if status == 401 and bearer:
            remedy = "check upstream.bearer.token" if bearer.token else "set upstream.health to a path that needs none"
            return None, f"it answered 401, as if it wants a bearer; {remedy}"
        return None, (
            f"it refused the gateway with {status}; check that it trusts the gateway's CA and name, "
            f"and expects cell {self._cell.id} and its host"
        )

    async def _without_certificate(self, tls: Tls | None, accepted: Probe) -> tuple[Result, str]:
        """Under TLS 1.3 the handshake ends before the server judges it, so only a request shows a refusal.

        The accepted request is among those sent, so that all that differs is what only the gateway can have: the
        certificate, and a true assertion.
        """
        forged = accepted._replace(identity=self._forged.identity) if accepted.is_grpc else self._forged
        fakes = (one._replace(identity=fake) for one in (forged, accepted) for fake in counterfeits(one.identity))
        for request in dict.fromkeys(fakes):
            try:
                status = await self._status_of(tls, request)
            except (_Dropped, ConnectionResetError, ConnectionAbortedError, BrokenPipeError):
                how = "by hanging up"
            except OSError as error:
                if not isinstance(error, ssl.SSLError) or isinstance(error, ssl.SSLCertVerificationError):
                    return "failed", f"no clear refusal: {_explain(error)}; {_SEE}"
                how = "in the handshake"
            else:
                if status not in REFUSALS:
                    return "failed", (
                        f"it answered {status} to a caller with no certificate, so whoever reaches it can claim any "
                        f"identity; make it require a client certificate ({_SEE})"
                    )
                how = f"with {status}"
        return "passed", f"it refused a forged identity with no certificate, {how}"

    async def _status_of(self, tls: Tls | None, request: Probe) -> int:
        """On a connection of its own. Raises OSError."""
        endpoint = Endpoint(self._origin, tls, self._server_name, self._is_http2)
        endpoint.is_current = False  # So that nothing is pooled.
        upstream = await self._dialer.dial(endpoint, DIAL_SECONDS, self._is_http2)
        try:
            self._certificate = self._certificate or cast(dict[str, Any] | None, upstream.certificate())
            endpoint.busy += 1
            async with asyncio.timeout(ANSWER_SECONDS):
                return await status_of(upstream, request)
        except ConnectionError as error:
            if "closed the connection" in str(error):  # A malformed answer is still an answer.
                raise _Dropped from None
            raise
        finally:
            upstream.close()


class _Dropped(ConnectionError):
    """The backend closed the connection with no answer."""


def _explain(error: OSError) -> str:
    return f"no answer within {ANSWER_SECONDS} s" if isinstance(error, TimeoutError) else explain(error)
