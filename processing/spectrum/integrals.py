"""Integrals of a phased spectrum over regions, with their errors."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.options import Band
from spinstop.processing.types import RealArray

ALLOWANCE = 0.03
"""The share of an integral by which its tails, phase and baseline are taken to be uncertain.

The regions of single protons in a real spectrum of aspirin differ by about so much, however low the noise.
"""

# A region reaches this many line widths beyond its outer lines. That holds 97 % of a Lorentzian.
_REACH_WIDTHS = 10
# Lines under this share of the tallest, such as 13C satellites, get no region of their own.
_SMALLEST_LINE = 0.02
# The baseline is the mean of a strip on each side of the region, of this share of its width.
_STRIP = 0.25
# A strip holds a signal if its scatter about a straight line is this many times the noise, and matters.
_ROUGH_SIGMAS = 2
# Of such a strip, only this share next to the region tells how high the spectrum is at the region's end.
_END = 0.2
# That height counts where it is this many standard errors.
_RAISED_SIGMAS = 3


class Integral(NamedTuple):
    """The amplitude, in one transient, of all that lies in a region."""

    band_hz: Band
    value: float
    error: float
    """One standard error, from the noise alone."""
    pedestal: float = 0.0
    """The area under a straight line between the ends of the region. It may or may not be baseline."""

    @property
    def whole_error(self) -> float:
        """The error with the `ALLOWANCE`, or half the pedestal if that is more, added in quadrature."""
        return float(np.hypot(self.error, max(ALLOWANCE * abs(self.value), self.pedestal / 2)))

    @property
    def has_raised_ends(self) -> bool:
        """Whether the region cuts a line, or stands on a neighbour's tail or on a high baseline."""
        return self.pedestal / 2 > 2 * ALLOWANCE * abs(self.value)


def peak_heights(lines: Sequence[Line], added_width_hz: float) -> RealArray:
    """Each line's amplitude over its width, with `added_width_hz`. Its height is proportional to that."""
    return np.array([line.amplitude / (max(line.width_hz, 0) + added_width_hz) for line in lines])


def multiplet_regions(lines: Sequence[Line], added_width_hz: float) -> list[Band]:
    """One region around each group of lines, by rising frequency.

    Args:
        lines: The fitted lines.
        added_width_hz: What broadening and the length of the record add to each line's width.
    """
    widths = np.array([max(line.width_hz, 0) + added_width_hz for line in lines])
    heights = peak_heights(lines, added_width_hz)
    clear = np.flatnonzero(heights >= _SMALLEST_LINE * heights.max(initial=0))
    if not len(clear):
        return []
    # A broad line gets at most three of its own widths and ten usual ones, or it would join all the others.
    reach = np.minimum(_REACH_WIDTHS * widths, 3 * widths + _REACH_WIDTHS * np.median(widths[clear]))
    regions: list[Band] = []
    for low, high in sorted(
        (lines[i].frequency_hz - reach[i], lines[i].frequency_hz + reach[i]) for i in clear.tolist()
    ):
        if regions and low <= regions[-1][1]:
            low, high = regions[-1][0], max(regions.pop()[1], high)
        regions.append((float(low), float(high)))
    return regions


def integrate(
    frequency_hz: RealArray, real: RealArray, noise: RealArray, regions: Sequence[Band], step_hz: float
) -> list[Integral]:
    """Integrates each region over the baseline beside it. A region outside the spectrum is left out.

    A side that holds another signal is not taken for baseline, and with no other side the baseline is zero.

    Args:
        frequency_hz: The rising axis, over the whole spectral width.
        real: The phased real part, on the scale of an FFT.
        noise: The standard deviation at each point of the spectrum before zero filling and broadening.
        regions: What to integrate. No part of a region is taken for baseline.
        step_hz: The spacing of the points before zero filling.
    """
    masks = [(frequency_hz >= low) & (frequency_hz <= high) for low, high in regions]
    free = ~np.any(masks, axis=0)
    filling, integrals = step_hz / (frequency_hz[1] - frequency_hz[0]), []
    for (low, high), inside in zip(regions, masks, strict=True):
        if not inside.any():
            continue
        margin = _STRIP * (high - low)
        beside = free & (frequency_hz >= low - margin) & (frequency_hz <= high + margin)
        # Each strip runs outwards from its end of the region.
        strips = (
            np.flatnonzero(beside & (frequency_hz < low))[::-1],
            np.flatnonzero(beside & (frequency_hz > high)),
        )
        count, flat, ends = inside.sum(), [], []
        for strip in filter(len, strips):
            if _holds_signal(real[strip], noise[strip], ALLOWANCE * abs(real[inside].mean())):
                ends.append(strip[: ceil(_END * len(strip))])
            else:
                flat.append(strip)
        weights = inside.astype(float)
        for strip in flat:
            weights[strip] = -count / len(strip) / len(flat)
        # The real part of an FFT sums to half the first point, times the number of points.
        scale = 2 / len(frequency_hz)
        # The points of the real part are independent up to twofold zero filling, and no further.
        error = scale * np.sqrt(filling / 2 * np.sum((weights * noise) ** 2))
        value = float(scale * weights @ real)
        levels = [_clear_height(real[each], noise[each], filling) for each in flat]
        # A flat dip beside an upright line cannot be part of that line, so it is certainly baseline.
        heights = [level for level in levels if level > 0 or value < 0]
        heights += [_clear_height(real[each], noise[each], filling) for each in ends]
        pedestal = scale * count * sum(map(abs, heights)) / 2
        integrals.append(Integral((low, high), value, float(error), float(pedestal)))
    return integrals


def _holds_signal(strip: RealArray, noise: RealArray, negligible: float) -> bool:
    """Whether the strip's scatter about a straight line is more than noise, and more than `negligible`."""
    if len(strip) < 3:
        return False
    places = np.arange(len(strip))
    scatter = np.std(strip - np.polyval(np.polyfit(places, strip, 1), places))
    return bool(scatter > max(_ROUGH_SIGMAS * noise.mean(), negligible))


def _clear_height(strip: RealArray, noise: RealArray, filling: float) -> float:
    """The strip's mean, or 0 if noise explains it."""
    height, error = strip.mean(), noise.mean() / np.sqrt(max(2 * len(strip) / filling, 1))
    return float(height) if abs(height) > _RAISED_SIGMAS * error else 0.0
