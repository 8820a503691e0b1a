"""The lines that are reported, with their error bars."""

from collections.abc import Sequence
from dataclasses import replace
from math import degrees

import numpy as np

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.analysis import InterimAnalysis
from spinstop.processing.fid.grouping import Group
from spinstop.processing.fid.shape.envelope import FittedLine
from spinstop.processing.fid.shape.families import Families, ShapedLine
from spinstop.processing.fid.shape.unresolved import find_unresolved
from spinstop.processing.fid.subband import SubBand, level_for
from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.acquisition import BaseAcquisition

# Below this strength, the likelihood of a line's frequency is not Gaussian.
_FAINT = 60.0
# A weak line's errors exceed those of the linearised fit. Their variance grows by this over its strength.
_WEAK = 8.0
# A ripple of the field that is locked to the pulses shifts a line which is too broad to part from its
# sidebands, here from a third of 50 Hz on. Its only trace is a lopsided shape. With this many times the
# frequency's wander as its error, 95 % intervals held for 84 to 100 % of lines 60 Hz wide, by their shape,
# under ripples of up to 0.5 rad.
_MERGES_WITH_SIDEBANDS_HZ, _RIPPLE_ERROR = 17.0, 2.0
# Such a ripple moves the frequency by up to 30 Hz, which is two errors of this size.
_LARGEST_RIPPLE_ERROR_HZ = 15.0


def describe(analysis: InterimAnalysis, acquisition: BaseAcquisition, shift: complex) -> tuple[Line, ...]:
    """The wanted lines. `shift` is the mean drift that was taken out: phase + i·frequency, in radians."""
    if not analysis.lines:
        return ()
    shaped = analysis.families.lines
    unresolved = find_unresolved(analysis.families, analysis.groups, analysis.search.doubled)
    return tuple(
        _line(
            _with_ripple_error(shaped[place], analysis.regions.hz_per_radian),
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


def _with_ripple_error(line: ShapedLine, hz: float) -> FittedLine:
    """The fit, with an error of its frequency that covers the mains. `hz` is hertz for a radian a point."""
    if 2 * line.fit.half_width * hz < _MERGES_WITH_SIDEBANDS_HZ:
        return line.fit
    error = min(_RIPPLE_ERROR * line.shape.frequency_wander(), _LARGEST_RIPPLE_ERROR_HZ / hz)
    return replace(line.fit, variances=np.maximum(line.fit.variances, [0, 0, 0, error**2]))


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
