"""VACSY: from variable-angle FIDs to slices that reach back to zero time (Lee et al., equations 9 to 19).

The FID at angle β runs through the plane of isotropic time t and anisotropic time τ = P2(cos β) · t.
A slice is the signal along t at one τ. It is measured only from t = |τ| / max|P2| on.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse
from scipy.interpolate import BSpline, make_interp_spline

from spinstop.processing.linalg.exponentials import duals, fit_amplitudes, powers, rates_of
from spinstop.processing.linalg.prediction import gap_rank, lpsvd_fit
from spinstop.processing.linalg.reconstruction import absorption_lines
from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.twod.lines import LEAST_POWER_RATIO, dead_time_gain, decay_rates
from spinstop.processing.twod.models import VacsyAcquisition
from spinstop.processing.types import ComplexArray, RealArray, SettingError

MIN_ANGLES = 5
_MOST_CELLS = 1 << 22
# A line stays in a slice from this |amplitude|² over its variance (Akaike's criterion).
_SEEN_IN_SLICE = 2.0


class SliceGrid:
    """Slices at even steps of τ, interpolated across the angles by splines of the fifth degree."""

    def __init__(self, acquisition: VacsyAcquisition, slices: int | None) -> None:
        self.scaling = _scaling(acquisition)
        self.magic_row = int(np.argmin(np.abs(self.scaling)))
        self.points = acquisition.points
        self.dead_points = acquisition.dead_time_s / acquisition.dwell_s
        if slices is not None and slices > (most := min(self.points, _MOST_CELLS // self.points)):
            raise SettingError(
                "t1_points", f"{self.points:,} points allow at most {most:,} slices, not {slices:,}"
            )
        half = slices // 2 if slices else max(min(self.points // 4, 128, _MOST_CELLS // 2 // self.points), 2)
        low, high = self.scaling.min(), self.scaling.max()
        step = min(-low, high)
        self.step_s = step * acquisition.dwell_s
        self.steps = np.arange(-half, half + 1)
        """Each slice's τ over `step_s`."""
        reached = np.abs(self.steps) * step / np.where(self.steps < 0, -low, high)
        self.starts = np.maximum(np.ceil(reached - self.dead_points - 1e-6), 0).astype(int)
        """Each slice's first measured point."""
        self._wanted = self.steps * step

    def interpolation(self) -> tuple[sparse.csr_array, RealArray]:
        """S and C such that S @ (C @ fids).ravel() holds the slices, one after another."""
        order = np.argsort(self.scaling)
        degree = min(5, (len(order) - 2) | 1)
        spline = make_interp_spline(self.scaling[order], np.eye(len(order))[order], degree)
        cells, times = np.nonzero(np.arange(self.points) >= self.starts[:, None])
        scaling = self._wanted[cells] / np.maximum(times + self.dead_points, 1e-9)
        weights = BSpline.design_matrix(scaling, spline.t, degree, extrapolate=True).tocoo()
        places = (cells * self.points + times)[weights.row], weights.col * self.points + times[weights.row]
        shape = len(self.steps) * self.points, len(order) * self.points
        return sparse.csr_array((weights.data, places), shape), spline.c


class SliceInterpolator:
    """The linear map from FIDs [angles, points] to [slices, points], which are 0 where not measured."""

    def __init__(self, grid: SliceGrid) -> None:
        self.grid = grid
        spread, self._coefficients = grid.interpolation()
        self._parts, self._shape = (spread.data, spread.indices, spread.indptr), spread.shape

    @property
    def _spread(self) -> sparse.csr_array:
        """It is kept as plain arrays, which a checkpoint of the run can hold."""
        return sparse.csr_array(self._parts, self._shape)

    def __call__(self, fids: ComplexArray) -> ComplexArray:
        return (self._spread @ (self._coefficients @ fids).ravel()).reshape(-1, self.grid.points)

    def back(self, weights: ComplexArray) -> ComplexArray:
        """The filter on the FIDs that does what these weights do on the slices."""
        return self._coefficients.T @ (self._spread.T @ weights.ravel()).reshape(-1, self.grid.points)


class MagicAngle:
    """The search's filter: the row nearest the magic angle, where every site is one sharp line."""

    halves = 1

    def __init__(self, grid: SliceGrid) -> None:
        self._row = grid.magic_row
        self.searched = slice(self._row, self._row + 1)
        self.rows = float(len(grid.scaling))

    def respond(self, columns: ComplexArray) -> ComplexArray:
        return columns[None]

    def combine(self, data: ComplexArray, output: int, t2_pole: complex) -> ComplexArray:
        return data[self._row]

    def pole(self, output: int) -> complex:
        return 1

    def gain(self, rate: float) -> float:
        return 1.0


@dataclass(frozen=True)
class SliceAmplitudes:
    """Each line's amplitude in each slice, traced back to the first point of the FIDs."""

    values: ComplexArray
    """[slices, lines]"""
    variance: RealArray
    """[slices, lines]"""
    filters: ComplexArray
    """[slices, points, lines]: the weights that give the values."""

    @property
    def centre(self) -> ComplexArray:
        """The amplitudes at τ = 0."""
        return self.values[len(self.values) // 2]

    def reach(self) -> NDArray[np.intp]:
        """For each line, the steps of τ within which going back does not magnify the noise too much."""
        half = len(self.values) // 2
        is_quiet = self.variance < np.maximum(0.03 * np.abs(self.centre) ** 2, 4 * self.variance[half])
        both = np.pad(is_quiet[half:] & is_quiet[half::-1], ((0, 1), (0, 0)))
        return np.maximum(both.argmin(axis=0), 1)

    def patterns(self) -> ComplexArray:
        """The values over those at τ = 0, which zeroes each line's phase.

        A line is left out of a slice in which it is lost in noise. This sets the rank of each slice.
        """
        seen = (np.abs(self.values) ** 2 > _SEEN_IN_SLICE * self.variance) & (self.centre != 0)
        return np.divide(self.values, self.centre, out=np.zeros_like(self.values), where=seen)


def slice_amplitudes(average: PassAverage, slicer: SliceInterpolator, poles: ComplexArray) -> SliceAmplitudes:
    """Least squares on every slice, with the poles that all slices share (equation 18).

    The noise is that of the scatter, or what the fit leaves where that is more: late points of a slice fall
    between FIDs that differ too much to interpolate.
    """
    grid, slices = slicer.grid, slicer(average.mean)
    whole = duals(poles, grid.points)
    noise = np.sum(np.abs(average.deviations @ whole) ** 2, axis=0).mean(axis=0) / _energy(whole)
    values, variance = np.zeros((len(slices), len(poles)), complex), np.zeros((len(slices), len(poles)))
    filters = np.zeros((*slices.shape, len(poles)), complex)
    decays = powers(poles, np.arange(grid.points))
    for start in np.unique(grid.starts):
        rows, length = grid.starts == start, grid.points - start
        fitting = np.linalg.pinv(decays[:, :length])
        found = slices[rows, start:] @ fitting
        misfit = _energy((slices[rows, start:] - found @ decays[:, :length]).T) / max(length - len(poles), 1)
        back = np.exp(np.minimum(decay_rates(poles) * start, 30) - 1j * np.angle(poles) * start)
        values[rows], filters[rows, start:] = found * back, fitting * back
        variance[rows] = np.maximum(noise, misfit[:, None]) * _energy(fitting * back)
    return SliceAmplitudes(values, variance + 1e-24, filters)


def predict_shared(
    amplitudes: SliceAmplitudes, poles: ComplexArray, grid: SliceGrid, sizes: tuple[int, int]
) -> RealArray:
    """The absorption spectrum: each line's powder pattern times its absorption line."""
    heights = np.abs(amplitudes.centre) * dead_time_gain(poles, grid.dead_points)
    patterns = anisotropic_spectra(amplitudes.patterns() * heights, sizes[0], amplitudes.reach())
    return patterns @ absorption_lines(poles, sizes[1])


def predict_each(
    slices: ComplexArray, grid: SliceGrid, poles: ComplexArray, reach: int, rank: int | None
) -> ComplexArray:
    """The paper's way: LPSVD of each slice by itself, with its rank from its own gap. They start at t = 0.

    Going back magnifies a pole that decays too fast. One that would grow over 4 times more than the
    fastest of `poles`, which are those at τ = 0, is replaced by one of that rate.
    """
    rebuilt, times = np.zeros_like(slices), np.arange(grid.points) - grid.dead_points
    for row in np.flatnonzero(np.abs(grid.steps) < reach):
        start = grid.starts[row]
        measured = slices[row, start:]
        count = min(rank or gap_rank(measured, most=len(poles)), len(measured) // 2)
        rates = rates_of(lpsvd_fit(measured, count).poles)
        fastest = decay_rates(poles).max()
        too_fast = (-rates.real - fastest) * (start + grid.dead_points) > np.log(4)
        own = np.exp(np.where(too_fast, -fastest, np.minimum(rates.real, 0)) + 1j * rates.imag)
        fit = fit_amplitudes(measured[None], own)
        sure = (fit.power_ratios > LEAST_POWER_RATIO) & (dead_time_gain(own, start + grid.dead_points) > 0)
        rebuilt[row] = fit.amplitudes[0, sure] @ powers(own[sure], times - start)
    return rebuilt


def anisotropic_spectra(values: ComplexArray, size: int, reach: NDArray[np.intp] | int) -> RealArray:
    """The real part of the transform over τ of [slices, columns], by rising frequency.

    A powder's signal decays only as 1/√τ, so a Blackman window takes it to zero at `reach` steps.
    """
    steps = np.arange(len(values)) - len(values) // 2
    angles = np.pi * np.minimum(np.abs(steps)[:, None] / reach, 1)
    padded = np.zeros((size, values.shape[1]), complex)
    padded[steps] = values * (0.42 + 0.5 * np.cos(angles) + 0.08 * np.cos(2 * angles))
    return fft.fftshift(fft.fft(padded, axis=0), axes=0).real


def _energy(filters: ComplexArray) -> RealArray:
    return np.sum(np.abs(filters) ** 2, axis=0)


def _scaling(acquisition: VacsyAcquisition) -> RealArray:
    """P2(cos β) of each row. Raises SettingError if the angles cannot span the plane."""
    scaling = (3 * np.cos(np.radians(acquisition.angles_deg or ())) ** 2 - 1) / 2
    if len(scaling) < MIN_ANGLES:
        raise SettingError(
            "angles_deg", f"{len(scaling)} angles are too few: at least {MIN_ANGLES} are needed"
        )
    if np.diff(np.sort(scaling)).min() < 1e-6:
        raise SettingError("angles_deg", "two rows have the same angle to the field: average them first")
    if min(-scaling.min(), scaling.max()) < 0.01:
        raise SettingError("angles_deg", "they must lie on both sides of the magic angle, 54.74°, in degrees")
    return scaling
