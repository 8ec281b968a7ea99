"""A worker's process. It does as its supervisor says, and stops when the supervisor has gone."""

import asyncio
import socket
import sys
from functools import partial

from gateway import outbound
from gateway.catalog.main_file import outbound_proxies
from gateway.cells.shared import TlsAndKeyCache
from gateway.errors import UserError
from gateway.records.incidents import Incidents
from gateway.records.recorder import Recorder
from gateway.runtime import process
from gateway.runtime.channel import Channel
from gateway.runtime.ports import Sockets
from gateway.runtime.worker import Worker
from gateway.store import make_store
from gateway.telemetry.metrics import parts


async def _work(end: socket.socket, output: process.Output, stop: asyncio.Event) -> None:
    channel, shared = await Channel.over(end), TlsAndKeyCache()
    if (first_message := await channel.receive()) is None:
        return
    settings, workers, descriptors, snapshot, is_ready = first_message
    sockets = Sockets(*(list(map(_listening, some)) for some in descriptors))
    outbound.use_proxies(outbound_proxies(settings))
    store = make_store(settings)
    recorder = Recorder(settings, store)
    incidents = Incidents(recorder)
    worker = Worker(settings, workers, sockets, store, recorder, incidents, output)
    incidents.cells = worker.served_cells
    await worker.apply(snapshot.unpack(shared, worker.shared_hosts))
    worker.set_ready(is_ready)
    del first_message, snapshot

    async def send_readings() -> None:
        recorder.add_readings(readings := await worker.read())
        incidents.add_readings(readings)
        for name, samples in parts(readings):
            channel.send("samples", name, samples)
            await asyncio.sleep(0)
        channel.send("readings")

    async def handle_messages() -> None:
        try:
            while message := await channel.receive():
                if message[0] == "read":
                    await send_readings()
                elif message[0] == "ready":
                    worker.set_ready(message[1])
                elif message[0] == "replaced":
                    worker.note_replaced()
                    stop.set()
                else:
                    await worker.apply(await asyncio.to_thread(message[1].unpack, shared, worker.shared_hosts))
                    channel.send("applied")
        finally:
            stop.set()

    async with recorder.recording(), worker.serving():
        handling = asyncio.create_task(handle_messages())
        await stop.wait()
        if not worker.is_replaced:
            worker.set_ready(False)
            await asyncio.wait([handling], timeout=settings.server.drain_delay)  # Or until the supervisor goes.
    handling.cancel()
    await send_readings()
    await channel.close()
    await store.close()


def _listening(descriptor: int) -> socket.socket:
    (listening := socket.socket(fileno=descriptor)).setblocking(False)
    return listening


def main() -> None:
    lock, end = map(int, sys.argv[1:])
    try:
        process.run(partial(_work, socket.socket(fileno=end)), lock)
    except UserError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
