"""Connects a console script to spinstop. This file needs only the standard library of Python 3.7 or later.

    from spinstop_sender import Acquisition, Sender

    fid = Acquisition(shape=1024, dwell_s=100e-6, spectrometer_mhz=2.15, phase_cycle=4, repetition_s=2)
    with Sender("tcp://127.0.0.1:7421", fid) as sender:
        for run in sender.runs():  # waits for spinstop to start one
            for scan in run:  # 0, 1, 2 ...; ends with a phase cycle when told to stop
                run.send(acquire(scan))  # one complex scan, as a list or a numpy array

Send single scans with the receiver phase applied. A line above the carrier must turn as exp(+2 pi i f t).
This file speaks version 1 of the wire protocol, which spinstop's docs/reference/protocol.md describes.
"""

from __future__ import annotations

import hashlib
import hmac
import ipaddress
import json
import logging
import secrets
import select
import socket
import struct
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from time import monotonic, sleep
from typing import Any
from urllib.parse import urlsplit
from zlib import crc32

__all__ = ["Acquisition", "Run", "Sender", "SettingError"]

log = logging.getLogger("spinstop_sender")

# These values are the protocol's.
_HELLO, _CONFIGURE, _START, _TRANSIENT, _STOP, _STATUS, _HEARTBEAT, _ERROR, _CARRIER = range(1, 10)
_MAGIC = b"\xa5SPN"
_HEADER = struct.Struct("<4sIQIII")  # magic, type, number, length, checksums of payload and header
_LONGEST_MESSAGE = 1 << 18
_HEARTBEAT_S, _SILENCE_S = 1.0, 5.0
_WINDOW_TRANSIENTS, _WINDOW_VALUES = 1024, 1 << 21
_SHORTEST_SECRET = 16
_ACTIVE = ("waiting", "running", "stopping")

_MOST_KEPT_BYTES = 1 << 30
_MOST_LINKS = 16
_POLL_S = 0.01


class SettingError(ValueError):
    """Refuses a request. `field` is "kind", "repetition_s" or "parameters.NAME"."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(f"{field}: {message}")
        self.field, self.message = field, message


class Acquisition:
    """Describes a transient.

    Args:
        shape: The number of points, or (echoes, points) for a CPMG.
        dwell_s: The time from point to point.
        spectrometer_mhz: The carrier frequency.
        kind: "fid", "cpmg", or another kind that spinstop knows.
        phase_cycle: The number of scans in a phase cycle.
        repetition_s: The time from scan to scan.
        more: Any other field of docs/reference/protocol.md, such as dead_time_s or bandwidth_hz.
    """

    def __init__(
        self,
        *,
        shape: Any,
        dwell_s: float,
        spectrometer_mhz: float,
        kind: str = "fid",
        phase_cycle: int = 1,
        repetition_s: float | None = None,
        **more: Any,
    ) -> None:
        self.shape = tuple(map(int, shape)) if hasattr(shape, "__len__") else (int(shape),)
        self.dwell_s, self.spectrometer_mhz = dwell_s, spectrometer_mhz
        self.kind, self.phase_cycle, self.repetition_s = kind, int(phase_cycle), repetition_s
        self.__dict__.update(more)
        if self.phase_cycle < 1:
            raise ValueError("phase_cycle must be at least 1")
        _as_json(vars(self))  # A value that cannot be sent is reported here, in the script's own thread.


class Run:
    """One run. Iterating gives scan numbers from 0, and ends with a phase cycle once told to stop.

    Attributes:
        id: The run's name in spinstop.
        sample: The name that the request gave, or None. It is a user's text: never put it in a command.
        parameters: What the request has set, each within its declared range.
        acquisition: What each transient must look like.
        count: The index in the run of the next transient. A resumed run does not begin at 0.
        carrier_offset_hz: How far the carrier is above the acquisition's `spectrometer_mhz`.
    """

    def __init__(self, start: dict[str, Any], acquisition: Acquisition, sender: Sender) -> None:
        self.id, self.sample, self.parameters = start["run"], start.get("sample"), _settings(start)
        self.acquisition = acquisition
        self.count = self._stored = start.get("next", 0)
        self.carrier_offset_hz = 0.0
        self._attempt, self._most = start["attempt"], start.get("max_transients")
        self._wanted_offset_hz = start.get("carrier_offset_hz", 0.0)
        self._state, self._detail, self._stop_cause = "waiting", "waiting for the console script", ""
        self._wanted_at, self._end_heard = monotonic(), False
        self._sender = sender
        self._kept: dict[int, tuple[bytes, float]] = {}  # Each payload, with its carrier offset.
        earlier = sender._run
        if earlier and earlier.id == self.id and vars(earlier.acquisition) == vars(acquisition):
            while self.count in earlier._kept:
                self._kept[self.count] = earlier._kept[self.count]
                self.count += 1

    @property
    def held(self) -> int:
        """The number of transients that spinstop has not yet stored."""
        return len(self._kept)

    def __iter__(self) -> Iterator[int]:
        scan = 0
        while self._state in _ACTIVE:
            if scan % self.acquisition.phase_cycle == 0:
                if self._state == "stopping" or (self._most is not None and self.count >= self._most):
                    self._end()
                    return
                self._move_carrier(first=scan == 0)
            yield scan
            scan += 1

    def send(self, transient: Any) -> None:
        """Hands over one transient of complex numbers, in the acquisition's shape. It never waits."""
        width, values = _pack(transient, self.acquisition.shape)
        with self._sender._lock:
            if self._state not in _ACTIVE:
                raise ValueError("this run has ended")
            self._kept[self.count] = struct.pack("<QQ", self.count, width) + values, self.carrier_offset_hz
            self.count += 1
            if self.held * len(values) > _MOST_KEPT_BYTES:
                self._end("it stopped because 1 GiB of transients had not been collected")

    def _move_carrier(self, first: bool) -> None:
        """At the first scan the carrier is always set, as an earlier run may have left it elsewhere."""
        retune, range_hz = self._sender._retune, self._sender._retune_range_hz
        offset_hz = min(max(self._wanted_offset_hz, -range_hz), range_hz)
        if retune and (first or offset_hz != self.carrier_offset_hz):
            retune(self.acquisition.spectrometer_mhz + offset_hz / 1e6)
            self.carrier_offset_hz = offset_hz

    def _stop(self, cause: str = "") -> None:
        """With a cause, the run counts as failed once its phase cycle is finished."""
        if self._state == "waiting":
            self._end(cause)
        elif self._state == "running":
            self._state, self._stop_cause = "stopping", cause

    def _end(self, failure: str = "") -> None:
        with self._sender._lock:
            if self._state in _ACTIVE:
                self._detail = failure or self._stop_cause
                self._state = "failed" if self._detail else "ended"

    def _note_heartbeat(self, heartbeat: dict[str, Any]) -> None:
        self._wanted_at, self._end_heard = monotonic(), heartbeat.get("ended", False)
        self._wanted_offset_hz = float(heartbeat.get("carrier_offset_hz", self._wanted_offset_hz))
        while self._stored < heartbeat.get("stored", 0) <= self.count:
            del self._kept[self._stored]
            self._stored += 1


class Sender:
    """Serves a console script to spinstop, from a background thread. Use it in a `with` block.

    Args:
        address: tcp://HOST:PORT, or serial:DEVICE if pyserial is installed. It may also be an open,
            non-blocking link with the methods recv, send, fileno and close.
        acquisition: Describes a transient. It may be a function of the requested kind (or None) and
            parameters, which gives an Acquisition or raises SettingError.
        listen: Whether to wait at the address for spinstop, or to call it there.
        secret: At least 16 characters, the same as spinstop's. Listening off loopback requires it.
        parameters: What a request may set, each name with its lowest and highest value.
        retune: Sets the carrier of transmitter and receiver, given in MHz. It is called in the script's
            own thread, at the start of each run and between phase cycles.
        retune_range_hz: The furthest that `retune` is ever asked to go from `spectrometer_mhz`.
        abandon_s: If spinstop is not heard for this long, the run stops as if it had been told to.
        baud: The speed of a serial link.
        name: What spinstop shows for this instrument.
    """

    def __init__(
        self,
        address: Any,
        acquisition: Acquisition | Callable[[str | None, dict[str, float]], Acquisition],
        *,
        listen: bool = True,
        secret: str | None = None,
        parameters: Mapping[str, tuple[float, float]] | None = None,
        retune: Callable[[float], object] | None = None,
        retune_range_hz: float = 0.0,
        abandon_s: float = 300,
        baud: int = 115_200,
        name: str = "console script",
    ) -> None:
        if secret is not None and len(secret) < _SHORTEST_SECRET:
            raise ValueError(f"the shared secret needs at least {_SHORTEST_SECRET} characters")
        if (retune is not None) != (retune_range_hz > 0):
            raise ValueError("give both retune and a positive retune_range_hz, or neither")
        self._acquisition, self._ranges, self._name = acquisition, dict(parameters or {}), name
        self._retune, self._retune_range_hz = retune, retune_range_hz
        self._secret, self._abandon_s = secret, abandon_s
        self._endpoint = _Endpoint(address, listen, baud, guarded=secret is not None)
        self.address = self._endpoint.address
        """With the port that was chosen, if 0 was given."""
        self._lock = threading.RLock()
        self._run: Run | None = None
        self._closing = self._closed = False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def runs(self) -> Iterator[Run]:
        """Waits for each run that spinstop starts."""
        while not self._closing:
            with self._lock:
                run = self._run if self._run and self._run._state == "waiting" else None
                if run:
                    run._state, run._detail = "running", ""
            if run:
                yield run
                run._end()
            else:
                sleep(_POLL_S)

    def __enter__(self) -> Sender:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        """Ends the run, as failed if the script raised, and waits for spinstop to store what is left."""
        with self._lock:
            self._closing, run = True, self._run
        if run:
            run._end(f"the console script raised {error!r}" if error else "")
            deadline = monotonic() + (min(_SILENCE_S, self._abandon_s) if error else self._abandon_s)
            while monotonic() < deadline and (run.held or (self._attended() and not run._end_heard)):
                sleep(_POLL_S)
            if run.held:
                log.warning("spinstop has not stored the last %d transients", run.held)
        self._closed = True
        self._thread.join()

    def _attended(self) -> bool:
        return self._run is not None and monotonic() - self._run._wanted_at < _SILENCE_S

    def _check(self, request: dict[str, Any]) -> Acquisition:
        """The acquisition that a request would give. Raises SettingError."""
        settings, kind = _settings(request), request.get("kind")
        for name, value in settings.items():
            field = f"parameters.{name}" if name in request.get("parameters", {}) else name
            if name not in self._ranges:
                offered = ", ".join(self._ranges) or "nothing"
                raise SettingError(field, f"this instrument cannot set it; it can set {offered}")
            low, high = self._ranges[name]
            if not low <= value <= high:
                raise SettingError(field, f"must be from {low:g} to {high:g}, not {value:g}")
        acquisition = self._acquisition(kind, settings) if callable(self._acquisition) else self._acquisition
        if kind not in (None, acquisition.kind):
            raise SettingError("kind", f"this instrument runs {acquisition.kind}, not {kind}")
        pace_s = settings.get("repetition_s", acquisition.repetition_s)
        return Acquisition(**{**vars(acquisition), "repetition_s": pace_s})

    def _start(self, start: dict[str, Any]) -> Run:
        """A start that names the present attempt starts nothing."""
        if self._run is None or self._run._attempt != start["attempt"]:
            if self._closing or (self._run and self._run._state in _ACTIVE):
                raise RuntimeError("it is shutting down" if self._closing else "it is busy with another run")
            self._run = Run(start, self._check(start), self)
        self._run._wanted_at = monotonic()
        return self._run

    def _serve(self) -> None:
        """The background thread: it keeps the links open, and stops a run that nobody follows."""
        conversations: list[_Conversation] = []
        while not self._closed:
            self._endpoint.wait([each.link for each in conversations], any(c.outgoing for c in conversations))
            link = self._endpoint.new_link(len(conversations))
            if link is not None:
                conversations.append(_Conversation(self, link, self._endpoint.lasting))
            with self._lock:
                if self._run and monotonic() - self._run._wanted_at > self._abandon_s:
                    self._run._stop(f"it heard nothing from the daemon for {self._abandon_s:g} s")
            for conversation in list(conversations):
                try:
                    conversation.step()
                except OSError:
                    conversation.link.close()
                    conversations.remove(conversation)
        for conversation in conversations:
            conversation.link.close()
        self._endpoint.close()


class _Conversation:
    """The protocol on one link. A hello with frame number 0 begins it anew."""

    def __init__(self, sender: Sender, link: Any, lasting: bool) -> None:
        self.link, self.outgoing = link, bytearray()
        self._sender, self._lasting, self._incoming = sender, lasting, bytearray()
        self._heard_at = self._sent_at = monotonic()
        self._trusted = False
        self._reset({})
        self._expected: int | None = None  # The number of the daemon's next frame. None awaits a hello.

    def step(self) -> None:
        """Reads, answers and writes what it can without waiting. Raises OSError when the link is gone."""
        with suppress(BlockingIOError):
            received = self.link.recv(1 << 16)
            if not received:
                raise ConnectionError("the other side closed the connection")
            self._incoming += received
        if self.outgoing:
            with suppress(BlockingIOError):
                del self.outgoing[: self.link.send(bytes(self.outgoing[: 1 << 18]))]
        with self._sender._lock:
            for kind, number, payload in self._frames():
                self._hear(kind, number, payload)
            if self._trusted:
                self._speak()
        if monotonic() - self._heard_at > _SILENCE_S:
            if not self._lasting:
                raise ConnectionError("the other side is silent")
            self._expected, self._trusted, self._heard_at = None, False, monotonic()
            self._incoming.clear()

    def _reset(self, hello: dict[str, Any]) -> None:
        self.outgoing.clear()
        self._number, self._trusted, self._hello = 0, False, hello
        self._nonce = secrets.token_hex(16)
        self._told: object = None
        self._sending: Run | None = None
        self._next, self._offset_hz = 0, 0.0

    def _frames(self) -> Iterator[tuple[int, int, bytes]]:
        """Each intact frame that has come. On a serial line, damaged bytes are skipped."""
        buffer = self._incoming
        while len(buffer) >= _HEADER.size:
            magic, kind, number, length, payload_crc, header_crc = _HEADER.unpack_from(buffer)
            sound = magic == _MAGIC and header_crc == crc32(buffer[:24]) and length <= _LONGEST_MESSAGE
            payload = bytes(buffer[_HEADER.size : _HEADER.size + length]) if sound else b""
            if sound and len(payload) < length:
                return
            if sound and crc32(payload) == payload_crc:
                del buffer[: _HEADER.size + length]
                yield kind, number, payload
            elif self._lasting:
                del buffer[:1]
            else:  # A web page could otherwise post frames to a port on loopback.
                raise ConnectionError("the other side sent something that is not a frame")

    def _hear(self, kind: int, number: int, payload: bytes) -> None:
        greeting = (kind, number) == (_HELLO, 0)
        if not greeting and number != self._expected:
            if self._expected is not None:
                self._refuse("gap", "a frame was lost")
            return
        self._expected, self._heard_at = number + 1, monotonic()
        try:
            message = json.loads(payload or b"{}") if kind <= _HEARTBEAT else {}
            if greeting:
                self._greet(message)
            elif not self._trusted:
                self._authenticate(message)
            else:
                self._obey(kind, number, message)
        except SettingError as error:
            self._say(_ERROR, code="setting", field=error.field[:200], message=error.message, reply_to=number)
        except Exception as error:  # No fault may end the thread that can stop the console.
            self._say(_ERROR, code="instrument", message=str(error), reply_to=number)

    def _greet(self, hello: dict[str, Any]) -> None:
        sender = self._sender
        self._reset(dict(hello))
        self._say(
            _HELLO,
            version=1,
            echo=hello.get("nonce", ""),
            nonce=self._nonce,
            needs_secret=sender._secret is not None,
            name=sender._name,
            parameters=list(sender._ranges),
            retune_range_hz=sender._retune_range_hz,
        )
        self._trusted = sender._secret is None
        if hello.get("version") != 1:
            self._refuse("version", f"it speaks version 1, not {hello.get('version')}")

    def _authenticate(self, message: dict[str, Any]) -> None:
        if hmac.compare_digest(str(message.get("proof")).encode(), self._proof("daemon").encode()):
            self._trusted = True
            self._say(_HELLO, version=1, proof=self._proof("instrument"))
        else:
            self._refuse("secret", "the shared secret is not the same on both sides")

    def _proof(self, role: str) -> str:
        text = f"{role}:{self._hello.get('nonce', '')}:{self._nonce}"
        return hmac.new(str(self._sender._secret).encode(), text.encode(), hashlib.sha256).hexdigest()

    def _refuse(self, code: str, why: str) -> None:
        self._say(_ERROR, code=code, message=why)
        self._expected, self._trusted = None, False

    def _obey(self, kind: int, number: int, message: dict[str, Any]) -> None:
        sender, run = self._sender, self._sender._run
        if kind == _CONFIGURE:
            self._tell(reply_to=number, planned=self._described(sender._check(message)))
        elif kind == _START:
            self._sending, self._next = sender._start(message), int(message.get("next", 0))
            self._tell(reply_to=number)
        elif kind == _STOP:
            if run:
                run._stop()
            self._tell(reply_to=number)
        elif kind == _HEARTBEAT and run and message.get("attempt") == run._attempt:
            run._note_heartbeat(message)

    def _speak(self) -> None:
        self._tell()
        run = self._sending
        if run is not None and run is self._sender._run and not self.outgoing and self._next < run.count:
            self._send_transient(run)
        if not self.outgoing and monotonic() - self._sent_at >= _HEARTBEAT_S:
            self._say(_HEARTBEAT)

    def _send_transient(self, run: Run) -> None:
        if self._next not in run._kept:
            why = f"transient {self._next} is no longer kept"
            run._stop(why)
            self._sending = None
            self._say(_ERROR, code="instrument", message=why)
            return
        payload, offset_hz = run._kept[self._next]
        if self._next - run._stored >= max(2, min(_WINDOW_TRANSIENTS, 8 * _WINDOW_VALUES // len(payload))):
            return
        if offset_hz != self._offset_hz:
            self._offset_hz = offset_hz
            self._say(_CARRIER, offset_hz=offset_hz)
        self._send(_TRANSIENT, payload)
        self._next += 1

    def _tell(self, **reply: Any) -> None:
        """Sends a status, if it is asked for or the state has changed."""
        run = self._sender._run
        news = (run._attempt, run._state) if run else "idle"
        if not reply and news == self._told:
            return
        self._told = news
        if run is None:
            self._say(_STATUS, state="idle", **reply)
            return
        self._say(
            _STATUS,
            state=run._state,
            attempt=run._attempt,
            count=run.count,
            acquisition=self._described(run.acquisition),
            detail=run._detail[:2000],
            attended=self._sender._attended(),
            **reply,
        )

    def _described(self, acquisition: Acquisition) -> dict[str, Any]:
        """The first release of spinstop refuses a bandwidth, and does not list it in its hello."""
        unknown = () if "bandwidth_hz" in self._hello.get("accepts", ()) else ("bandwidth_hz",)
        return {name: value for name, value in vars(acquisition).items() if name not in unknown}

    def _say(self, kind: int, **fields: Any) -> None:
        self._send(kind, _as_json(fields))

    def _send(self, kind: int, payload: bytes) -> None:
        start = struct.pack("<4sIQII", _MAGIC, kind, self._number, len(payload), crc32(payload))
        self.outgoing += start + struct.pack("<I", crc32(start)) + payload
        self._number, self._sent_at = self._number + 1, monotonic()


class _Endpoint:
    """Takes links at an address, or opens one to it."""

    def __init__(self, address: Any, listen: bool, baud: int, guarded: bool) -> None:
        self.address, self._baud = address, baud
        self.lasting = not isinstance(address, str) or address.startswith("serial:")
        """Whether the link outlives the other side, as a serial line does."""
        self._server: socket.socket | None = None
        self._tried_at = -1.0
        if self.lasting:
            self._first_link = self._open_serial() if isinstance(address, str) else address
            return
        self._first_link, url = None, urlsplit(address)
        if url.scheme != "tcp" or not url.hostname or url.port is None:
            raise ValueError(f"an address is tcp://HOST:PORT or serial:DEVICE, not {address!r}")
        self._place = url.hostname, url.port
        if listen:
            if not (guarded or _is_loopback(url.hostname)):
                raise ValueError(f"other computers can reach {address}, so listening needs a shared secret")
            self._server = _listen(*self._place)
            self.address = f"{address.rpartition(':')[0]}:{self._server.getsockname()[1]}"

    def wait(self, links: list[Any], sending: bool) -> None:
        """Returns when a link may have something to do, and after a hundredth of a second at most."""
        watched = [link for link in links if hasattr(link, "fileno")]
        if watched:
            select.select(watched, watched if sending else [], [], _POLL_S)
        elif not sending:  # A write to a serial port waits by itself.
            sleep(_POLL_S)

    def new_link(self, open_links: int) -> Any:
        """A new link, or None if none is needed or none can be had just now."""
        link, self._first_link = self._first_link, None
        if link is not None:
            return link
        with suppress(OSError):
            if self._server is not None:
                return _prepared(self._server.accept()[0]) if open_links < _MOST_LINKS else None
            if not open_links and isinstance(self.address, str) and monotonic() > self._tried_at + 0.1:
                self._tried_at = monotonic()
                if self.lasting:
                    return self._open_serial()
                return _prepared(socket.create_connection(self._place, timeout=2))
        return None

    def close(self) -> None:
        if self._server is not None:
            self._server.close()

    def _open_serial(self) -> _SerialLink:
        return _SerialLink(self.address[len("serial:") :], self._baud)


class _SerialLink:
    """A serial port with the methods of a non-blocking socket."""

    def __init__(self, device: str, baud: int) -> None:
        try:
            import serial
        except ImportError:
            raise ImportError("a serial link needs pyserial: pip install pyserial") from None
        try:
            self._port = serial.Serial(device, baud, timeout=0, write_timeout=3)
        except Exception as error:  # pyserial raises more than OSError when an adapter is pulled out.
            raise OSError(f"cannot open {device}: {error}") from None
        self._chunk = max(16, baud // 200)  # About 50 ms of the line's time.

    def recv(self, size: int) -> bytes:
        received: bytes = self._port.read(size)
        if not received:
            raise BlockingIOError
        return received

    def send(self, data: bytes) -> int:
        return int(self._port.write(data[: self._chunk]))

    def close(self) -> None:
        self._port.close()


def _listen(host: str, port: int) -> socket.socket:
    server = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    try:
        # On Windows SO_REUSEADDR would let a second program take the port.
        server.setsockopt(socket.SOL_SOCKET, getattr(socket, "SO_EXCLUSIVEADDRUSE", socket.SO_REUSEADDR), 1)
        server.bind((host, port))
        server.listen()
    except OSError as error:
        server.close()
        raise OSError(f"cannot listen on {host}:{port}: {error.strerror}") from None
    server.setblocking(False)
    return server


def _prepared(link: socket.socket) -> socket.socket:
    link.setblocking(False)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return link


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _settings(request: dict[str, Any]) -> dict[str, float]:
    pace = {} if request.get("repetition_s") is None else {"repetition_s": request["repetition_s"]}
    return {**request.get("parameters", {}), **pace}


def _as_json(fields: dict[str, Any]) -> bytes:
    """numpy's numbers and arrays are written as Python's."""

    def plain(value: Any) -> Any:
        if not hasattr(value, "tolist"):
            raise TypeError(f"{value!r} is not a number, a text or a list")
        return value.tolist()

    return json.dumps(fields, allow_nan=False, default=plain).encode()


def _pack(transient: Any, shape: tuple[int, ...]) -> tuple[int, bytes]:
    """The size of one complex value, and all the values as little-endian floats."""
    wanted = f"a transient must be complex with shape {shape}"
    if hasattr(transient, "dtype"):
        if transient.dtype.kind != "c" or transient.shape != shape:
            raise ValueError(f"{wanted}, not {transient.dtype} with shape {transient.shape}")
        width = 8 if transient.dtype.itemsize == 8 else 16
        return width, transient.astype(f"<c{width}").tobytes()
    values: Sequence[Any] = [transient]
    for length in shape:
        if not all(hasattr(row, "__len__") and len(row) == length for row in values):
            raise ValueError(f"{wanted}, and this one has another shape")
        values = [value for row in values for value in row]
    if not any(isinstance(value, complex) or getattr(value, "imag", 0) for value in values):
        raise ValueError(f"{wanted}, and this one holds no complex number")
    parts = [part for value in map(complex, values) for part in (value.real, value.imag)]
    return 16, struct.pack(f"<{len(parts)}d", *parts)
