"""Splits FIDs into lines of any shape. Time is counted in points.

A line is described by as many damped exponentials as it needs. Only its shape matters here: any filter that
is the same for all delays gives the right T1, and the line's own shape gives the least noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from math import log

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaincinv

from spinstop.processing.linalg.exponentials import (
    decaying,
    fit_amplitudes,
    overlap,
    powers,
    rates_of,
    refine_poles,
)
from spinstop.processing.rule.passes.search import filter_sets
from spinstop.processing.types import ComplexArray, RealArray

NextPole = Callable[[ComplexArray], complex | None]
"""Gives the pole of the strongest significant line in a residual, or None if there is none."""

# Exponentials more than this many summed half widths apart belong to different lines.
_NEIGHBOURHOOD = 3.0
# Nearer ones do too, if the power spectrum between them falls under this share of the lower one.
_VALLEY = 0.6
# Distant ones belong to one flat-topped line if the power between them stays over this share of its top.
_PLATEAU = 0.1
# Exponentials with more than this squared correlation, under 1.2 widths apart, are always one line.
_INSEPARABLE = 0.4
# The heights of two lines correlate by more than this if their T1 values lie within a factor 1.5.
_SAME_RECOVERY = 0.98
# A Lorentzian filter takes 90 % of a line of any shape, so what is this much weaker beside a line is its
# misfit.
_MISFIT_SHARE = 0.01
# Noise passes for a line in one search in about exp(9) = 8,000.
_MARGIN = 9.0


@dataclass(frozen=True)
class LineShape:
    """One line's FID, and the exponentials that describe it."""

    poles: ComplexArray
    fid: ComplexArray
    """It has unit energy, and the phase of the line in the first row."""
    energy: float

    @property
    def omega(self) -> float:
        """The mean frequency, in radians a point."""
        return float(np.angle(np.vdot(self.fid[:-1], self.fid[1:])))

    @property
    def rate(self) -> float:
        """The decay rate of the exponential whose energy has the same mean time."""
        return float(np.log1p(1 / (np.abs(self.fid) ** 2 @ np.arange(len(self.fid)) + 1e-9)) / 2)

    @property
    def width(self) -> float:
        """The full width at half height of the absorption spectrum, in radians a point."""
        size = 8 * len(self.fid)
        centred = self.fid * np.exp(-1j * self.omega * np.arange(len(self.fid)))
        absorption = ((fft.fft(centred, size) - centred[0] / 2) * centred[:4].sum().conjugate()).real
        high = np.flatnonzero(fft.fftshift(absorption) >= absorption.max() / 2)
        return float(2 * np.pi * (np.ptp(high) + 1) / size)


def add_poles(signals: ComplexArray, poles: ComplexArray, next_pole: NextPole, most: int) -> ComplexArray:
    """Adds up to `most` poles, one at a time, and refines each together with its neighbours.

    Args:
        signals: FIDs [rows, points] that share their poles.
        poles: Those found so far.
        next_pole: Searches the residual.
        most: Bounds the cost.
    """
    times = np.arange(signals.shape[1])
    for _ in range(most):
        amplitudes, residual = np.zeros((len(signals), 0), complex), signals
        if len(poles):
            _, amplitudes, _, residual = fit_amplitudes(signals, poles)
        if (pole := next_pole(residual)) is None:
            break
        near = _are_near(poles, np.array([pole]))[:, 0]
        local = residual + amplitudes[:, near] @ powers(poles[near], times)
        poles = np.append(poles[~near], decaying(refine_poles(local, np.append(poles[near], pole)).poles))
    return poles


def group_lines(
    signals: ComplexArray, poles: ComplexArray, part_of: Callable[[float], object] | None = None
) -> list[LineShape]:
    """The lines that these poles describe in signals [rows, points], the strongest first.

    An uneven field gives one line several tops. With `part_of`, which names the part of the spectrum that a
    frequency ω lies in, tops that are not well apart count as one line unless they lie in different parts.
    """
    if not len(poles):
        return []
    amplitudes = fit_amplitudes(signals, poles).amplitudes
    decays = powers(poles, np.arange(signals.shape[1]))
    energies = np.sum(np.abs(amplitudes) ** 2, axis=0) * np.sum(np.abs(decays) ** 2, axis=1)
    power = np.sum(np.abs(fft.fft(amplitudes @ decays, 2 * signals.shape[1])) ** 2, axis=0)
    near, joined = _are_near(poles, poles), overlap(poles[:, None], poles) > _INSEPARABLE
    patterns = amplitudes / (np.linalg.norm(amplitudes, axis=0) + 1e-300)
    likeness = np.abs(patterns.conj().T @ patterns)
    parts = [part_of(omega) if part_of else None for omega in np.angle(poles)]
    may_join = (likeness > _SAME_RECOVERY) | np.array([[one == other for other in parts] for one in parts])
    joined &= may_join
    # Each exponential joins only one stronger one, so that a broad one cannot bridge two lines.
    for one in range(len(poles)):
        stronger = np.flatnonzero((energies > energies[one]) & may_join[one])
        distances = np.abs(poles[stronger] - poles[one]) * (1.01 - likeness[one, stronger])
        for other in stronger[np.argsort(distances)]:
            between = _power_between(power, poles[one], poles[other])
            is_misfit = energies[one] < _MISFIT_SHARE * energies[other]
            is_plateau = between.min() > _PLATEAU * between.max()
            if (is_misfit and near[one, other]) or (
                (near[one, other] or is_plateau) and not _has_valley(between)
            ):
                joined[one, other] = True
                break
    lines = _joined_lines(amplitudes, poles, decays, joined)
    if part_of is None:
        return lines
    for first, second in combinations(lines, 2):
        between = _power_between(power, np.exp(1j * first.omega), np.exp(1j * second.omega))
        if part_of(first.omega) == part_of(second.omega) and between.min() > _PLATEAU * between.max():
            joined |= np.outer(np.isin(poles, first.poles), np.isin(poles, second.poles))
    return _joined_lines(amplitudes, poles, decays, joined)


def _joined_lines(
    amplitudes: ComplexArray, poles: ComplexArray, decays: ComplexArray, joined: np.ndarray
) -> list[LineShape]:
    """One line for each set of exponentials that the matrix `joined` connects."""
    count, labels = connected_components(joined, directed=False)
    lines = []
    for members in (labels == label for label in range(count)):
        turns, sizes, shapes = np.linalg.svd(amplitudes[:, members] @ decays[members], full_matrices=False)
        lines.append(
            LineShape(poles[members], shapes[0] * np.exp(1j * np.angle(turns[0, 0])), float(sizes[0] ** 2))
        )
    return sorted(lines, key=lambda line: -line.energy)


def noise_density(rows: ComplexArray) -> RealArray:
    """The noise's variance at each frequency of an FFT of the rows.

    It is read from the second half of the FIDs, and a running median takes out the lines that remain there.
    """
    points = rows.shape[1]
    window = np.hanning(points // 2 + 2)[1:-1]
    power = np.mean(np.abs(fft.fft(rows[:, -len(window) :] * window)) ** 2, axis=0) / (window @ window)
    floor = ndimage.median_filter(power, min(max(len(window) // 8, 15), 129) | 1, mode="wrap")
    floor *= len(rows) / gammaincinv(len(rows), 0.5)
    least = 1e-12 * float(np.max(np.abs(rows))) ** 2 + 1e-300
    return np.maximum(floor, least)[np.arange(points) * len(window) // points]


def density_at(density: RealArray, omega: RealArray | float) -> RealArray:
    """The value of `noise_density` at these frequencies."""
    return density[np.rint(np.asarray(omega) * len(density) / (2 * np.pi)).astype(int) % len(density)]


def strongest_pole(
    signals: ComplexArray, density: RealArray, mask: Callable[[RealArray, float], np.ndarray] | None = None
) -> tuple[complex | None, int, float]:
    """The pole and the row of the strongest line in any one row, and its power over the noise's.

    The pole is None if noise of this `density` could give as much. `mask` says which frequencies count.
    """
    best: tuple[complex | None, int, float] = None, 0, log(4 * signals.size) + _MARGIN
    for filters in filter_sets(signals.shape[1]):
        ratios = np.abs(filters.respond(signals)) ** 2 / density_at(density, filters.omega)
        if mask is not None:
            ratios *= mask(filters.omega, filters.rate)
        row, cell = divmod(int(ratios.argmax()), filters.size)
        if ratios[row, cell] > best[2]:
            best = filters.pole(cell), row, float(ratios[row, cell])
    return best


def receiver_offset(rows: ComplexArray) -> complex:
    """The constant in all rows, from the last quarter of each. Rows with little signal count most."""
    ends = rows[:, -(rows.shape[1] // 4) :].mean(axis=1)
    powers_of_rows = np.var(rows, axis=1)
    weights = 1 / (powers_of_rows / (powers_of_rows.max() + 1e-300) + 1e-6)
    return complex(np.average(ends, weights=weights))


def _are_near(first: ComplexArray, second: ComplexArray) -> np.ndarray:
    distance = np.abs(np.angle(first[:, None] * second.conj()))
    return distance <= -_NEIGHBOURHOOD * (rates_of(first).real[:, None] + rates_of(second).real)


def _power_between(power: RealArray, first: complex, second: complex) -> RealArray:
    return density_at(power, np.angle(first) + np.linspace(0, np.angle(second / first), 32))


def _has_valley(between: RealArray) -> bool:
    lower_side = np.minimum(np.maximum.accumulate(between), np.maximum.accumulate(between[::-1])[::-1])
    return bool((between < _VALLEY * lower_side).any())
