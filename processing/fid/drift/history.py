"""The whole run in a fixed amount of memory, as sums of consecutive scans that can be aligned again."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from spinstop.processing.fid.drift.corrections import corrected
from spinstop.processing.types import ComplexArray, RealArray

# A line that drifts by 25 widths in all moves by under half a width within one of 64 segments.
_MOST_SEGMENTS, _FEWEST_SEGMENTS = 128, 8
# Long records get fewer segments, to stay within 16 MB.
_MOST_VALUES = 1 << 20


@dataclass(frozen=True)
class Segments:
    """Stretches of a run, in their order."""

    sums: ComplexArray
    """[segments, points]: the sum of the scans of each, as they were aligned."""
    sizes: RealArray
    """The scans in each."""
    times: RealArray
    """Their mean transient number."""
    corrections: ComplexArray
    """Their mean correction."""

    def as_recorded(self) -> "Segments":
        """With the mean correction of each segment undone."""
        return self.aligned(np.zeros_like(self.corrections))

    def aligned(self, corrections: ComplexArray) -> "Segments":
        """With these corrections in place of the present ones."""
        return replace(
            self, sums=corrected(self.sums, corrections - self.corrections), corrections=corrections
        )

    def merged(self, factor: int) -> "Segments":
        """With each `factor` neighbours added up."""
        if factor == 1:
            return self
        starts = np.arange(0, len(self.sizes), factor)
        sizes = np.add.reduceat(self.sizes, starts)
        times, omega, turns = (
            np.add.reduceat(values * self.sizes, starts) / sizes
            for values in (self.times, self.corrections.imag, np.exp(1j * self.corrections.real))
        )
        return Segments(np.add.reduceat(self.sums, starts), sizes, times, np.angle(turns) + 1j * omega)


class History:
    """Starts with one scan in each segment. Whenever it is full, neighbours are added in pairs."""

    def __init__(self, points: int) -> None:
        self.capacity = int(np.clip(_MOST_VALUES // points, _FEWEST_SEGMENTS, _MOST_SEGMENTS)) // 2 * 2
        self._sums: list[ComplexArray] = []
        self._totals: list[ComplexArray] = []
        """For each segment, the sums over its scans of 1, transient number, frequency and exp(i·phase)."""
        self._full_size = 1.0

    def add(self, segments: Segments) -> None:
        """Appends scans or segments. The arrays are copied."""
        turns, ones = np.exp(1j * segments.corrections.real), np.ones(len(segments.sizes))
        totals = np.column_stack([ones, segments.times, segments.corrections.imag, turns])
        for values, total in zip(segments.sums, totals * segments.sizes[:, None], strict=True):
            if self._sums and self._totals[-1][0].real + total[0].real <= self._full_size:
                self._sums[-1] += values
                self._totals[-1] += total
                continue
            if len(self._sums) == self.capacity:
                self._sums, self._totals = _in_pairs(self._sums), _in_pairs(self._totals)
                self._full_size *= 2
            self._sums.append(values.copy())
            self._totals.append(total.copy())
            self._full_size = max(self._full_size, total[0].real)

    def segments(self) -> Segments:
        return Segments(np.array(self._sums), *self.track())

    def track(self) -> tuple[RealArray, RealArray, ComplexArray]:
        """The sizes, times and corrections of the segments."""
        sizes, times, omega, turns = np.array(self._totals).T
        return sizes.real, times.real / sizes.real, np.angle(turns) + 1j * omega.real / sizes.real

    def projections(self, weights: ComplexArray) -> ComplexArray:
        """Σ sum[n]·weights[n] for each segment."""
        return np.array([values[: len(weights)] @ weights for values in self._sums])

    def stretches(self, shift: complex, fids: ComplexArray) -> ComplexArray:
        """See `Findings.stretches`. `shift` is the mean correction, which the reported lines include."""
        sizes = self.track()[0]
        sums = self.projections(corrected(fids, np.full(len(fids), shift)).conj().T)
        return np.divide(sums, sizes[:, None])[sizes > sizes.max() / 2]


class CycleHistory:
    """The run as it was recorded, with the four steps of a phase cycle kept apart in each segment.

    A signal that a cycle cancels is lost from a `History` as soon as that adds up neighbouring scans.
    """

    def __init__(self, points: int, capacity: int) -> None:
        self._sums = np.zeros((capacity, 4, points), complex)
        self._sizes, self._times = np.zeros((capacity, 4)), np.zeros(capacity)
        self._length = 4
        """The transient numbers that one segment spans."""

    def add(self, scans: ComplexArray, numbers: NDArray[np.intp]) -> None:
        while numbers[-1] >= self._length * len(self._times):
            self._length *= 2
            for values in self._sums, self._sizes, self._times:
                half = len(values) // 2
                values[:half], values[half:] = values[::2] + values[1::2], 0
        for scan, number in zip(scans, numbers.tolist(), strict=True):
            place = number // self._length, number % 4
            self._sums[place] += scan
            self._sizes[place] += 1
            self._times[place[0]] += number

    def segments(self, phases: RealArray, background: ComplexArray) -> Segments:
        """With the `background` [4, points] taken from each step, and its phase then undone."""
        turns, sizes = np.exp(-1j * phases), self._sizes.sum(axis=1)
        sums, used = turns @ self._sums - (self._sizes * turns) @ background, sizes > 0
        return Segments(
            sums[used], sizes[used], self._times[used] / sizes[used], np.zeros(used.sum(), complex)
        )


def in_single_precision(values: ComplexArray, factors: RealArray | float) -> ComplexArray:
    """The product, with no copy in double precision. The factors must bring the values near 1."""
    return np.multiply(values, factors, out=np.empty(values.shape, np.complex64), casting="same_kind")


def _in_pairs(values: list[ComplexArray]) -> list[ComplexArray]:
    return [one + other for one, other in zip(values[::2], values[1::2], strict=True)]
