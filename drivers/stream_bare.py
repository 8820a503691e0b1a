"""Fixed-length transients with no framing, from a source that cannot be started or stopped."""

import asyncio
import threading
from collections import deque
from contextlib import closing
from math import lcm, prod
from typing import Literal

import numpy as np
from pydantic import Field

from spinstop.drivers.clock import awake_s
from spinstop.drivers.driver import Experiment, InstrumentError, InstrumentStatus, Order
from spinstop.drivers.wire.config import LinkConfig
from spinstop.drivers.wire.links import Endpoint, Link, cause
from spinstop.drivers.wire.wakeup import Wakeup
from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray, Model, SettingError

_MAX_UNREAD_BYTES = 1 << 27
_NOTHING = memoryview(b"")


class BareSamples(Model):
    type: Literal["int16", "int32", "float32"]
    """Each point is two of these, the real part and then the imaginary, or one if `real_samples` is set."""
    byte_order: Literal["little", "big"] = "little"
    """That of each number."""
    receiver_phases_deg: tuple[float, ...] = Field(default=(0.0,), min_length=1, max_length=1024)
    """The phase of the signal in each scan of the cycle. It is removed before any conjugation."""
    restarts_cycle: bool = False
    """The source begins its phase cycle anew with each connection, so a run can go on after a break."""
    gap_s: float | None = Field(default=None, ge=0.05)
    """A pause that comes between transients and never within one."""
    zmq_socket: Literal["pull", "sub"] = "pull"
    """How a ZeroMQ source is read. A publisher may drop scans, which upsets the phase cycle."""

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.type).newbyteorder("<" if self.byte_order == "little" else ">")

    def decode(self, data: bytes, scan: int, real: bool = False) -> ComplexArray:
        """The points in `data`, turned by this `scan`'s receiver phase. `real` points are one number."""
        exact = np.float64 if self.type == "int32" else np.float32
        numbers, dtype = np.frombuffer(data, self.dtype).astype(exact), np.result_type(exact, np.complex64)
        values = numbers.astype(dtype) if real else numbers.view(dtype)
        degrees = self.receiver_phases_deg[scan % len(self.receiver_phases_deg)]
        # Rounding makes quarter turns exact.
        turn = complex(np.round(np.exp(-1j * np.radians(degrees)), 15))
        with np.errstate(all="ignore"):  # A transient with NaN or infinity is set aside later.
            return values * turn


class _Listener:
    """Reads one run in a thread."""

    def __init__(self, config: LinkConfig, samples: BareSamples, acquisition: Acquisition) -> None:
        self.unread: deque[ComplexArray] = deque()
        self.linked = self.done = False
        self.failure = ""
        self.wakeup = Wakeup()
        self.halt = threading.Event()
        self._config, self._samples, self._acquisition = config, samples, acquisition
        self._size = (1 if acquisition.real_samples else 2) * prod(acquisition.shape) * samples.dtype.itemsize
        threading.Thread(target=self._run, name="spinstop-samples", daemon=True).start()

    def _run(self) -> None:
        try:
            with closing(self._config.endpoint(self._samples.zmq_socket)) as endpoint:
                if link := self._open(endpoint):
                    with closing(link):
                        self.linked = True
                        self.wakeup.notify()
                        self._read(link)
        except OSError as error:
            self.failure = f"The source at {self._config.address} failed: {cause(error)}"
        finally:
            self.done = True
            self.wakeup.notify()

    def _open(self, endpoint: Endpoint) -> Link | None:
        deadline = awake_s() + self._config.timeout_s
        while not self.halt.is_set():
            try:
                if link := endpoint.open():
                    return link
            except ConnectionRefusedError:
                if awake_s() > deadline:
                    raise
                self.halt.wait(0.1)
        return None

    def _read(self, link: Link) -> None:
        size, gap_s, buffer, scan = self._size, self._samples.gap_s, bytearray(), 0
        limit_s = self._config.scan_limit_s(self._acquisition) + size / link.bytes_per_s
        aligned = gap_s is None
        byte_at = transient_at = awake_s()
        while not self.halt.is_set():
            if len(self.unread) * size > _MAX_UNREAD_BYTES:
                self.halt.wait(0.01)
                byte_at = transient_at = awake_s()
                continue
            try:
                _, data = link.exchange(_NOTHING, 0.02)
            except EOFError:
                if buffer and aligned:
                    raise OSError(f"it hung up {self._partial(buffer)}") from None
                return
            if data:
                byte_at = awake_s()
                buffer += data if aligned else b""
            elif gap_s is not None and awake_s() - byte_at > gap_s:
                if buffer:
                    raise OSError(f"it paused {self._partial(buffer)}")
                aligned = True
            while len(buffer) >= size:
                values = self._samples.decode(bytes(buffer[:size]), scan, self._acquisition.real_samples)
                values = values.reshape(self._acquisition.shape)
                self.unread.append(values.conj() if self._config.conjugate else values)
                del buffer[:size]
                scan, transient_at = scan + 1, awake_s()
                self.wakeup.notify()
            if awake_s() - transient_at > limit_s:
                where = f", and stopped {self._partial(buffer)}" if buffer else ""
                raise OSError(f"it has sent no transient for {limit_s:.3g} s{where}")

    def _partial(self, buffer: bytearray) -> str:
        return f"after {len(buffer):,} of a transient's {self._size:,} bytes; check the shape and the type"


class BareDriver:
    def __init__(self, config: LinkConfig, samples: BareSamples, acquisition: Acquisition) -> None:
        if acquisition.real_samples and any(step % 180 for step in samples.receiver_phases_deg):
            raise ValueError("real samples have one channel, so their receiver phases can only be 0 and 180")
        cycle = lcm(acquisition.phase_cycle, len(samples.receiver_phases_deg))
        self._config, self._samples = config, samples
        self._acquisition = Acquisition(**{**dict(acquisition), "phase_cycle": cycle})
        self._listener: _Listener | None = None

    @property
    def resume_refusal(self) -> str | None:
        """Bare samples do not say which step of the phase cycle they belong to."""
        samples = self._samples
        if samples.restarts_cycle or len({step % 360 for step in samples.receiver_phases_deg}) == 1:
            return None
        return (
            "the source does not say where it is in its phase cycle, so new scans could cancel the stored "
            "ones: start a new run, or set restarts_cycle if it begins the cycle anew with each connection"
        )

    async def status(self) -> InstrumentStatus:
        listener = self._listener
        return InstrumentStatus(
            connected=listener.linked if listener and not listener.done else None,
            detail=f"bare {self._samples.type} samples from {self._config.address}",
        )

    async def plan(self, experiment: Experiment) -> Acquisition:
        if experiment.kind not in (None, self._acquisition.kind):
            raise SettingError("kind", f"this source sends {self._acquisition.kind}, not {experiment.kind}")
        if experiment.parameters or experiment.repetition_s is not None:
            field = "parameters" if experiment.parameters else "repetition_s"
            raise SettingError(field, "a source of bare samples takes no settings")
        return self._acquisition

    async def start(self, order: Order) -> Acquisition:
        await self.stop()
        self._listener = listener = _Listener(self._config, self._samples, self._acquisition)
        while not (listener.done or listener.linked):
            await listener.wakeup.wait()
        if not listener.linked:
            raise InstrumentError(listener.failure or "The run was stopped before the source connected")
        return self._acquisition

    async def read(self) -> list[ComplexArray]:
        if (listener := self._listener) is None:
            return []
        while not (listener.done or listener.unread):
            await listener.wakeup.wait()
        if not listener.unread and listener.failure:
            raise InstrumentError(listener.failure)
        return [listener.unread.popleft() for _ in range(len(listener.unread))]

    async def stop(self) -> None:
        """Hangs up, which is all that can be done."""
        if listener := self._listener:
            listener.halt.set()
            while not listener.done:
                await asyncio.sleep(0.01)

    async def close(self) -> None:
        await self.stop()
