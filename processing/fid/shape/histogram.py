"""Finds sets of peaks that are one line in a very uneven field.

Such a line is the field's histogram over the sample, and may have several humps. Its absorption has one
phase and is nowhere negative. The search takes it apart into pieces whose widths and phases differ widely,
which those of neighbouring resonances do not.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.grouping import OUT_OF_PHASE, Group, merged
from spinstop.processing.fid.shape.envelope import FittedLine
from spinstop.processing.types import RealArray

# Two peaks of different phases may be a line and a signal from another source.
_FEWEST_PEAKS = 3
# Peaks are neighbours within so many times the sum of their half widths. Two equal Lorentzians that far apart
# have a dip down to a fifth of their height.
_NEIGHBOURING = 3.0
# A line extends as far as its absorption keeps this share of its height. Satellites lie beyond that.
_FOOT = 0.15
# Only the phases of peaks with this share of the tallest's height count. Misfit of a multiplet is lower.
_MAJOR = 0.3
# The fitted widths of a multiplet's lines agree to within this factor.
_BROADER = 2.5
# The phase of the whole is good to about 10°, which leaves a dispersion of this share of the height.
_NEGATIVE = 0.2


def histograms(
    groups: Sequence[Group], fits: Sequence[FittedLine], model: ComponentModel, variance: RealArray
) -> Iterator[Group]:
    """Lines that each take the place of several of the `groups`, whose `fits` have a free shape."""
    if len(groups) < _FEWEST_PEAKS:
        return
    exponents = np.array([group.exponent for group in groups])
    rates = lorentzians.seen_rates(exponents, model.points)
    is_near = np.abs(exponents.imag[:, None] - exponents.imag) < _NEIGHBOURING * (rates[:, None] + rates)
    reached = np.maximum.accumulate((is_near * np.arange(len(groups))).max(axis=1))
    for chain in np.split(np.arange(len(groups)), np.flatnonzero(reached == np.arange(len(groups))) + 1):
        if len(chain) >= _FEWEST_PEAKS and _are_pieces([fits[place] for place in chain], model.points):
            yield from _as_one_line([(groups[place], fits[place]) for place in chain], model, variance)


def _are_pieces(fits: Sequence[FittedLine], points: int) -> bool:
    """Whether the widths differ widely, and two major peaks are neither in phase nor in antiphase."""
    exponents, amplitudes = np.array([(fit.exponent, fit.amplitude) for fit in fits]).T
    rates = lorentzians.seen_rates(exponents, points)
    if rates.max() < _BROADER * rates.min():
        return False
    heights = np.abs(amplitudes) / rates
    is_major = heights > _MAJOR * heights.max()
    amplitudes, variances = amplitudes[is_major], np.array([fit.variances[1] for fit in fits])[is_major]
    turns = np.abs(np.angle((amplitudes[:, None] * amplitudes.conj()) ** 2)) / 2
    return bool((turns > OUT_OF_PHASE + np.sqrt(variances[:, None] + variances)).any())


def _as_one_line(
    peaks: Sequence[tuple[Group, FittedLine]], model: ComponentModel, variance: RealArray
) -> Iterator[Group]:
    """The line that the peaks around the tallest point make up, if their sum is a histogram."""
    part = model.part(np.concatenate([group.members for group, _ in peaks]))
    rates = lorentzians.seen_rates(part.exponents, model.points)
    omega = np.linspace(
        (part.exponents.imag - 2 * rates).min(), (part.exponents.imag + 2 * rates).max(), 1024
    )
    spectrum = lorentzians.endless_spectrum(1j * part.exponents.imag - rates, part.amplitudes, omega)
    absorption = (spectrum * np.exp(-1j * np.angle(part.amplitudes.sum()))).real
    top = absorption.argmax()
    stretches = np.cumsum(absorption < _FOOT * absorption[top])
    low, high = omega[stretches == stretches[top]][[0, -1]]
    inside = [(group, fit) for group, fit in peaks if low <= group.exponent.imag <= high]
    if (
        len(inside) >= _FEWEST_PEAKS
        and absorption.min() > -_NEGATIVE * absorption[top]
        and _are_pieces([fit for _, fit in inside], model.points)
    ):
        # Half the height of one hump says little of the whole, so the middle half of the area is taken.
        area = np.cumsum(np.maximum(absorption, 0))
        first, last = np.interp([0.25, 0.75], area / area[-1], omega)
        line = merged(model, [group for group, _ in inside], variance)
        yield replace(line, exponent=complex((first - last) / 2, (first + last) / 2), is_blend=True)
