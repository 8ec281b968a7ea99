"""Take the ports that the gateway listens on."""

import errno
import socket
from typing import NamedTuple

from gateway.config.schema import Settings
from gateway.config.values import Address
from gateway.errors import UserError

Listening = dict[str, list[socket.socket]]  # By setting and address.


class Sockets(NamedTuple):
    """One worker's listening sockets."""

    plain: list[socket.socket]
    tls: list[socket.socket]


class Ports:
    """All of a replica's. One that is taken over stays open, since closing it would reset its waiting connections."""

    def __init__(self, settings: Settings, workers: int, inherited: Listening) -> None:
        self.listening: Listening = {}
        self._inherited, server = inherited, settings.server
        plain = self._take(server.listen, "server.listen", workers)
        tls = self._take(server.tls.listen, "server.tls.listen", workers) if server.tls else []
        (self.admin,) = self._take(settings.admin.listen, "admin.listen", 1)
        self.of_workers = [Sockets(_part(plain, at, workers), _part(tls, at, workers)) for at in range(workers)]
        for some in inherited.values():
            for one in some:
                one.close()

    def _take(self, address: Address, key: str, count: int) -> list[socket.socket]:
        name = f"{key} {address}"
        self.listening[name] = found = self._inherited.pop(name, None) or _bind_each(address, key, count)
        for one in found:
            one.setblocking(False)
        return found


def _part(sockets: list[socket.socket], worker: int, workers: int) -> list[socket.socket]:
    """After a change in the number of workers, one may have several sockets, or share one."""
    return sockets[worker::workers] or [sockets[worker % len(sockets)]] if sockets else []


def bind(address: Address, key: str, *, is_shared: bool = False) -> socket.socket:
    try:
        family, _, _, _, where = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)[0]
        listening = socket.create_server(
            where, family=family, backlog=4096, reuse_port=is_shared, dualstack_ipv6=address.host == "::"
        )
    except OSError as error:
        remedy = {
            errno.EADDRINUSE: "is already in use; stop the program that has it, or choose another port",
            errno.EACCES: "needs privileges; choose a port above 1023, or grant CAP_NET_BIND_SERVICE",
        }.get(error.errno or 0, f"cannot be bound ({error.strerror}); choose an address of this machine")
        raise UserError(f"{key}: {address} {remedy}") from None
    listening.setblocking(False)
    return listening


def _bind_each(address: Address, key: str, count: int) -> list[socket.socket]:
    # SO_REUSEPORT would join another gateway's port without a word, and split the traffic with it. A plain bind fails.
    alone = bind(address, key)
    if count == 1:
        return [alone]
    with alone:
        address = Address(address.host, alone.getsockname()[1])
    return [bind(address, key, is_shared=True) for _ in range(count)]
