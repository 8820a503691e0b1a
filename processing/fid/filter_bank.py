"""A bank of damped exponentials: the matched filters for a line of any frequency and width.

Here and in the rest of this package, time is counted in points and frequency in radians a point. A *cell* is
one filter, and a *row* holds the cells of one decay rate.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil, erf, pi, sqrt

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from spinstop.processing.fid.lorentzians import overlap
from spinstop.processing.types import ComplexArray, RealArray

# A line that falls between two rates or two frequencies loses at most 5 % and 7 % of its power.
_SLOWEST = 0.8
_RATE_STEP = 2.4
_FREQUENCY_STEP = 0.55
# The broadest filter decays in so many points.
_SHORTEST_DECAY = 4.0
# Longer records do without the slowest rate, which has 43 % of the cells. A line whose T2 is the whole record
# then loses 6 % of its power.
_LONG_RECORD = 1 << 18


@dataclass(frozen=True)
class Row:
    """The filters of one decay rate."""

    rate: float
    weights: RealArray
    """exp(−rate·n), cut off after five decay times, with unit energy."""
    cells: slice
    size: int
    step: float
    """The distance between neighbouring filters: their correlation is about 1 − step² / 2."""


class FilterBank:
    """y(ω, rate) = Σ x[n]·w[n]·exp(−iωn). All cells lie in one flat array, row after row."""

    def __init__(self, points: int) -> None:
        self.points = points
        self.rows: list[Row] = []
        rate, start = _SLOWEST / points * (_RATE_STEP if points > _LONG_RECORD else 1), 0
        while rate <= 1 / _SHORTEST_DECAY:
            time = np.arange(min(points, ceil(5 / rate)))
            weights = np.exp(-rate * time)
            weights /= np.linalg.norm(weights)
            spread = sqrt(np.cov(time, aweights=weights**2, bias=True))
            size = fft.next_fast_len(max(len(time), ceil(2 * pi * spread / _FREQUENCY_STEP)))
            self.rows.append(Row(rate, weights, slice(start, start + size), size, 2 * pi * spread / size))
            rate, start = rate * _RATE_STEP, start + size
        self.size = start
        self.omega = np.concatenate([2 * pi * fft.fftfreq(row.size) for row in self.rows])
        self.row_of = np.repeat(np.arange(len(self.rows), dtype=np.int8), [row.size for row in self.rows])
        self._rates = np.array([row.rate for row in self.rows])
        self._lengths = np.array([len(row.weights) for row in self.rows])
        self._firsts = np.array([row.weights[0] for row in self.rows])

    def respond(self, signal: ComplexArray) -> ComplexArray:
        """Every cell's output for one signal."""
        response = np.zeros(self.size, complex)
        for row in self.rows:
            cells, length = response[row.cells], len(row.weights)
            np.multiply(signal[:length], row.weights, out=cells[:length])
            cells[:] = fft.fft(cells, overwrite_x=True)
        return response

    def summed_power(self, signals: ComplexArray) -> RealArray:
        """Σ|y|² over several signals. Single precision is enough for noise, and twice as fast."""
        total = np.zeros(self.size)
        scale = float(np.abs(signals.view(np.float64)).max(initial=0.0))
        if scale > 1e-150:
            single = (signals / scale).astype(np.complex64)
            for row in self.rows:
                out = fft.fft(single[:, : len(row.weights)] * row.weights.astype(np.float32), row.size)
                parts = np.einsum("ij,ij->j", out.view(np.float32), out.view(np.float32))
                total[row.cells] = parts[::2] + parts[1::2]
        total *= scale**2
        return total

    def exponents(self, cells: NDArray[np.intp]) -> ComplexArray:
        """The lines that these cells match."""
        return 1j * self.omega[cells] - self._rates[self.row_of[cells]]

    def gain(self, exponents: ComplexArray, cells: NDArray[np.intp]) -> ComplexArray:
        """The output of cells for lines of unit amplitude, in closed form. The arguments broadcast."""
        row = self.row_of[cells]
        exponent = exponents - self._rates[row] - 1j * self.omega[cells]
        return self._firsts[row] * np.expm1(exponent * self._lengths[row]) / np.expm1(exponent)

    def near(self, omega: RealArray, reach: int) -> NDArray[np.intp]:
        """For each frequency, the nearest cell of every row and `reach` more on each side."""
        offsets = np.arange(-reach, reach + 1)
        turns = omega[:, None] / (2 * pi)
        return np.concatenate(
            [r.cells.start + (np.rint(turns * r.size).astype(np.intp) + offsets) % r.size for r in self.rows],
            axis=1,
        )

    def peak(self, values: RealArray, place: int) -> float:
        """The height of the highest peak over the cells, or of the second, and so on."""
        if place == 1:
            return float(values.max())
        cells = np.argpartition(-values, min(64 * place, self.size - 1))[: 64 * place]
        cells = cells[np.argsort(-values[cells], kind="stable")]
        exponents = self.exponents(cells)
        for _ in range(place - 1):
            apart = overlap(exponents[:1], exponents, self.points)[0] < 0.1
            if not apart.any():
                return float(values[cells[-1]])
            cells, exponents = cells[apart], exponents[apart]
        return float(values[cells[0]])

    def count(self, searched: NDArray[np.bool_]) -> list[int]:
        """The searched cells in each row."""
        return [int(np.count_nonzero(searched[row.cells])) for row in self.rows]

    def tests(self, counts: list[int], ratio: float) -> float:
        """The independent tests among so many cells of each row, for a threshold on |y|² / variance.

        A cell over the threshold is the highest along one axis with chance erf(√ratio · step / 2)
        (Taylor, Worsley and Gosselin, Biometrika 2007).
        """
        across = erf(sqrt(ratio) * (_RATE_STEP - 1) / (_RATE_STEP + 1) / 2)
        total = 0.0
        for index, (row, count) in enumerate(zip(self.rows, counts, strict=True)):
            along = erf(sqrt(ratio) * row.step / 2)
            outermost = index in (0, len(self.rows) - 1)
            total += (count * along + (count > 0)) * ((1 + across) / 2 if outermost else across)
        return total


@lru_cache(maxsize=4)
def bank_for(points: int) -> FilterBank:
    return FilterBank(points)
