"""Faults of the magnet, the pulses and the sample. They change the signal, and leave the noise alone."""

from dataclasses import dataclass
from math import expm1

import numpy as np

from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray
from spinstop.simulator.faults.fault import Fault
from spinstop.simulator.preset import Source


def shifted(signal: ComplexArray, shift_hz: float, acquisition: Acquisition) -> ComplexArray:
    """An FID in a field that is off by `shift_hz` from the pulse on."""
    since_pulse_s = acquisition.dead_time_s + np.arange(acquisition.points) * acquisition.dwell_s
    return signal * np.exp(2j * np.pi * shift_hz * since_pulse_s)


class SignalFault(Fault):
    acts_on_noise = False


@dataclass(frozen=True)
class FastDrift(SignalFault):
    """The field moves in uneven steps, as it does in real Kea runs, and slowly settles."""

    step_hz: float
    """The mean step from one scan to the next, at the start."""
    settling_transients: float = 100.0
    """The steps shrink by a factor e in so many scans."""
    unevenness: float = 0.3
    """The standard deviation of a scan's distance from the smooth track, in units of `step_hz`."""

    def shift_hz(self, seed: int, number: int) -> float:
        """How far the lines have moved by this transient."""
        smooth = -self.settling_transients * expm1(-number / self.settling_transients)
        return self.step_hz * (smooth + self.unevenness * np.random.default_rng([seed, 3, number]).normal())

    def transient(self, source: Source, acquisition: Acquisition, seed: int, number: int) -> ComplexArray:
        return shifted(source(number), self.shift_hz(seed, number), acquisition)


@dataclass(frozen=True)
class RandomPhase(SignalFault):
    """The transmitter and the receiver are not locked together, so each scan has a phase of its own."""

    def transient(self, source: Source, acquisition: Acquisition, seed: int, number: int) -> ComplexArray:
        return source(number) * np.exp(2j * np.pi * np.random.default_rng([seed, 4, number]).uniform())


@dataclass(frozen=True)
class UnappliedCycle(SignalFault):
    """The pulse's phase steps from scan to scan, and the receiver's does not follow."""

    step_deg: float = 90.0

    def transient(self, source: Source, acquisition: Acquisition, seed: int, number: int) -> ComplexArray:
        return source(number) * np.exp(1j * np.radians(self.step_deg * number % 360))


@dataclass(frozen=True)
class FallingSignal(SignalFault):
    """The sample reacts or the probe detunes, so that the signal falls exponentially over the run."""

    half_life_transients: float

    def transient(self, source: Source, acquisition: Acquisition, seed: int, number: int) -> ComplexArray:
        return source(number) * 0.5 ** (number / self.half_life_transients)
