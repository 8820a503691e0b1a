"""The peaks of a curve, with their prominence and width.

These are the definitions of `scipy.signal.find_peaks`. That module is not used, because importing it takes
longer than the analysis of most spectra, and every run starts a worker of its own.
"""

from typing import NamedTuple

import numpy as np

from spinstop.processing.types import RealArray


class Peak(NamedTuple):
    """Positions are counted in points of the curve."""

    top: int
    prominence: float
    """Its height over the higher of the two dips that part it from taller ground."""
    left: float
    right: float
    """Where the curve has fallen by half the prominence."""


def find_peaks(curve: RealArray, lowest: float) -> list[Peak]:
    """The local maxima of `curve` that reach `lowest`, from left to right."""
    middle, peaks = curve[1:-1], []
    for top in (
        1 + np.flatnonzero((middle > curve[:-2]) & (middle > curve[2:]) & (middle >= lowest))
    ).tolist():
        sides = [_up_to_taller(side) for side in (curve[top::-1], curve[top:])]
        prominence = curve[top] - max(side.min() for side in sides)
        left, right = (_distance_to(curve[top] - prominence / 2, side) for side in sides)
        peaks.append(Peak(top, prominence, top - left, top + right))
    return peaks


def _up_to_taller(side: RealArray) -> RealArray:
    is_taller = side > side[0]
    return side[: is_taller.argmax()] if is_taller.any() else side


def _distance_to(level: float, side: RealArray) -> float:
    under = int((side <= level).argmax())
    return under - (level - side[under]) / (side[under - 1] - side[under]) if under else 0.0
