"""Byte streams over TCP, ZeroMQ and serial ports.

Each link belongs to one thread and blocks only briefly. None needs an event loop, so the same code
serves the daemon, the bridge and a lab's script, whichever loop Windows gives them.
"""

import selectors
import socket
from dataclasses import replace
from typing import Protocol

from spinstop.drivers.wire.address import Address
from spinstop.drivers.wire.frames import HEADER_BYTES, MAX_TRANSIENT_BYTES

_CHUNK = 1 << 18  # The most bytes in one read or write.
_SLOW_NETWORK = 1e6  # In bytes a second: about that of 10 Mbit Ethernet.


class Link(Protocol):
    """A stream of bytes in each direction."""

    bytes_per_s: float
    """The lowest speed of a working link, which sets how long a large frame may take."""
    lasting: bool
    """Whether the link stays open when the other side goes, as a serial line does."""

    def exchange(self, outgoing: memoryview, wait_s: float) -> tuple[int, bytes]:
        """Gives the count of bytes sent and the bytes received. Raises EOFError or OSError if it is gone."""

    def close(self) -> None: ...


class TcpLink:
    bytes_per_s = _SLOW_NETWORK
    lasting = False

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = connection
        self._selector = selectors.DefaultSelector()
        self._selector.register(connection, selectors.EVENT_READ)

    def exchange(self, outgoing: memoryview, wait_s: float) -> tuple[int, bytes]:
        self._selector.modify(self._socket, selectors.EVENT_READ | (selectors.EVENT_WRITE if outgoing else 0))
        sent, received = 0, b""
        for _, events in self._selector.select(wait_s):
            try:
                if events & selectors.EVENT_READ and not (received := self._socket.recv(_CHUNK)):
                    raise EOFError("the other side closed the connection")
                if events & selectors.EVENT_WRITE and outgoing:
                    sent = self._socket.send(outgoing[:_CHUNK])
            except BlockingIOError:
                pass
            except OSError:
                if not received:  # Otherwise the next call raises it, once these bytes have been used.
                    raise
        return sent, received

    def close(self) -> None:
        self._selector.close()
        self._socket.close()


class ZmqLink:
    bytes_per_s = _SLOW_NETWORK
    lasting = True

    def __init__(self, address: Address, listen: bool, pattern: str) -> None:
        import zmq

        self._zmq = zmq
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.SocketType[pattern.upper()])
        self._socket.linger = 200
        self._socket.maxmsgsize = HEADER_BYTES + MAX_TRANSIENT_BYTES
        self._socket.ipv6 = ":" in address.host
        if pattern == "dealer":
            self._socket.immediate = True
            self._socket.heartbeat_ivl = 2000
            self._socket.heartbeat_timeout = 10_000
        elif pattern == "sub":
            self._socket.subscribe(b"")
        try:
            if listen:
                self._socket.bind(f"tcp://{address.authority.replace('localhost:', '127.0.0.1:')}")
            else:
                self._socket.connect(f"tcp://{address.authority}")
        except zmq.ZMQError as error:
            self.close()
            raise OSError(error.errno, error.strerror) from None
        self.port = int(self._socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

    def exchange(self, outgoing: memoryview, wait_s: float) -> tuple[int, bytes]:
        zmq = self._zmq
        sent, received = 0, b""
        try:
            events = self._socket.poll(round(wait_s * 1000), zmq.POLLIN | (zmq.POLLOUT if outgoing else 0))
            if events & zmq.POLLIN:
                received = self._socket.recv(zmq.NOBLOCK)
            if events & zmq.POLLOUT:
                self._socket.send(outgoing[:_CHUNK], zmq.NOBLOCK)
                sent = min(len(outgoing), _CHUNK)
        except zmq.Again:
            pass
        except zmq.ZMQError as error:
            raise OSError(error.errno, error.strerror) from None
        return sent, received

    def close(self) -> None:
        self._context.destroy()


class SerialLink:
    lasting = True  # Opening a port again would also reset many microcontrollers.

    def __init__(self, device: str, baud: int) -> None:
        import serial

        self.bytes_per_s = baud / 12
        self._chunk = max(16, min(4096, baud // 200))
        try:
            self._port = serial.Serial(device, baud, timeout=0.01, write_timeout=3, exclusive=True)
        except OSError:
            raise
        except Exception as error:  # pyserial also lets ValueError and termios.error through.
            raise OSError(str(error.args[-1]) if error.args else repr(error)) from None

    def exchange(self, outgoing: memoryview, wait_s: float) -> tuple[int, bytes]:
        sent = self._port.write(outgoing[: self._chunk]) if outgoing else 0
        waiting = self._port.in_waiting
        return sent, self._port.read(max(waiting, 1)) if waiting or (wait_s and not sent) else b""

    def close(self) -> None:
        self._port.close()


class Endpoint:
    """Opens links to, or takes them from, one address."""

    def __init__(self, address: Address, listen: bool, baud: int, zmq_pattern: str = "dealer") -> None:
        self.address = address
        """After `bind`, with the port that was given in place of 0."""
        self._listen, self._baud, self._pattern = listen, baud, zmq_pattern
        self._server: socket.socket | None = None
        self._bound: ZmqLink | None = None

    @property
    def accepts_many(self) -> bool:
        return self._listen and self.address.scheme == "tcp"

    def bind(self) -> None:
        """Opens the listening port, if this side listens."""
        address = self.address
        if self.accepts_many and self._server is None:
            family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
            self._server = socket.create_server((address.host, address.port), family=family)
            self._server.settimeout(0.1)
            self.address = replace(address, port=self._server.getsockname()[1])
        elif self._listen and address.scheme == "zmq" and self._bound is None:
            self._bound = ZmqLink(address, True, self._pattern)
            self.address = replace(address, port=self._bound.port)

    def open(self) -> Link | None:
        """A new link, or None if this side listens and nobody has called yet. Raises OSError."""
        self.bind()
        address = self.address
        if address.scheme == "serial":
            return SerialLink(address.host, self._baud)
        if address.scheme == "zmq":
            link, self._bound = self._bound, None
            return link or ZmqLink(address, False, self._pattern)
        if self._server is None:
            return TcpLink(socket.create_connection((address.host, address.port), timeout=2))
        try:
            return TcpLink(self._server.accept()[0])
        except TimeoutError:
            return None

    def close(self) -> None:
        for held in (self._server, self._bound):
            if held is not None:
                held.close()
        self._server = self._bound = None


def cause(error: BaseException) -> str:
    """The text of an error, without the "[Errno 111]" that Python puts before it."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
