"""The instrument's end of the protocol. The sender and the Kea2 bridge each put a console behind it."""

import logging
import secrets
import threading
from collections.abc import Callable
from contextlib import closing
from math import prod
from time import monotonic
from typing import Protocol

from spinstop.drivers.driver import InstrumentError
from spinstop.drivers.wire import messages as wire
from spinstop.drivers.wire.address import Address, check_secret
from spinstop.drivers.wire.frames import Frame, Type
from spinstop.drivers.wire.links import Endpoint, Link, cause
from spinstop.drivers.wire.peer import SILENCE_S, Peer
from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray, SettingError

log = logging.getLogger(__name__)

_MAX_LINKS = 16
_WINDOW_VALUES = 1 << 21  # The protocol's limit on values that are sent, and not yet reported as stored.
_BUSY_S, _IDLE_S = 0.01, 0.05  # How often the threads look for work, during a run and between runs.


class Attempt(Protocol):
    """One attempt at a run. The server's lock is held during every call."""

    state: wire.State
    count: int
    """The index that the next transient will have."""
    acquisition: Acquisition | None
    detail: str

    def poll(self) -> None:
        """Looks for news from the console. The server calls this a hundred times a second."""

    def transient(self, index: int) -> tuple[ComplexArray, float]:
        """A transient and its carrier offset in hertz. Raises LookupError if it is no longer kept."""

    def retune(self, offset_hz: float) -> None:
        """The daemon wants this carrier offset from the next phase cycle on."""

    def release(self, stored: int) -> None:
        """The daemon has safely stored all transients below this index."""

    def stop(self) -> None:
        """Asks the console to end with its phase cycle."""


class Console(Protocol):
    """The instrument behind the server."""

    name: str
    parameters: tuple[str, ...]
    """The names that a request may set."""
    retune_range_hz: float
    """How far it can move its carrier during a run. 0 if it cannot."""

    def check(self, request: wire.Configure) -> Acquisition | None:
        """The acquisition that this request would give, if that is known. Raises SettingError."""

    def begin(self, start: wire.Start) -> Attempt:
        """Starts the console. Raises SettingError, InstrumentError or OSError."""


class InstrumentServer:
    """Serves a console from background threads, and stops it when the daemon stays away."""

    def __init__(
        self,
        console: Console,
        address: str,
        *,
        listen: bool,
        secret: str | None,
        abandon_s: float,
        baud: int = 115_200,
    ) -> None:
        where = Address.parse(address)
        check_secret(where, listen, secret)
        self.console, self.secret = console, secret
        self.lock = threading.RLock()
        self.attempt: Attempt | None = None
        self.attempt_id: str | None = None
        self.stored = 0
        self.end_heard = False
        self.wanted_at = monotonic()
        self._abandon_s = abandon_s
        self._cut_short = ""
        self._closing = threading.Event()
        self._endpoint = Endpoint(where, listen, baud)
        try:
            self._endpoint.bind()
        except OSError as error:
            raise OSError(f"cannot listen on {where}: {cause(error)}") from None
        self._threads = [threading.Thread(target=job, daemon=True) for job in (self._connect, self._watch)]
        for thread in self._threads:
            thread.start()

    @property
    def address(self) -> str:
        return str(self._endpoint.address)

    @property
    def active(self) -> bool:
        return self.attempt is not None and self.attempt.state in wire.ACTIVE

    def status(self) -> wire.Status:
        if (attempt := self.attempt) is None:
            return wire.Status(state="idle")
        cut_short = self._cut_short if attempt.state == "ended" else ""
        return wire.Status(
            state="failed" if cut_short else attempt.state,
            attempt=self.attempt_id,
            count=attempt.count,
            acquisition=attempt.acquisition,
            detail=(cut_short or attempt.detail)[:2000],
            attended=monotonic() - self.wanted_at < SILENCE_S,
        )

    def start(self, start: wire.Start) -> None:
        """Starts the console, unless the message names the present attempt."""
        if start.attempt != self.attempt_id:
            if self.active:
                raise InstrumentError("it is busy with another run")
            self.attempt = self.console.begin(start)
            self.attempt_id, self.stored, self._cut_short = start.attempt, start.next, ""
            self.end_heard = False
        self.wanted_at = monotonic()

    def stop(self, failure: str = "") -> None:
        """Stops the console. If `failure` is given, the run counts as failed for that cause."""
        with self.lock:
            if self.attempt is not None and self.attempt.state in wire.STOPPABLE:
                self._cut_short = failure
                self.attempt.stop()
                if failure:
                    log.warning("Stopping the console: %s", failure)

    def close(self, linger_s: float) -> None:
        """Stops the console, and gives the daemon up to `linger_s` to collect what is left."""
        self.stop("it was shut down")
        if attempt := self.attempt:
            self._wait(lambda: not self.active and self.stored >= attempt.count, linger_s)
            self._wait(lambda: self.end_heard or not self.status().attended, min(linger_s, SILENCE_S))
        self._closing.set()
        for thread in self._threads:
            thread.join()
        if self.attempt and self.stored < self.attempt.count:
            log.warning("The daemon has not stored the last %d transients", self.attempt.count - self.stored)

    def _wait(self, done: Callable[[], bool], limit_s: float) -> None:
        deadline = monotonic() + limit_s
        while monotonic() < deadline and not done():
            self._closing.wait(_BUSY_S)

    def _watch(self) -> None:
        while not self._closing.wait(_BUSY_S if self.active else _IDLE_S):
            with self.lock:
                if self.attempt is None or not self.active:
                    continue
                self.attempt.poll()
                if monotonic() - self.wanted_at > self._abandon_s:
                    self.stop(f"it heard nothing from the daemon for {self._abandon_s:g} s")

    def _connect(self) -> None:
        served: list[threading.Thread] = []
        reported = ""
        with closing(self._endpoint):
            while not self._closing.is_set():
                try:
                    link = self._endpoint.open()
                except OSError as error:
                    if reported != (reported := cause(error)):
                        log.warning("Cannot open %s, and trying on: %s", self.address, reported)
                    self._closing.wait(0.2)
                    continue
                served = [thread for thread in served if thread.is_alive()]
                if link is None:
                    continue
                if not self._endpoint.accepts_many:
                    self._serve(link)
                    self._closing.wait(_BUSY_S)
                elif len(served) < _MAX_LINKS:
                    served.append(threading.Thread(target=self._serve, args=(link,), daemon=True))
                    served[-1].start()
                else:
                    link.close()
        for thread in served:
            thread.join()

    def _serve(self, link: Link) -> None:
        peer = Peer(link)
        session = _Session(self, peer)
        with closing(link):
            try:
                while not self._closing.is_set():
                    frames = peer.pump(_BUSY_S if self.active else _IDLE_S)
                    if peer.parser.skipped and not (link.lasting or session.greeted):
                        return  # A web page could otherwise post frames to a port on loopback.
                    with self.lock:
                        for frame in frames:
                            if isinstance(frame, Frame):
                                session.receive(frame)
                        session.speak()
                    if peer.silent:
                        if not link.lasting:
                            return
                        session = _Session(self, peer)
                        peer.restart()
                        peer.forget_input()
                with self.lock:
                    session.speak()
                peer.flush()
            except (OSError, EOFError) as error:
                log.debug("A link was lost: %s", cause(error))


class _Session:
    """One conversation with a daemon, from its hello to the next."""

    def __init__(self, server: InstrumentServer, peer: Peer) -> None:
        self.greeted = False
        self._server, self._peer = server, peer
        self._nonces: tuple[str, str] | None = None
        self._trusted = False
        self._attempt_id: str | None = None
        self._next = 0
        self._offset_hz = 0.0
        self._accepted: tuple[str, ...] = ()
        self._told: object = None

    def receive(self, frame: Frame) -> None:
        greeting = frame.type == Type.HELLO and frame.number == 0
        if greeting:
            self.greeted = True
            self._peer.restart()
            self._trusted, self._attempt_id, self._told = False, None, None
        elif self._nonces is None:
            return
        if not self._peer.accept(frame):
            self._end("gap", "a frame was lost")
            return
        try:
            message = wire.unpack(frame)
            if isinstance(message, wire.Hello) and greeting:
                self._greet(message)
            elif not self._trusted:
                self._authenticate(message)
            else:
                self._obey(message, frame.number)
        except wire.ProtocolError as error:
            self._end("protocol", str(error))
        except SettingError as error:
            self._peer.send(
                wire.Error(code="setting", message=error.message, field=error.field, reply_to=frame.number)
            )
        except Exception as error:  # A console's fault must not end the thread that can stop it.
            log.warning("A request failed: %s", error)
            self._peer.send(wire.Error(code="instrument", message=str(error), reply_to=frame.number))

    def speak(self) -> None:
        """Sends whatever is due: a changed status, the next transient, and a heartbeat."""
        server, peer = self._server, self._peer
        if not self._trusted:
            return
        self._tell()
        attempt = server.attempt
        if attempt and attempt.acquisition and self._attempt_id == server.attempt_id and not peer.sending:
            window = max(2, min(1024, _WINDOW_VALUES // prod(attempt.acquisition.shape)))
            if self._next < min(attempt.count, server.stored + window):
                try:
                    values, offset_hz = attempt.transient(self._next)
                    if offset_hz != self._offset_hz:
                        self._offset_hz = offset_hz
                        peer.send(wire.Carrier(offset_hz=offset_hz))
                    peer.send(wire.Transient(self._next, values))
                    self._next += 1
                except (LookupError, OSError, ValueError) as error:
                    why = f"transient {self._next} cannot be given: {error}"
                    server.stop(why)
                    self._attempt_id = None
                    peer.send(wire.Error(code="instrument", message=why))
        if peer.heartbeat_due:
            peer.send(wire.Heartbeat())

    def _tell(self, reply_to: int | None = None, planned: Acquisition | None = None) -> None:
        status = self._server.status()
        news = (status.state, status.attempt, status.acquisition, status.detail)
        if reply_to is not None or news != self._told:
            self._told = news
            unknown = {name: None for name in wire.ADVISORY_FIELDS if name not in self._accepted}
            acquisitions = {
                name: acquisition.model_copy(update=unknown)
                for name, acquisition in (("acquisition", status.acquisition), ("planned", planned))
                if acquisition
            }
            self._peer.send(status.model_copy(update={"reply_to": reply_to, **acquisitions}))

    def _greet(self, hello: wire.Hello) -> None:
        console, self._trusted = self._server.console, self._server.secret is None
        self._nonces = (hello.nonce, secrets.token_hex(16))
        self._accepted, self._offset_hz = hello.accepts, 0.0
        self._peer.send(
            wire.Hello(
                version=wire.VERSION,
                nonce=self._nonces[1],
                echo=hello.nonce,
                needs_secret=not self._trusted,
                name=console.name,
                parameters=console.parameters,
                retune_range_hz=console.retune_range_hz,
            )
        )
        if hello.version != wire.VERSION:
            self._end("version", f"it speaks version {wire.VERSION}, not {hello.version}")

    def _authenticate(self, message: wire.Message | None) -> None:
        secret, nonces = self._server.secret, self._nonces
        given = message.proof if isinstance(message, wire.Hello) else ""
        if secret and nonces and wire.proves(given, wire.proof(secret, "daemon", *nonces)):
            self._trusted = True
            self._peer.send(wire.Hello(version=wire.VERSION, proof=wire.proof(secret, "instrument", *nonces)))
        else:
            self._end("secret", "the shared secret is not the same on both sides")

    def _obey(self, message: wire.Message | None, number: int) -> None:
        server = self._server
        if isinstance(message, wire.Start):
            server.start(message)
            self._attempt_id, self._next = message.attempt, message.next
            self._tell(number)
        elif isinstance(message, wire.Configure):
            self._tell(number, server.console.check(message))
        elif isinstance(message, wire.Stop):
            server.stop()
            self._tell(number)
        elif isinstance(message, wire.Heartbeat) and server.attempt and message.attempt == server.attempt_id:
            server.wanted_at, server.end_heard = monotonic(), message.ended
            if message.carrier_offset_hz is not None:
                server.attempt.retune(message.carrier_offset_hz)
            if server.stored < message.stored <= server.attempt.count:
                server.stored = message.stored
                server.attempt.release(message.stored)

    def _end(self, code: str, why: str) -> None:
        self._peer.send(wire.Error(code=code, message=why))
        self._nonces, self._trusted = None, False
