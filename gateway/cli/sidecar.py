"""`cellgate sidecar`"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from gateway.config import values
from gateway.errors import UserError
from gateway.http import http2_codec
from gateway.sidecar.server import Options, serve

T = TypeVar("T")

_LIKE = 'write it like "http://127.0.0.1:8000" or "unix:/run/app.sock"'


def command(
    cell: Annotated[str, typer.Option(metavar="ID", help="The one cell whose identities get in.")],
    upstream: Annotated[str, typer.Option(metavar="URL", help="The backend: http:// on loopback, or unix:PATH.")],
    protocol: Annotated[
        str, typer.Option(metavar="VERSION", help="The backend's: http1, or http2 for gRPC.")
    ] = "http1",
    listen: Annotated[str, typer.Option(metavar="ADDRESS", help="Where the gateway connects.")] = "0.0.0.0:8443",
    folder: Annotated[Path, typer.Option("--dir", help="Where the certificates are by default.")] = Path("pki"),
    ca: Annotated[Path | None, typer.Option(help="Signed the gateway's certificate. Default: DIR/ca.pem.")] = None,
    cert: Annotated[Path | None, typer.Option(help="Shown to the gateway. Default: DIR/ID-backend.pem.")] = None,
    key: Annotated[Path | None, typer.Option(help="Its key. Default: the certificate's path, with .key.")] = None,
    gateway: Annotated[str, typer.Option(metavar="NAME", help="A DNS name in the gateway's certificate.")] = "cellgate",
    drain_timeout: Annotated[str, typer.Option(metavar="TIME", help="For requests under way at SIGTERM.")] = "10s",
) -> None:
    """Stand before a backend that has no TLS, and let in only the gateway, with one cell's identity.

    Its certificate must name the cell's `upstream.server_name`, or else the host of the cell's URL.
    To take IPv6 too, listen on `[::]:8443`.
    """
    cell = _parsed("--cell", values.cell_id, cell)
    cert = cert or folder / f"{cell}-backend.pem"
    options = Options(
        cell=cell,
        upstream=_parsed("--upstream", _local_origin, upstream),
        protocol=_parsed("--protocol", _protocol, protocol),
        listen=_parsed("--listen", values.address, listen),
        ca=ca or folder / "ca.pem",
        cert=cert,
        key=key or cert.parent / f"{cert.stem}.key",
        gateway=_parsed("--gateway", _gateway_name, gateway),
        drain_timeout=_parsed("--drain-timeout", values.duration, drain_timeout),
    )
    for option, path in (("--ca", options.ca), ("--cert", options.cert), ("--key", options.key)):
        if not os.path.lexists(path):
            maker = "cellgate pki ca" if option == "--ca" else f"cellgate pki backend {cell}-backend"
            raise UserError(f"{path} does not exist; copy it from where `{maker}` was run, or name it with {option}")
    serve(options)


def _parsed(option: str, parse: Callable[[str], T], text: str) -> T:
    try:
        return parse(text.strip())
    except ValueError as error:
        raise UserError(f"{option}: {error}") from None


def _protocol(text: str) -> str:
    if (version := text.lower()) not in ("http1", "http2"):
        raise ValueError(f"{values.shown(text)} is not a version; write http1 or http2")
    if version == "http2" and not http2_codec.IS_INSTALLED:
        raise ValueError(http2_codec.MISSING)
    return version


def _gateway_name(text: str) -> str:
    if "*" in text:
        raise ValueError(f"{values.shown(text)} is a wildcard; give the whole name in the gateway's certificate")
    return values.host(text)


def _local_origin(text: str) -> values.Origin:
    scheme, _, path = text.partition(":")
    try:
        origin = values.origin(f"unix:{os.path.abspath(path)}" if scheme.lower() == "unix" and path else text)
    except ValueError:
        raise ValueError(f"not a backend URL; {_LIKE}, with no path, query or password") from None
    if not origin.is_local:
        raise ValueError(f"{origin} is not loopback or a Unix socket, so others could reach it too; {_LIKE}")
    if origin.scheme == "https":
        raise ValueError(f"the sidecar speaks plain HTTP to its backend; {_LIKE}")
    return origin
