"""An instrument that plays a recording."""

import asyncio
from contextlib import suppress
from pathlib import Path

import numpy as np
from pydantic import Field

from spinstop.drivers.driver import Experiment, InstrumentError, InstrumentStatus, Order
from spinstop.drivers.formats import FormatError, Hints, Recording, read_recording
from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray, SettingError


class ReplayConfig(Hints):
    path: Path
    """Anything that `spinstop replay` opens. It is read afresh for each run."""
    repetition_s: float = Field(default=0.0, ge=0, le=86_400)
    """The pace, where a request sets none."""


class ReplayDriver:
    Config = ReplayConfig

    def __init__(self, config: ReplayConfig) -> None:
        self._config = config
        self._path = config.path.expanduser()
        self._left: ComplexArray | None = None
        self._pace_s = 0.0
        self._due = 0.0
        self._stopped = asyncio.Event()
        self.notes: tuple[str, ...] = ()
        """What the reader had to assume, as sentences for the user."""

    async def status(self) -> InstrumentStatus:
        there = await asyncio.to_thread(self._path.exists)
        return InstrumentStatus(
            connected=there, detail=f"plays {self._path.name}" if there else f"{self._path.name} is missing"
        )

    async def plan(self, experiment: Experiment) -> Acquisition:
        return (await self._open(experiment)).acquisition

    async def start(self, order: Order) -> Acquisition:
        self._stopped = stopped = asyncio.Event()
        recording = await self._open(order.experiment)
        self.notes = recording.notes
        pace_s = order.experiment.repetition_s
        self._pace_s = self._config.repetition_s if pace_s is None else pace_s
        self._due = asyncio.get_running_loop().time() + self._pace_s
        self._left = None if stopped.is_set() else recording.transients[order.delivered :]
        return recording.acquisition

    async def read(self) -> list[ComplexArray]:
        await asyncio.sleep(0)
        if self._pace_s and self._left is not None and len(self._left):
            with suppress(TimeoutError):
                async with asyncio.timeout_at(self._due):
                    await self._stopped.wait()
        if self._left is None or not len(self._left):
            return []
        transient, self._left = np.array(self._left[0]), self._left[1:]
        self._due += self._pace_s
        return [transient]

    async def stop(self) -> None:
        self._left = None
        self._stopped.set()

    async def close(self) -> None:
        await self.stop()

    async def _open(self, experiment: Experiment) -> Recording:
        if experiment.parameters:
            raise SettingError("parameters", "a recording has no parameters to set")
        try:
            recording = await asyncio.to_thread(read_recording, self._path, self._config)
        except FormatError as error:
            raise InstrumentError(str(error)) from None
        if not recording.has_field:
            raise InstrumentError(f"{self._path.name} gives no spectrometer frequency: set spectrometer_mhz")
        if experiment.kind not in (None, recording.acquisition.kind):
            raise SettingError("kind", f"this recording is of the kind {recording.acquisition.kind}")
        return recording
