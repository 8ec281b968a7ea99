"""The real `cellgate serve`, as a child process."""

import asyncio
import socket
import sys
from asyncio.subprocess import PIPE, Process
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

import aiohttp

from gateway.errors import UserError

_START_SECONDS = 60
_STOP_SECONDS = 5
# The kernel closes the demo's end of the pipe however the demo ends, even by kill -9.
_UNTIL_INPUT_ENDS = """
import os, signal, threading
from gateway.cli import main
threading.Thread(target=lambda: os.read(0, 1) or os.kill(os.getpid(), signal.SIGTERM), daemon=True).start()
main()
"""


def free_ports(*wanted: int) -> list[int]:
    """Each wanted port if nothing has it, else any free one."""
    ports = []
    with ExitStack() as held:
        for port in wanted:
            try:
                probe = held.enter_context(socket.create_server(("127.0.0.1", port)))
            except OSError:
                probe = held.enter_context(socket.create_server(("127.0.0.1", 0)))
            ports.append(probe.getsockname()[1])
    return ports


def log_tail(config: Path) -> str:
    """The end of the gateway's log, for an error: the file goes when the demo does."""
    return "\n".join(config.with_name("gateway.log").read_text(errors="replace").splitlines()[-20:])


@asynccontextmanager
async def running_gateway(config: Path, admin_port: int) -> AsyncIterator[Process]:
    """Yield once it is ready. Its logs go to access.log and gateway.log, beside the config."""
    with config.with_name("access.log").open("wb") as access, config.with_name("gateway.log").open("wb") as log:
        # -P: a `gateway` in the user's current folder must not stand in for ours.
        arguments = (sys.executable, "-P", "-c", _UNTIL_INPUT_ENDS, "serve", "--strict", config)
        child = await asyncio.create_subprocess_exec(*arguments, stdin=PIPE, stdout=access, stderr=log)
    try:
        if not await _becomes_ready(child, config, admin_port):
            raise UserError(f"the gateway did not start. It said:\n{log_tail(config)}")
        yield child
    finally:
        await _stop(child)


async def _becomes_ready(child: Process, config: Path, admin_port: int) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(_START_SECONDS), aiohttp.ClientSession() as session:
            # Until the child says that it has the port, an answer there could be from a demo that started with ours.
            while child.returncode is None and f"admin on 127.0.0.1:{admin_port}" not in log_tail(config):
                await asyncio.sleep(0.05)
            while child.returncode is None:
                with suppress(aiohttp.ClientError):
                    async with session.get(f"http://127.0.0.1:{admin_port}/readyz") as reply:
                        if reply.status == 200:
                            return True
                await asyncio.sleep(0.05)
    return False


async def _stop(child: Process) -> None:
    with suppress(ProcessLookupError):
        child.terminate()
    try:
        await asyncio.wait_for(child.wait(), _STOP_SECONDS)
    except TimeoutError:
        child.kill()
        await child.wait()
