"""The daemon's ZeroMQ sockets, and who may connect to them."""

import zmq
import zmq.asyncio
from zmq.auth.asyncio import AsyncioAuthenticator

from spinstop.service.daemon.config_file import ConfigError
from spinstop.service.worker.keys import DaemonKeys

FEED_USER = "spinstop"


class Sockets:
    def __init__(self) -> None:
        self._context = zmq.asyncio.Context()
        self._context.linger = 0
        self._made: list[zmq.Socket[bytes] | zmq.asyncio.Socket] = []
        self._authenticator = AsyncioAuthenticator(self._context)
        self._authenticator.start()

    def router(self, keys: DaemonKeys | None, max_bytes: int) -> zmq.asyncio.Socket:
        """With keys, the link is encrypted and admits only the worker's key."""
        socket = self._context.socket(zmq.ROUTER)
        self._made.append(socket)
        socket.maxmsgsize = max_bytes
        if keys:
            self._authenticator.configure_curve_callback("worker", keys)
            socket.zap_domain = b"worker"
            socket.curve_publickey, socket.curve_secretkey = keys.public, keys.secret
            socket.curve_server = True
        return socket

    def publisher(self, token: str | None, backlog: int) -> zmq.Socket[bytes]:
        """A PUB socket that knows its subscriptions. With a token, they need it as a PLAIN password."""
        socket: zmq.Socket[bytes] = zmq.Socket(self._context, zmq.XPUB)
        self._made.append(socket)
        socket.linger = 200
        socket.sndhwm = backlog
        socket.maxmsgsize = 4096
        if token:
            self._authenticator.configure_plain("feed", {FEED_USER: token})
            socket.zap_domain = b"feed"
            socket.plain_server = True
        return socket

    @staticmethod
    def bind(socket: zmq.Socket[bytes] | zmq.asyncio.Socket, address: str, purpose: str) -> str:
        """Gives the address with its port, which `*` leaves to the system."""
        socket.ipv6 = "[" in address
        try:
            socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            raise ConfigError(
                f"cannot listen on {address} for {purpose}: {zmq.strerror(error.errno or 0)}"
            ) from error
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def close(self) -> None:
        self._authenticator.stop()
        for socket in self._made:
            socket.close()
        self._context.term()
