"""A real Valkey or Redis server on loopback, which a test can freeze, kill and restart."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

from redis import Redis, RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry

from gateway.store.redis_topology import PREFIX
from tests.support.config import Table
from tests.support.ports import free_port
from tests.support.programs import frozen, require_valkey, running
from tests.support.waiting import eventually

PASSWORD = "the-password-of-the-test-store"


class Valkey:
    """It keeps an append-only file, so what it has answered survives `kill`."""

    def __init__(self, folder: Path, *options: str, is_durable: bool = True) -> None:
        folder.mkdir(exist_ok=True)
        self._options = ["--appendonly", "yes" if is_durable else "no", *options]
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.client = Redis("127.0.0.1", self.port, password=PASSWORD, retry=Retry(NoBackoff(), 0))
        (folder / "password").write_text(PASSWORD)
        self.table: Table = {"url": self.url, "password": f"file:{folder / 'password'}"}  # A config's [store].
        self._folder = folder
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.client.close()
        self.kill()

    def start(self) -> None:
        command = [require_valkey(), "--bind", "127.0.0.1", "--port", str(self.port), "--requirepass", PASSWORD]
        command += ["--save", "", "--appendfsync", "no", "--masterauth", PASSWORD, "--repl-diskless-sync-delay", "0"]
        command += self._options
        self._process = self._stack.enter_context(running(command, self._folder / "valkey.log", self._is_ready))

    def partitions(self) -> dict[str, Redis]:
        return {PREFIX: self.client}

    def follow(self, primary: "Valkey") -> None:
        self.client.replicaof("127.0.0.1", primary.port)
        eventually(self.is_in_step)

    def is_in_step(self) -> bool:
        return self.client.info("replication").get("master_link_status") == "up"

    def kill(self) -> None:
        self._process.kill()
        self._stack.close()

    @contextmanager
    def down(self) -> Iterator[None]:
        self.kill()
        try:
            yield
        finally:
            self.start()

    def frozen(self):
        """Connections stay open and nothing is answered. What was sent meanwhile is carried out afterwards."""
        return frozen(self._process)

    def _is_ready(self) -> bool:
        try:
            return self.client.ping()
        except RedisError:
            return False
