"""`cellgate sidecar`, from its options to the exit."""

import asyncio
import logging
import socket
from dataclasses import dataclass
from functools import partial
from math import inf
from pathlib import Path

from gateway.backend.renewal import ServerFiles
from gateway.catalog.file_watcher import POLL_SECONDS
from gateway.cells.shared import Tls
from gateway.config.values import Address, Origin
from gateway.proxy.downstream.listener import Listener
from gateway.runtime import process
from gateway.runtime.ports import bind
from gateway.sidecar.plane import build_plane, report_uploads

log = logging.getLogger(__name__)

_SILENCE_SECONDS = 60  # Before the kernel asks whether a peer is still there.


@dataclass(frozen=True, slots=True, kw_only=True)
class Options:
    cell: str
    upstream: Origin
    protocol: str = "http1"
    listen: Address
    ca: Path
    cert: Path
    key: Path
    gateway: str
    drain_timeout: float


def serve(options: Options) -> None:
    """Until SIGTERM or SIGINT. Raises UserError."""
    process.run(partial(_serve, options), None)


async def _serve(options: Options, _: process.Output, stop: asyncio.Event) -> None:
    files = ServerFiles(options.ca, options.cert, options.key)
    plane = build_plane(options.cell, options.upstream, options.gateway, options.protocol)
    plane.cells.default_tls = Tls(files.current(), inf)

    async def follow_certificates() -> None:
        while True:
            await asyncio.sleep(POLL_SECONDS)
            plane.cells.default_tls = Tls(await asyncio.to_thread(files.current), inf)

    listening = bind(options.listen, "--listen")
    _notice_dead_peers(listening)
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(one()) for one in (follow_certificates, plane.sweep_deadlines, plane.cells.tend)]
        tasks.append(group.create_task(report_uploads(plane)))
        listener = Listener(plane.connections, listening, is_tls=True)
        address = Address(*listening.getsockname()[:2])
        log.info("serving cell %s on %s, in front of %s", options.cell, address, options.upstream)
        await stop.wait()
        listener.close()
        await plane.drain(options.drain_timeout)
        for task in tasks:
            task.cancel()


def _notice_dead_peers(listening: socket.socket) -> None:
    """Time-outs are left to the gateway, whose machine may vanish. Accepted connections inherit these options."""
    listening.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if hasattr(socket, "TCP_KEEPIDLE"):
        listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _SILENCE_SECONDS)
