"""The average of the passes, and what their scatter says of its noise."""

from dataclasses import dataclass
from math import log

import numpy as np
from scipy import fft, ndimage, special

from spinstop.processing.linalg.hankel import magnitudes
from spinstop.processing.rule.subaverages import SubAverages, widened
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
        return float(np.sqrt(widened(pooled, own, self.freedom) if self.measured else pooled))


def take_snapshot(average: SubAverages, noise_factor: float = 1.0, sharp_row: int | None = None) -> Snapshot:
    """The average as it stands, scaled so that single precision can hold it.

    Args:
        average: Holds at least one pass.
        noise_factor: Multiplies every variance that is measured from the passes' scatter.
        sharp_row: The one row whose spectrum is mostly empty, where the others are not.
    """
    mean, exact = average.mean(), average.deviations()
    scale = float(magnitudes(mean.ravel() if mean.any() else exact.ravel())[0])
    mean /= scale
    exact *= np.sqrt(noise_factor) / scale
    deviations = exact.astype(np.complex64)
    measured = bool(np.abs(deviations).max() > _ROUNDING)
    return Snapshot(mean, deviations if measured else _stand_in_noise(mean, sharp_row), scale, measured)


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
