"""The patterns of one experiment, for every spread of flip angles that the fit may try."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spinstop.processing.cpmg.narrow import NarrowLine
from spinstop.processing.cpmg.pattern import Pattern
from spinstop.processing.cpmg.spreads import UNIFORM, flip_weights
from spinstop.processing.types import RealArray

_START_RMS = (0, 0.015, 0.03, 0.045, 0.06, 0.075, 0.095, 0.12)
_FEWEST_ECHOES = 24
_LEAST_MODULATION = 2e-3


@lru_cache(maxsize=4)
def _smooth_basis(echoes: int, fastest: float, tolerance: float) -> RealArray:
    """Orthonormal columns that span every exponential up to a rate per echo."""
    rates = np.concatenate([[0], np.geomspace(0.3 / echoes, fastest, 32)])
    decays = np.exp(-np.outer(np.arange(echoes), rates))
    vectors, values, _ = np.linalg.svd(decays / np.linalg.norm(decays, axis=0), full_matrices=False)
    return vectors[:, : min(int((values > tolerance).sum()), echoes // 2)]


def is_modulated(train: RealArray) -> bool:
    """Whether anything tells this pattern from a sum of plain decays."""
    smooth = _smooth_basis(len(train), 1.0, 3e-3)
    rest = train - smooth @ (smooth.T @ train)
    return len(train) >= _FEWEST_ECHOES and float(np.sqrt(np.mean(rest**2))) > _LEAST_MODULATION


class Pulses(NamedTuple):
    """How the pulses are imperfect."""

    shape: int = UNIFORM
    values: tuple[float, ...] = (0.0,)
    """The flip variance, then on a narrow line its other parameters."""


class Dictionary:
    """Row 0 is the singlet, and the others are the compounds."""

    def __init__(self, singlet: Pattern, compounds: Sequence[Pattern], times: RealArray) -> None:
        self.times = times
        self.spacing_s = float(times[1] - times[0])
        self.duration_s = float(times[-1] - times[0]) + self.spacing_s
        self._slow = _smooth_basis(len(times), 0.2, 0.1)
        self.systems = [pattern.system for pattern in compounds]
        imperfect = [pattern.imperfect for pattern in (singlet, *compounds) if pattern.imperfect]
        self.has_b1 = bool(compounds) and len(imperfect) > len(compounds)
        self.narrow: NarrowLine | None = None
        if self.has_b1:
            tables = [table() for table in imperfect]
            self._wide = np.stack([table[:, 0, 0] for table in tables])
            self.narrow = NarrowLine(tables, times)
        else:
            self._wide = np.stack([pattern.ideal() for pattern in (singlet, *compounds)])[:, None]
        rates = np.geomspace(0.7 / self.duration_s, 0.25 / self.spacing_s, 12)
        errors = _START_RMS if self.has_b1 else (0.0,)
        self.grid = np.array([(rms**2, rate) for rms in errors for rate in rates])
        """[points, 2]: the flip variances and decay rates from which a fit may start."""
        rows = tuple(range(len(self._wide)))
        starts = np.stack([self.patterns(Pulses(UNIFORM, (rms**2,)), rows)[0] for rms in errors])
        self.grid_trains = np.concatenate(starts[:, None] * np.exp(-np.outer(rates, times))[:, None])
        """[points, row, echo]."""

    def patterns(self, pulses: Pulses, rows: tuple[int, ...]) -> RealArray:
        """[value then the slope with each of the pulses' values, rows, echoes].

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

    def modulation(self, train: np.ndarray) -> np.ndarray:
        """What slow decays do not explain, along the last axis."""
        return train - (train @ self._slow) @ self._slow.T
