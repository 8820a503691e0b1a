"""Finds the scan at which the receiver's gain has stepped.

A step of gain moves the power and the noise of a scan together, at once, and for good. That tells it from a
signal that grows or decays, which leaves the noise alone, and from noise that rises by day, which is gradual.
"""

from math import log, sqrt
from typing import NamedTuple

import numpy as np

from spinstop.processing.rule.screening.levels import NOISE, POWER, median
from spinstop.processing.types import RealArray

SIDE = 16
"""The level on each side of a step is the median of up to so many scans."""

# A smaller change of ln(power), 1.2 dB, is left to the check that the signal is steady.
_LEAST_STEP = 0.28
# The standard errors by which the power and the noise must move. A false step costs only a few scans.
_POWER_ERRORS, _NOISE_ERRORS = 4.5, 3.0
# Two scans can set the level only against a step that no sound scan of an unshielded scanner reaches.
_STEP_AFTER_TWO = log(5.0)
# A step of 3 dB or more is certain after a few scans. A smaller one waits for its slope.
_LARGE_STEP, _LASTING_SCANS = log(2.0), 6
_SLOPE_SCANS = 24


class Step(NamedTuple):
    start: int
    """The index of the first scan at the new level."""
    before: RealArray
    """ln(power) and ln(noise) at the old level."""
    change: RealArray
    """The change of both."""
    is_certain: bool
    """It has lasted long enough to be told from a few loud scans, and from the start of a slow rise."""

    def holds_for(self, levels: RealArray) -> bool:
        """Whether a scan is nearer to the new level than to the old, or has left both."""
        moved = (levels[:2] - self.before) / self.change
        return bool(moved.mean() > 0.5 or moved.max() < -1)


def find_step(levels: RealArray, size: int, is_whole: bool = True) -> Step | None:
    """The step in a series of scans, if there is one.

    Args:
        levels: ln(power) and ln(noise) of each scan, in their order.
        size: The values in one scan, which sets the least scatter of its levels.
        is_whole: The series starts with the run's first scan. Otherwise its first few scans set no level, as
            they may be loud by chance.
    """
    count, earliest = len(levels), 2 if is_whole else SIDE
    if count <= earliest or np.ptp(levels, axis=0).min() < _LEAST_STEP:
        return None
    # A median of three removes single loud scans, and leaves a step where it is.
    padded = np.vstack([levels[1:2], levels, levels[-1:]])
    smooth = median(np.stack([padded[:-2], padded[1:-1], padded[2:]]))
    sums, starts = (
        np.cumsum(smooth - smooth.mean(axis=0), axis=0)[earliest - 1 : -1],
        np.arange(earliest, count),
    )
    common = np.abs(sums).min(axis=1) * (sums[:, POWER] * sums[:, NOISE] > 0)
    start = int(starts[np.argmax(common / np.sqrt(starts * (count - starts)))])
    before, after = levels[max(start - SIDE, 0) : start], levels[start : start + SIDE]
    change = median(after) - median(before)
    sign, least = np.sign(change[POWER]), _LEAST_STEP if start > 2 else _STEP_AFTER_TWO
    if (sign * change).min() < least:
        return None
    # For Gaussian values, the median distance between neighbours is 0.954 standard deviations.
    moves = np.diff(levels, axis=0)
    scatter = median(np.abs(moves - median(moves))) / 0.954
    least_scatter = np.array([1.0, 1.7]) / sqrt(min(size, 4096))
    error = np.maximum(scatter, least_scatter) * 1.25 * sqrt(1 / len(before) + 1 / len(after))
    if (sign * change < error * [_POWER_ERRORS, _NOISE_ERRORS]).any():
        return None
    power, jump = sign * smooth[:, POWER], abs(change[POWER])
    lows, highs = np.sort(sign * before[:, POWER]), np.sort(sign * after[:, POWER])
    is_clean = highs[(len(highs) - 1) // 4] - lows[-1 - (len(lows) - 1) // 4] > 0.4 * jump
    # A preamplifier may take a few scans to die. The first scans of a run may be nearing a steady state.
    reach = 2 if start >= SIDE // 2 else 1
    is_sudden = power[min(start + reach, count) - 1] - power[start - reach] > jump / 2 - 3 * scatter[POWER]
    was_level = start >= SIDE // 2 or np.ptp(before[-3:, POWER]) < jump / 2 + 4 * least_scatter[POWER]
    if not (is_clean and is_sudden and was_level) or _is_ramp(sign * levels[:, POWER], start, jump):
        return None
    return Step(
        start,
        median(before),
        change,
        count - start >= (_SLOPE_SCANS if jump < _LARGE_STEP else _LASTING_SCANS),
    )


def _is_ramp(power: RealArray, start: int, jump: float) -> bool:
    """Whether a rise is largely explained by the slope that its two sides have in common.

    The slope is the median of those between distant scans, so that single loud scans do not move it.
    """
    sides = power[max(start - _SLOPE_SCANS, 0) : start], power[start : start + _SLOPE_SCANS]
    if sum(map(len, sides)) < SIDE:
        return False
    slopes = [(side[lag:] - side[:-lag]) / lag for side in sides for lag in range(SIDE // 2, len(side))]
    slope = median(np.concatenate(slopes)) if slopes else 0.0
    levelled = [
        median(side - slope * (np.arange(len(side)) + first))
        for side, first in zip(sides, (-len(sides[0]), 0), strict=True)
    ]
    return bool(levelled[1] - levelled[0] < max(0.9 * _LEAST_STEP, 0.6 * jump))
