"""The daemon's end of the link: it starts the worker, watches it, and replaces it."""

import asyncio
import json
import logging
import os
import secrets
import subprocess
import sys
from contextlib import suppress
from itertools import count
from typing import Protocol

from spinstop.service.daemon.config import Config
from spinstop.service.daemon.sockets import Sockets
from spinstop.service.models import WorkerHealth
from spinstop.service.worker import protocol
from spinstop.service.worker.keys import daemon_keys
from spinstop.service.worker.protocol import Close, Failed, Hello, Judged, Message, Signal, Viewed

log = logging.getLogger(__name__)

_START_TIMEOUT_S = 120.0
_LONGEST_PAUSE_S = 30.0
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class Listener(Protocol):
    """The daemon's end of one session."""

    def receive(self, message: Judged | Viewed | Failed, payload: bytes) -> None: ...

    def lost(self, why: str, culprit: "Listener | None") -> None:
        """The worker is gone, and the session with it. `culprit` is the session at fault, where known."""


class WorkerLink:
    def __init__(self, config: Config, sockets: Sockets) -> None:
        self.settings = config.worker
        self.restarts = 0
        self._log_format = config.log_format
        self._remote = self.settings.listen is not None
        keys = daemon_keys(self.settings.keys) if self.settings.keys else None
        self._socket = sockets.router(keys, protocol.MAX_MESSAGE_BYTES)
        self._address = sockets.bind(self._socket, self.settings.listen or "tcp://127.0.0.1:*", "the worker")
        self._process: subprocess.Popen[bytes] | None = None
        self._secret = ""
        self._peer: bytes | None = None
        self._pid: int | None = None
        self._silent_s = 0.0
        self._false_starts = 0
        self._sessions: dict[int, Listener] = {}
        self._numbers = count(secrets.randbits(48))  # A remote worker outlives daemons.
        self._tasks = [asyncio.create_task(self._listen()), asyncio.create_task(self._supervise())]

    @property
    def connected(self) -> bool:
        return self._peer is not None

    async def started(self, limit_s: float) -> None:
        """Returns once the daemon's own first worker is ready, has failed, or has taken this long."""
        with suppress(TimeoutError):
            async with asyncio.timeout(limit_s):
                while not (self._remote or self.connected or self.restarts):
                    await asyncio.sleep(0.02)

    def health(self) -> WorkerHealth:
        return WorkerHealth(
            state="ready" if self._peer else "waiting" if self._remote else "starting",
            pid=self._pid or (self._process.pid if self._process and self._secret else None),
            restarts=self.restarts,
            remote=self._remote,
            address=self._address if self._remote else None,
        )

    def open_session(self, listener: Listener) -> int:
        session = next(self._numbers)
        self._sessions[session] = listener
        return session

    def close_session(self, session: int) -> None:
        if self._sessions.pop(session, None):
            self.send(Close(session=session))

    def send(self, message: Message, payload: bytes | memoryview = b"") -> None:
        if self._peer:
            self._send_to(self._peer, message, payload)

    def replace(self, why: str, culprit: Listener | None = None) -> None:
        """Gives up the present worker. Every run then catches up with the next one."""
        log.warning("Replacing the worker: %s", why)
        self._false_starts = 0 if self._peer else self._false_starts + 1
        self.send(Signal(type="unknown"))
        self.restarts += 1
        self._peer, self._pid, self._secret = None, None, ""
        if self._process:
            self._process.kill()
        while self._sessions:
            self._sessions.popitem()[1].lost(why, culprit)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)
        await self._reap()

    def _send_to(self, peer: bytes, message: Message, payload: bytes | memoryview = b"") -> None:
        # A ROUTER never blocks. Sessions keep so few blocks under way that it never has to drop one.
        self._socket.send_multipart([peer, *protocol.encode(message, payload)], copy=False)

    async def _listen(self) -> None:
        while True:
            peer, *frames = await self._socket.recv_multipart()
            try:
                self._handle(peer, *protocol.decode(frames))
            except ValueError as error:
                if peer == self._peer:
                    self.replace(f"it sent what cannot be read ({' '.join(str(error).split())[:200]})")
                else:
                    self._send_to(peer, Signal(type="refused", why=f"this is spinstop {protocol.VERSION}"))
            await asyncio.sleep(0)

    def _handle(self, peer: bytes, message: Message, payload: bytes) -> None:
        if isinstance(message, Hello):
            self._send_to(peer, self._greet(peer, message))
        elif peer != self._peer:
            self._send_to(peer, Signal(type="unknown"))
        else:
            self._silent_s = 0.0
            if isinstance(message, Judged | Viewed | Failed) and message.session in self._sessions:
                self._sessions[message.session].receive(message, payload)

    def _greet(self, peer: bytes, hello: Hello) -> Signal:
        ours = self._secret and secrets.compare_digest(hello.secret.encode(), self._secret.encode())
        if not (self._remote or ours):
            return Signal(type="refused", why="it runs a worker of its own")
        if hello.version != protocol.VERSION:
            return Signal(type="refused", why=f"it is spinstop {protocol.VERSION}, not {hello.version}")
        if self._peer is None:
            self._peer, self._pid, self._silent_s = peer, hello.pid, 0.0
            log.info("A worker is ready", extra={"worker_pid": hello.pid})
        return Signal(type="welcome") if peer == self._peer else Signal(type="refused", why="it has a worker")

    async def _supervise(self) -> None:
        # Silence is counted in beats, so that a daemon that was itself held up blames nobody.
        limit_s = self.settings.silence_timeout_s
        while True:
            if not self._remote and not self._secret:
                await self._spawn()
            await asyncio.sleep(protocol.BEAT_S)
            self._silent_s += protocol.BEAT_S
            self.send(Signal(type="beat"))
            if self._process and self._secret and (status := self._process.poll()) is not None:
                self.replace(f"it ended with status {status}")
            elif self._peer and self._silent_s > limit_s:
                self.replace(f"it was silent for {limit_s:g} s")
            elif self._secret and not self._peer and self._silent_s > _START_TIMEOUT_S:
                self.replace(f"it did not start within {_START_TIMEOUT_S:g} s")

    async def _spawn(self) -> None:
        await self._reap()
        await asyncio.sleep(min(_LONGEST_PAUSE_S, 0.1 * self._false_starts**2))
        secret = secrets.token_hex(16)
        orders = json.dumps({"address": self._address, "secret": secret, "log_format": self._log_format})
        try:
            # In a group of its own, so that Ctrl-C reaches only the daemon.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "spinstop.service.worker"],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                env={**os.environ, **_ONE_THREAD},
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
            assert self._process.stdin
            self._process.stdin.write(f"{orders}\n".encode())
        except OSError as error:
            self.replace(f"it could not be started ({error})")
        else:
            self._secret, self._silent_s = secret, 0.0

    async def _reap(self) -> None:
        if self._process and self._process.stdin:
            self._process.kill()
            self._process.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                await asyncio.to_thread(self._process.wait, 10)
        self._process = None
