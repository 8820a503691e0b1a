"""The lines that are reported, with their error bars."""

from collections.abc import Sequence
from math import degrees

import numpy as np

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.analysis import InterimAnalysis
from spinstop.processing.fid.grouping import Group
from spinstop.processing.fid.shape.envelope import FittedLine
from spinstop.processing.fid.shape.families import Families
from spinstop.processing.fid.shape.unresolved import find_unresolved
from spinstop.processing.fid.subband import SubBand, level_for
from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.acquisition import BaseAcquisition

# Below this strength, the likelihood of a line's frequency is not Gaussian.
_FAINT = 60.0
# A weak line's errors exceed those of the linearised fit. Their variance grows by this over its strength.
_WEAK = 8.0


def describe(analysis: InterimAnalysis, acquisition: BaseAcquisition, shift: complex) -> tuple[Line, ...]:
    """The wanted lines. `shift` is the mean drift that was taken out: phase + i·frequency, in radians."""
    if not analysis.lines:
        return ()
    shaped = analysis.families.lines
    unresolved = find_unresolved(analysis.families, analysis.groups, analysis.search.doubled)
    return tuple(
        _line(
            shaped[place].fit,
            analysis.groups[place],
            analysis,
            acquisition,
            shift,
            unresolved=unresolved[place],
        )
        for place in np.flatnonzero(analysis.wanted)
    )


def describe_spurs(
    spurs: Sequence[Group], analysis: InterimAnalysis, acquisition: BaseAcquisition, shift: complex
) -> tuple[Line, ...]:
    """The same for signals that have not shown any decay."""
    model, noise, deviations = analysis.model, analysis.noise, analysis.deviations() if spurs else None
    fits = (Families([spur], model, noise, deviations, is_lorentzian=True).lines[0].fit for spur in spurs)
    return tuple(
        _line(fit, spur, analysis, acquisition, shift, undamped=True)
        for fit, spur in zip(fits, spurs, strict=True)
    )


def _line(
    fit: FittedLine,
    group: Group,
    analysis: InterimAnalysis,
    acquisition: BaseAcquisition,
    shift: complex,
    unresolved: bool = False,
    undamped: bool = False,
) -> Line:
    hz = analysis.regions.hz_per_radian
    size, phase, rate, omega = np.sqrt(fit.variances * (1 + _WEAK / max(fit.strength, 1.0)))
    if group.strength < _FAINT:
        omega = max(omega, _frequency_spread(group, omega, analysis))
    frequency_hz = (fit.omega + shift.imag) * hz
    return Line(
        frequency_hz=frequency_hz,
        width_hz=2 * fit.half_width * hz,
        amplitude=abs(fit.amplitude),
        phase_deg=np.angle(fit.amplitude * np.exp(1j * shift.real), deg=True),
        frequency_hz_se=omega * hz,
        width_hz_se=2 * rate * hz,
        amplitude_se=size * abs(fit.amplitude),
        phase_deg_se=degrees(phase),
        ppm=acquisition.ppm(frequency_hz),
        unresolved=bool(unresolved),
        undamped=undamped,
    )


def _frequency_spread(group: Group, error: float, analysis: InterimAnalysis) -> float:
    """Half the 95 % interval of a weak line's frequency, over 1.96. `error` is that of the linearised fit.

    A weak line may be broader than it looks, and its frequency then less certain. So the likelihood
    exp(|matched filter|²) is summed over decay rates, evenly in their logarithm.
    """
    model, variance, omega = analysis.model, analysis.noise.weighting, np.array(group.exponent.imag)
    rate = float(lorentzians.seen_rates(np.array(group.exponent), model.points))
    subband = SubBand(model.points, int(model.bin_of(omega)), level_for(rate / 2, model.points))
    signal = subband.noise(model.residual, variance) + subband.lines(model, group.members, variance)
    time, offsets = np.arange(subband.length) * model.points / subband.span, error * np.linspace(-10, 10, 81)
    filters = np.exp(-np.outer(rate * np.geomspace(0.25, 4, 9), time))
    filters /= np.linalg.norm(filters, axis=1, keepdims=True)
    first, step = np.exp(-1j * np.outer([subband.offset(omega) + offsets[0], offsets[1] - offsets[0]], time))
    power = np.abs((filters * (signal * first)) @ np.vander(step, len(offsets), increasing=True)) ** 2
    chance = np.exp(power - power.max()).sum(axis=0)
    within = np.cumsum(np.append(chance[40], chance[41:] + chance[39::-1]))
    return float(np.interp(0.95 * within[-1], within, offsets[40:] + error / 8)) / 1.96
