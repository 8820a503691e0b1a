"""The average of the passes, and what their scatter says of its noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from spinstop.processing.linalg.hankel import magnitudes
from spinstop.processing.rule.subaverages import SubAverages, widened
from spinstop.processing.types import ComplexArray, RealArray

# Scatter under this share of the signal is the rounding of single precision.
_ROUNDING = 1e-6
# Without scatter, so many passes of noise are drawn. Pooled over the rows, they give many degrees of freedom.
_STAND_INS = 4
# Noise alone makes a filter's own scatter overrule the pooled one in this share of the filters.
_OVERRULING_CHANCE = 0.002


@dataclass(frozen=True)
class PassAverage:
    """The average after one block, divided by `scale`. Rows are the FIDs of one pass."""

    mean: ComplexArray
    deviations: ComplexArray
    """[groups, *shape]. For any linear filter, Σ|filter(deviation)|² is the variance of filter(mean)."""
    scale: float
    has_scatter: bool
    """If not, there was no scatter, and the deviations are noise drawn to match the spectrum's floor."""
    passes: int = 1

    @property
    def freedom(self) -> int:
        """The degrees of freedom among the groups."""
        return len(self.deviations) - self.has_scatter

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
        if not self.has_scatter:
            return pooled, np.broadcast_to(few * rows, pooled.shape)
        disagree = own > pooled * float(special.gammainccinv(few, _OVERRULING_CHANCE) / few)
        return np.maximum(own, pooled), np.where(disagree, np.float32(few), few * rows)

    def noise_variance(self, filters: ComplexArray) -> float:
        """The variance of one point, at the noisiest frequency that filters [points, lines] select."""
        outputs = np.sum(np.abs(self.deviations @ filters) ** 2, axis=0)
        per_point = outputs / np.sum(np.abs(filters) ** 2, axis=0)
        return float(per_point.mean(axis=tuple(range(per_point.ndim - 1))).max(initial=1e-24))

    def error(self, shares: RealArray) -> float:
        """The standard error of a real linear measure, from each row's share in it, [groups, rows]."""
        pooled, own = np.sum(shares**2), np.sum(shares.sum(axis=1) ** 2)
        return float(np.sqrt(widened(pooled, own, self.freedom) if self.has_scatter else pooled))


def pass_average(
    passes: SubAverages, noise_density: Callable[[ComplexArray], RealArray], noise_factor: float = 1.0
) -> PassAverage:
    """The average as it stands, scaled so that single precision can hold it.

    Args:
        passes: Holds at least one pass.
        noise_density: Gives the noise's variance at each frequency from the mean alone. It is asked only
            where the passes show no scatter.
        noise_factor: Multiplies every variance that is measured from the scatter.
    """
    mean, exact = passes.mean(), passes.deviations()
    scale = float(magnitudes(mean.ravel() if mean.any() else exact.ravel())[0])
    mean /= scale
    exact *= np.sqrt(noise_factor) / scale
    deviations = exact.astype(np.complex64)
    if np.abs(deviations).max() > _ROUNDING:
        return PassAverage(mean, deviations, scale, has_scatter=True, passes=passes.count)
    density = np.maximum(noise_density(mean), _ROUNDING**2)
    white = np.random.default_rng(0).standard_normal((_STAND_INS, *mean.shape, 2), np.float32)
    coloured = white.view(np.complex64)[..., 0] * np.sqrt(density / (2 * _STAND_INS)).astype(np.float32)
    return PassAverage(mean, fft.ifft(coloured, norm="ortho"), scale, has_scatter=False)
