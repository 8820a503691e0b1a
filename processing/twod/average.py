"""The average of the passes, and what their scatter says of its noise."""

from dataclasses import dataclass
from itertools import count
from math import gcd, log, prod

import numpy as np
from scipy import fft, ndimage, special

from spinstop.processing.linalg.hankel import magnitudes
from spinstop.processing.rule.acquisition import Acquisition
from spinstop.processing.types import ComplexArray, RealArray

_ROUNDING = 1e-6
_STAND_INS = 4


@dataclass(frozen=True)
class Snapshot:
    """The average at one look, divided by `scale`. Rows are the FIDs of one pass."""

    mean: ComplexArray
    deviations: ComplexArray
    """[groups, *shape]. For any linear filter, Σ|filter(deviation)|² is the variance of filter(mean)."""
    scale: float
    measured: bool
    """If not, there was no scatter, and the deviations are noise drawn to match the spectrum's floor."""

    @property
    def freedom(self) -> int:
        return len(self.deviations) - self.measured

    def variance(
        self, own: RealArray, pooled: RealArray, rows: RealArray | float, halves: int = 1
    ) -> tuple[RealArray, RealArray]:
        """A filter's variance, and the complex values behind that estimate.

        `pooled` takes the noise of the `rows` as independent, which makes it precise. `own` is the scatter
        of the filter's whole output, and also sees interference that runs on from row to row. The larger
        counts, and where they disagree it is trusted only as far as the few groups allow.
        """
        few = self.freedom * halves
        pooled = np.maximum(pooled, 1e-24)
        if not self.measured:
            return pooled, np.broadcast_to(few * rows, pooled.shape)
        disagree = own > pooled * float(special.gammainccinv(few, 0.002) / few)
        return np.maximum(own, pooled), np.where(disagree, np.float32(few), few * rows)

    def error(self, shares: RealArray) -> float:
        """The standard error of a real linear measure, from each row's share in it, [groups, rows]."""
        pooled, own = np.sum(shares**2), np.sum(shares.sum(axis=1) ** 2)
        disagree = self.measured and own > pooled * special.chdtri(self.freedom, 0.01) / self.freedom
        return float(np.sqrt(own if disagree else pooled))


class PassAverage:
    """Deals the passes out to a few groups, so that memory does not grow with the run.

    The number of groups shares no factor with the phase cycle, so each group runs through all its steps.
    `sharp_row` is the one row whose spectrum is mostly empty, where the others are not.
    """

    def __init__(self, acquisition: Acquisition, sharp_row: int | None = None) -> None:
        self._sharp_row = sharp_row
        least = 11 if prod(acquisition.shape) <= 1 << 20 else 5
        groups = next(n for n in count(least) if gcd(n, acquisition.phase_cycle) == 1)
        self._sums = np.zeros((groups, *acquisition.shape), complex)
        self._counts = np.zeros(groups)
        self.count = 0

    def add(self, block: ComplexArray) -> None:
        for transient in block:
            group = self.count % len(self._sums)
            self._sums[group] += transient
            self._counts[group] += 1
            self.count += 1

    def snapshot(self) -> Snapshot:
        sums, counts = self._sums[: self.count], self._counts[: self.count]
        mean = sums.sum(axis=0) / self.count
        scale = float(magnitudes(sums.ravel() if not mean.any() else mean.ravel())[0])
        deviations = np.empty(sums.shape, np.complex64)
        share = self.count * max(len(sums) - 1, 1)
        for deviation, total, passes in zip(deviations, sums, counts, strict=True):
            deviation[:] = (total / passes - mean) / scale * np.sqrt(passes / share)
        mean /= scale
        measured = bool(np.abs(deviations).max() > _ROUNDING)
        return Snapshot(
            mean, deviations if measured else _stand_in_noise(mean, self._sharp_row), scale, measured
        )


def _stand_in_noise(mean: ComplexArray, sharp_row: int | None) -> ComplexArray:
    """Noise with the power that the floor of the 2D spectrum has at each F2.

    The median of a periodogram is ln 2 times its mean. It is smoothed along F2, except at ridges.
    """
    rows, points = len(mean), mean.shape[-1]
    across, along = (np.hanning(n + 2)[1:-1] / np.sqrt(0.375 * (n + 1)) for n in (rows, points))
    tapered = mean.reshape(rows, -1, points) * across[:, None, None] * along
    power = np.abs(fft.fft2(tapered, axes=(0, 2)).reshape(-1, points)) ** 2
    floor = np.median(power, axis=0) / log(2)
    reach = min(max(points // 8, 15), 129)
    usual = ndimage.median_filter(floor, reach, mode="wrap")
    ridge = floor > usual * (1 + 8 / np.sqrt(len(power)))
    usual = ndimage.uniform_filter(np.where(ridge, usual, floor), reach, mode="wrap")
    density = np.where(ridge, floor, usual)
    if sharp_row is not None:
        # So few values give a rough floor, which serves only as a ceiling.
        sharp = np.abs(fft.fft(mean[sharp_row] * along)) ** 2
        density = np.minimum(density, 3 * ndimage.median_filter(sharp, 3 * reach, mode="wrap") / log(2))
    density = np.maximum(density, _ROUNDING**2)
    white = np.random.default_rng(0).standard_normal((_STAND_INS, *mean.shape, 2), np.float32)
    coloured = white.view(np.complex64)[..., 0] * np.sqrt(density / (2 * _STAND_INS)).astype(np.float32)
    return fft.ifft(coloured, norm="ortho")
