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

# Two components of different phases may be a line and a signal from another source.
_FEWEST_PIECES = 3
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
    if len(groups) < 2:
        return
    exponents = np.array([group.exponent for group in groups])
    rates = lorentzians.seen_rates(exponents, model.points)
    # A group of several components reaches as far as the broadest of them.
    reaches = np.maximum(rates, [-model.exponents[group.members].real.min() for group in groups])
    is_near = np.abs(exponents.imag[:, None] - exponents.imag) < _NEIGHBOURING * (reaches[:, None] + reaches)
    reached = np.maximum.accumulate((is_near * np.arange(len(groups))).max(axis=1))
    for chain in np.split(np.arange(len(groups)), np.flatnonzero(reached == np.arange(len(groups))) + 1):
        if _are_pieces(peaks := [(groups[place], fits[place]) for place in chain], model):
            yield from _as_one_line(peaks, model, variance)


def _are_pieces(peaks: Sequence[tuple[Group, FittedLine]], model: ComponentModel) -> bool:
    """Whether the widths differ widely, and two major peaks are neither in phase nor in antiphase."""
    members = [member for group, _ in peaks for member in group.members]
    if len(peaks) < 2 or len(members) < _FEWEST_PIECES:
        return False
    rates = lorentzians.seen_rates(model.exponents[members], model.points)
    if rates.max() < _BROADER * rates.min():
        return False
    exponents, sizes = np.array([(group.exponent, group.amplitude) for group, _ in peaks]).T
    heights = lorentzians.heights(exponents, sizes, model.points)
    major = [fit for (_, fit), height in zip(peaks, heights, strict=True) if height > _MAJOR * heights.max()]
    amplitudes, variances = (
        np.array([fit.amplitude for fit in major]),
        np.array([fit.variances[1] for fit in major]),
    )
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
    if absorption.min() > -_NEGATIVE * absorption[top] and _are_pieces(inside, model):
        # Half the height of one hump says little of the whole, so the middle half of the area is taken.
        area = np.cumsum(np.maximum(absorption, 0))
        first, last = np.interp([0.25, 0.75], area / area[-1], omega)
        line = merged(model, [group for group, _ in inside], variance)
        yield replace(line, exponent=complex((first - last) / 2, (first + last) / 2), is_blend=True)
