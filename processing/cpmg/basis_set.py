"""The patterns of one experiment, for all the pulses, couplings and shifts that the fit may try."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from spinstop.processing.cpmg.acquisition import CpmgAcquisition, echo_times
from spinstop.processing.cpmg.models import SpinSystem
from spinstop.processing.cpmg.narrow import NarrowLine
from spinstop.processing.cpmg.pattern import CHANGE_FLIP_ERRORS, FLIP_ERRORS, REACH, SINGLET, Pattern
from spinstop.processing.cpmg.spins import basis
from spinstop.processing.cpmg.spreads import UNIFORM, flip_weights
from spinstop.processing.types import RealArray

FEWEST_MODULATED_ECHOES = 24
"""In a shorter train, a few decays can imitate any pattern."""

# The rms flip errors from which a fit may start.
_START_RMS = (0, 0.015, 0.03, 0.045, 0.06, 0.075, 0.095, 0.12)
# A modulation under this share of the compound's signal is lost in the error of the pattern itself.
_LEAST_MODULATION = 2e-3
# Turns weights on FLIP_ERRORS into weights on CHANGE_FLIP_ERRORS, by interpolation in the square.
_TO_CHANGE_ERRORS = np.stack(
    [np.interp(FLIP_ERRORS**2, CHANGE_FLIP_ERRORS**2, row) for row in np.eye(len(CHANGE_FLIP_ERRORS))], axis=1
)
_PERFECT_PULSES = np.eye(2, 1) * np.eye(1, len(CHANGE_FLIP_ERRORS))


@lru_cache(maxsize=8)
def smooth_basis(echoes: int, fastest: float = 1.0, tolerance: float = 3e-3) -> RealArray:
    """Orthonormal rows that give every exponential to `tolerance`, up to a rate of `fastest` per echo."""
    rates = np.concatenate([[0], np.geomspace(0.3 / echoes, fastest, 32)])
    decays = np.exp(-np.outer(rates, np.arange(echoes)))
    _, values, axes = np.linalg.svd(decays / np.linalg.norm(decays, axis=1)[:, None], full_matrices=False)
    return axes[: min(int((values > tolerance).sum()), echoes // 2)]


def is_modulated(train: RealArray) -> bool:
    """Whether anything tells this pattern from a sum of plain decays."""
    if len(train) < FEWEST_MODULATED_ECHOES:
        return False
    smooth = smooth_basis(len(train))
    return float(np.sqrt(np.mean((train - smooth @ train @ smooth) ** 2))) > _LEAST_MODULATION


def modulation(train: np.ndarray) -> np.ndarray:
    """The train less all that decays over five echoes or more, along the last axis."""
    slow = smooth_basis(train.shape[-1], 0.2, 0.1)
    return train - (train @ slow.T) @ slow


class Pulses(NamedTuple):
    """How the pulses are imperfect."""

    shape: int = UNIFORM
    """The shape of the spread of flip angles, from `spreads`."""
    values: tuple[float, ...] = (0.0,)
    """The variance of the flip error. On a narrow line, the other parameters of `NarrowLine` follow."""


class BasisSet:
    """The simulated trains that a fit combines. Row 0 is the singlet, and the others are the compounds.

    Args:
        singlet: The pattern of uncoupled protons.
        compounds: The patterns of the candidates.
        times: Seconds from the excitation to each echo.
        with_b1: Whether to simulate imperfect pulses, where the size of the problem allows it.
    """

    def __init__(
        self, singlet: Pattern, compounds: Sequence[Pattern], times: RealArray, with_b1: bool
    ) -> None:
        self.times = times
        self.spacing_s = float(np.diff(times).min())
        self.duration_s = float(times[-1] - times[0]) + self.spacing_s
        self.systems = [pattern.system for pattern in compounds]
        self._patterns = [singlet, *compounds]
        self._changes: dict[int, RealArray] = {}
        imperfect = [pattern.imperfect for pattern in self._patterns if pattern.imperfect]
        self.has_b1 = with_b1 and bool(compounds) and len(imperfect) > len(compounds)
        self.narrow: NarrowLine | None = None
        if self.has_b1:
            tables = [table() for table in imperfect]
            self._wide = np.stack([table[:, 0, 0] for table in tables])
            self.narrow = NarrowLine(tables, times)
        else:
            self._wide = np.stack([np.ones(len(times)), *(each.ideal() for each in compounds)])[:, None]
        self._start_rates = np.geomspace(0.7 / self.duration_s, 0.25 / self.spacing_s, 12)
        self._start_rms = _START_RMS if self.has_b1 else (0.0,)
        self.grid = np.array([(rms**2, rate) for rms in self._start_rms for rate in self._start_rates])
        """[points, 2]: the flip variances and decay rates from which a fit may start."""

    @cached_property
    def grid_trains(self) -> RealArray:
        """[points, row, echoes]: each row's decaying pattern at each point of `grid`."""
        rows = tuple(range(len(self._wide)))
        starts = np.stack([self.patterns(Pulses(UNIFORM, (rms**2,)), rows)[0] for rms in self._start_rms])
        return np.concatenate(starts[:, None] * np.exp(-np.outer(self._start_rates, self.times))[:, None])

    def patterns(self, pulses: Pulses, rows: tuple[int, ...]) -> RealArray:
        """[the value and then the derivative by each of the pulses' values, rows, echoes].

        Below a flip variance of zero the patterns of a wide line are continued by reflection. A fit that was
        stopped at zero would be biased whenever the pulses are good.
        """
        if self.narrow and len(pulses.values) > 1:
            return self.narrow.patterns(pulses.shape, np.array(pulses.values), rows)
        table, variance = self._wide[list(rows)], pulses.values[0]
        if not self.has_b1:
            return np.stack([table[:, 0], np.zeros_like(table[:, 0])])
        found = (flip_weights(pulses.shape, abs(variance)) @ table).swapaxes(0, 1)
        if variance < 0:
            found[0] = 2 * table[:, 0] - found[0]
        return found

    def can_change(self, row: int) -> bool:
        """Whether the couplings and shifts of this row can be fitted."""
        return self._patterns[row].change is not None

    def change(self, row: int, pulses: Pulses, departures: RealArray) -> RealArray:
        """What other couplings and shifts add to a pattern.

        Args:
            row: The compound.
            pulses: Only their spread of flip angles counts: the change is that of a wide line.
            departures: The two parameters p of `scale_factors`.

        Returns:
            [4, echoes]: the change, and its derivatives by the flip variance and by the two parameters.
        """
        variance, weights = pulses.values[0], _PERFECT_PULSES
        if self.has_b1 and variance > 0:
            weights = flip_weights(pulses.shape, variance) @ _TO_CHANGE_ERRORS
        used = int(np.flatnonzero(weights.any(axis=0))[-1]) + 1
        # With x = sin(p / REACH), the Chebyshev polynomial T_n(x) is cos(n·angle).
        series = self._series(row, used)
        orders = np.arange(series.shape[1])
        angles = (np.pi / 2 - departures / REACH)[:, None] * orders
        (j, shift), (by_j, by_shift) = np.cos(angles), np.sin(angles) * (orders / REACH)
        terms = (
            np.array([j, by_j, j])[:, :, None]
            * np.array([shift, shift, by_shift])[:, None, : series.shape[2]]
        )
        values = terms.reshape(3, -1) @ series.reshape(used, -1, len(self.times))
        found = (weights[:, :used] @ values.reshape(used, -1)).reshape(2, 3, -1)
        return found[[0, 1, 0, 0], [0, 0, 1, 2]]

    def _series(self, row: int, count: int) -> RealArray:
        """[count, coupling, shift, echoes]: `Pattern.change` for the first `count` flip errors."""
        change = self._patterns[row].change
        assert change is not None
        if len(self._changes.get(row, ())) < count:
            self._changes[row] = np.zeros((count, *change(0).shape))
            for index in range(count):
                self._changes[row][index, : len(change(index)), : change(index).shape[1]] = change(index)
        return self._changes[row][:count]


def scale_factors(system: SpinSystem, departures: RealArray) -> tuple[RealArray, RealArray]:
    """The factors 1 + σ·REACH·sin(p / REACH) on the couplings and on the shifts, and their uncertainties σ.

    Each parameter p has a unit Gaussian prior, and the sine keeps the factor within the simulated range.
    """
    uncertainties = np.array([system.j_uncertainty, system.shift_uncertainty])
    return 1 + uncertainties * REACH * np.sin(departures / REACH), uncertainties


@lru_cache(maxsize=4)
def basis_set(systems: tuple[SpinSystem, ...], acquisition: CpmgAcquisition, with_b1: bool) -> BasisSet:
    """The basis set of these candidates. It is kept, as every block of a run needs the same one."""
    patterns = [basis(system, acquisition) for system in systems]
    return BasisSet(basis(SINGLET, acquisition), patterns, echo_times(acquisition), with_b1)
