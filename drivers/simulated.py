"""The simulator as an instrument."""

import asyncio
import secrets
from contextlib import suppress
from dataclasses import dataclass, field
from math import prod
from time import monotonic

from pydantic import Field, field_validator

from spinstop.drivers.driver import Experiment, InstrumentStatus, Order, Sample
from spinstop.drivers.retuning import in_run_frame, with_retune_range, within_range
from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray, Model, SettingError
from spinstop.simulator.band import TunablePreset, TunedSource, tuned_source
from spinstop.simulator.preset import Preset
from spinstop.simulator.presets import preset, preset_names

# The most that one read gives.
_BATCH_TRANSIENTS = 64
_BATCH_VALUES = 1 << 17


@dataclass
class _Run:
    source: TunedSource
    acquisition: Acquisition
    pace_s: float
    batch: int
    first: int
    next: int
    end: int | None
    wanted_offset_hz: float
    offset_hz: float = 0.0
    began: float = field(default_factory=monotonic)
    stopped: asyncio.Event = field(default_factory=asyncio.Event)

    def due_in_s(self, number: int) -> float:
        """The timetable is absolute, so a late reader does not slow the run."""
        return self.began + (number - self.first) * self.pace_s - monotonic()

    def scan(self, number: int) -> tuple[ComplexArray, float]:
        """A transient in the run's frame, and its carrier offset, which changes only between phase cycles."""
        if number == self.first or number % self.acquisition.phase_cycle == 0:
            self.offset_hz = within_range(self.wanted_offset_hz, self.acquisition)
        recorded = self.source(number, self.offset_hz)
        return in_run_frame(recorded, self.offset_hz, self.acquisition), self.offset_hz


class SimulatedDriver:
    """Plays a preset. The same sample and seed give the same transients, also across a resume."""

    class Config(Model):
        sample: str = "carbonyl"
        """The preset for a request that names none."""
        repetition_s: float = Field(default=0.025, ge=0, le=86_400)
        """The pace for a request that gives none. 0 is as fast as the transients are taken."""
        retune_range_hz: float = Field(default=0.0, ge=0, le=1e7)
        """How far the carrier may follow a drifting line, in the samples that model the pulse's band."""

        @field_validator("sample")
        @classmethod
        def _known(cls, name: str) -> str:
            preset(name)
            return name

    def __init__(self, config: Config) -> None:
        self._config = config
        self._run: _Run | None = None
        self._offsets_hz: list[float] = []

    async def status(self) -> InstrumentStatus:
        presets = {name: preset(name) for name in preset_names()}
        samples = tuple(
            Sample(
                name=name,
                description=entry.description,
                kind=entry.acquisition.kind,
                repetition_s=entry.acquisition.repetition_s,
            )
            for name, entry in presets.items()
        )
        return InstrumentStatus(connected=True, detail="Simulated samples", samples=samples)

    async def plan(self, experiment: Experiment) -> Acquisition:
        if experiment.parameters:
            names = ", ".join(map(repr, experiment.parameters))
            raise SettingError("parameters", f"the simulator takes none, and was given {names}")
        pace_s = self._config.repetition_s if experiment.repetition_s is None else experiment.repetition_s
        sample = self._choose(experiment)
        range_hz = self._config.retune_range_hz if isinstance(sample, TunablePreset) else 0.0
        return with_retune_range(sample.acquisition.model_copy(update={"repetition_s": pace_s}), range_hz)

    async def start(self, order: Order) -> Acquisition:
        experiment = order.experiment
        acquisition = await self.plan(experiment)
        seed = secrets.randbits(53) if experiment.seed is None else experiment.seed
        self._run = _Run(
            source=await asyncio.to_thread(tuned_source, self._choose(experiment), seed),
            acquisition=acquisition,
            pace_s=acquisition.repetition_s or 0.0,
            batch=max(1, min(_BATCH_TRANSIENTS, _BATCH_VALUES // prod(acquisition.shape))),
            first=order.delivered,
            next=order.delivered,
            end=order.max_transients,
            wanted_offset_hz=order.carrier_offset_hz,
        )
        return acquisition

    async def read(self) -> list[ComplexArray]:
        run = self._run
        if run is None or (run.end is not None and run.next >= run.end):
            return []
        if (wait_s := run.due_in_s(run.next)) > 0:
            with suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    await run.stopped.wait()
        if run.stopped.is_set():
            return []
        last = run.next + run.batch if run.end is None else min(run.next + run.batch, run.end)
        numbers = range(run.next, next((n for n in range(run.next + 1, last) if run.due_in_s(n) > 0), last))
        scans = await asyncio.to_thread(lambda: [run.scan(number) for number in numbers])
        run.next += len(scans)
        self._offsets_hz = [offset_hz for _, offset_hz in scans]
        return [transient for transient, _ in scans]

    def retune(self, offset_hz: float) -> None:
        if self._run is not None:
            self._run.wanted_offset_hz = offset_hz

    def carrier_offsets_hz(self) -> list[float]:
        return self._offsets_hz

    async def stop(self) -> None:
        if self._run is not None:
            self._run.stopped.set()
        self._run = None

    async def close(self) -> None:
        await self.stop()

    def _choose(self, experiment: Experiment) -> Preset:
        candidates = [experiment.sample] if experiment.sample else [self._config.sample, *preset_names()]
        for entry in map(preset, candidates):
            if experiment.kind in (None, entry.acquisition.kind):
                return entry
        raise SettingError("kind", f"the sample {candidates[0]!r} is not a {experiment.kind} experiment")
