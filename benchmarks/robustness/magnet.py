"""The sample in the magnet: its lines, their shape, and how field, phase and signal change from scan to scan.

Time is counted in points, and frequency in cycles per point.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

POINTS = 256
SCANS = 320
"""A run that has not stopped by then has reached its limit."""

TIME = np.arange(POINTS)
NUMBER = np.arange(SCANS)

SHAPES = ("lorentzian", "gaussian", "lopsided", "flat-topped")
FAULTS = (
    "slow-drift",
    "fast-drift",
    "random-phase",
    "phase-noise",
    "close-lines",
    "mains",
    "falling-signal",
    "steady-state",
)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.uniform())


def envelope(shape: str, width: float, rng: np.random.Generator) -> np.ndarray:
    """The Fourier transform of the field's histogram. It starts at 1, and the line is about `width` wide."""
    x = np.pi * width * TIME
    if shape == "gaussian":
        return np.exp(-(x**2) / (4 * np.log(2))) + 0j
    if shape == "lopsided":  # A gamma distribution of the field, with its mode at zero.
        order, side = rng.uniform(1.5, 3), rng.choice([-1, 1])
        scaled = side * 0.7 * x / np.sqrt(order - 1)
        return np.exp(-0.1 * x - 1j * (order - 1) * scaled) / (1 - 1j * scaled) ** order
    if shape == "flat-topped":  # A linear gradient across the sample, and a natural width.
        return np.sinc(width * TIME) * np.exp(-rng.uniform(0.15, 0.4) * x) + 0j
    return np.exp(-x) + 0j


@dataclass(frozen=True)
class Sample:
    """Lines of one shape. The truth is the sample at the start of the run, once it is in its steady state."""

    frequencies: np.ndarray
    amplitudes: np.ndarray
    """Complex, at the first point."""
    width: float
    envelope: np.ndarray
    shifts: np.ndarray
    """The drift of each scan."""
    scans: np.ndarray
    """The signal of each scan, before the receiver."""


def draw_sample(
    rng: np.random.Generator, shape: str, lines: int, energy: float, dwell_s: float, faults: Collection[str]
) -> Sample:
    """The weakest line has Σ|signal|² = `energy` in one scan, and the others up to 100 times that."""
    width = rng.uniform(2.5, 8) / (np.pi * POINTS)
    decay = envelope(shape, width, rng)
    frequencies = rng.uniform(-0.22, 0.22, lines)
    while lines > 1 and np.diff(np.sort(frequencies)).min() < 6 * width:
        frequencies = rng.uniform(-0.22, 0.22, lines)
    sizes = (
        np.sqrt(energy / np.vdot(decay, decay).real) * np.append(1, 10 ** rng.uniform(0, 1, lines))[:lines]
    )
    if "close-lines" in faults and lines:
        frequencies = np.append(frequencies, frequencies[0] + rng.uniform(0.3, 1.5) * width)
        sizes = np.append(sizes, sizes[0] * rng.uniform(1, 2))
    dead_time = rng.uniform(0, 2)
    amplitudes = sizes * np.exp(2j * np.pi * (rng.uniform() + frequencies * dead_time))
    shifts = _drift(rng, width, faults)
    signal = decay * (amplitudes @ np.exp(2j * np.pi * np.outer(frequencies, TIME)))
    phases = 2 * np.pi * np.outer(shifts, TIME + dead_time) + _phase_errors(rng, dwell_s, faults)
    scans = _strengths(rng, faults)[:, None] * signal * np.exp(1j * phases)
    return Sample(frequencies, amplitudes, width, decay, shifts, scans)


def _drift(rng: np.random.Generator, width: float, faults: Collection[str]) -> np.ndarray:
    shifts = np.zeros(SCANS)
    if "slow-drift" in faults:  # From 1 to 10 widths in 128 scans, steadily or settling.
        track = NUMBER if rng.uniform() < 0.5 else -np.expm1(-NUMBER / rng.uniform(60, 200))
        shifts += rng.choice([-1, 1]) * log_uniform(rng, 1, 10) * width * track / track[128]
    if "fast-drift" in faults:  # From 10 to 30 widths in uneven steps, of up to 2 widths on average.
        steps = rng.gamma(2, size=SCANS) * np.exp(-NUMBER / rng.uniform(15, 60))
        shifts += (
            rng.choice([-1, 1]) * rng.uniform(10, 30) * width * (np.cumsum(steps) - steps[0]) / steps.sum()
        )
    return shifts


def _phase_errors(rng: np.random.Generator, dwell_s: float, faults: Collection[str]) -> np.ndarray:
    phases = np.zeros((SCANS, POINTS))
    if "random-phase" in faults:
        phases += rng.uniform(0, 2 * np.pi, (SCANS, 1))
    if "phase-noise" in faults:  # A jitter from scan to scan, and a random walk within each scan.
        phases += log_uniform(rng, 0.002, 0.1) * rng.normal(size=(SCANS, 1))
        phases += (
            log_uniform(rng, 0.002, 0.02) * np.cumsum(rng.normal(size=phases.shape), axis=1) / POINTS**0.5
        )
    if "mains" in faults:  # A ripple of the field. The pulses are either locked to the mains or not.
        start = rng.uniform(0, 2 * np.pi, (rng.choice([1, SCANS]), 1))
        angles = 2 * np.pi * rng.choice([50, 60]) * dwell_s * TIME + start
        phases += log_uniform(rng, 0.03, 0.5) * (np.sin(angles) - np.sin(start))
    return phases


def _strengths(rng: np.random.Generator, faults: Collection[str]) -> np.ndarray:
    strengths = np.ones(SCANS)
    if "falling-signal" in faults:  # It loses from 5 to 50 % in 100 scans.
        strengths *= (1 - log_uniform(rng, 0.05, 0.5)) ** (NUMBER / 100)
    if "steady-state" in faults:  # Pulses come faster than T1, and there are no dummy scans.
        relaxed, kept = np.exp(-rng.uniform(0.2, 1.5)), np.cos(np.radians(rng.uniform(30, 90)))
        steady = (1 - relaxed) / (1 - relaxed * kept)
        strengths *= 1 + (1 / steady - 1) * (relaxed * kept) ** NUMBER
    return strengths
