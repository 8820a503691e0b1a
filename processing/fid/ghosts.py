"""Weak copies of a strong line that the instrument makes: its quadrature image and its mains sidebands.

They are real signals, and a real line can lie in the same place. So they stay in the list, and are named.
"""

from collections.abc import Iterator, Sequence
from math import exp, inf, pi, sqrt

import numpy as np
from numpy.typing import NDArray

from spinstop.processing.fid.analysis import InterimAnalysis
from spinstop.processing.fid.grouping import Group
from spinstop.processing.fid.lorentzians import seen_rates, wrap
from spinstop.processing.rule.findings import Detection, FailedCheck, Findings
from spinstop.processing.rule.requirements import are_enough
from spinstop.processing.rule.wording import listed, percent
from spinstop.processing.types import RealArray

# A tenth of the line is an imbalance of 20 % in gain or of 11° in phase, which no working receiver exceeds.
_LARGEST_IMAGE = 0.1
# Sidebands of a third of the line are a ripple of 0.6 rad. The outer lines of a triplet have a half.
_LARGEST_SIDEBAND = 1 / 3
_MAINS_HZ = (50.0, 60.0, 100.0, 120.0)
# The mains keep their frequency to 0.2 %.
_MAINS_SPREAD = 0.002
_SIDES = np.array([-1.0, 1.0])
# The second sideband of a pair counts from this power over the noise on, which noise reaches once in 150.
_PARTNER_RATIO = 5.0
# The scatter must stand out on both sides by so many standard errors, and by this factor.
_SCATTER_ERRORS, _LEAST_SCATTER = 2.5, 1.5
_FIND_THE_RIPPLE = "Look for a transformer or a ground loop near the magnet."


def with_ghosts(findings: Findings, analysis: InterimAnalysis, shift: complex) -> Findings:
    """The findings with a check for each kind of copy, and with errors for what a ripple takes from lines.

    Every line would have its copies, so they are sought only if the strongest may have one. A check withholds
    the goal if the windows or `min_lines` are satisfied only by copies.

    Args:
        findings: Those of `analysis`.
        analysis: Holds the lines, also those outside the windows.
        shift: The mean drift that was taken out of the scans: phase + i·frequency, both in radians.
    """
    if not analysis.lines:
        return findings
    parents = sorted(analysis.groups, key=lambda group: -group.strength)
    for check in _images(analysis, parents, shift.imag):
        findings = findings.with_check(check)
    if found := _sidebands(analysis, parents, shift.imag) or _scattered_sidebands(analysis, parents[0]):
        check, share = found
        # A ripple of β rad puts β²/4 of the power in each sideband, and lowers the line about as much.
        findings = findings.with_check(check).with_amplitude_error(share)
    return findings


def _images(analysis: InterimAnalysis, parents: list[Group], shift: float) -> Iterator[FailedCheck]:
    def image_of(parent: Group, is_hidden: bool = False) -> list[Group]:
        # An image drifts the other way, so alignment smears it over twice the drift.
        omega, slack = -_omega(analysis, parent) - 2 * shift, 2 * abs(shift)
        if is_hidden:  # It is enough that any line lies within a width.
            return _copies(analysis, parent, omega, slack - 2 * parent.exponent.real, inf)
        return _copies(analysis, parent, omega, slack, _LARGEST_IMAGE)

    if not image_of(parents[0], is_hidden=True):
        return
    pairs = [(image, parent) for parent in parents for image in image_of(parent)]
    if images := _wanted(analysis, [image for image, _ in pairs]):
        share = percent(abs(pairs[0][0].amplitude / pairs[0][1].amplitude))
        places = _places(analysis, images, shift)
        yield FailedCheck(
            "quadrature_image",
            f"the signal at {places} mirrors a stronger line, with {share} of its size",
            "It is probably a quadrature image, which a four-step phase cycle cancels. A real line keeps its "
            "place when the carrier is moved.",
            withholds_goal=_goal_rests_on(analysis, images),
        )


def _sidebands(
    analysis: InterimAnalysis, parents: list[Group], shift: float
) -> tuple[FailedCheck, float] | None:
    """Those that the average lists, and the share of the line's power in each if they are certain."""

    def sidebands_of(parent: Group, step: float, largest: float = _LARGEST_SIDEBAND) -> list[list[Group]]:
        places, slack = _omega(analysis, parent) + step * _SIDES, _MAINS_SPREAD * step
        return [_copies(analysis, parent, place, slack, largest) for place in places]

    for mains_hz, step in _mains_steps(analysis):
        sides, cells = sidebands_of(parents[0], step), _cells(analysis, parents[0], step * _SIDES)
        # Sidebands come in pairs, although one of them may lie under the threshold or under another line.
        is_left = analysis.search.power[cells] > _PARTNER_RATIO * analysis.noise.cells[cells]
        is_taken = [bool(side) for side in sidebands_of(parents[0], step, inf)]
        if not any(sides) or not (is_left | is_taken).all():
            continue
        found = [each for parent in parents for side in sidebands_of(parent, step) for each in side]
        # A ripple of the field that is locked to the pulses puts the pair in antiphase. No coupling does.
        turn = np.prod([each.amplitude / parents[0].amplitude for side in sides for each in side])
        is_certain = all(sides) and turn.real < -abs(turn) / 2
        if sidebands := _wanted(analysis, found):
            places = _places(analysis, sidebands, shift)
            return FailedCheck(
                "mains_sidebands",
                f"the signal at {places} lies {mains_hz:g} Hz from a stronger line",
                f"It {'is' if is_certain else 'may be'} a sideband of the mains, whose amplitude that line "
                f"then lacks. {_FIND_THE_RIPPLE}",
                withholds_goal=is_certain and _goal_rests_on(analysis, sidebands),
            ), float(abs(turn)) * is_certain
    return None


def _scattered_sidebands(analysis: InterimAnalysis, parent: Group) -> tuple[FailedCheck, float] | None:
    """If the pulses are not locked to the mains, sidebands cancel in the average, but show in its noise."""
    average, found = analysis.average, []
    if not analysis.measured:
        return None
    # The logarithm of one scatter over the mean of two others has the variance 1.5 / (samples − 1).
    needed = max(exp(_SCATTER_ERRORS * sqrt(1.5 / (average.samples - 1))), _LEAST_SCATTER)
    for mains_hz, step in _mains_steps(analysis):
        inner, at, outer = (
            average.cell_scatter[_cells(analysis, parent, distance * step * _SIDES)]
            for distance in (0.5, 1, 1.5)
        )
        if (at > needed * (inner + outer) / 2).all():
            found.append((np.mean(at - (inner + outer) / 2) / (average.samples - 1), mains_hz))
    if not found:
        return None
    power, mains_hz = max(found)
    share = float(power / abs(average.response()[_cells(analysis, parent, np.zeros(1))[0]]) ** 2)
    if share > _LARGEST_SIDEBAND**2:
        return None
    return FailedCheck(
        "mains_sidebands",
        f"single scans have sidebands {mains_hz:g} Hz from the strongest line",
        f"They cancel in the average, but lower amplitudes by about {percent(share)}, which the errors now "
        f"cover. {_FIND_THE_RIPPLE}",
    ), share


def _mains_steps(analysis: InterimAnalysis) -> list[tuple[float, float]]:
    """The frequencies of the mains that fit in the spectrum, in hertz and in radians a point."""
    steps = [(mains_hz, mains_hz / analysis.regions.hz_per_radian) for mains_hz in _MAINS_HZ]
    return [(mains_hz, step) for mains_hz, step in steps if step < pi]


def _cells(analysis: InterimAnalysis, parent: Group, distances: RealArray) -> NDArray[np.intp]:
    """The filters that match a copy of `parent` at these distances from it."""
    bank = analysis.average.bank
    rate = seen_rates(np.array(parent.exponent), bank.points)
    row = np.abs(np.log([row.rate / rate for row in bank.rows])).argmin()
    return bank.near(_omega(analysis, parent) + distances, 0)[:, row]


def _copies(
    analysis: InterimAnalysis, parent: Group, omega: float, slack: float, largest: float
) -> list[Group]:
    """The line that is at most the share `largest` of `parent`, and lies at `omega` within its errors."""
    groups = analysis.groups
    exponents = np.array([group.exponent for group in groups])
    rates = seen_rates(exponents, analysis.model.points)
    strengths = np.array([group.strength for group in groups])
    # The standard error of a frequency is √2 times the decay rate over the root of the power ratio.
    reach = slack + rates * (0.1 + 3 * sqrt(2) / np.sqrt(strengths))
    fits = [line.fit for line in analysis.families.lines]
    # A strong lopsided line is quoted at its top, and its weak copies at their middle. Its error covers both.
    reach += next(sqrt(fit.variances[3]) for group, fit in zip(groups, fits, strict=True) if group is parent)
    is_copy = np.abs(wrap(np.array([fit.omega for fit in fits]) - omega)) < reach
    is_copy &= np.abs([group.amplitude for group in groups]) < largest * abs(parent.amplitude)
    return [groups[index] for index in np.flatnonzero(is_copy)[:1]]


def _omega(analysis: InterimAnalysis, group: Group) -> float:
    """The frequency that is reported. The group's own may be one edge of a flat top."""
    shaped = zip(analysis.groups, analysis.families.lines, strict=True)
    return next(line.fit.omega for each, line in shaped if each is group)


def _wanted(analysis: InterimAnalysis, groups: Sequence[Group]) -> list[Group]:
    return [line for line in analysis.lines if any(line is group for group in groups)]


def _places(analysis: InterimAnalysis, groups: Sequence[Group], shift: float) -> str:
    regions = analysis.regions
    return listed(
        [regions.bands.position((_omega(analysis, each) + shift) * regions.hz_per_radian) for each in groups]
    )


def _goal_rests_on(analysis: InterimAnalysis, copies: Sequence[Group]) -> bool:
    hz = analysis.regions.hz_per_radian
    real = [
        Detection(line.exponent.imag * hz) for line in analysis.lines if all(line is not c for c in copies)
    ]
    return not are_enough(real, analysis.regions.bands, analysis.options.min_lines)
