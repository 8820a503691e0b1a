"""Tells a weak line in the wing of a strong one from what the strong one leaves behind.

Phase noise, vibration and an uneven field spread a little of a strong line over its surroundings. The search
then finds components there, which differ from real lines in two ways: they are merely the tallest of many,
and their phases are random.
"""

from collections.abc import Sequence
from math import log, pi, radians

import numpy as np

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.grouping import Group
from spinstop.processing.fid.noise import Noise
from spinstop.processing.fid.search import Search
from spinstop.processing.rule.bands import Mask

# A line is strong beside another if it is so many times as tall.
_STRONG = 20.0
# The surroundings are judged from so many filters to either side, of which about every third is independent.
_SURROUNDINGS = 36
# Noise alone puts their median at this many times its expected value in about one case of 50.
_RAISED = 1.7
# The search has already taken the tallest of the surroundings away, which lowers the median of the rest.
_DEPLETION = 1.5
_OUT_OF_PHASE = radians(40)
# A component so many times as broad as the strong line makes no peak on it if it is this low against its wing.
_BROAD, _LOW = 5.0, 0.1


def find_misfit(groups: Sequence[Group], model: ComponentModel, noise: Noise, search: Search) -> Mask:
    """For each group, whether it is misfit of a stronger one."""
    points, is_misfit = model.points, np.zeros(len(groups), bool)
    exponents = np.array([group.exponent for group in groups], complex)
    amplitudes = np.array([group.amplitude for group in groups], complex)
    strengths, rates = (
        np.array([group.strength for group in groups]),
        lorentzians.seen_rates(exponents, points),
    )
    heights = np.abs(amplitudes) / rates
    # wings[i, j] is the magnitude of the strong line j at the place of i.
    apart = lorentzians.wrap(exponents.imag[:, None] - exponents.imag)
    wings = (
        np.abs(amplitudes) / np.hypot(rates + rates[:, None], apart) * (heights > _STRONG * heights[:, None])
    )
    if not len(weak := np.flatnonzero(wings.sum(axis=1) > heights)):
        return is_misfit
    strong = wings[weak].argmax(axis=1)
    raised = np.array([_surroundings(exponents[place], noise, search) for place in weak])
    is_lost = (raised > _RAISED) & (strengths[weak] < _DEPLETION * raised * search.ratio)
    turns = np.abs(np.angle(amplitudes[weak] * amplitudes[strong].conj()))
    is_odd = turns > _OUT_OF_PHASE + 2 / np.sqrt(strengths[weak])
    is_odd |= (rates[weak] > _BROAD * rates[strong]) & (heights[weak] < _LOW * wings[weak].sum(axis=1))
    # One odd component beside a clean Lorentzian is more likely a line from another source than misfit.
    signs = np.bincount(strong[is_odd | is_lost], minlength=len(groups))
    signs += np.array([len(group.members) > 1 for group in groups])
    is_misfit[weak] = is_lost | (is_odd & (signs[strong] > 1))
    return is_misfit


def _surroundings(exponent: complex, noise: Noise, search: Search) -> float:
    """The power that the model leaves around a component, over that of the noise.

    Misfit is strongest at the start of the FID, as the line is, so the broader filters see at least as much
    of it as the narrower ones. The largest value in the rows up to the component's own is taken.
    """
    ratios = []
    for row in search.bank.rows:
        reach = min(_SURROUNDINGS, row.size // 2)
        nearby = round(exponent.imag * row.size / (2 * pi)) + np.arange(-reach, reach)
        cells = row.cells.start + nearby % row.size
        ratios.append(float(np.median(search.power[cells] / noise.cells[cells])) / log(2))
        if row.rate > -exponent.real:
            break
    return max(ratios)
