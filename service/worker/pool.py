"""The daemon's workers: it starts them, watches them and replaces them.

Each run has a process to itself, so runs use several cores and the failure of one costs the others nothing.
Workers on other hosts are started by the operator, and the runs are shared out among those that have
connected.
"""

import asyncio
import json
import logging
import os
import secrets
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from typing import Protocol

from spinstop.service.daemon.config import Config
from spinstop.service.daemon.sockets import Sockets
from spinstop.service.models import WorkerHealth
from spinstop.service.worker import protocol
from spinstop.service.worker.keys import daemon_keys
from spinstop.service.worker.protocol import Close, Hello, Message, Report, Signal

log = logging.getLogger(__name__)

_START_TIMEOUT_S = 120.0
_LONGEST_PAUSE_S = 30.0
# All workers but one end after so long without a run. That spans the change of a sample, and frees their
# memory.
_IDLE_S = 600.0
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class Listener(Protocol):
    """The daemon's end of one session."""

    def receive(self, message: Report, payload: bytes) -> None: ...

    def lost(self, why: str, by_another: bool) -> None:
        """The worker is gone, and the session with it. `by_another` if another session was at fault."""


@dataclass(eq=False)
class _Worker:
    pid: int
    process: subprocess.Popen[bytes] | None = None
    secret: str = ""
    peer: bytes | None = None
    """Its address on the socket, once it has said hello."""
    silent_s: float = 0.0
    idle_s: float = 0.0
    sessions: dict[int, Listener] = field(default_factory=dict)


class WorkerPool:
    def __init__(self, config: Config, sockets: Sockets) -> None:
        self.settings = config.worker
        self.restarts = 0
        self._log_format = config.log_format
        self._remote = self.settings.listen is not None
        keys = daemon_keys(self.settings.keys) if self.settings.keys else None
        self._socket = sockets.router(keys, protocol.MAX_MESSAGE_BYTES)
        self._address = sockets.bind(self._socket, self.settings.listen or "tcp://127.0.0.1:*", "the worker")
        self._workers: list[_Worker] = []
        self._ended: list[subprocess.Popen[bytes]] = []
        self._waiting_runs = 0
        self._false_starts = 0
        self._numbers = count(secrets.randbits(48))  # A remote worker outlives daemons.
        self._tasks = [asyncio.create_task(self._listen()), asyncio.create_task(self._supervise())]

    @property
    def connected(self) -> bool:
        """Whether any worker is ready."""
        return any(worker.peer for worker in self._workers)

    async def started(self, limit_s: float) -> None:
        """Returns once the daemon's own first worker is ready, has failed, or has taken this long."""
        with suppress(TimeoutError):
            async with asyncio.timeout(limit_s):
                while not (self._remote or self.connected or self.restarts):
                    await asyncio.sleep(0.02)

    def health(self) -> WorkerHealth:
        ranked = sorted(self._workers, key=lambda worker: (not worker.sessions, not worker.peer))
        return WorkerHealth(
            state="ready" if self.connected else "waiting" if self._remote else "starting",
            pid=ranked[0].pid if ranked else None,
            pids=tuple(worker.pid for worker in ranked),
            restarts=self.restarts,
            remote=self._remote,
            address=self._address if self._remote else None,
        )

    async def open_session(self, listener: Listener, is_needed: Callable[[], bool]) -> int | None:
        """Waits for a worker, and gives the session's number. None as soon as `is_needed()` is false."""
        self._waiting_runs += 1
        try:
            while not (free := [w for w in self._workers if w.peer and (self._remote or not w.sessions)]):
                if not is_needed():
                    return None
                await asyncio.sleep(0.02)
        finally:
            self._waiting_runs -= 1
        session = next(self._numbers)
        min(free, key=lambda worker: len(worker.sessions)).sessions[session] = listener
        return session

    def close_session(self, session: int) -> None:
        self.send(session, Close(session=session))
        if worker := self._holding(session):
            del worker.sessions[session]

    def send(self, session: int, message: Message, payload: bytes | memoryview = b"") -> None:
        """Does nothing if the session's worker has been lost."""
        if worker := self._holding(session):
            self._send_to(worker.peer, message, payload)

    def replace_worker_of(self, session: int, why: str) -> None:
        """Gives up a worker that this session has brought to a halt."""
        if worker := self._holding(session):
            self._replace(worker, why, session)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)
        for worker in list(self._workers):
            self._dismiss(worker)
        for process in self._ended:
            with suppress(subprocess.TimeoutExpired):
                await asyncio.to_thread(process.wait, 10)

    def _holding(self, session: int) -> _Worker | None:
        return next((worker for worker in self._workers if session in worker.sessions), None)

    def _replace(self, worker: _Worker, why: str, at_fault: int | None = None) -> None:
        log.warning("Replacing the worker: %s", why, extra={"worker_pid": worker.pid})
        self._false_starts = 0 if worker.peer else self._false_starts + 1
        self.restarts += 1
        self._send_to(worker.peer, Signal(type="unknown"))
        self._dismiss(worker)
        for session, listener in worker.sessions.items():
            listener.lost(why, by_another=at_fault not in (None, session))

    def _dismiss(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        if worker.process and worker.process.stdin:
            worker.process.kill()
            worker.process.stdin.close()
            self._ended.append(worker.process)

    def _send_to(self, peer: bytes | None, message: Message, payload: bytes | memoryview = b"") -> None:
        # A ROUTER never blocks. Sessions keep so few blocks under way that it never has to drop one.
        if peer:
            self._socket.send_multipart([peer, *protocol.encode(message, payload)], copy=False)

    async def _listen(self) -> None:
        while True:
            peer, *frames = await self._socket.recv_multipart()
            worker = next((worker for worker in self._workers if worker.peer == peer), None)
            try:
                self._handle(peer, worker, *protocol.decode(frames))
            except ValueError as error:
                if worker:
                    self._replace(
                        worker, f"it sent what cannot be read ({' '.join(str(error).split())[:200]})"
                    )
                else:
                    self._send_to(peer, Signal(type="refused", why=f"this is spinstop {protocol.VERSION}"))
            await asyncio.sleep(0)

    def _handle(self, peer: bytes, worker: _Worker | None, message: Message, payload: bytes) -> None:
        if isinstance(message, Hello):
            self._send_to(peer, Signal(type="welcome") if worker else self._greet(peer, message))
        elif worker is None:
            self._send_to(peer, Signal(type="unknown"))
        else:
            worker.silent_s = 0.0
            if isinstance(message, Report) and message.session in worker.sessions:
                worker.sessions[message.session].receive(message, payload)

    def _greet(self, peer: bytes, hello: Hello) -> Signal:
        offered = hello.secret.encode()
        ours = (w for w in self._workers if not w.peer and secrets.compare_digest(offered, w.secret.encode()))
        worker = _Worker(hello.pid) if self._remote else next(ours, None)
        if worker is None:
            return Signal(type="refused", why="it runs a worker of its own")
        if hello.version != protocol.VERSION:
            return Signal(type="refused", why=f"it is spinstop {protocol.VERSION}, not {hello.version}")
        if self._remote:
            self._workers.append(worker)
        worker.peer, worker.pid, worker.silent_s = peer, hello.pid, 0.0
        log.info("A worker is ready", extra={"worker_pid": hello.pid})
        return Signal(type="welcome")

    async def _supervise(self) -> None:
        # Time is counted in beats, so that a pause of the daemon itself is not taken for a worker's silence.
        since_start_s = _LONGEST_PAUSE_S
        while True:
            needed = max(1, self._waiting_runs + sum(bool(worker.sessions) for worker in self._workers))
            pause_s = min(_LONGEST_PAUSE_S, 0.1 * self._false_starts**2)
            if not self._remote and len(self._workers) < needed and since_start_s >= pause_s:
                self._spawn()
                since_start_s = 0.0
            await asyncio.sleep(protocol.BEAT_S)
            since_start_s += protocol.BEAT_S
            for worker in self._workers[::-1]:
                self._watch(worker)
            self._ended = [process for process in self._ended if process.poll() is None]

    def _watch(self, worker: _Worker) -> None:
        limit_s = self.settings.silence_timeout_s
        worker.silent_s += protocol.BEAT_S
        worker.idle_s = 0.0 if worker.sessions else worker.idle_s + protocol.BEAT_S
        self._send_to(worker.peer, Signal(type="beat"))
        if worker.process and (status := worker.process.poll()) is not None:
            self._replace(worker, f"it ended with status {status}")
        elif worker.peer and worker.silent_s > limit_s:
            self._replace(worker, f"it was silent for {limit_s:g} s")
        elif not worker.peer and worker.silent_s > _START_TIMEOUT_S:
            self._replace(worker, f"it did not start within {_START_TIMEOUT_S:g} s")
        elif worker.process and worker.idle_s > _IDLE_S and sum(not w.sessions for w in self._workers) > 1:
            self._dismiss(worker)

    def _spawn(self) -> None:
        secret = secrets.token_hex(16)
        orders = json.dumps({"address": self._address, "secret": secret, "log_format": self._log_format})
        try:
            # In a group of its own, so that Ctrl-C reaches only the daemon.
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "spinstop.service.worker"],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                env={**os.environ, **_ONE_THREAD},
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
        except OSError as error:
            log.error("A worker could not be started: %s", error)
            self._false_starts += 1
            self.restarts += 1
            return
        self._workers.append(_Worker(process.pid, process, secret))
        assert process.stdin
        with suppress(OSError):  # If it has already ended, `_watch` finds that.
            process.stdin.write(f"{orders}\n".encode())
