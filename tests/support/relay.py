"""A TCP relay on loopback, which stands for a slow network, or for an address that moves to another server."""

import socket
import threading
import time
from contextlib import suppress
from typing import Self


class Relay:
    def __init__(self, target: int) -> None:
        self.target = target  # The port to which new connections go. Open ones stay as they are.
        self.delay = 0.0  # Seconds, for what the server sends.
        self.request_delay = 0.0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"redis://127.0.0.1:{self.port}/0"
        threading.Thread(target=self._listen, daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _listen(self) -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=self._relay, args=(self._listener.accept()[0],), daemon=True).start()

    def _relay(self, client: socket.socket) -> None:
        with client, suppress(OSError), socket.create_connection(("127.0.0.1", self.target)) as server:
            replies = threading.Thread(target=self._copy, args=(server, client, True), daemon=True)
            replies.start()
            self._copy(client, server, False)
            replies.join()

    def _copy(self, source: socket.socket, sink: socket.socket, is_reply: bool) -> None:
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 20):
                time.sleep(self.delay if is_reply else self.request_delay)
                sink.sendall(data)
        time.sleep(self.delay if is_reply else 0)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
