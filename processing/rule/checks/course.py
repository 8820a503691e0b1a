"""The course of a measure over a run, kept in a fixed number of bins, and the test that it is level."""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from spinstop.processing.types import RealArray

# The chance that a level series is taken for each of the three forms of change. Together they warn in under
# 1 % of sound runs, as a change must also be large enough to matter.
_CHANCE = 2e-3
FEWEST_BINS = 6
# Noise alone hardly ever leaves the fit by this many times what neighbouring bins differ.
_CURVED = 2.5
# The ratios by which the first scans' excess may fall from one bin to the next.
_APPROACHES = (0.0, 0.5, 0.8)
# A trend is a straight line, or a fall by so many factors of e over the run.
_STEEP = 4.0

Form = Literal["trend", "step", "approach"]


class TimeBins:
    """Sums a value over consecutive scans. Whenever the bins are all full, neighbours are merged.

    Args:
        most: An even number of bins. After that many scans, from half to all of them are in use.
    """

    def __init__(self, most: int) -> None:
        self.width = 1
        """The scans in one bin."""
        self.count = 0
        self._most = most
        self._sums: list[NDArray[Any]] = []

    def add(self, values: NDArray[Any]) -> None:
        """Takes one value for each scan, along the first axis."""
        for value in values:
            if self.count == self._most * self.width:
                self._sums = [a + b for a, b in zip(self._sums[::2], self._sums[1::2], strict=True)]
                self.width *= 2
            if self.count % self.width:
                self._sums[-1] += value
            else:
                self._sums.append(value.copy())
            self.count += 1

    def full(self) -> list[NDArray[Any]]:
        """The sums of the bins that are full."""
        return self._sums[: self.count // self.width]


class Change(NamedTuple):
    form: Form
    pattern: RealArray
    """Its course over the bins, with a mean of zero and a length of one."""

    def smoothed(self, values: RealArray) -> tuple[RealArray, float]:
        """The fit of a constant and this pattern, and the noise of one value.

        Values that leave the fit by far more than their noise, as a steep fall does, stand as they are.
        """
        fitted = values.mean() + self.pattern * (self.pattern @ values)
        misfit = float((values - fitted).std())
        # The second differences of Gaussian noise have a median size of 1.65 standard deviations.
        noise = float(np.median(np.abs(np.diff(values, 2)))) / 1.65
        return (values, noise) if misfit > _CURVED * noise else (fitted, misfit)


def find_change(values: RealArray) -> Change | None:
    """The likeliest of a steady trend, one step and an excess at the start, if Student's t finds it."""
    count = len(values)
    if count < FEWEST_BINS or not np.ptp(values):
        return None
    places = np.arange(count)
    families: dict[Form, RealArray] = {
        "trend": np.array([places, np.exp(-_STEEP * places / count)]),
        "step": (places >= np.arange(3, count - 1)[:, None]) + 0.0,
        "approach": np.array(_APPROACHES)[:, None] ** places,
    }
    centred = values - values.mean()
    best, least = None, _CHANCE
    for form, patterns in families.items():
        patterns = patterns - patterns.mean(axis=1, keepdims=True)
        patterns /= np.linalg.norm(patterns, axis=1, keepdims=True)
        explained = (patterns @ centred) ** 2 / (centred @ centred)
        share = min(explained.max(), 1 - 1e-12)
        chance = 2 * len(patterns) * stdtr(count - 2, -np.sqrt((count - 2) * share / (1 - share)))
        if chance < least:
            best, least = Change(form, patterns[explained.argmax()]), chance
    return best
