"""Second thoughts on which components are one line, once the lines have been fitted with their shapes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.grouping import OUT_OF_PHASE, Group, merged
from spinstop.processing.fid.shape.families import Families, ShapedLine
from spinstop.processing.fid.shape.histogram import histograms
from spinstop.processing.fid.shape.multiplet import as_pair
from spinstop.processing.types import RealArray

# A line is parted if its free shape takes so many terms, and two lines this many widths apart do as well.
# The lopsided and flat-topped shapes that pass for two lines are weaker, and take fewer terms.
_ELABORATE, _APART = 6, 0.8
# A shoulder must be some ten times as strong as a line that stands alone, to be measured at all.
_LEAST_STRENGTH = 200.0
# A peak under this share of the tallest is no line of its own if its amplitude has this relative error.
_MINOR, _UNMEASURED = 0.25, 0.49
# Lines of one width overlap by this much when they are two widths apart.
_CLOSE = 0.2


def regrouped(
    families: Families, groups: Sequence[Group], model: ComponentModel, variance: RealArray
) -> list[Group]:
    """The groups, less each peak that is only part of a line's shape, and with each shoulder as a line."""
    found = list(histograms(groups, [line.fit for line in families.lines], model, variance))
    taken = {member for line in found for member in line.members}
    left = [pair for pair in zip(groups, families.lines, strict=True) if pair[0].members[0] not in taken]
    for clump in dict.fromkeys(group.clump for group, _ in left):
        pairs = [pair for pair in left if pair[0].clump == clump]
        found += _parted(*pairs[0], model) if len(pairs) == 1 else _joined(pairs, model, variance)
    return sorted(found, key=lambda group: group.exponent.imag)


def _joined(pairs: list[tuple[Group, ShapedLine]], model: ComponentModel, variance: RealArray) -> list[Group]:
    """A peak with another phase than the tallest, or a minor one with no fit, joins a close neighbour."""
    tallest = max(pairs, key=lambda pair: pair[0].strength)
    is_line = [_is_a_line(pair, tallest, model, len(pairs)) for pair in pairs]
    sets = [[group] for (group, _), is_so in zip(pairs, is_line, strict=True) if is_so]
    for (group, _), is_so in zip(pairs, is_line, strict=True):
        if not is_so:
            nearest = min(sets, key=lambda each: abs(each[0].exponent.imag - group.exponent.imag))
            both = np.array([nearest[0].exponent, group.exponent])
            if lorentzians.overlap(both[:1], both[1:], model.points).item() > _CLOSE:
                nearest.append(group)
            else:
                sets.append([group])
    return [replace(merged(model, each, variance), is_blend=True) if each[1:] else each[0] for each in sets]


def _is_a_line(
    peak: tuple[Group, ShapedLine], tallest: tuple[Group, ShapedLine], model: ComponentModel, peaks: int
) -> bool:
    """Whether one of the `peaks` of a clump is a line of its own."""
    ratio = peak[1].fit.amplitude / tallest[1].fit.amplitude
    if peak is tallest or max(each.fit.variances[0] for _, each in (peak, tallest)) < _UNMEASURED**2:
        return _is_in_phase(ratio)
    # The two horns of a flat-topped line are components far out of phase, which the fit cannot measure.
    own, other = (model.amplitudes[group.members].sum() for group, _ in (peak, tallest))
    if peaks == 2 and not _is_in_phase(own / other):
        return False
    return _is_in_phase(ratio) and (peak[1].fit.variances[0] < _UNMEASURED**2 or abs(ratio) > _MINOR)


def _is_in_phase(ratio: complex) -> bool:
    return bool(abs(np.angle(ratio**2)) < 2 * OUT_OF_PHASE)


def _parted(group: Group, line: ShapedLine, model: ComponentModel) -> list[Group]:
    is_candidate = line.is_alone and len(line.shape.bands[0].groups) == 1 and len(group.members) > 1
    pair = as_pair(line) if is_candidate and line.shape.order >= _ELABORATE else None
    if not pair or np.ptp(pair.omega) < 2 * _APART * pair.half_width:
        return [group]
    offsets = lorentzians.wrap(model.exponents[group.members].imag - line.fit.omega)
    parts, powers = np.array_split(group.members[np.argsort(offsets)], 2), np.abs(pair.amplitudes) ** 2
    if group.strength * powers.min() / powers.sum() < _LEAST_STRENGTH:
        return [group]
    return [
        Group(
            part,
            complex(-pair.half_width, lorentzians.wrap(pair.omega[place])),
            pair.amplitudes[place],
            group.strength * powers[place] / powers.sum(),
            group.clump,
        )
        for part, place in zip(parts, np.argsort(pair.omega), strict=True)
    ]
