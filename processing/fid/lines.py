"""The lines that are reported, with their error bars."""

from math import degrees

import numpy as np

from spinstop.processing.fid import poles as lorentz
from spinstop.processing.fid.errors import frequency_spread, standard_errors
from spinstop.processing.fid.look import Look
from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.acquisition import Acquisition
from spinstop.processing.types import ComplexArray, RealArray

# Below this strength, the likelihood of a line's frequency is not Gaussian.
_FAINT = 60.0


def describe(look: Look, acquisition: Acquisition, shift: complex) -> tuple[Line, ...]:
    """`shift` is the mean drift that was taken out of the scans: phase + i·frequency, both in radians."""
    if not look.lines:
        return ()
    groups, points, hz = look.groups, acquisition.points, look.regions.hz_per_radian
    poles = np.array([group.pole for group in groups])
    errors = standard_errors(poles, np.array([group.amplitude for group in groups]), look.average, look.noise)
    unresolved = _too_close(poles, errors[3], points) | [group.blend for group in groups]
    if look.search.doubled:
        unresolved[lorentz.overlap(np.array(look.search.doubled), poles, points).argmax(axis=1)] = True
    lines = []
    for place in np.flatnonzero(look.wanted):
        group, (size, phase, rate, omega) = groups[place], errors[:, place]
        if look.model.strengths[group.members].sum() < _FAINT:
            omega = max(omega, frequency_spread(group, omega, look.model, look.noise))
        frequency_hz = (group.pole.imag + shift.imag) * hz
        line = Line(
            frequency_hz=frequency_hz,
            width_hz=-2 * group.pole.real * hz,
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


def _too_close(poles: ComplexArray, errors: RealArray, points: int) -> np.ndarray:
    """Lines whose distance, less twice its error, is under 0.6 of their mean width: no dip need show."""
    rates = lorentz.seen_rates(poles, points)
    apart = np.abs(lorentz.wrap(poles.imag[:, None] - poles.imag)) - 2 * np.hypot(errors[:, None], errors)
    close = (
        (apart < 0.6 * (rates[:, None] + rates)) & (rates[:, None] < 5 * rates) & (rates < 5 * rates[:, None])
    )
    return close.sum(axis=1) > 1
