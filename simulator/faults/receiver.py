"""Faults of the probe and the receiver. They suit every kind of experiment."""

from dataclasses import dataclass

import numpy as np

from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray
from spinstop.simulator.faults.fault import Fault
from spinstop.simulator.noise import white
from spinstop.simulator.preset import Source


@dataclass(frozen=True)
class Offset(Fault):
    """A constant in every point, which no phase cycle cancels."""

    amplitude: complex

    def transient(self, source: Source, acquisition: Acquisition, seed: int, number: int) -> ComplexArray:
        return source(number) + self.amplitude


@dataclass(frozen=True)
class Ringing(Fault):
    """The coil rings into the first points of every row. That follows the pulse, so the cycle keeps it."""

    amplitude: complex
    decay_points: float = 1.5
    """It falls by a factor e in so many points."""
    frequency_hz: float = 0.0

    def transient(self, source: Source, acquisition: Acquisition, seed: int, number: int) -> ComplexArray:
        rate = 2j * np.pi * self.frequency_hz * acquisition.dwell_s - 1 / self.decay_points
        return source(number) + self.amplitude * np.exp(rate * np.arange(acquisition.points))


@dataclass(frozen=True)
class GainStep(Fault):
    """From transient `start` on, signal and noise are multiplied by `factor`."""

    start: int
    factor: float

    def transient(self, source: Source, acquisition: Acquisition, seed: int, number: int) -> ComplexArray:
        return source(number) * (self.factor if number >= self.start else 1.0)


@dataclass(frozen=True)
class DeadReceiver(Fault):
    """From transient `start` on, the preamplifier is off, and only the digitiser's own noise is left."""

    start: int
    noise_rms: float = 0.02

    def transient(self, source: Source, acquisition: Acquisition, seed: int, number: int) -> ComplexArray:
        if number < self.start:
            return source(number)
        return self.noise_rms * white(np.random.default_rng([seed, 5, number]), acquisition.shape)


@dataclass(frozen=True)
class StuckReceiver(Fault):
    """From transient `start` on, the console sends its last record again and again."""

    start: int

    def transient(self, source: Source, acquisition: Acquisition, seed: int, number: int) -> ComplexArray:
        return source(min(number, max(self.start - 1, 0)))
