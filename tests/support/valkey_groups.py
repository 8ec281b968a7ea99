"""Real Valkey servers that work together: a primary with Sentinels, and a cluster."""

from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

from redis import Redis, RedisError

from gateway.store.redis_topology import CLUSTER_SLOTS
from tests.support.ports import free_port, is_listening
from tests.support.programs import require_valkey, running
from tests.support.valkey import PASSWORD, Valkey
from tests.support.waiting import eventually

NAME = "cells"
SLOTS = 16384


class Sentinels:
    """A primary, its replica, and three Sentinels."""

    def __init__(self, folder: Path) -> None:
        self.nodes = [Valkey(folder / f"node{number}") for number in range(2)]
        self.ports = [free_port() for _ in range(3)]
        hosts = ",".join(f"127.0.0.1:{port}" for port in self.ports)
        secret = self.nodes[0].table["password"]
        self.table = {"url": f"redis+sentinel://{hosts}/{NAME}", "password": secret, "sentinel_password": secret}
        self._folder = folder
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            primary, replica = map(stack.enter_context, self.nodes)
            replica.follow(primary)
            self.sentinels = [self._start_sentinel(port, stack) for port in self.ports]
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def primary(self) -> Valkey:
        port = self.sentinels[0].sentinel_master(NAME)["port"]
        return next(node for node in self.nodes if node.port == port)

    def partitions(self) -> dict[str, Redis]:
        return self.primary.partitions()

    @contextmanager
    def frozen(self):
        """With no failover, which might lose a write."""
        for sentinel in self.sentinels:
            sentinel.sentinel_set(NAME, "down-after-milliseconds", 60_000)
        try:
            with self.primary.frozen():
                yield
        finally:
            eventually(lambda: all(one.sentinel_master(NAME)["last-ping-sent"] < 100 for one in self.sentinels))
            for sentinel in self.sentinels:
                sentinel.sentinel_set(NAME, "down-after-milliseconds", 1000)

    def fail_over(self, *, is_planned: bool) -> None:
        states = (lambda one=one: one.sentinel_master(NAME) for one in self.sentinels)
        for state in states:
            eventually(lambda state=state: state()["num-other-sentinels"] == 2 and state()["num-slaves"] == 1)
        old = self.primary
        if is_planned:
            eventually(self._begin_failover)
        else:
            old.kill()
        eventually(lambda: self.primary is not old, 30)

    def _begin_failover(self) -> bool:
        with suppress(RedisError):
            return self.sentinels[0].execute_command("SENTINEL", "FAILOVER", NAME)
        return False

    def _start_sentinel(self, port: int, stack: ExitStack) -> Redis:
        config = self._folder / f"sentinel{port}.conf"
        config.write_text(
            f"bind 127.0.0.1\nport {port}\nrequirepass {PASSWORD}\n"
            f"sentinel monitor {NAME} 127.0.0.1 {self.nodes[0].port} 2\nsentinel auth-pass {NAME} {PASSWORD}\n"
            f"sentinel down-after-milliseconds {NAME} 1000\nsentinel failover-timeout {NAME} 2000\n"
        )
        command = [require_valkey(), str(config), "--sentinel"]
        stack.enter_context(running(command, self._folder / f"sentinel{port}.log", lambda: is_listening(port)))
        return stack.enter_context(Redis("127.0.0.1", port, password=PASSWORD, protocol=2))


class Cluster:
    """Three shards. `add_replica` gives one of them a replica."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._stack = ExitStack()
        self._buses: dict[Valkey, int] = {}
        self.nodes: list[Valkey] = []

    def __enter__(self) -> Self:
        try:
            for number in range(3):
                node = self._add_node()
                _cluster(node, "ADDSLOTSRANGE", number * SLOTS // 3, (number + 1) * SLOTS // 3 - 1)
            self.owners = {slot: self.nodes[slot * 3 // SLOTS] for slot in CLUSTER_SLOTS.values()}
            self._wait_until_formed()
        except BaseException:
            self._stack.close()
            raise
        self.table = self.nodes[1].table
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def partitions(self) -> dict[str, Redis]:
        return {prefix: self.owners[slot].client for prefix, slot in CLUSTER_SLOTS.items()}

    def frozen(self):
        stack = ExitStack()
        for node in self.nodes:
            stack.enter_context(node.frozen())
        return stack

    def add_replica(self, primary: Valkey) -> Valkey:
        replica = self._add_node()
        self._wait_until_formed()
        _cluster(replica, "REPLICATE", _cluster(primary, "MYID"))
        eventually(replica.is_in_step)
        eventually(lambda: all(_cluster(node, "REPLICAS", _cluster(primary, "MYID")) for node in self.nodes))
        return replica

    def fail_over(self, primary: Valkey, replica: Valkey, *, is_planned: bool) -> None:
        if is_planned:
            _cluster(replica, "FAILOVER")
        else:
            primary.kill()
        eventually(lambda: replica.client.info("replication")["role"] == "master", 30)
        self.owners = {slot: replica if node is primary else node for slot, node in self.owners.items()}

    def move(self, slot: int, target: Valkey) -> None:
        """As `valkey-cli --cluster reshard` does, a few keys at a time."""
        source = self.owners[slot]
        _cluster(target, "SETSLOT", slot, "IMPORTING", _cluster(source, "MYID"))
        _cluster(source, "SETSLOT", slot, "MIGRATING", _cluster(target, "MYID"))
        while keys := _cluster(source, "GETKEYSINSLOT", slot, 2):
            source.client.migrate("127.0.0.1", target.port, keys, 0, 5000, auth=PASSWORD)
        for node in (target, source):
            _cluster(node, "SETSLOT", slot, "NODE", _cluster(target, "MYID"))
        self.owners[slot] = target

    def _add_node(self) -> Valkey:
        options = [
            "--cluster-enabled",
            "yes",
            "--cluster-node-timeout",
            "1000",
            "--cluster-port",
            str(bus := free_port()),
        ]
        node = self._stack.enter_context(Valkey(self._folder / f"node{len(self.nodes)}", *options))
        for other in self.nodes:
            _cluster(node, "MEET", "127.0.0.1", other.port, self._buses[other])
        self._buses[node] = bus
        self.nodes.append(node)
        return node

    def _wait_until_formed(self) -> None:
        def is_formed(node: Valkey) -> bool:
            members = _cluster(node, "NODES")
            is_met = members.count(b"\n") == len(self.nodes) and b"handshake" not in members
            return is_met and b"cluster_state:ok" in _cluster(node, "INFO")

        eventually(lambda: all(map(is_formed, self.nodes)), 30)


def _cluster(node: Valkey, *arguments: object):
    return node.client.execute_command("CLUSTER", *arguments)
