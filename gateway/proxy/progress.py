"""What the kernel knows of a connection's sending. Megabytes can wait there, long after our last write."""

import asyncio
import socket
import struct
import sys
from math import inf
from typing import NamedTuple

# Of Linux's struct tcp_info: tcpi_unacked, tcpi_last_data_sent, tcpi_last_ack_recv and tcpi_notsent_bytes.
_TCP_INFO = struct.Struct("24xI16xI8xI84xI")


class Progress(NamedTuple):
    age: float = inf  # Seconds since the peer last took data.
    has_more: bool = False


def progress_of(transport: asyncio.BaseTransport) -> Progress:
    if sys.platform != "linux":
        return Progress()
    try:
        info = transport.get_extra_info("socket").getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        unacked, since_sent, since_acked, unsent = _TCP_INFO.unpack(info)
    except (OSError, AttributeError, struct.error):  # It is closed, or a Unix socket, which holds little.
        return Progress()
    # A peer that has gone is still sent data, and one that does not read still acknowledges probes.
    return Progress(max(since_sent, since_acked) / 1000, bool(unacked or unsent))
