"""The lines that are reported, with their error bars."""

from math import degrees

import numpy as np

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.analysis import InterimAnalysis
from spinstop.processing.fid.errors import frequency_spread, standard_errors
from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.types import ComplexArray, RealArray

# Below this strength, the likelihood of a line's frequency is not Gaussian.
_FAINT = 60.0


def describe(analysis: InterimAnalysis, acquisition: BaseAcquisition, shift: complex) -> tuple[Line, ...]:
    """`shift` is the mean drift that was taken out of the scans: phase + i·frequency, both in radians."""
    if not analysis.lines:
        return ()
    groups, points, hz = analysis.groups, acquisition.points, analysis.regions.hz_per_radian
    exponents = np.array([group.exponent for group in groups])
    errors = standard_errors(
        exponents, np.array([group.amplitude for group in groups]), analysis.average, analysis.noise
    )
    unresolved = _too_close(exponents, errors[3], points) | [group.blend for group in groups]
    if analysis.search.doubled:
        unresolved[
            lorentzians.overlap(np.array(analysis.search.doubled), exponents, points).argmax(axis=1)
        ] = True
    lines = []
    for place in np.flatnonzero(analysis.wanted):
        group, (size, phase, rate, omega) = groups[place], errors[:, place]
        if analysis.model.strengths[group.members].sum() < _FAINT:
            omega = max(omega, frequency_spread(group, omega, analysis.model, analysis.noise))
        frequency_hz = (group.exponent.imag + shift.imag) * hz
        line = Line(
            frequency_hz=frequency_hz,
            width_hz=-2 * group.exponent.real * hz,
            amplitude=abs(group.amplitude),
            phase_deg=np.angle(group.amplitude * np.exp(1j * shift.real), deg=True),
            frequency_hz_se=omega * hz,
            width_hz_se=2 * rate * hz,
            amplitude_se=size * abs(group.amplitude),
            phase_deg_se=degrees(phase),
            ppm=acquisition.ppm(frequency_hz),
            unresolved=bool(unresolved[place]),
        )
        lines.append(line)
    return tuple(lines)


def _too_close(exponents: ComplexArray, errors: RealArray, points: int) -> np.ndarray:
    """Lines whose distance, less twice its error, is under 0.6 of their mean width: no dip need show."""
    rates = lorentzians.seen_rates(exponents, points)
    apart = np.abs(lorentzians.wrap(exponents.imag[:, None] - exponents.imag)) - 2 * np.hypot(
        errors[:, None], errors
    )
    close = (
        (apart < 0.6 * (rates[:, None] + rates)) & (rates[:, None] < 5 * rates) & (rates < 5 * rates[:, None])
    )
    return close.sum(axis=1) > 1
