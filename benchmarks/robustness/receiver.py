"""What the probe, the receiver and the console do to the signal. The noise of one point has E|x|² = 1."""

from collections.abc import Collection

import numpy as np
from scipy.signal import lfilter

from benchmarks.robustness.magnet import NUMBER, POINTS, SCANS, TIME, log_uniform

FAULTS = (
    "unapplied-cycle",
    "offset",
    "ringing",
    "spur",
    "quadrature-image",
    "rising-noise",
    "gain-step",
    "dead-receiver",
    "stuck-receiver",
    "running-sums",
    "copies",
)


def receive(
    rng: np.random.Generator, signal: np.ndarray, is_unshielded: bool, faults: Collection[str]
) -> tuple[np.ndarray, int]:
    """The transients as the console sends them, and the number of the scan at which the receiver breaks."""
    if "unapplied-cycle" in faults:
        signal = signal * rng.choice([1j, -1j, -1]) ** NUMBER[:, None]
    noise = _unshielded_noise(rng) if is_unshielded else _white_noise(rng, SCANS, POINTS)
    if "rising-noise" in faults:  # Its power grows 2 to 6 times over the run.
        noise *= rng.uniform(2, 6) ** (NUMBER[:, None] / SCANS / 2)
    scans = signal + noise + _pickup(rng, faults)
    if "quadrature-image" in faults:
        scans += log_uniform(rng, 0.005, 0.05) * _phasor(rng) * scans.conj()
    broken = SCANS
    if "gain-step" in faults:  # From 0.5 to 20 dB, up or down.
        broken = round(log_uniform(rng, 3, 80))
        scans[broken:] *= 10 ** (rng.choice([-1, 1]) * log_uniform(rng, 0.5, 20) / 20)
    if "dead-receiver" in faults:  # The digitiser is left with its own noise, or gives zeros.
        broken = min(broken, start := round(log_uniform(rng, 3, 80)))
        scans[start:] = (
            rng.choice([0, 1, 1]) * log_uniform(rng, 0.01, 0.5) * _white_noise(rng, SCANS - start, POINTS)
        )
    if "offset" in faults:
        scans += log_uniform(rng, 0.03, 3) * _phasor(rng)
    if "stuck-receiver" in faults:
        broken = min(broken, start := round(log_uniform(rng, 3, 80)))
        scans[start:] = scans[start - 1]
    if "running-sums" in faults:  # The console sends its accumulated data, as a sum or as a mean.
        scans = np.cumsum(scans, axis=0) / (NUMBER[:, None] + 1) ** rng.integers(2)
    if "copies" in faults:  # A script reads the console's buffer faster than it changes.
        each = rng.integers(2, 5)
        scans = scans[NUMBER // each * each]
    return scans.astype(np.complex64), broken


def _phasor(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return np.exp(2j * np.pi * rng.uniform(size=shape))


def _white_noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def _unshielded_noise(rng: np.random.Generator) -> np.ndarray:
    """Coloured noise with bursts, and three carriers that have a new phase in every scan."""
    memory, settling = rng.uniform(0.35, 0.75), 32
    noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], _white_noise(rng, SCANS, POINTS + settling))
    noise = noise[:, settling:] * np.sqrt((1 - memory) / (1 + memory)) * 1.5
    for scan in np.flatnonzero(rng.uniform(size=SCANS) < 0.04):
        start = rng.integers(POINTS - 20)
        noise[scan, start : start + 20] *= rng.uniform(2, 6)
    for frequency in rng.uniform(-0.45, 0.45, 3):
        size = np.sqrt(rng.uniform(1, 9) / POINTS)
        noise += size * _phasor(rng, SCANS, 1) * np.exp(2j * np.pi * frequency * TIME)
    return noise * rng.lognormal(0, 0.05, (SCANS, 1))


def _pickup(rng: np.random.Generator, faults: Collection[str]) -> np.ndarray:
    """What is the same in every scan, and does not come from the sample."""
    pickup = np.zeros(POINTS, complex)
    if "ringing" in faults:  # It decays in 0.7 to 3 points.
        rate = 2j * np.pi * rng.uniform(-0.5, 0.5) - 1 / rng.uniform(0.7, 3)
        pickup += log_uniform(rng, 1, 100) * _phasor(rng) * np.exp(rate * TIME)
    if "spur" in faults:
        pickup += (
            log_uniform(rng, 0.02, 1) * _phasor(rng) * np.exp(2j * np.pi * rng.uniform(-0.45, 0.45) * TIME)
        )
    return pickup
