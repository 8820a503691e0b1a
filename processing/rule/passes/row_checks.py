"""Checks that the rows of a pass were recorded alike. Both read the scatter between passes."""

import numpy as np
from scipy import fft

from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.passes.alignment import PHASE_ADVICE
from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.rule.wording import percent
from spinstop.processing.types import RealArray

# Either check needs so many standard errors, because it is repeated after every block.
_SURE = 5.0
# A row with under this share of the usual noise power was not recorded.
_DEAD = 0.05
# The logarithm of the least step of noise power that counts: 5 % of gain.
_LEAST_STEP = 0.1
# Scatter under this share of the signal's power may be the signal's own, and says nothing of the receiver.
_DYNAMIC_RANGE = 1e-8
# A cell of the spectrum holds signal if its power is so many times that of the noise.
_SIGNAL_POWER = 9.0
# A smaller share of the amplitudes may be lost without a word.
_LEAST_LOSS = 0.01


def uneven_rows(average: PassAverage, withholds_goal: bool) -> list[FailedCheck]:
    """The check that fails if a row has no noise, or if the noise steps from one row to the next."""
    if not average.has_scatter:
        return []
    power, error = _noise_of_rows(average)
    usual = float(np.median(power))
    if power.max() < _DYNAMIC_RANGE * np.abs(average.mean).max() ** 2:
        return []
    if (dead := np.flatnonzero(power <= _DEAD * usual)).size:
        cause = f"{len(dead)} of the {len(power)} FIDs of a pass hold no noise, from number {dead[0] + 1} on"
    elif step := _step(np.log(power), error):
        row, size = step
        cause = f"the noise steps by {10 * size / np.log(10):+.1f} dB at FID {row + 1} of each pass"
    else:
        return []
    advice = "The results are distorted. Record every FID, with one gain and one number of scans."
    return [FailedCheck("uneven_rows", cause, advice, withholds_goal)]


def phase_noise(average: PassAverage, amplitude_error: float, tolerance: float | None) -> list[FailedCheck]:
    """The check that fails if random phases of single FIDs lower the amplitudes of the average.

    Noise scatters alike in all directions of the complex plane. A phase of variance σ² adds scatter at right
    angles to the signal only, and lowers its mean by σ²/2.

    Args:
        average: The passes so far.
        amplitude_error: The relative error of the best-known amplitude. A smaller loss goes unmentioned.
        tolerance: The goal is withheld if more than this share is lost. None never withholds it.
    """
    if not average.has_scatter:
        return []
    points = average.mean.shape[-1]
    spectra = fft.fft(average.mean.reshape(-1, points))
    scatter = fft.fft(average.deviations.reshape(-1, *spectra.shape))
    noise = np.sum(np.abs(scatter) ** 2, axis=0).mean(axis=0)
    signal = spectra * (np.abs(spectra) ** 2 > _SIGNAL_POWER * noise)
    squares = np.einsum("grp,rp->gr", scatter, signal.conj()) ** 2
    excess, error = -squares.real.sum(), np.linalg.norm(squares.imag)
    if excess <= _SURE * error:
        return []
    variance = average.passes * excess / np.sum(np.sum(np.abs(signal) ** 2, axis=1) ** 2)
    if (loss := -np.expm1(-variance / 2)) < max(_LEAST_LOSS, amplitude_error):
        return []
    return [
        FailedCheck(
            "phase_noise",
            "the phase or the frequency changes from one FID to the next",
            f"Amplitudes may be about {percent(loss)} too low. Steady the field. {PHASE_ADVICE}",
            tolerance is not None and loss > tolerance,
        )
    ]


def _noise_of_rows(average: PassAverage) -> tuple[RealArray, float]:
    """Each row's noise power and its relative error, from the quiet frequencies of the FIDs' second half."""
    half = average.mean.shape[-1] // 2
    late = average.deviations[..., -half:].reshape(len(average.deviations), -1, half)
    power = np.sum(np.abs(fft.fft(late * np.hanning(half).astype(np.float32))) ** 2, axis=0) / half
    quiet = np.argsort(power.mean(axis=0))[: 3 * half // 4]
    # Under this window, two neighbouring cells count for about one.
    return power[:, quiet].mean(axis=1), float(np.sqrt(2 / (len(quiet) * average.freedom)))


def _step(levels: RealArray, error: float) -> tuple[int, float] | None:
    """The first row after a significant step, and its size. Each side of it has two rows or more."""
    count = len(levels)
    before = np.arange(2, count - 1)
    if not len(before):
        return None
    weights = before * (count - before) / count
    sizes = -np.cumsum(levels - levels.mean())[before - 1] / weights
    best = int(np.argmax(sizes**2 * weights))
    row, size = int(before[best]), float(sizes[best])
    left = float(np.std(levels - size * (np.arange(count) >= row), ddof=2))
    is_significant = abs(size) * np.sqrt(weights[best]) > _SURE * max(error, left)
    return (row, size) if is_significant and abs(size) > _LEAST_STEP else None
