"""Tells a weak line in the wing of a strong one from what the strong one leaves behind.

Phase noise, vibration and an uneven field spread a little of a strong line over its surroundings. The search
then finds components there, which differ from real lines in two ways: they are merely the tallest of many,
and their phases are random.
"""

from collections.abc import Sequence
from math import log, pi, radians

import numpy as np
from scipy import fft

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.filter_bank import FilterBank
from spinstop.processing.fid.grouping import Group
from spinstop.processing.fid.lorentzians import Components, Indices
from spinstop.processing.fid.noise import Noise
from spinstop.processing.fid.search import Search
from spinstop.processing.rule.bands import Mask
from spinstop.processing.types import ComplexArray

# A line is strong beside another if it is so many times as tall.
_STRONG = 20.0
# The surroundings are judged from so many filters to either side, of which about every third is independent.
_SURROUNDINGS = 36
# Noise alone puts their median at this many times its expected value in about one case of 200.
_RAISED = 1.9
# Components under so many times the threshold may all be misfit, so they count among the surroundings.
_DOUBTFUL = 15.0
# The median of the surroundings is uncertain by about this factor.
_SAFETY = 1.4
# A line has the phase of its neighbours to within this, and to within what a delay of so many points adds.
_OUT_OF_PHASE, _DELAY_POINTS = radians(40), 1.0
# The surroundings of a strong line reach at least so many of its half widths.
_NEAR = 40.0
# A component so many times as broad as the strong line makes no peak if it is this low against the wing.
_BROAD, _LOW = 5.0, 0.1
# The nearest so many components of random phase show how strong misfit is in a place. A line must be so many
# times as strong as their median.
_WITNESSES, _OVER_THE_MISFIT = 5, 4.0


def find_misfit(groups: Sequence[Group], model: ComponentModel, noise: Noise, search: Search) -> Mask:
    """For each group, whether it is misfit of a stronger one."""
    lines = Components(
        np.array([group.exponent for group in groups], complex),
        np.array([group.amplitude for group in groups], complex),
        np.array([group.strength for group in groups]),
    )
    is_misfit = np.zeros(len(groups), bool)
    if len(groups) < 2:
        return is_misfit
    wing_of, is_odd = _in_the_wings(lines, lines, model.points)
    if (wing_of < 0).all():
        return is_misfit
    doubtful = np.flatnonzero(model.strengths < _DOUBTFUL * search.ratio)
    weak = model.part(doubtful)
    left = model.residual + lorentzians.spectrum(weak.exponents, weak.amplitudes, model.points)
    response = search.bank.respond(fft.ifft(left))
    parts = model.part(np.concatenate([group.members for group in groups]))
    is_witness = _in_the_wings(parts, lines, model.points)[1]
    for place in np.flatnonzero(wing_of >= 0).tolist():
        exponent, strong = lines.exponents[place], wing_of[place]
        apart = np.abs(lorentzians.wrap(parts.exponents.imag - exponent.imag))
        distance = abs(lorentzians.wrap(lines.exponents.imag[strong] - exponent.imag))
        reach = distance / 2 + _NEAR * lorentzians.seen_rates(lines.exponents[strong], model.points)
        near = np.flatnonzero(is_witness & (apart < reach) & (parts.exponents != exponent))
        witnesses = parts.strengths[near[np.argsort(apart[near])[:_WITNESSES]]]
        own = model.part(np.intersect1d(groups[place].members, doubtful))
        raised = _surroundings(exponent, own, response, noise, search.bank)
        level = _SAFETY * raised * search.ratio * (raised > _RAISED)
        if len(witnesses) > 1:
            level = max(level, _OVER_THE_MISFIT * float(np.median(witnesses)))
        # One odd component beside a clean Lorentzian is more likely a line from another source than misfit.
        is_unclean = len(witnesses) > 0 or (len(groups[strong].members) > 1 and distance < reach)
        is_marginal = lines.strengths[place] < _OVER_THE_MISFIT * search.ratio
        # Phase noise spreads every line, so for a marginal one the wings of all strong lines count.
        is_unclean = is_unclean or (is_marginal and int(is_witness.sum()) > _WITNESSES // 2)
        is_misfit[place] = lines.strengths[place] < level or (is_odd[place] and is_unclean)
    return is_misfit


def _in_the_wings(found: Components, lines: Components, points: int) -> tuple[Indices, Mask]:
    """For each of `found`: the strong line whose wing covers it, or −1; and whether it is no peak on that."""
    rates, line_rates = (lorentzians.seen_rates(each.exponents, points) for each in (found, lines))
    heights, line_heights = np.abs(found.amplitudes) / rates, np.abs(lines.amplitudes) / line_rates
    apart = lorentzians.wrap(found.exponents.imag[:, None] - lines.exponents.imag)
    wings = np.abs(lines.amplitudes) / np.hypot(line_rates + rates[:, None], apart)
    wings *= line_heights > _STRONG * heights[:, None]
    strong, is_covered = wings.argmax(axis=1), wings.sum(axis=1) > heights
    distances = np.abs(apart[np.arange(len(strong)), strong])
    turns = np.abs(np.angle(found.amplitudes * lines.amplitudes[strong].conj()))
    is_odd = turns > _OUT_OF_PHASE + 2 / np.sqrt(found.strengths + 1e-9) + _DELAY_POINTS * distances
    is_odd |= (rates > _BROAD * line_rates[strong]) & (heights < _LOW * wings.sum(axis=1))
    return np.where(is_covered, strong, -1), is_odd & is_covered


def _surroundings(
    exponent: complex, own: Components, response: ComplexArray, noise: Noise, bank: FilterBank
) -> float:
    """The usual power around a component over that of the noise, from the bank's `response` less `own`.

    Misfit is strongest at the start of the FID, as the line is, so the broader filters see at least as much
    of it as the narrower ones. The largest value in the rows up to the component's own is taken.
    """
    medians = []
    for row in bank.rows:
        reach = min(_SURROUNDINGS, row.size // 2)
        nearby = round(exponent.imag * row.size / (2 * pi)) + np.arange(-reach, reach)
        cells = row.cells.start + nearby % row.size
        left = response[cells] - own.amplitudes @ bank.gain(own.exponents[:, None], cells)
        ratios = np.abs(left) ** 2 / noise.cells[cells]
        medians.append(float(np.partition(ratios, reach)[reach]) / log(2))
        if row.rate > -exponent.real:
            break
    return max(medians)
