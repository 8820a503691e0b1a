"""The test that carries the error rate: a mean against its own scan-to-scan scatter.

For k values y of circular Gaussian noise, of any variance, with mean m and scatter V = Σ|y − m|²,

    evidence = (k − 1) · ln(1 + k·|m|² / V)

is a unit exponential variable. It is exact for any colour of noise, because each filter is judged by
its own scatter.

A run looks at many filters, many times. The run's error rate is spent over the looks on a schedule in
ln k, so that it holds however long the run lasts. Neighbouring filters and successive looks are
correlated; the chance of a first crossing is counted by Poisson clumping (Aldous, Probability
Approximations via the Poisson Clumping Heuristic), with Siegmund's correction for discrete looks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import erf, exp, expm1, log, log1p, pi, sqrt
from typing import Protocol

import numpy as np

from spinstop.processing.types import ComplexArray, RealArray

# The share of the stated rate that is spent. The rest covers the clumping approximation, and noise
# that is not Gaussian.
_MARGIN = 0.6


def evidence(power: RealArray, scatter: RealArray, count: int) -> RealArray:
    """The unit exponential variable, from |mean|² and Σ|y − mean|² over `count` values."""
    return (count - 1) * np.log1p(count * power / scatter)


def power_ratio(level: float, count: int) -> float:
    """The |mean|² over its estimated variance that gives this much evidence."""
    return (count - 1) * expm1(min(level / (count - 1), 200.0))


def ratio_evidence(ratio: float, count: int) -> float:
    """The inverse of `power_ratio`."""
    return (count - 1) * log1p(ratio / (count - 1))


def spent(count: int) -> float:
    """The share of the run's error rate that is used up by `count` transients."""
    return -expm1(-((log1p(count / 4) / 5) ** 1.5))


def threshold(
    rate: float, before: int | None, count: int, tests: Callable[[float], float], samples: int | None = None
) -> float:
    """The evidence needed at one look, so that a whole run crosses falsely with chance `rate`.

    `before` is the count at the previous look: 0 at the first, and None if this is the only one.
    `tests` gives the number of independent tests in one look, from the power ratio at the threshold.
    `samples` is the number of values behind the noise's variance, where that is not `count`.
    """
    before = None if before is None else min(before, count - 1)
    share = 1.0 if before is None else spent(count) - spent(before)
    budget = _MARGIN * rate * share
    level = -log(budget)
    for _ in range(4):
        ratio = power_ratio(level, samples or count)
        fresh = _fresh_share(ratio, before, count) if before else 1.0
        level = max(log(max(tests(ratio), 1.0) * fresh / budget), 1.0)
    return level


class Background(Protocol):
    """The significant part of a blank run."""

    values: ComplexArray
    """What is subtracted from each scan."""

    def follow(self, drift_hz: float) -> None:
        """Takes the frequency correction of the latest scan."""

    def share_at(self, frequency_hz: float) -> float:
        """The share of the blank's noise that was subtracted at this frequency, from 0 to 1."""


@dataclass(frozen=True)
class ErrorBudget:
    """The part of the run's false-stop rate that one analysis may spend."""

    rate: float
    """The false-stop rate of the whole run."""
    before: int | None
    """The scans in the average at the previous analysis: 0 at the first, and None if this is the only one."""
    count: int
    """The scans in the average now."""
    noise_factor: float = 1.0
    """The variance of the average over what the scans' scatter shows. The noise of a subtracted blank run is
    the same in every scan, so it raises this above 1."""
    background: Background | None = None
    """What was subtracted, for a kind that picks it out of the blank. `noise_factor` holds only there."""

    def threshold(self, tests: Callable[[float], float], samples: int | None = None) -> float:
        """The evidence that a detection needs. The arguments are those of the function `threshold`."""
        return threshold(self.rate, self.before, max(self.count, 2), tests, samples)


def _fresh_share(ratio: float, before: int, count: int) -> float:
    """The share of crossings at this look that belong to a new excursion: x²·ν(x) / 2."""
    half = sqrt(2 * ratio * log(count / before)) / 2
    below = (1 + erf(half / sqrt(2))) / 2
    density = exp(-half * half / 2) / sqrt(2 * pi)
    return min(1.0, 2 * half * (below - 0.5) / (half * below + density))
