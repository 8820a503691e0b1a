"""Automatic zero- and first-order phase correction.

Each multiplet gives one phase, whatever the shapes of its lines. A straight line is then fitted through these
phases, which are known only modulo 360°, and of which some may belong to inverted lines or to artefacts.
"""

from collections.abc import Sequence
from math import pi
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from spinstop.processing.linalg.line import Line
from spinstop.processing.types import ComplexArray, RealArray

# A peak stands this many standard deviations over its surroundings. Noise does so at one point in 10⁷.
_PEAK_SIGMAS = 6.0
# In a spectrum with hardly any noise, peaks under this share of the tallest are taken for artefacts.
_SMALLEST_PEAK = 2e-3
_MOST_MULTIPLETS = 32
# A neighbour under this share of a multiplet's height turns its phase by less than about a degree.
_NEGLIGIBLE = 0.03
# After so many periods, the Bessel functions of `_noise_gain` add nothing that matters.
_BESSEL_PERIODS = 100
# Real lines stray this far from a straight line in phase, through off-resonance and the receiver's filter.
_STRAY_RAD = np.radians(3.0)
# The chances that a multiplet is upright, inverted, or of any phase (a spur, or the remnant of a solvent).
_UPRIGHT, _INVERTED, _ANY_PHASE = 0.94, 0.04, 0.02
# The search covers this many turns of phase between the outermost multiplets. Bruker's digital filter, if it
# is not declared, gives up to 77.
_MOST_TURNS = 100
_STEPS_IN_A_TURN = 48
# The probability is worked out only for this share of the delays: those under which the phases agree best.
_SHARE_EXAMINED = 0.2
# In natural logarithms of probability: a declared delay is believed, and a signal seldom starts late.
_DECLARED_BONUS, _NEGATIVE_PENALTY = 3.0, 1.5
# The pulse, ringing and an analogue filter seldom take more than a millisecond or a few dwell times.
# Among the hundreds of longer delays, one often fits three or four multiplets by chance, so these pay extra.
_USUAL_DELAY_S, _USUAL_DELAY_POINTS, _LONG_PENALTY = 1e-3, 4, 3.0


class Phase(NamedTuple):
    """The phase at the frequency f is `zero_rad` + 2π · f · `delay_s`."""

    zero_rad: float
    delay_s: float

    def at(self, frequency_hz: RealArray) -> RealArray:
        return self.zero_rad + 2 * pi * frequency_hz * self.delay_s


class _Multiplet(NamedTuple):
    centre_hz: float
    reach_hz: float
    """Its lines lie within this distance of the centre."""


_Row = tuple[float, float, float]
"""A frequency in Hz, and the phase there with its error, in radians."""


class _Phases(NamedTuple):
    frequency_hz: RealArray
    phase_rad: RealArray
    error_rad: RealArray


def automatic_phase(
    fid: ComplexArray,
    dwell_s: float,
    noise: RealArray,
    lines: Sequence[Line],
    declared_delay_s: float = 0.0,
    *,
    keep_delay: bool = False,
    positive_only: bool = False,
) -> Phase:
    """The phase correction that brings the most multiplets into absorption.

    Where several delays do that, the declared one is taken, or else the shortest.

    Args:
        fid: The averaged signal.
        dwell_s: The time between its points.
        noise: The standard deviation of the real part of its FFT, by rising frequency.
        lines: Fitted lines. They give the typical width, and the phases of lines too weak to show as peaks.
        declared_delay_s: The time from the pulse to the first point, as far as it is known.
        keep_delay: Find only the zero order.
        positive_only: The samples are real, so the negative frequencies are a mirror image.
    """
    time_s = dwell_s * np.arange(len(fid))
    resolution_hz = 1 / (dwell_s * len(fid))
    typical_hz = float(np.median([line.width_hz for line in lines])) if lines else 0.0
    window = np.exp(-pi * max(typical_hz, _least_broadening(fid) * resolution_hz) * time_s)
    size = fft.next_fast_len(4 * len(fid))
    hz = fft.fftshift(fft.fftfreq(size, dwell_s))
    spectrum = fft.fftshift(fft.fft(fid * window, size))
    sigma = np.interp(hz, np.linspace(hz[0], hz[-1], len(noise)), noise)
    usable = (hz > 0) | (not positive_only)
    for line in lines:
        if line.undamped:
            usable &= np.abs(hz - line.frequency_hz) > max(typical_hz, 3 * resolution_hz)
    multiplets = _multiplets(hz, np.abs(spectrum), sigma * np.sqrt(np.mean(window**2)), usable)
    weak = _weak_lines(lines, multiplets)
    noises = [np.interp(each.centre_hz, hz, sigma) * _noise_gain(each, time_s, window) for each in multiplets]
    found = Phase(0.0, declared_delay_s)
    for _ in range(2):  # The second pass measures each multiplet with the slope across it taken out.
        sums = [_measure(hz, spectrum, each, found.delay_s, resolution_hz) for each in multiplets]
        measured = [
            (each.centre_hz, float(np.angle(total)), min(error / max(abs(total), 1e-300), 1.0))
            for each, total, error in zip(multiplets, sums, noises, strict=True)
        ]
        measured = [_or_fitted(row, each, lines) for row, each in zip(measured, multiplets, strict=True)]
        if not (rows := [*measured, *weak][:_MOST_MULTIPLETS]):
            return found
        phases = _Phases(*np.array(rows).T)
        delays_s = np.array([declared_delay_s])
        if not keep_delay:
            delays_s = np.append(delays_s, _trial_delays(phases, declared_delay_s, time_s[-1]))
        found = _best_line(phases, delays_s, dwell_s)
    return found


def _least_broadening(fid: ComplexArray) -> float:
    """In points: enough to damp truncation, and to smooth the noise on a tall line that no fit has listed."""
    height = np.abs(fft.fft(fid))
    low = np.flatnonzero(np.roll(height, -height.argmax()) < height.max() / 2)
    width = low[0] + len(fid) - low[-1] if len(low) else 0
    return max(1.5, float(width) / 4)


def _multiplets(hz: RealArray, height: RealArray, sigma: RealArray, usable: np.ndarray) -> list[_Multiplet]:
    """Groups of peaks, the tallest first, each with clear baseline out to twice its reach."""
    from scipy.signal import find_peaks

    least = np.maximum(_PEAK_SIGMAS * sigma, _SMALLEST_PEAK * height.max())
    places, shape = find_peaks(height, height=least, prominence=least, width=0)
    kept = usable[places]
    heights, centres = shape["prominences"][kept], hz[places[kept]]
    widths = shape["widths"][kept] * (hz[1] - hz[0])
    # A peak that stands on another's flank may be a ripple of noise, and its phase is that of the flank.
    stands_free = heights > height[places[kept]] / 2
    lows, highs = centres - widths, centres + widths
    taken = np.zeros(len(heights), bool)
    found: list[_Multiplet] = []
    for tallest in np.argsort(-heights):
        if taken[tallest] or not stands_free[tallest] or len(found) == _MOST_MULTIPLETS:
            continue
        members, count = np.arange(len(heights)) == tallest, 0
        while count < (count := members.sum()):
            low, high = lows[members].min(), highs[members].max()
            centre, reach = (low + high) / 2, (high - low) / 2
            near = np.abs(centres - centre) < 2 * reach + widths
            members |= near & (heights > _NEGLIGIBLE * heights[tallest])
            if (members & taken).any():
                break
        else:
            found.append(_Multiplet(centre, reach))
            taken |= near
    return found


def _measure(
    hz: RealArray, spectrum: ComplexArray, one: _Multiplet, delay_s: float, step_hz: float
) -> complex:
    """A weighted mean of the spectrum, which has the phase of the multiplet at its centre.

    The weight 1/√(R² − x²) has no Hilbert transform inside ±R, so the dispersion of every line there sums to
    zero, and the absorption to a positive number. Less the same mean over ±2R, it has no straight baseline.
    """
    angles = pi * (np.arange(count := int(8 * one.reach_hz / step_hz) + 16) + 0.5) / count
    means = []
    for reach_hz in (one.reach_hz, 2 * one.reach_hz):
        offsets_hz = reach_hz * np.cos(angles)
        values = np.interp(one.centre_hz + offsets_hz, hz, spectrum)
        means.append(np.mean(values * np.exp(-2j * pi * offsets_hz * delay_s)))
    return complex(means[0] - means[1])


def _noise_gain(one: _Multiplet, time_s: RealArray, window: RealArray) -> float:
    """The noise of `_measure` over that of a point of the FFT. Its weight in time is J₀(2πRt) − J₀(4πRt)."""
    angles = 2 * pi * one.reach_hz * time_s[time_s * one.reach_hz < _BESSEL_PERIODS]
    weights = (special.j0(angles) - special.j0(2 * angles)) * window[: len(angles)]
    return float(np.sqrt(np.sum(weights**2) / len(window)))


def _or_fitted(measured: _Row, one: _Multiplet, lines: Sequence[Line]) -> _Row:
    """The fit of a lone line replaces a noisy measurement, as noise then matters more than shape."""
    inside = [line for line in lines if abs(line.frequency_hz - one.centre_hz) < 2 * one.reach_hz]
    is_better = len(inside) == 1 and measured[2] > _STRAY_RAD and 0 < _fitted(inside[0])[2] < measured[2]
    return _fitted(inside[0]) if is_better else measured


def _fitted(line: Line) -> _Row:
    return line.frequency_hz, np.radians(line.phase_deg), min(np.radians(line.phase_deg_se or 0.0), 1.0)


def _weak_lines(lines: Sequence[Line], multiplets: list[_Multiplet]) -> list[_Row]:
    """The row of each resonance that is in no multiplet, the best known first."""
    rows = [
        _fitted(line)
        for line in lines
        if not (line.unresolved or line.undamped)
        and all(abs(line.frequency_hz - each.centre_hz) > 2 * each.reach_hz for each in multiplets)
    ]
    # Beside tall peaks, a line that is known so well and shows no peak only describes their shape.
    return sorted((row for row in rows if row[2] > _STRAY_RAD or not multiplets), key=lambda row: row[2])


def _trial_delays(phases: _Phases, declared_s: float, record_s: float) -> RealArray:
    span_hz = float(np.ptp(phases.frequency_hz))
    if not span_hz:
        return np.empty(0)
    steps = int(_STEPS_IN_A_TURN * min(_MOST_TURNS, span_hz * record_s / 10))
    return declared_s + np.arange(-steps, steps + 1) / (_STEPS_IN_A_TURN * span_hz)


def _best_line(phases: _Phases, delays_s: RealArray, dwell_s: float) -> Phase:
    """The most probable straight line through the phases. The first of `delays_s` is the declared one."""
    variance = phases.error_rad**2 + _STRAY_RAD**2
    left = np.exp(1j * (phases.phase_rad - 2 * pi * np.outer(delays_s, phases.frequency_hz)))
    # Doubled angles make an inverted multiplet count like an upright one.
    agreement = left**2 @ (1 / variance)
    promising = np.abs(agreement) >= np.quantile(np.abs(agreement), 1 - _SHARE_EXAMINED)
    promising[0] = True
    left, delays_s, axis = left[promising], delays_s[promising], np.angle(agreement[promising]) / 2
    zeros = np.stack([axis, axis + pi, *np.angle(left[:, np.argsort(variance)[:2]]).T])
    residuals = np.angle(left * np.exp(-1j * zeros[..., None]))
    upright, inverted, other = _densities(residuals, variance)
    likelihood = np.log(upright + inverted + other).sum(axis=-1)
    undeclared_s = np.abs(delays_s - delays_s[0])
    prior = -np.log1p(undeclared_s / (2 * dwell_s)) - _NEGATIVE_PENALTY * (delays_s < 0)
    prior -= _LONG_PENALTY * (undeclared_s > max(_USUAL_DELAY_S, _USUAL_DELAY_POINTS * dwell_s))
    prior[0] = _DECLARED_BONUS
    zero, delay = np.unravel_index((likelihood + prior).argmax(), likelihood.shape)
    best = Phase(float(zeros[zero, delay]), float(delays_s[delay]))
    # One step of weighted least squares, over the multiplets that agree, leaves the grid.
    agreeing = (upright + inverted)[zero, delay]
    weights = np.sqrt(agreeing / (agreeing + other) / variance)
    design = np.column_stack([np.ones(len(weights)), 2 * pi * phases.frequency_hz * dwell_s * bool(delay)])
    misfit = (residuals[zero, delay] + pi / 2) % pi - pi / 2
    step = np.linalg.lstsq(design * weights[:, None], misfit * weights, rcond=1e-6)[0]
    return Phase(
        float(np.angle(np.exp(1j * (best.zero_rad + step[0])))), best.delay_s + float(step[1]) * dwell_s
    )


def _densities(residual_rad: RealArray, variance: RealArray) -> tuple[RealArray, RealArray, float]:
    """The probability densities of a residual phase if its multiplet is upright, inverted, or neither."""
    scale = 1 / np.sqrt(2 * pi * variance)
    upright = _UPRIGHT * scale * np.exp(-(residual_rad**2) / (2 * variance))
    inverted = _INVERTED * scale * np.exp(-((pi - np.abs(residual_rad)) ** 2) / (2 * variance))
    return upright, inverted, _ANY_PHASE / (2 * pi)
