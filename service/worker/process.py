"""The worker's end of the link. It keeps nothing that the daemon cannot send again."""

import logging
import os
import socket
from queue import SimpleQueue
from threading import Event
from typing import Any

import zmq
from threadpoolctl import threadpool_limits

# Loaded now, so that no first block waits for it and the thread limit reaches scipy's own BLAS.
import spinstop.processing.fid.estimator  # noqa: F401
from spinstop.drivers.clock import awake_s
from spinstop.service.worker import protocol
from spinstop.service.worker.checkpoint import fingerprint
from spinstop.service.worker.keys import WorkerKeys
from spinstop.service.worker.protocol import Block, Close, Hello, Message, Open, Signal, Supplied
from spinstop.service.worker.session import Session

log = logging.getLogger(__name__)

_RECONNECT_AFTER_S = 30.0


class Worker:
    """Analyses for the daemon at `address`. Raises `zmq.ZMQError` if that is not a valid address."""

    def __init__(self, address: str, secret: str = "", keys: WorkerKeys | None = None) -> None:
        self._address = address
        self._hello = Hello(version=protocol.VERSION, pid=os.getpid(), secret=secret)
        self._welcomed = False
        self._complaint = ""
        self._heard_at = awake_s()
        self._sessions: dict[int, Session] = {}
        self._outbox: SimpleQueue[tuple[Message, bytes, Event]] = SimpleQueue()
        self._socket: zmq.Socket[bytes] = zmq.Socket(zmq.Context.instance(), zmq.DEALER)
        self._socket.linger = 0
        self._socket.immediate = True
        self._socket.ipv6 = "[" in address
        self._socket.maxmsgsize = protocol.MAX_MESSAGE_BYTES
        if keys:
            self._socket.curve_publickey = keys.public
            self._socket.curve_secretkey = keys.secret
            self._socket.curve_serverkey = keys.daemon
        try:
            self._socket.connect(address)
        except zmq.ZMQError:
            self._socket.close()
            raise
        self._wake_sender, self._wake_receiver = socket.socketpair()

    def serve(self) -> None:
        """Never returns."""
        threadpool_limits(1)
        fingerprint()  # Of the code that is loaded now, which an upgrade may replace on the disk.
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLIN)
        poller.register(self._wake_receiver.fileno(), zmq.POLLIN)
        beat_due = 0.0
        while True:
            ready = dict(poller.poll(int(1000 * protocol.BEAT_S) if self._welcomed else 20))
            if self._wake_receiver.fileno() in ready:
                self._forward()
            if self._socket in ready:
                self._heard_at = awake_s()
                header, *payload = self._socket.recv_multipart(copy=False)
                self._handle([header.bytes, *(frame.buffer for frame in payload)])
            elif awake_s() - self._heard_at > _RECONNECT_AFTER_S:
                self._reconnect()
            if awake_s() >= beat_due and self._send(Signal(type="beat") if self._welcomed else self._hello):
                beat_due = awake_s() + protocol.BEAT_S

    def _handle(self, frames: list[Any]) -> None:
        message, payload = protocol.decode(frames)
        match message:
            case Signal(type="welcome") if not self._welcomed:
                self._welcomed, self._complaint = True, ""
                if not self._hello.secret:  # The daemon's own worker shares its log.
                    log.info("The worker is connected", extra={"daemon": self._address})
            case Signal(type="refused"):
                self._complain(f"The daemon refuses this worker: {message.why}")
            case Signal(type="unknown"):
                self._forget()
            case Open():
                self._sessions[message.session] = Session(message, payload, self._post)
            case Block() | Supplied() if message.session in self._sessions:
                self._sessions[message.session].submit(message, payload)
            case Close() if message.session in self._sessions:
                self._sessions.pop(message.session).close()

    def _post(self, message: Message, payload: bytes) -> None:
        """A session's thread calls this, and waits until the message is out so as not to compete with it."""
        sent = Event()
        self._outbox.put((message, payload, sent))
        self._wake_sender.send(b"!")
        sent.wait()

    def _forward(self) -> None:
        self._wake_receiver.recv(1)
        message, payload, sent = self._outbox.get()
        if self._welcomed and not self._send(message, payload):
            self._forget()
        sent.set()

    def _send(self, message: Message, payload: bytes = b"") -> bool:
        try:
            self._socket.send_multipart(protocol.encode(message, payload), zmq.NOBLOCK, copy=False)
        except zmq.Again:
            return False
        return True

    def _reconnect(self) -> None:
        self._complain(f"No answer from {self._address}: check the daemon, the address and the keys")
        self._forget()
        self._heard_at = awake_s()
        try:
            self._socket.disconnect(self._address)
        except zmq.ZMQError:
            log.debug("The link was already closed")
        self._socket.connect(self._address)

    def _forget(self) -> None:
        self._welcomed = False
        while self._sessions:
            self._sessions.popitem()[1].close()

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint:
            log.warning(complaint)
        self._complaint = complaint
