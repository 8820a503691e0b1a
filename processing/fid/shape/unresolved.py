"""Finds the entries of the line list that hold, or may hold, more than one line."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.grouping import OUT_OF_PHASE, RESOLVED, Group
from spinstop.processing.fid.shape.envelope import FittedLine
from spinstop.processing.fid.shape.families import Families, ShapedLine
from spinstop.processing.fid.shape.multiplet import AS_GOOD, allowed_misfit, as_pair, fit_multiplet
from spinstop.processing.rule.bands import Mask
from spinstop.processing.types import ComplexArray, RealArray

# A shape is tested from this gain over Akaike's price on, which noise gives in one fit of 300.
_SHAPED = 4.0
# Two equal lines a sixth of a width apart depart from a Lorentzian by about this share. Less is not marked.
_SLIGHT = 0.01
# A line counts as covered by another that reaches this share of its height.
_COVERED = 0.3
# First guesses of where plain lines lie, in half widths from the entry that they are to explain.
_SINGLE_LINES = {"gaussian": 0.0, "high tail": -1.0, "low tail": 1.0}
_MULTIPLETS = ((-0.5, 0.5), (-0.7, 0.0, 0.7))
# A multiplet may leave this share of the misfit that one plain line leaves. For three lines of a Gaussian or
# triangular shape that are 0.3 to 1 widths apart, two Voigt lines leave 0 to 40 %.
_UNEXPLAINED = 0.45


def find_unresolved(families: Families, groups: Sequence[Group], doubled: Sequence[complex]) -> Mask:
    """For each line, whether it is unresolved. `doubled` holds the places where the search saw a second."""
    lines, points = families.lines, families.lines[0].shape.bands[0].points
    exponents = np.array([line.fit.exponent for line in lines])
    errors = np.sqrt([line.fit.variances[3] for line in lines])
    marked = _too_close(exponents, errors, points) | [group.is_blend for group in groups]
    marked |= _out_of_phase([line.fit for line in lines], points)
    marked |= [
        line.fit.chance_of_misfit < 1e-4 and line.fit.own_misfit > _SLIGHT**2 * line.fit.strength
        for line in lines
    ]
    for shared in lorentzians.overlap(np.array(doubled, complex), exponents, points):
        marked[shared.argmax()] |= shared.max() > 0.1 and lines[shared.argmax()].is_alone
    for place, line in enumerate(lines):
        if (
            line.is_alone
            and line.shape.surplus > _SHAPED
            and line.shape.departure()[0] > _SLIGHT
            and not marked[place]
        ):
            marked[place] = _has_plainer_neighbour(line, lines) or _could_be_multiplet(line)
    return marked


def _too_close(exponents: ComplexArray, errors: RealArray, points: int) -> Mask:
    """Lines of similar width whose distance, less twice its error, is too small for a dip to show."""
    rates = lorentzians.seen_rates(exponents, points)
    apart = np.abs(lorentzians.wrap(exponents.imag[:, None] - exponents.imag)) - 2 * np.hypot(
        errors[:, None], errors
    )
    is_similar = (rates[:, None] < 5 * rates) & (rates < 5 * rates[:, None])
    return ((apart < RESOLVED * (rates[:, None] + rates)) & is_similar).sum(axis=1) > 1


def _out_of_phase(fits: Sequence[FittedLine], points: int) -> Mask:
    """Lines that overlap one of comparable height and of another phase. Such a pair describes one shape."""
    exponents, amplitudes = np.array([(fit.exponent, fit.amplitude) for fit in fits]).T
    rates, errors = lorentzians.seen_rates(exponents, points), np.sqrt([fit.variances[1] for fit in fits])
    heights, apart = np.abs(amplitudes) / rates, lorentzians.wrap(exponents.imag[:, None] - exponents.imag)
    is_covered = np.abs(amplitudes) / np.hypot(rates, apart) > _COVERED * heights[:, None]
    turns = np.abs(np.angle((amplitudes[:, None] * amplitudes.conj()) ** 2)) / 2
    is_odd = is_covered & (turns > OUT_OF_PHASE + np.hypot(errors[:, None], errors))
    is_odd &= np.abs(apart) < 2 * (rates[:, None] + rates)
    return is_odd.any(axis=1) | (is_odd & (heights[:, None] > _COVERED * heights)).any(axis=0)


def _has_plainer_neighbour(line: ShapedLine, lines: Sequence[ShapedLine]) -> bool:
    """A line that is no broader, and much closer to a Lorentzian, shows that the magnet is not the cause."""
    size, error = line.shape.departure()
    for shape in {
        id(each.shape): each.shape for each in lines if each.fit.half_width < line.fit.half_width
    }.values():
        other, other_error = shape.departure()
        if 2 * (other + 2 * other_error) < size - error:
            return True
    return False


def _could_be_multiplet(line: ShapedLine) -> bool:
    """Whether a few plain lines explain a single line much better than one would.

    Two or three Lorentzians must explain it as well as its free shape does. Lines of other shapes are only
    roughly Voigt lines, so it is enough that those explain most of what a single plain line leaves.
    """
    (band,) = line.shape.bands
    if len(band.groups) > 1:
        return False
    # The frequency of the fit may be that of one horn.
    allowed, middle = allowed_misfit(line), replace(line.fit, omega=band.groups[0].exponent.imag)

    def misfit(shape: str, places: Sequence[float], limit: float) -> float:
        return fit_multiplet(band, middle, dict.fromkeys(places, 1.0), shape, limit).misfit

    single = min(misfit(shape, [place], inf) for shape, place in _SINGLE_LINES.items())
    if single > allowed and (least := min(single, misfit("voigt", [0], inf))) > allowed:
        limit = min(allowed + _UNEXPLAINED * (least - allowed), least - AS_GOOD)
        if any(misfit("voigt", places, limit) < limit for places in _MULTIPLETS):
            return True
        if least > allowed + AS_GOOD and as_pair(line):
            return True
    return any(misfit("lorentzian", places, allowed) < min(allowed, single - 4) for places in _MULTIPLETS)
