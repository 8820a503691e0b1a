"""Weak copies of a strong line that the instrument makes: its quadrature image and its mains sidebands.

They are real signals, and a real line can lie in the same place. So they stay in the list, and are named.
"""

from collections.abc import Iterator, Sequence
from math import pi, sqrt

import numpy as np

from spinstop.processing.fid.analysis import InterimAnalysis
from spinstop.processing.fid.grouping import Group
from spinstop.processing.fid.lorentzians import seen_rates, wrap
from spinstop.processing.rule.findings import Detection, FailedCheck
from spinstop.processing.rule.requirements import are_enough
from spinstop.processing.rule.wording import listed, percent

# A tenth of the line is an imbalance of 20 % in gain or of 11° in phase, which no working receiver exceeds.
_LARGEST_IMAGE = 0.1
# Sidebands of a third of the line are a ripple of 0.6 rad. The outer lines of a triplet have a half.
_LARGEST_SIDEBAND = 1 / 3
_MAINS_HZ = (50.0, 60.0, 100.0, 120.0)
# The mains keep their frequency to 0.2 %.
_MAINS_SPREAD = 0.002


def ghost_checks(analysis: InterimAnalysis, shift: complex) -> Iterator[FailedCheck]:
    """A check for each kind of copy among the wanted lines.

    Every line would have its copies, so they are sought only if the strongest line has one. A check withholds
    the goal if the windows or `min_lines` are satisfied only by copies.

    Args:
        analysis: Holds the lines, also those outside the windows.
        shift: The mean drift that was taken out of the scans: phase + i·frequency, both in radians.
    """
    if len(analysis.groups) > 1:
        parents = sorted(analysis.groups, key=lambda group: -group.strength)
        yield from _images(analysis, parents, shift.imag)
        yield from _sidebands(analysis, parents, shift.imag)


def _images(analysis: InterimAnalysis, parents: list[Group], shift: float) -> Iterator[FailedCheck]:
    def image_of(parent: Group) -> list[Group]:
        # An image drifts the other way, so alignment smears it over twice the drift.
        return _copies(analysis, parent, -parent.exponent.imag - 2 * shift, 2 * abs(shift), _LARGEST_IMAGE)

    if not (first := image_of(parents[0])):
        return
    if images := _wanted(analysis, [image for parent in parents for image in image_of(parent)]):
        share = percent(abs(first[0].amplitude / parents[0].amplitude))
        places = _places(analysis, images, shift)
        yield FailedCheck(
            "quadrature_image",
            f"the signal at {places} mirrors a stronger line, with {share} of its size",
            "It is probably a quadrature image, which a four-step phase cycle cancels. A real line keeps its "
            "place when the carrier is moved.",
            withholds_goal=_goal_rests_on(analysis, images),
        )


def _sidebands(analysis: InterimAnalysis, parents: list[Group], shift: float) -> Iterator[FailedCheck]:
    def sidebands_of(parent: Group, step: float) -> list[Group]:
        places = parent.exponent.imag - step, parent.exponent.imag + step
        slack = _MAINS_SPREAD * step
        return [
            each for place in places for each in _copies(analysis, parent, place, slack, _LARGEST_SIDEBAND)
        ]

    for mains_hz in _MAINS_HZ:
        step = mains_hz / analysis.regions.hz_per_radian
        first = sidebands_of(parents[0], step) if step < pi else []
        found = [each for parent in parents for each in sidebands_of(parent, step)] if first else []
        if sidebands := _wanted(analysis, found):
            # A ripple of the field that is locked to the pulses puts the pair in antiphase. No coupling does.
            turn = np.prod([each.amplitude / parents[0].amplitude for each in first])
            is_certain = len(first) == 2 and turn.real < -abs(turn) / 2
            places = _places(analysis, sidebands, shift)
            yield FailedCheck(
                "mains_sidebands",
                f"the signal at {places} lies {mains_hz:g} Hz from a stronger line",
                f"It {'is' if is_certain else 'may be'} a sideband of the mains, whose amplitude that line "
                "then lacks. Look for a transformer or a ground loop near the magnet.",
                withholds_goal=is_certain and _goal_rests_on(analysis, sidebands),
            )
            return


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
    is_copy = np.abs(wrap(exponents.imag - omega)) < reach
    is_copy &= np.abs([group.amplitude for group in groups]) < largest * abs(parent.amplitude)
    return [groups[index] for index in np.flatnonzero(is_copy)[:1]]


def _wanted(analysis: InterimAnalysis, groups: Sequence[Group]) -> list[Group]:
    return [line for line in analysis.lines if any(line is group for group in groups)]


def _places(analysis: InterimAnalysis, groups: Sequence[Group], shift: float) -> str:
    regions = analysis.regions
    return listed(
        [regions.bands.position((each.exponent.imag + shift) * regions.hz_per_radian) for each in groups]
    )


def _goal_rests_on(analysis: InterimAnalysis, copies: Sequence[Group]) -> bool:
    hz = analysis.regions.hz_per_radian
    real = [
        Detection(line.exponent.imag * hz) for line in analysis.lines if all(line is not c for c in copies)
    ]
    return not are_enough(real, analysis.regions.bands, analysis.options.min_lines)
