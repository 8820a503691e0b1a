"""The daemon's end of the protocol: a thread that keeps the link up and collects one run at a time."""

import secrets
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from math import prod

from spinstop.drivers.clock import awake_s
from spinstop.drivers.wire import messages as wire
from spinstop.drivers.wire.frames import MAX_TRANSIENT_BYTES, Frame, Oversized, Type
from spinstop.drivers.wire.links import Endpoint, cause
from spinstop.drivers.wire.peer import Peer
from spinstop.processing.types import ComplexArray

_MAX_UNREAD_VALUES = 1 << 23
"""Bounds the memory of transients that wait for the store to 512 MiB."""


class _LostFrame(Exception):
    """A frame was lost or damaged, so the conversation must begin again with a hello."""


class _Refused(Exception):
    """The instrument's version, secret or conduct is wrong, so trying again at once would not help."""


@dataclass(eq=False)
class Request:
    """A message that awaits an answer. `number` is that of its frame, once it has been sent."""

    message: wire.Configure | wire.Stop
    number: int | None = None
    answer: wire.Status | wire.Error | None = None


@dataclass
class ReceivedRun:
    """What has come of one attempt at a run."""

    start: wire.Start
    next: int
    """The index of the first transient that has not come."""
    stored: int
    """The index of the first transient that is not yet on disk."""
    progress_at: float
    """When the run last changed its state or stored a transient."""
    rejoined: bool = False
    """An earlier daemon began this attempt, so this one must never start it."""
    wanted_offset_hz: float | None = None
    unread: list[tuple[ComplexArray, float]] = field(default_factory=list)
    """Each transient with its carrier offset."""
    status: wire.Status | None = None
    failure: wire.Error | None = None
    halted: bool = False
    """The daemon has asked for a stop."""

    @property
    def complete(self) -> bool:
        """Whether the instrument has stopped, and all its transients have come."""
        status = self.status
        return status is not None and status.state not in wire.ACTIVE and self.next >= status.count

    def fail(self, why: str) -> None:
        self.failure = self.failure or wire.Error(code="instrument", message=why)


class Receiver:
    """Keeps the link to one instrument open, from a thread of its own.

    The driver reads and sets the public attributes while it holds `lock`. The thread calls `changed`
    whenever one of them may have changed.
    """

    def __init__(self, endpoint: Endpoint, secret: str | None, changed: Callable[[], None]) -> None:
        self.lock = threading.Lock()
        self.hello: wire.Hello | None = None
        self.status: wire.Status | None = None
        """The instrument's latest status, or None while there is no conversation."""
        self.problem = "it has not connected" if endpoint.accepts_many else "it has not answered"
        self.refused = False
        self.heard_at = awake_s()
        self.transfer_s = 0.0
        self.bytes_per_s = 1e6
        self.requests: list[Request] = []
        self.received: ReceivedRun | None = None
        self._endpoint, self._secret, self._changed = endpoint, secret, changed
        self._nonce = ""
        self._carrier_offset_hz = 0.0
        self._greeted = self._trusted = False
        self._started: tuple[ReceivedRun, int] | None = None
        self._reported: wire.Heartbeat | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_linked, name="spinstop-link", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _keep_linked(self) -> None:
        pause_s = 0.0
        with closing(self._endpoint):
            while not self._closing.wait(pause_s):
                heard_at = self.heard_at
                try:
                    if (link := self._endpoint.open()) is None:
                        pause_s = 0
                        continue
                    with closing(link):
                        self.bytes_per_s = link.bytes_per_s
                        self._use(Peer(link))
                except (OSError, EOFError) as error:
                    self._note(cause(error))
                pause_s = 0.01 if self.heard_at > heard_at else min(0.5, 2 * pause_s + 0.01)

    def _use(self, peer: Peer) -> None:
        while not self._closing.is_set():
            try:
                self._converse(peer)
            except _LostFrame:
                self._note("frames are being lost or damaged")
            except TimeoutError as error:
                if not peer.link.lasting:
                    raise
                self._note(str(error))
            except (_Refused, wire.ProtocolError) as error:
                self._note(str(error), refused=True)
                self._closing.wait(1)
                if not peer.link.lasting:
                    return

    def _note(self, problem: str, refused: bool = False) -> None:
        """Records why the conversation has ended."""
        with self.lock:
            self.status, self.problem, self.refused, self.transfer_s = None, problem, refused, 0.0
            if refused and self._trusted and self.received and not self.received.complete:
                self.received.fail(problem)
            self._trusted = False
        self._changed()

    def _converse(self, peer: Peer) -> None:
        peer.restart()
        peer.forget_input()
        with self.lock:
            self._nonce, self._greeted, self._trusted = secrets.token_hex(16), False, False
            self._started = self._reported = None
            self._carrier_offset_hz = 0.0
            for request in self.requests:
                request.number = None
        peer.send(
            wire.Hello(version=wire.VERSION, nonce=self._nonce, name="spinstop", accepts=wire.ADVISORY_FIELDS)
        )
        while not self._closing.is_set():
            busy = self.received is not None and not self.received.complete
            frames = peer.pump(0.01 if busy else 0.05)
            with self.lock:
                for frame in frames:
                    self._receive(peer, frame)
                self._speak(peer)
                self.transfer_s = peer.transfer_s
            if frames:
                self._changed()
            if peer.silent:
                garbled = peer.parser.skipped and not self._greeted
                raise TimeoutError(
                    "it sends bytes that are not spinstop frames" if garbled else "it has not answered"
                )
        with self.lock:
            self._speak(peer)
            if self.status:
                peer.send(self._heartbeat())
        with suppress(OSError, EOFError):
            peer.flush()

    def _receive(self, peer: Peer, frame: Frame | Oversized) -> None:
        if isinstance(frame, Oversized):
            if self._trusted:
                raise _Refused(f"it sent a frame of {frame.length:,} bytes; the limit is {frame.limit:,}")
            return
        if not self._greeted:  # Anything else is left over from an earlier conversation.
            hello = wire.unpack(frame) if frame.type == Type.HELLO else None
            if isinstance(hello, wire.Hello) and hello.echo == self._nonce and peer.accept(frame):
                self._greet(peer, hello)
            return
        if not peer.accept(frame):
            raise _LostFrame
        message = wire.unpack(frame)
        if isinstance(message, wire.Error) and message.code == "gap":
            raise _LostFrame
        if isinstance(message, wire.Error) and message.code in ("secret", "version", "protocol"):
            raise _Refused(message.message or message.code)
        if not self._trusted:
            self._authenticate(message)
            return
        self.heard_at = awake_s()
        peer.parser.transient_limit = MAX_TRANSIENT_BYTES
        if isinstance(message, wire.Transient):
            self._collect(message)
        elif isinstance(message, wire.Carrier):
            self._carrier_offset_hz = message.offset_hz
        elif isinstance(message, wire.Status | wire.Error):
            self._learn(message)

    def _greet(self, peer: Peer, hello: wire.Hello) -> None:
        self.hello, self._greeted = hello, True
        if hello.version != wire.VERSION:
            raise _Refused(f"it speaks version {hello.version} of the protocol, and spinstop {wire.VERSION}")
        if hello.needs_secret and self._secret is None:
            raise _Refused("it needs a shared secret, and none is configured")
        if self._secret is None:
            self._trusted = True
        elif not hello.needs_secret:
            raise _Refused("a shared secret is configured here, but the instrument has none")
        else:
            proof = wire.proof(self._secret, "daemon", self._nonce, hello.nonce)
            peer.send(wire.Hello(version=wire.VERSION, proof=proof))

    def _authenticate(self, message: wire.Message | None) -> None:
        assert self._secret and self.hello
        expected = wire.proof(self._secret, "instrument", self._nonce, self.hello.nonce)
        if not (isinstance(message, wire.Hello) and wire.proves(message.proof, expected)):
            raise _Refused("it could not show that it knows the shared secret")
        self._trusted = True

    def _learn(self, message: wire.Status | wire.Error) -> None:
        """Passes a status or an error to the request that it answers, and to the run."""
        run = self.received
        for request in self.requests:
            if message.reply_to is not None and request.number == message.reply_to:
                request.answer = message
        self.requests = [request for request in self.requests if request.answer is None]
        if isinstance(message, wire.Error):
            started, number = self._started or (None, None)
            if run and started is run and message.reply_to in (None, number):
                run.failure = run.failure or message
            return
        self.status, self.refused = message, False
        if run and message.attempt == run.start.attempt:
            before = run.status
            if before and before.acquisition and before.acquisition != message.acquisition:
                run.fail("its acquisition changed during the run")
                return
            if before is None or before.state != message.state:
                run.progress_at = awake_s()
            run.status = message

    def _collect(self, transient: wire.Transient) -> None:
        run = self.received
        if run is None or run.failure or self.status is None or self.status.attempt != run.start.attempt:
            return
        if run.rejoined and (run.status is None or transient.index > run.next):
            return  # It was on its way before this attempt was taken up again, and will be sent once more.
        if run.status is None or run.status.acquisition is None:
            raise _Refused("it sent a transient before a status with the acquisition")
        shape, values = run.status.acquisition.shape, transient.values
        if transient.index > run.next:
            raise _Refused(f"it sent transient {transient.index} where {run.next} was due")
        if len(run.unread) * max(values.size, 256) > _MAX_UNREAD_VALUES:
            raise _LostFrame  # It must keep what is not yet stored, so this one is asked for again.
        if transient.index == run.next:
            values = values.reshape(shape) if values.size == prod(shape) else values
            run.unread.append((values, self._carrier_offset_hz))
            run.next += 1

    def _speak(self, peer: Peer) -> None:
        """Sends whatever is due: requests, the start, and a heartbeat."""
        if self.status is None:
            return
        for request in self.requests:
            if request.number is None:
                request.number = peer.send(request.message)
        run = self.received
        if run and not (run.failure or run.complete or (self._started and self._started[0] is run)):
            self._start(peer, run, self.status)
        beat = self._heartbeat()
        if peer.heartbeat_due or (beat != self._reported and not peer.sending):
            self._reported = beat
            peer.send(beat)

    def _heartbeat(self) -> wire.Heartbeat:
        if (run := self.received) is None:
            return wire.Heartbeat()
        return wire.Heartbeat(
            attempt=run.start.attempt,
            stored=run.stored,
            ended=run.complete,
            carrier_offset_hz=run.wanted_offset_hz,
        )

    def _start(self, peer: Peer, run: ReceivedRun, status: wire.Status) -> None:
        """Starts the run or, after a lost link, asks for it from the first missing transient."""
        known = status.attempt == run.start.attempt
        if not known and any(isinstance(request.message, wire.Stop) for request in self.requests):
            return
        if known or not (run.status or run.rejoined or run.halted or status.state in wire.ACTIVE):
            self._started = run, peer.send(run.start.model_copy(update={"next": run.next}))
        elif run.status or run.rejoined:
            run.fail("it was restarted, and no longer knows this run")
        elif run.halted:
            run.fail("the run was stopped before it began")
        elif status.state == "stopping":
            run.progress_at = awake_s()
        else:
            run.fail("it is busy with another run")
