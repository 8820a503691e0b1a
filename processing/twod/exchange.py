"""The Heisenberg exchange rate of a 2D ELDOR spectrum."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from spinstop.processing.linalg.exponentials import duals, overlap
from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.twod.hypercomplex import PeakModel, series, whitened_series
from spinstop.processing.twod.lines import (
    LEAST_POWER_RATIO,
    decay_rates,
    frequency_distance,
    in_hz,
    refine_and_merge,
)
from spinstop.processing.twod.models import HypercomplexAcquisition, Peak
from spinstop.processing.twod.peaks import f1_distance_hz, f1_point_hz, t1_dwell_s
from spinstop.processing.types import ComplexArray, RealArray

# Peaks under this share of the largest, such as 13C satellites, are left out.
_MINOR = 0.05
_STEP = 1e-6


class NoRateError(Exception):
    """Its message says why the spectrum gives no exchange rate."""


def exchange_exponent(volumes: RealArray) -> float:
    """The rate times the mixing time, from the n × n volumes. NaN if mixing looks complete.

    Exchange among lines of populations p mixes them by E·I + (1 − E)·p·1ᵀ, with E = exp(−rate · T). So

        V[i, j] · V[j, i] / (V[i, i] · V[j, j]) = q[i] · q[j]    and    rate · T = ln(1 + Σ q / (1 − q)),

    whatever the populations, and whatever the pulses and the dead times do to each row and column. For
    three equal lines that is ln((1 + 2a) / (1 − a)), with a the ratio of cross to auto peak (Gorcester and
    Freed, equation 9). Two lines do not fix their populations, which are then taken as equal.
    """
    logs = np.log(volumes)
    first, second = np.triu_indices(len(volumes), 1)
    products = logs[first, second] + logs[second, first] - logs[first, first] - logs[second, second]
    unit = np.eye(len(volumes))
    q = np.exp(np.linalg.lstsq(unit[first] + unit[second], products)[0])
    return float(np.log1p(np.sum(q / (1 - q)))) if q.max() < 1 else np.nan


def exchange_rate(
    average: PassAverage,
    model: PeakModel,
    peaks: Sequence[Peak],
    acquisition: HypercomplexAcquisition,
    axial: bool,
) -> tuple[float, float]:
    """The rate per second and its standard error. Raises NoRateError where the peaks do not give one.

    Here the peaks at one F1 share their pole. An error in a width then scales a whole row or column of
    the volumes and cancels, and the rate is a function of linear filters, whose noise is measured.

    With `axial`, the filters reject a constant along t1 even where none was seen: under a line on
    resonance it cannot be seen, and would pass for exchange.
    """
    assert acquisition.mixing_time_s is not None
    lines, starts = _auto_peaks(model, peaks, acquisition)
    increments, _, points = acquisition.shape
    stacked = whitened_series(average, model.t2)[lines].reshape(-1, increments)
    poles = refine_and_merge(stacked, np.append(starts, _others(model, lines, starts)), merge=False)
    if axial:
        poles = _with_constant(poles[: len(lines)], poles[len(lines) :], increments)
    along1, along2 = duals(poles, increments)[:, : len(lines)], duals(model.t2, points)[:, lines]
    amplitudes = series(average.mean, along2) @ along1
    scatter = series(average.deviations, along2)
    variance = np.sum(np.abs(scatter) ** 2, axis=1).mean(axis=0) @ np.abs(along1) ** 2
    if (np.sum(np.abs(amplitudes) ** 2, axis=0) <= LEAST_POWER_RATIO * variance).any():
        raise NoRateError("not every cross peak stands over the noise")
    # Noise adds a quarter of its variance, over the size, to the size of each amplitude.
    sizes = np.abs(amplitudes).sum(axis=0)
    volumes = sizes - variance / sizes
    exponent = exchange_exponent(volumes)
    steps = 1 + _STEP * np.eye(volumes.size).reshape(-1, *volumes.shape)
    jacobian = np.array([exchange_exponent(volumes * step) - exponent for step in steps]) / _STEP
    if not np.isfinite(jacobian).all():
        raise NoRateError("the cross peaks are as large as the auto peaks, so the mixing time is too long")
    weights = jacobian.reshape(volumes.shape) / volumes * np.exp(-1j * np.angle(amplitudes))
    shares = np.einsum("hji,ni,hgjn->gn", weights, along1, scatter, optimize=True).real
    return exponent / acquisition.mixing_time_s, average.error(shares) / acquisition.mixing_time_s


def _auto_peaks(
    model: PeakModel, peaks: Sequence[Peak], acquisition: HypercomplexAcquisition
) -> tuple[list[int], ComplexArray]:
    """The lines that exchange, and the poles along t1 of their peaks on the diagonal."""
    dwell_s, point_hz = t1_dwell_s(acquisition), f1_point_hz(acquisition)
    least = _MINOR * max(peak.volume for peak in peaks)
    lines, autos = set(), {}
    for peak in sorted((peak for peak in peaks if peak.volume > least), key=lambda peak: peak.volume):
        line = int(np.argmin(np.abs(in_hz(model.t2, acquisition.dwell_s)[0] - peak.f2_hz)))
        lines.add(line)
        if f1_distance_hz(peak.f1_hz, peak.f2_hz, acquisition) < max(point_hz, peak.width2_hz):
            autos[line] = peak
    if len(lines) < 2:
        raise NoRateError("it takes two lines or more, and one is seen")
    if len(autos) < len(lines):
        raise NoRateError(
            "a line has no peak on the diagonal. Check the t1 dwell and the sign of the sine half"
        )
    # Imperfect quadrature along t1 mirrors a line to −F1.
    known_hz = [sign * auto.f1_hz for auto in autos.values() for sign in (1, -1)]
    unexplained = [
        peak
        for peak in peaks
        if peak.volume > least
        and min(f1_distance_hz(peak.f1_hz, hz, acquisition) for hz in known_hz)
        > max(point_hz, peak.width1_hz)
    ]
    # A line that is missed along F2 still gives a cross peak to each of the others.
    if any(f1_distance_hz(a.f1_hz, b.f1_hz, acquisition) < point_hz for a, b in combinations(unexplained, 2)):
        raise NoRateError("a line shows along F1, and does not yet stand over the noise along F2")
    rates = [2j * np.pi * peak.f1_hz - np.pi * peak.width1_hz for peak in autos.values()]
    return list(autos), np.exp(np.array(rates) * dwell_s)


def _with_constant(autos: ComplexArray, others: ComplexArray, increments: int) -> ComplexArray:
    """All poles, with an axial one. Beside a line on resonance a fitted one is too uncertain to keep."""
    point = 2 * np.pi / increments
    on_resonance = np.abs(np.angle(autos)).min() < point
    axial = np.abs(others - 1) < (point if on_resonance else 1 / increments)
    if axial.any() and not on_resonance:
        return np.append(autos, others)
    return np.concatenate([autos, others[~axial], [1]])


def _others(model: PeakModel, lines: list[int], autos: ComplexArray) -> ComplexArray:
    """The poles along t1 that belong to no auto peak, such as the axial one, each once."""
    known = autos
    for pole in np.concatenate([model.t1[line] for line in lines])[:, None]:
        beside = frequency_distance(known[len(autos) :], pole) < 0.02 + decay_rates(pole)
        if overlap(autos, pole).max() < 0.3 and not beside.any():
            known = np.append(known, pole)
    return known[len(autos) :]
