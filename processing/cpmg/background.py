"""What the receiver adds to every echo alike: an offset, and the ringing after each refocusing pulse."""

from collections.abc import Iterator
from math import hypot, inf, sqrt
from typing import NamedTuple

import numpy as np

from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.types import ComplexArray, RealArray

# Ringing is measured in so many first points of an echo. The later points share one value.
_RINGING_POINTS = 48
# A background is beyond doubt at this χ², which is six standard errors. An offset is allowed for from a χ²
# that noise gives in 1 of 150 analyses, since one far under the noise of a top can bias T2.
_SURE_CHI2, _LIKELY_CHI2 = 36.0, 10.0
# Chemical shifts change the echo's shape along the train, which passes for a background of up to this share.
_LEAST_SHARE = 0.02
# The early echoes give the echo's shape if they have this many times the power of their noise. The mean of
# all scans is given less, as no better measurement follows it.
_CLEAR_POWER, _CLEAR_POWER_OF_MEAN = 20.0, 5.0
# The noise is measured in the last quarter of a train or, to reach so many echoes, in up to its last half.
_NOISE_ECHOES = 32
# No direction with under this share of the full weight is used, which bounds the solution.
_LEAST_WEIGHT = 0.1
# Under a flat echo only an offset's part in quadrature is seen. The part in phase is given a standard
# deviation of this many times that: four of them hold it for 95 % of the receiver's phases.
_IN_PHASE_PER_QUADRATURE = 3.0


class _Solution(NamedTuple):
    value: ComplexArray
    """One value for each point of an echo."""
    chi2: float = 0.0
    error: float = inf
    """The standard error of a constant, if both of its parts are measured."""
    is_sure: bool = False


class _Equations:
    """The normal equations for a signal c(t) that is the same in every echo of some trains.

    The mean of the last quarter of a train is L = a·G + c, where G is the mean of the first quarter less L.
    G holds no background, and a is real, as all echoes share one phase. So c follows by least squares, except
    for the part that looks like the echo itself, which is left to the fit of the train.
    """

    def __init__(self, points: int) -> None:
        self._points, self._starts = points, np.arange(min(points, _RINGING_POINTS + 1))
        self._widths = np.diff(self._starts, append=points)
        size = 2 * len(self._starts)
        self._normal, self._overlaps = np.zeros((size, size)), np.zeros(size)
        self._trains, self._sizes = 0, 0.0
        self._noise, self._noise_of_constant = 0.0, 0.0
        """The summed variances of L − a·G: that of one point, and that along a constant of unit norm."""

    @property
    def least(self) -> float:
        """The largest constant that chemical shifts could give."""
        return _LEAST_SHARE * self._sizes / max(self._trains, 1) / sqrt(self._points)

    def add(self, trains: ComplexArray, clear_power: float) -> None:
        """Takes in those of the trains [n, echoes, points] that show their echo."""
        quarter, points = trains.shape[1] // 4, self._points
        if quarter < 4:
            return
        late = trains[:, -quarter:].mean(axis=1)
        echoes = trains[:, :quarter].mean(axis=1) - late
        faint = trains[:, -np.clip(_NOISE_ECHOES, quarter, 2 * quarter) :]
        noise = _noise_power(faint) / quarter
        of_constant = _noise_power(faint.sum(axis=2, keepdims=True)) / quarter / points
        powers = np.vecdot(echoes, echoes).real
        clear = powers > clear_power * points * noise
        # G holds the noise of both quarters, and shares that of L with the opposite sign. Unless the power of
        # that noise across the echo is allowed for, a is too small, and the rest passes for a background.
        across = (points - 0.5) * noise[clear]
        sizes = np.sqrt(powers[clear] - 2 * across)
        units = echoes[clear] / sizes[:, None]
        parts, along = self._coordinates(units), np.vecdot(units, late[clear]).real + across / sizes
        self._normal += len(units) * np.eye(len(self._overlaps)) - parts.T @ parts
        self._overlaps += self._coordinates(late[clear]).sum(axis=0) - along @ parts
        self._trains += len(units)
        self._sizes += sizes.sum()
        # A slow decay has a large a, which multiplies the noise of G.
        gains = (1 + along / sizes) ** 2 + (along / sizes) ** 2
        self._noise += gains @ noise[clear]
        self._noise_of_constant += gains @ of_constant[clear]

    def offset(self) -> _Solution:
        """The background, if it is a constant."""
        constants = self._coordinates(np.outer([1, 1j], np.full(self._points, self._points**-0.5)))
        return self._solved(constants, self._overlaps, self._noise_of_constant)

    def ringing(self, offset: ComplexArray) -> ComplexArray:
        """The background beside this offset, or zeros unless that is beyond doubt."""
        overlaps = self._overlaps - self._normal @ self._coordinates(offset)
        # A quick bound on the solution spares most runs the decomposition.
        if self._points == 1 or np.linalg.norm(overlaps) <= _LEAST_WEIGHT * _LEAST_SHARE * self._sizes:
            return np.zeros_like(offset)
        found = self._solved(np.eye(len(overlaps)), overlaps, self._noise)
        return found.value * found.is_sure

    def _coordinates(self, rows: ComplexArray) -> RealArray:
        """The real and the imaginary parts of rows, on orthonormal axes: the first points, and the rest."""
        return (np.add.reduceat(rows, self._starts, axis=-1) / np.sqrt(self._widths)).view(float)

    def _solved(self, axes: RealArray, overlaps: RealArray, noise: float) -> _Solution:
        """The least-squares background within the span of `axes`."""
        if not self._trains:
            return _Solution(np.zeros(self._points, complex))
        weights, directions = np.linalg.eigh(axes @ self._normal @ axes.T)
        known, variance = weights > _LEAST_WEIGHT * self._trains, max(noise / self._trains / 2, 1e-300)
        directions = directions[:, known].T @ axes
        sizes = directions @ overlaps / weights[known]
        value = np.repeat((sizes @ directions).view(complex) / np.sqrt(self._widths), self._widths)
        chi2 = float(sizes**2 @ weights[known] / variance)
        # Coloured noise can double χ² along many axes.
        is_sure = chi2 > _SURE_CHI2 + 3 * (len(axes) - 2) and np.mean(np.abs(value) ** 2) > self.least**2
        error = sqrt(variance / weights[0] / self._points) if known.all() else inf
        return _Solution(value, chi2, error, bool(is_sure))


def _noise_power(trains: ComplexArray) -> RealArray:
    """For each of the trains [n, echoes, points], the noise power of one point, from second differences."""
    return np.mean(np.abs(np.diff(trains, 2, axis=1)) ** 2, axis=(1, 2)) / 6


class ReceiverBackground:
    """Subtracts the background from the scans before they are aligned, and what is left from their mean.

    Strong scans show it whatever their phases. Weak scans, and a small background, show only in the mean. It
    is taken for a constant unless the data demand more.

    Args:
        points: The points of one echo.
    """

    def __init__(self, points: int) -> None:
        self._of_scans = _Equations(points)
        self._is_watched = self._has_offset = False
        self._in_scans, self._in_mean = np.zeros((2, points), complex)
        """The backgrounds that are beyond doubt."""

    def removed(self, scans: ComplexArray) -> ComplexArray:
        """Takes in scans [n, echoes, points], and gives them less the background."""
        self._is_watched = True
        self._of_scans.add(scans, _CLEAR_POWER)
        offset = self._of_scans.offset()
        # A background that has once been beyond doubt stays, so that all later scans are treated alike.
        self._has_offset |= offset.is_sure
        constant = offset.value * self._has_offset
        self._in_scans = constant + self._of_scans.ringing(constant)
        return scans - self._in_scans if self._in_scans.any() else scans

    def removed_from_mean(self, mean: ComplexArray) -> tuple[ComplexArray, float]:
        """The mean of the aligned scans less its background, and the standard error of the constant left.

        The error is 0 where no background is likely. It is infinite under ringing, whose part that looks like
        the echo is unknown.
        """
        if not self._is_watched:
            return mean, 0.0
        equations = _Equations(mean.shape[1])
        equations.add(mean[None], _CLEAR_POWER_OF_MEAN)
        offset = equations.offset()
        is_likely = max(offset.chi2, self._of_scans.offset().chi2) > _LIKELY_CHI2 or self._in_scans.any()
        constant = offset.value * is_likely
        ringing = equations.ringing(constant)
        self._in_mean = constant * offset.is_sure + ringing
        if self._rings():
            return mean - constant - ringing, inf
        if not is_likely:
            return mean, 0.0
        if offset.error == inf:
            error = _IN_PHASE_PER_QUADRATURE * (abs(constant[0]) + abs(self._in_scans[0]))
        else:
            error = hypot(offset.error, min(abs(constant[0]), equations.least))
        return mean - constant, error

    def failed(self) -> Iterator[FailedCheck]:
        """The check that there is no background."""
        size = np.abs([self._in_scans, self._in_mean]).max()
        advice = "It is subtracted. A phase cycle would remove it at the instrument."
        if self._rings():
            cause = f"every echo holds ringing or interference of up to {size:.3g}"
            yield FailedCheck("ringing", cause, advice)
        elif size:
            yield FailedCheck("receiver_offset", f"the receiver adds an offset of {size:.3g}", advice)

    def _rings(self) -> bool:
        """Whether the background is no constant."""
        return not all(np.allclose(each, each[0], atol=0) for each in (self._in_scans, self._in_mean))
