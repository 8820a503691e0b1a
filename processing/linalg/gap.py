"""The gap between the singular values of lines and those of noise."""

from math import log, sqrt
from typing import NamedTuple

import numpy as np

from spinstop.processing.linalg.hankel import checked, magnitudes
from spinstop.processing.linalg.lanczos import singular_values
from spinstop.processing.types import ComplexArray, RealArray

_SHORTEST = 8
_ROUNDING = 1e-7


class Gap(NamedTuple):
    rank: int
    """How many singular values stand over the threshold: 0 when the gap is shut."""
    ratio: float
    """The largest singular value over the threshold."""
    length: int
    """The leading points of the signal that were used."""
    singular_values: RealArray
    """The largest, falling. A short signal has fewer than were asked for."""
    threshold: float


def noise_threshold(points: int) -> float:
    """The largest Hankel singular value that white noise of complex variance 1 passes in 4 % of looks.

    threshold² = points · (a · ln(points) + b + c / points), fitted by Monte Carlo from 8 to 1,024 points.
    At one of the three lengths of `measure_gaps`, noise then opens the gap in about 10 % of looks.
    """
    return sqrt(points * (0.3435 * log(points) + 1.486 + 1.95 / points))


def measure_gaps(signals: ComplexArray, count: int = 12, shorten: bool = True) -> list[Gap]:
    """The gap of each signal in [batch, n], which must be scaled to complex noise variance 1.

    A line that has decayed leaves only noise in the rest of the record, so the `count` largest singular
    values are taken at full, half and quarter length (Kunikeev and Taylor, J. Phys. Chem. A 108, 743,
    2004). The length that opens best is kept: that with the highest rank, and then the highest ratio.
    Without `shorten`, only the full length is taken.
    """
    signals = checked(signals, 1, dimensions=2)
    if not len(signals):
        return []
    points = signals.shape[1]
    lengths = [points, *(length for length in (points // 2, points // 4) if shorten and length >= _SHORTEST)]
    scale = magnitudes(signals)
    signals = signals / scale
    looks = [_gaps(scale * singular_values(signals[:, :n], count), n) for n in lengths]
    return [max(gaps, key=lambda gap: (gap.rank, gap.ratio)) for gaps in zip(*looks, strict=True)]


def _gaps(values: RealArray, length: int) -> list[Gap]:
    threshold = noise_threshold(length)
    ranks = (values > np.maximum(threshold, _ROUNDING * values[:, :1])).sum(axis=1)
    return [
        Gap(int(rank), float(row[0] / threshold), length, row, threshold)
        for rank, row in zip(ranks, values, strict=True)
    ]
