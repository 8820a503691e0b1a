"""Connects a lab's own console script to the `stream` driver, where spinstop is installed.

For a computer without spinstop, `spinstop sender --write` gives a single file that is used in the same way.
"""

import threading
from collections.abc import Callable, Iterator, Mapping
from types import TracebackType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from spinstop.drivers.wire import messages as wire
from spinstop.drivers.wire.server import InstrumentServer
from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray, SettingError

__all__ = ["Acquisition", "Run", "Sender"]

_MAX_KEPT_BYTES = 1 << 30

Describe = Callable[[str | None, dict[str, float]], Acquisition]


class _Attempt:
    """Keeps transients in memory until the daemon has stored them."""

    def __init__(self, start: wire.Start, acquisition: Acquisition, earlier: "_Attempt | None") -> None:
        self.start = start
        self.acquisition: Acquisition | None = acquisition
        self.state: wire.State = "waiting"
        self.detail = "waiting for the console script"
        self.count = start.next
        self.wanted_offset_hz = start.carrier_offset_hz
        self.kept: dict[int, tuple[ComplexArray, float]] = {}
        if earlier and (earlier.start.run, earlier.acquisition) == (start.run, acquisition):
            while self.count in earlier.kept:
                self.kept[self.count] = earlier.kept[self.count]
                self.count += 1

    def poll(self) -> None:
        pass

    def transient(self, index: int) -> tuple[ComplexArray, float]:
        return self.kept[index]

    def retune(self, offset_hz: float) -> None:
        self.wanted_offset_hz = offset_hz

    def release(self, stored: int) -> None:
        index = stored - 1
        while self.kept.pop(index, None) is not None:
            index -= 1

    def stop(self) -> None:
        self.state = "ended" if self.state == "waiting" else "stopping"

    def end(self, failure: str = "") -> None:
        if self.state in wire.ACTIVE:
            self.state, self.detail = "failed" if failure else "ended", failure


class Run:
    """One run. Iterating gives scan numbers from 0, and ends with a phase cycle once told to stop."""

    def __init__(self, attempt: _Attempt, acquisition: Acquisition, sender: "Sender") -> None:
        self.id = attempt.start.run
        self.sample = attempt.start.sample
        """The name that the request gave, or None. It is a user's text: never put it in a command."""
        self.acquisition = acquisition
        self.parameters = _settings(attempt.start)
        """What the request has set, each within its declared range."""
        self.carrier_offset_hz = 0.0
        """How far the carrier is above the acquisition's `spectrometer_mhz`."""
        self._attempt, self._lock = attempt, sender._server.lock
        self._retune, self._range_hz = sender._retune, sender._console.retune_range_hz

    def __iter__(self) -> Iterator[int]:
        attempt, scan = self._attempt, 0
        most = attempt.start.max_transients
        while attempt.state in wire.ACTIVE:
            enough = attempt.state == "stopping" or (most is not None and attempt.count >= most)
            if enough and scan % self.acquisition.phase_cycle == 0:
                with self._lock:
                    attempt.end()
                return
            if scan % self.acquisition.phase_cycle == 0:
                self._move_carrier(first=scan == 0)
            yield scan
            scan += 1

    def _move_carrier(self, first: bool) -> None:
        """At the first scan the carrier is always set, as an earlier run may have left it elsewhere."""
        offset_hz = min(max(self._attempt.wanted_offset_hz, -self._range_hz), self._range_hz)
        if self._retune and (first or offset_hz != self.carrier_offset_hz):
            self._retune(self.acquisition.spectrometer_mhz + offset_hz / 1e6)
            self.carrier_offset_hz = offset_hz

    def send(self, transient: ArrayLike) -> None:
        """Hands over one transient, in spinstop's sign and with the receiver phase applied. Never waits."""
        values = np.asarray(transient)
        if not np.iscomplexobj(values) or values.shape != self.acquisition.shape:
            raise ValueError(
                f"a transient must be complex with shape {self.acquisition.shape}, "
                f"not {values.dtype} with shape {values.shape}"
            )
        with self._lock:
            attempt = self._attempt
            if attempt.state not in wire.ACTIVE:
                raise ValueError("this run has ended")
            attempt.kept[attempt.count] = values.copy(), self.carrier_offset_hz
            attempt.count += 1
            if len(attempt.kept) * values.nbytes > _MAX_KEPT_BYTES:
                attempt.end("it stopped because 1 GiB of transients had not been collected")


def _settings(request: wire.Configure) -> dict[str, float]:
    pace = {} if request.repetition_s is None else {"repetition_s": request.repetition_s}
    return {**request.parameters, **pace}


class _Console:
    def __init__(
        self,
        name: str,
        acquisition: Acquisition | Describe,
        ranges: Mapping[str, tuple[float, float]],
        retune_range_hz: float,
    ) -> None:
        self.name, self.parameters, self.retune_range_hz = name, tuple(ranges), retune_range_hz
        self.attempt: _Attempt | None = None
        self.begun = threading.Event()
        self._acquisition, self._ranges = acquisition, dict(ranges)

    def check(self, request: wire.Configure) -> Acquisition:
        settings = _settings(request)
        for name, value in settings.items():
            field = f"parameters.{name}" if name in request.parameters else name
            if name not in self._ranges:
                offered = ", ".join(self._ranges) or "nothing"
                raise SettingError(field, f"this instrument cannot set it; it can set {offered}")
            low, high = self._ranges[name]
            if not low <= value <= high:
                raise SettingError(field, f"must be from {low:g} to {high:g}, not {value:g}")
        given = self._acquisition
        acquisition = given if isinstance(given, Acquisition) else given(request.kind, settings)
        if request.kind not in (None, acquisition.kind):
            raise SettingError("kind", f"this instrument runs {acquisition.kind}, not {request.kind}")
        pace = settings.get("repetition_s", acquisition.repetition_s)
        return acquisition.model_copy(update={"repetition_s": pace})

    def begin(self, start: wire.Start) -> _Attempt:
        self.attempt = _Attempt(start, self.check(start), self.attempt)
        self.begun.set()
        return self.attempt


class Sender:
    """Serves a console script to the daemon. Use it in a `with` block.

    Args:
        address: tcp://HOST:PORT, zmq://HOST:PORT or serial:DEVICE.
        acquisition: Describes a transient. It may be a function of the requested kind (or None) and
            parameters.
        listen: Whether to wait at the address for the daemon, or to call it there.
        secret: At least 16 characters, the same as the daemon's. Listening off loopback requires it.
        parameters: What a request may set, each name with its lowest and highest value.
        retune: Sets the carrier of transmitter and receiver, given in MHz. It is called in the script's
            own thread, at the start of each run and between phase cycles.
        retune_range_hz: The furthest that `retune` is ever asked to go from `spectrometer_mhz`.
        abandon_s: If the daemon is not heard for this long, the run stops as if it had been told to.
        baud: The speed of a serial link.
    """

    def __init__(
        self,
        address: str,
        acquisition: Acquisition | Describe,
        *,
        listen: bool = True,
        secret: str | None = None,
        parameters: Mapping[str, tuple[float, float]] | None = None,
        retune: Callable[[float], object] | None = None,
        retune_range_hz: float = 0.0,
        abandon_s: float = 300,
        baud: int = 115_200,
    ) -> None:
        if (retune is not None) != (retune_range_hz > 0):
            raise ValueError("give both retune and a positive retune_range_hz, or neither")
        self._retune = retune
        self._console = _Console("console script", acquisition, parameters or {}, retune_range_hz)
        self._server = InstrumentServer(
            self._console, address, listen=listen, secret=secret, abandon_s=abandon_s, baud=baud
        )
        self._abandon_s = abandon_s
        self._closed = False

    @property
    def address(self) -> str:
        """With the port that was chosen, if 0 was given."""
        return self._server.address

    def runs(self) -> Iterator[Run]:
        """Waits for each run that the daemon starts."""
        console, lock = self._console, self._server.lock
        while not self._closed:
            if not console.begun.wait(0.1):
                continue
            with lock:
                console.begun.clear()
                attempt = console.attempt
                if attempt is None or attempt.acquisition is None or attempt.state != "waiting":
                    continue
                attempt.state, attempt.detail = "running", ""
            yield Run(attempt, attempt.acquisition, self)
            with lock:
                attempt.end()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        """Ends the run, as failed if the script raised, and waits for the daemon to store what is left."""
        self._closed = True
        with self._server.lock:
            if self._console.attempt:
                self._console.attempt.end(f"the console script raised {error!r}" if error else "")
        self._server.close(linger_s=min(5, self._abandon_s) if error else self._abandon_s)
