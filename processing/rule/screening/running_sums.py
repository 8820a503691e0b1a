"""Recovers the single scans where a console sends its accumulated data after every scan."""

from math import sqrt

import numpy as np

from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.screening.levels import noise_of, spectra_of
from spinstop.processing.types import ComplexArray

_FEWEST_SCANS, _MOST_SCANS = 4, 8
# With fewer values in all, single scans pass the tests below in over 1 % of runs.
_FEWEST_VALUES = 64
# The noise of successive sums correlates at 0.7 and more, which turns into this much between their phases.
_SHARED = 0.55
# Differences of single scans correlate at −0.4, and recovered scans not at all.
_INDEPENDENT = 0.2


class RunningSums:
    """Decides from the first block whether the transients are running sums or running means.

    They are if each shares most of its noise with the one before, and if their differences have independent
    noise of one level. Later blocks are then converted likewise.
    """

    def __init__(self) -> None:
        self._is_mean: bool | None = None
        self._count = 0
        self._last_sum: ComplexArray | float = 0.0

    def single_scans(self, block: ComplexArray) -> ComplexArray:
        """The scans that went into this block of transients. For an ordinary run that is the block itself."""
        if not self._count and len(block) >= _FEWEST_SCANS:
            self._is_mean = _is_mean(spectra_of(block[:_MOST_SCANS]))
        before, self._count = self._count, self._count + len(block)
        if self._is_mean is None:
            return block
        sums = _sums(block, before, self._is_mean)
        scans = np.diff(sums, axis=0, prepend=np.broadcast_to(self._last_sum, sums[:1].shape))
        self._last_sum = sums[-1].copy()
        return scans

    def failed(self) -> FailedCheck | None:
        if self._is_mean is None:
            return None
        return FailedCheck(
            "running_sums",
            f"each transient is the {'mean' if self._is_mean else 'sum'} of all scans so far",
            "The single scans were recovered from their differences. Make the console send each scan by "
            "itself, and not running sums.",
        )


def _sums(block: ComplexArray, before: int, is_mean: bool) -> ComplexArray:
    return (block.T * np.arange(before + 1, before + len(block) + 1)).T if is_mean else block


def _is_mean(spectra: ComplexArray) -> bool | None:
    """True for running means, False for running sums, and None for single scans."""
    if spectra.size < _FEWEST_VALUES or _likeness(spectra) < _SHARED:
        return None
    for is_mean in (False, True):
        scans = np.diff(_sums(spectra, 0, is_mean), axis=0, prepend=0)
        noise, chance = noise_of(scans), 1 / sqrt(scans.shape[1])
        is_even = np.ptp(np.sort(noise)[:-1]) < 0.7 + 6 * chance  # One scan may be loud.
        if is_even and _accumulates(spectra, is_mean) and abs(_likeness(scans)) < _INDEPENDENT + chance / 2:
            return is_mean
    return None


def _accumulates(spectra: ComplexArray, is_mean: bool) -> bool:
    """Whether sums grow, or means settle. Transients of few values are alike through their signal alone.

    The power of a sum of n scans is at least n times that of one. The step of a mean to its n-th scan has
    2 / (n·(n − 1)) times the power of its first step. Single scans give 1 for both, so the root is asked for.
    """
    count = len(spectra)
    if is_mean:
        large, small, ratio = spectra[1] - spectra[0], spectra[-1] - spectra[-2], count * (count - 1) / 2
    else:
        large, small, ratio = spectra[-1], spectra[0], count
    return bool(np.vdot(large, large).real > sqrt(ratio) * np.vdot(small, small).real)


def _likeness(spectra: ComplexArray) -> float:
    """The mean cosine of the phase between successive spectra. A strong line counts no more than noise."""
    products = spectra[1:] * spectra[:-1].conj()
    return float(np.mean(products.real / (np.abs(products) + 1e-300)))
