"""Samples in an instrument of limited bandwidth, whose carrier can be moved during a run."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spinstop.processing import Acquisition, Line
from spinstop.processing.types import ComplexArray
from spinstop.simulator.fid import resonance
from spinstop.simulator.noise import noise_source
from spinstop.simulator.preset import Preset

TunedSource = Callable[[int, float], ComplexArray]
"""Gives transient number n as it is recorded with the carrier so many hertz above `spectrometer_mhz`."""

_RECEIVER_OFFSET = 0.05
"""The receiver's constant offset, as a share of the noise. It cancels over a phase cycle."""


@dataclass(frozen=True, kw_only=True)
class TunablePreset(Preset):
    """Its `source` leaves the carrier where it is."""

    tuned_source: Callable[[int], TunedSource]
    """Makes the source for a seed."""


def tuned_source(sample: Preset, seed: int) -> TunedSource:
    """The source of any preset. One that is not tunable ignores the carrier offset."""
    if isinstance(sample, TunablePreset):
        return sample.tuned_source(seed)
    source = sample.source(seed)
    return lambda number, _: source(number)


@dataclass(frozen=True)
class BandSample:
    """One line in white noise of rms 1, drifting steadily through the band of a rectangular pulse.

    A line at a distance d from the carrier is excited with the weight sinc(d / (2·bandwidth_hz)), the
    small-angle profile of a pulse of length 0.5 / bandwidth_hz. That is 0.9 at the edges of the band.
    """

    acquisition: Acquisition
    line: Line
    """The truth in the first scan, as it would be on resonance."""
    drift_hz_per_scan: float = 0.0

    def response(self, number: int, offset_hz: float = 0.0) -> float:
        """The share of the line's amplitude that this transient holds, at this carrier offset."""
        assert self.acquisition.bandwidth_hz
        return float(np.sinc(self._distance_hz(number, offset_hz) / (2 * self.acquisition.bandwidth_hz)))

    def tuned_source(self, seed: int) -> TunedSource:
        """The transients of one run, as complex64."""
        acquisition, line = self.acquisition, self.line
        noise = noise_source("white", acquisition.shape, acquisition.dwell_s, seed)
        time_s = acquisition.dwell_s * np.arange(acquisition.points)
        envelope = line.amplitude * np.exp(-np.pi * line.width_hz * time_s)

        def transient(number: int, offset_hz: float) -> ComplexArray:
            turns = self._distance_hz(number, offset_hz) * (acquisition.dead_time_s + time_s)
            signal = self.response(number, offset_hz) * envelope * np.exp(2j * np.pi * turns)
            return (signal + _RECEIVER_OFFSET * (-1j) ** (number % 4) + noise(number)).astype(np.complex64)

        return transient

    def preset(self, description: str) -> TunablePreset:
        def source(seed: int) -> Callable[[int], ComplexArray]:
            tuned = self.tuned_source(seed)
            return lambda number: tuned(number, 0.0)

        return TunablePreset(description, self.acquisition, source, tuned_source=self.tuned_source)

    def _distance_hz(self, number: int, offset_hz: float) -> float:
        return self.line.frequency_hz + number * self.drift_hz_per_scan - offset_hz


def _low_field(bandwidth_hz: float, repetition_s: float) -> Acquisition:
    return Acquisition(
        shape=(512,),
        dwell_s=100e-6,
        spectrometer_mhz=2.15,
        phase_cycle=4,
        repetition_s=repetition_s,
        dead_time_s=50e-6,
        bandwidth_hz=bandwidth_hz,
    )


NIGHT_SCANS = 2880
"""Eight hours of `halbach-night`. In them it drifts by 6 kHz, as a Halbach magnet does when 2.5 K cooler."""

_WATER, _NIGHT = _low_field(5000.0, 0.5), _low_field(2000.0, 10.0)
SAMPLES = {
    "doped-water": BandSample(_WATER, resonance(_WATER, 500.0, 70.0, 20_000.0)),
    "halbach-night": BandSample(_NIGHT, resonance(_NIGHT, 100.0, 70.0, 20.0), 6000.0 / NIGHT_SCANS),
}

_DESCRIPTIONS = {
    "doped-water": "One line 500 Hz above the carrier that shows in a single scan, to rehearse the first day",
    "halbach-night": "One line at 2.15 MHz that drifts by three bandwidths of its pulse in eight hours",
}

PRESETS = {name: sample.preset(_DESCRIPTIONS[name]) for name, sample in SAMPLES.items()}
