"""The measures by which a scan is judged: its power, its noise, and a few values that recognise a copy."""

from functools import lru_cache
from math import ceil, prod

import numpy as np
from scipy import fft

from spinstop.processing.types import ComplexArray, RealArray

POWER, NOISE = 0, 1
"""The places of ln(power) and ln(noise) among a scan's levels. The values that recognise a copy follow."""

# Rows that are shorter, such as the tops of echoes, have no spectrum of their own and are joined.
_SHORTEST_ROW = 32
# The median of so many values is known to 3 %, and more would only cost time.
_MOST_BINS = 4096
_FINGERPRINT_BINS = 6


def spectra_of(scans: ComplexArray) -> ComplexArray:
    """Some thousands of spectral values of each scan, spread evenly over its rows and frequencies.

    The rows are tapered at both ends. That takes away the tails of strong lines, so that most values hold
    only noise.
    """
    size = prod(scans.shape[1:])
    length = scans.shape[-1] if scans.shape[-1] >= _SHORTEST_ROW else size
    rows = scans.reshape(len(scans), -1, length)
    # An odd step runs through both halves of a hypercomplex experiment.
    rows = rows[:, :: ceil(size / _MOST_BINS) | 1] if size > _MOST_BINS else rows
    # The sum of n equal stretches of a row has every n-th value of its spectrum.
    stretches = ceil(length / _MOST_BINS)
    used = length // stretches * stretches
    parts = rows[..., :used].reshape(*rows.shape[:2], stretches, -1)
    folded = (parts * _taper(used).reshape(stretches, -1)).sum(axis=2)
    return fft.fft(folded, overwrite_x=True).reshape(len(scans), -1)


def noise_of(spectra: ComplexArray) -> RealArray:
    """The logarithm of each spectrum's median power."""
    return np.log(median((spectra.real**2 + spectra.imag**2).T) + 1e-300)


def levels_of(scans: ComplexArray, spectra: ComplexArray) -> RealArray:
    """For each scan: ln(power), ln(noise), and ln(power) at a few frequencies.

    The power is taken about the scan's mean, because a receiver's offset does not follow its gain.
    """
    flat = scans.reshape(len(scans), -1)
    whole = np.vecdot(flat, flat).real
    power = np.log(np.maximum(whole - np.abs(flat.sum(axis=1)) ** 2 / flat.shape[1], 1e-14 * whole) + 1e-300)
    picked = spectra[
        :, np.arange(1, 2 * _FINGERPRINT_BINS, 2) * spectra.shape[1] // (2 * _FINGERPRINT_BINS + 1)
    ]
    return np.column_stack([power, noise_of(spectra), np.log(np.abs(picked) ** 2 + 1e-300)])


def has_noise(scan: ComplexArray) -> bool:
    """A calculated signal has no noise, and is rightly the same in every scan."""
    end = scan.ravel()[-max(scan.size // 2, 1) :]
    floor = np.quantile(np.abs(fft.fft(end * np.blackman(len(end)))) ** 2, 0.25)
    return bool(floor > 1e-11 * np.vdot(scan, scan).real)


def median(values: RealArray) -> RealArray:
    """Along the first axis. For an even count it is the upper of the middle two, which is quicker to find."""
    return np.partition(values, len(values) // 2, axis=0)[len(values) // 2]


@lru_cache(maxsize=4)
def _taper(length: int) -> RealArray:
    """A Tukey window that rises over the first quarter and falls over the last."""
    from_end = np.minimum(np.arange(length) + 0.5, length - 0.5 - np.arange(length))
    return np.sin(np.pi / 2 * np.minimum(4 * from_end / length, 1)) ** 2
