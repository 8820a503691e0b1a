"""Shifts scans in frequency and turns them in phase.

A correction is the complex number phase + i·frequency, in radians and radians a point. A scan that needs the
correction c holds the signal s[n]·exp(i·Re c + i·Im c·n).
"""

from math import ceil

import numpy as np

from spinstop.processing.types import ComplexArray, RealArray

# Up to so many phasors are quickest made one by one.
_FEW_VALUES = 512


def corrected(scans: ComplexArray, corrections: ComplexArray) -> ComplexArray:
    """The scans [n, points], each with its correction taken out."""
    if not corrections.any():
        return scans
    turned = phasors(-corrections.imag, scans.shape[1])
    turned *= np.exp(-1j * corrections.real)[:, None]
    turned *= scans
    return turned


def field_corrections(omega: RealArray, dead_time: float) -> ComplexArray:
    """The corrections for shifts of the field, which also turn the phase during `dead_time` (in points)."""
    return omega * complex(dead_time, 1)


def roughness(omega: RealArray) -> float:
    """The rms step of a random walk that is as uneven as these shifts. A steady drift has none."""
    return float(np.sqrt(np.sum(np.diff(omega, 2) ** 2) / (2 * max(len(omega) - 2, 1))))


def phasors(omega: RealArray, points: int) -> ComplexArray:
    """exp(iωn) as [len(omega), points]: the outer product of two short series is ten times as fast."""
    if len(omega) * points <= _FEW_VALUES:
        return np.exp(1j * omega[:, None] * np.arange(points))
    side = ceil(points**0.5)
    fine = np.exp(1j * np.outer(omega, np.arange(side)))
    coarse = np.exp(1j * np.outer(omega, np.arange(side) * side))
    return (coarse[:, :, None] * fine[:, None, :]).reshape(len(omega), -1)[:, :points]
