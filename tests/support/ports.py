"""Loopback ports that stay free until a test listens on them, and while its server is down."""

import atexit
import os
import socket
from contextlib import suppress

# Systems give out ports from 32,768 upwards, so no other server or connection gets one of these by chance.
_PORTS = range(20_000, 32_000)
_candidates = (_PORTS[(100 * os.getpid() + step) % len(_PORTS)] for step in range(len(_PORTS)))


def free_port():
    """A TCP port. This process holds the UDP port of the same number, which tells other tests to pass on."""
    claim = socket.socket(type=socket.SOCK_DGRAM)
    atexit.register(claim.close)
    for port in _candidates:
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            claim.bind(("127.0.0.1", port))
            return port
    raise AssertionError("no port is free")
