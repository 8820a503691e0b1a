"""Least squares on exponentials, x[row, t] = Σ c[row, k] · pole[k]^t, with poles shared by all rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spinstop.processing.types import ComplexArray, RealArray

_RIDGE = 1e-14
_STEPS = 12


class PoleFit(NamedTuple):
    poles: ComplexArray
    """[lines]"""
    amplitudes: ComplexArray
    """[rows, lines], at the first point."""
    spread: RealArray
    """[lines]: the variance of an amplitude over that of white noise, if the poles are right."""
    residual: ComplexArray
    """[rows, points]"""

    @property
    def misfit(self) -> float:
        return float(np.vdot(self.residual, self.residual).real)

    @property
    def noise_variance(self) -> float:
        rows, points = self.residual.shape
        return self.misfit / max(rows * points - (rows + 1) * len(self.poles), 1)

    @property
    def power_ratios(self) -> RealArray:
        """Each line's mean |amplitude|² over its variance."""
        variance = np.maximum(self.spread * self.noise_variance, 1e-290)
        return np.mean(np.abs(self.amplitudes) ** 2, axis=0) / variance


def rates_of(poles: ComplexArray) -> ComplexArray:
    """ln(pole) = (2πi·frequency − π·width) · dwell, kept finite."""
    return np.log(np.clip(np.abs(poles), 1e-16, 1e16)) + 1j * np.angle(poles)


def powers(poles: ComplexArray, times: NDArray[np.number]) -> ComplexArray:
    """pole^t, as [lines, times]."""
    return np.exp(np.outer(rates_of(poles), times))


def decaying(poles: ComplexArray) -> ComplexArray:
    """The poles, with any that grows moved onto the unit circle."""
    return poles / np.maximum(np.abs(poles), 1)


def overlap(first: ComplexArray, second: ComplexArray) -> RealArray:
    """The squared correlation of two decays followed to their end: 1 for equal poles. They broadcast."""
    one, other = (poles * np.minimum(0.9999999 / (np.abs(poles) + 1e-30), 1) for poles in (first, second))
    return (1 - np.abs(one) ** 2) * (1 - np.abs(other) ** 2) / np.abs(1 - one * other.conj()) ** 2


def duals(poles: ComplexArray, points: int) -> ComplexArray:
    """[points, lines]: signal @ duals gives the least-squares amplitudes of poles that do not grow."""
    return np.linalg.pinv(powers(poles, np.arange(points)), rtol=_RIDGE * points)


def rate_penalty(pole: complex, points: int, dead_points: float) -> float:
    """What a free decay rate adds to the variance of an amplitude traced back through the dead time.

    In units of the variance at a known rate it is (t̄ + dead)² / var(t), with t weighted by |pole|^2t.
    """
    times = np.arange(points)
    weights = np.abs(pole) ** (2 * times)
    centre = np.average(times, weights=weights)
    return float((centre + dead_points) ** 2 / np.average((times - centre) ** 2, weights=weights))


def fit_amplitudes(signals: ComplexArray, poles: ComplexArray) -> PoleFit:
    """The amplitudes that fit signals [rows, points] best."""
    return _project(signals, rates_of(poles))[0]


def refine_poles(signals: ComplexArray, poles: ComplexArray) -> PoleFit:
    """Moves the poles to the nearest minimum of Σ|x − model|², the likeliest place in white noise.

    Damped Gauss–Newton steps on ln(pole), with the amplitudes projected out (Kaufman's form of variable
    projection). Poles that describe only noise stay where they are, lest they split a real line.
    """
    rates = rates_of(poles)
    fit, basis, dual, amounts = _project(signals, rates)
    rows, points = signals.shape
    free = rows * (fit.power_ratios - 1) > np.log(points) + 3
    if not free.any():
        return fit
    times = np.arange(points)
    damping = 1e-6
    for _ in range(_STEPS):
        slopes = basis[free] * times
        slopes -= (slopes @ dual) @ basis
        normal = (slopes.conj() @ slopes.T) * (amounts[:, free].conj().T @ amounts[:, free])
        gradient = np.vecdot(amounts[:, free].T, slopes.conj() @ fit.residual.T)
        norms = np.sqrt(normal.diagonal().real) + 1e-150
        scaled = normal / np.outer(norms, norms) + damping * np.eye(len(norms))
        step = np.linalg.solve(scaled, gradient / norms) / norms
        if np.vdot(step, gradient).real <= 1e-4 * fit.noise_variance:
            break
        trial = rates.copy()
        trial[free] += step / np.maximum(np.abs(step), 1)
        outcome = _project(signals, trial)
        if outcome[0].misfit < fit.misfit:
            rates, (fit, basis, dual, amounts) = trial, outcome
            damping /= 10
        else:
            damping = max(damping * 30, 0.03)
    return fit


def _project(
    signals: ComplexArray, rates: ComplexArray
) -> tuple[PoleFit, ComplexArray, ComplexArray, ComplexArray]:
    """The fit, the unit basis [lines, points], its pseudo-inverse, and the amounts of that basis."""
    points = signals.shape[1]
    # A growing pole is counted from the last point, so that nothing overflows.
    shrink = np.maximum(rates.real, 0) * (points - 1)
    basis = np.exp(np.outer(rates, np.arange(points)) - shrink[:, None])
    norms = np.linalg.norm(basis, axis=1)
    basis /= norms[:, None]
    dual = np.linalg.pinv(basis, rtol=_RIDGE * points)
    amounts = signals @ dual
    to_first = np.exp(-np.minimum(shrink, 200)) / norms
    spread = np.sum(np.abs(dual) ** 2, axis=0) * to_first**2
    return PoleFit(np.exp(rates), amounts * to_first, spread, signals - amounts @ basis), basis, dual, amounts


def without_lines(data: ComplexArray, poles: ComplexArray, unwanted: NDArray[np.bool_]) -> ComplexArray:
    """The rows [..., points] less their `unwanted` lines, after all `poles` have been fitted to each."""
    rows = data.reshape(-1, data.shape[-1])
    amplitudes = fit_amplitudes(rows, poles).amplitudes[:, unwanted]
    return data - (amplitudes @ powers(poles[unwanted], np.arange(rows.shape[1]))).reshape(data.shape)
