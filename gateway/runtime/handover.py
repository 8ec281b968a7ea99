"""`serve --replace`: a running gateway lends its listening sockets to a new one, and stops once that serves.

They meet at a Unix socket that is named after the config's path. The name is in Linux's abstract namespace, so that
it needs no folder and ends with its process. Anybody may connect to it, or take it, so each side checks the other.
"""

import array
import asyncio
import logging
import os
import socket
import struct
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack, suppress
from hashlib import sha256
from typing import Self

import orjson

from gateway.errors import UserError
from gateway.runtime.ports import Listening

log = logging.getLogger(__name__)

FORMAT = 1
ANSWER_SECONDS = 10
START_SECONDS = 300  # For the new gateway to serve, once it has the sockets.
_SERVING = b"serving"
_MAX_MESSAGE = 128 * 1024
_CELLS_PER_MESSAGE = 1000


def _names(config: str) -> list[bytes]:
    """As it was written and with links followed, since either may be what the next deployment has in common."""
    paths = dict.fromkeys([os.path.abspath(config), os.path.realpath(config)]) if sys.platform == "linux" else {}
    return [b"\0cellgate " + sha256(os.fsencode(path)).hexdigest().encode() for path in paths]


def _peer(connection: socket.socket) -> tuple[int, int]:
    """Its process and its user."""
    pid, user, _ = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return pid, user


class Predecessor:
    """The gateway that is being replaced. It serves on unless `release` is called. Every method blocks."""

    def __init__(self, connection: socket.socket) -> None:
        self.pid = _peer(connection)[0]
        self.sockets: Listening = {}
        self.cells: set[str] = set()  # That it serves.
        self._connection = connection

    @classmethod
    def find(cls, config: str) -> Self | None:
        """Raises UserError."""
        for name in _names(config):
            connection = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
            connection.settimeout(ANSWER_SECONDS)
            if connection.connect_ex(name):
                connection.close()
            elif (user := _peer(connection)[1]) != os.geteuid():
                connection.close()
                raise UserError(f"the gateway that runs {config} belongs to user {user}; run this as that user")
            else:
                (found := cls(connection))._receive()
                return found
        return None

    def release(self) -> None:
        """Returns once it has given up its name."""
        with self._connection, suppress(OSError):
            self._connection.send(_SERVING)
            self._connection.recv(1)

    def _receive(self) -> None:
        try:
            while True:
                data, descriptors, _, _ = socket.recv_fds(self._connection, _MAX_MESSAGE, 1)
                match orjson.loads(data):
                    case [version, "socket", str(key)] if version == FORMAT and descriptors:
                        os.set_inheritable(descriptors[0], False)
                        self.sockets.setdefault(key, []).append(socket.socket(fileno=descriptors[0]))
                    case [_, "cells", list(some)]:
                        self.cells.update(some)
                    case [_, "end", _]:
                        return
                    case _:
                        raise ValueError
        except (OSError, ValueError):
            cause = "it is stopping, or is being replaced already"
            raise UserError(f"process {self.pid} did not hand over its sockets: {cause}; try again") from None


async def await_successor(config: str, sockets: Listening, cells: Callable[[], Collection[str]]) -> None:
    """Returns once another gateway serves on these sockets."""
    with ExitStack() as stack:
        arrivals: asyncio.Queue[socket.socket] = asyncio.Queue(1)
        with ExitStack() as names:
            for name in _names(config):
                _listen(name, arrivals, names)
            while not await _lend(stack.enter_context(await arrivals.get()), sockets, list(cells())):
                stack.close()


def _listen(name: bytes, arrivals: asyncio.Queue[socket.socket], stack: ExitStack) -> None:
    loop, listening = asyncio.get_running_loop(), socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    stack.enter_context(listening)

    def accept() -> None:
        with suppress(OSError):
            connection, _ = listening.accept()
            if _peer(connection)[1] == os.geteuid() and not arrivals.full():
                arrivals.put_nowait(connection)
            else:
                connection.close()

    try:
        listening.bind(name)
        listening.listen()
    except OSError:
        log.warning("another process answers for this config's path, so `serve --replace` will not find this one")
        return
    listening.setblocking(False)
    loop.add_reader(listening.fileno(), accept)
    stack.callback(loop.remove_reader, listening.fileno())


async def _lend(connection: socket.socket, sockets: Mapping[str, Sequence[socket.socket]], cells: list[str]) -> bool:
    def send(kind: str, content: object, *descriptors: int) -> None:
        rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", descriptors))] if descriptors else []
        connection.sendmsg([orjson.dumps([FORMAT, kind, content])], rights)

    def send_all() -> None:
        connection.settimeout(ANSWER_SECONDS)
        for key, some in sockets.items():
            for one in some:
                send("socket", key, one.fileno())
        for start in range(0, len(cells), _CELLS_PER_MESSAGE):
            send("cells", cells[start : start + _CELLS_PER_MESSAGE])
        send("end", None)
        connection.setblocking(False)

    pid = _peer(connection)[0]
    with suppress(OSError):
        await asyncio.to_thread(send_all)
        async with asyncio.timeout(START_SECONDS):
            if await asyncio.get_running_loop().sock_recv(connection, 16) == _SERVING:
                log.info("process %d has taken over, so this one drains and stops", pid)
                return True
    log.warning("process %d did not take over, so this one serves on", pid)
    return False


def tell_systemd(state: str) -> None:
    """sd_notify(3). Without a service manager it does nothing."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as end:
            end.sendto(state.encode(), socket.MSG_DONTWAIT, "\0" + address[1:] if address[0] == "@" else address)
