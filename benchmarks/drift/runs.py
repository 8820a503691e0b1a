"""Runs of one Lorentzian that moves from scan to scan, made from closed forms."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.stop.runs import WINDOW
from spinstop.processing import Options, StopRule, Verdict
from spinstop.processing.types import ComplexArray, RealArray

TIME_S = np.arange(WINDOW.points) * WINDOW.dwell_s
LONGEST = 1024
NUMBERS = np.arange(LONGEST)

Movement = Callable[[np.random.Generator], tuple[RealArray, RealArray]]
"""Gives the shift of each scan in line widths, and its phase in radians."""


def steady_drift(widths: float) -> Movement:
    """So many widths in 128 scans."""
    return lambda rng: (rng.choice([-1, 1]) * widths * NUMBERS / 128, np.zeros(LONGEST))


def settling(widths: float) -> Movement:
    """So many widths in the first 128 scans, with a time constant of 50 to 200 scans."""

    def draw(rng: np.random.Generator) -> tuple[RealArray, RealArray]:
        track = -np.expm1(-NUMBERS / rng.uniform(50, 200))
        return rng.choice([-1, 1]) * widths * track / track[128], np.zeros(LONGEST)

    return draw


def _uneven_steps(rng: np.random.Generator) -> tuple[RealArray, RealArray]:
    """As on the Kea: 20 widths in the first 16 scans, with steps of 2 widths rms."""
    steps = rng.normal(1.7, 2.0, LONGEST) * np.exp(-NUMBERS / 24)
    return np.cumsum(steps), np.zeros(LONGEST)


MOVEMENTS: dict[str, Movement] = {
    "none": steady_drift(0),
    "3 widths": steady_drift(3),
    "3 widths, settling": settling(3),
    "10 widths": steady_drift(10),
    "10 widths, settling": settling(10),
    "uneven steps": _uneven_steps,
    "jitter": lambda rng: (rng.normal(0, 0.5, LONGEST), rng.normal(0, 0.3, LONGEST)),
    "random phase": lambda rng: (np.zeros(LONGEST), rng.uniform(0, 2 * np.pi, LONGEST)),
    "unapplied cycle": lambda rng: (np.zeros(LONGEST), rng.choice([-1, 1, 2]) * np.pi / 2 * NUMBERS),
}


@dataclass(frozen=True)
class Run:
    """The noise is white, with E|x|² = 1."""

    seed: int
    amplitude: float
    width_hz: float
    frequencies_hz: RealArray
    phases: RealArray

    def blocks(self, scans: int = LONGEST) -> Iterator[ComplexArray]:
        rng = np.random.default_rng([self.seed, 1])
        for start in range(0, scans, 8):
            exponents = 2j * np.pi * self.frequencies_hz[start : start + 8, None] - np.pi * self.width_hz
            signal = self.amplitude * np.exp(exponents * TIME_S + 1j * self.phases[start : start + 8, None])
            yield signal + rng.normal(size=(*signal.shape, 2)) @ [1, 1j] / np.sqrt(2)

    def replay(self, options: Options, scans: int = LONGEST) -> Verdict:
        """The verdict at the stop, or after so many scans."""
        rule = StopRule(WINDOW, options)
        for block in self.blocks(scans):
            if (verdict := rule.update(block)).stop:
                break
        return verdict


def draw(seed: int, movement: str, power: float, decays: float = 3.0) -> Run:
    """`power` is the matched power of one scan over its noise, and the record lasts `decays` times T2."""
    rng = np.random.default_rng([seed, 2])
    width_hz = decays / (np.pi * WINDOW.points * WINDOW.dwell_s)
    start_hz, phase = rng.uniform(-0.2, 0.2) / WINDOW.dwell_s, rng.uniform(0, 2 * np.pi)
    shifts, phases = MOVEMENTS[movement](rng)
    amplitude = np.sqrt(power / np.sum(np.exp(-2 * np.pi * width_hz * TIME_S)))
    return Run(seed, amplitude, width_hz, start_hz + shifts * width_hz, phase + phases)
