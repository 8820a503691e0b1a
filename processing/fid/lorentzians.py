"""Damped exponentials in the frequency domain, and their weighted least-squares fit.

The discrete spectrum of a·exp(s·n), for n from 0 to N − 1, is a·(1 − exp(sN)) / (1 − exp(s − iν)).
It is analytic in a and s, so the fit and its covariance are those of complex linear algebra.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil, pi, radians

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from spinstop.processing.types import ComplexArray, RealArray

Indices = NDArray[np.intp]

_LINKED = 0.02
_MOST_IN_ONE_FIT = 12
_FASTEST = 3.0


@dataclass
class Components:
    exponents: ComplexArray
    amplitudes: ComplexArray
    strengths: RealArray
    """For each component, the rise in misfit if it went and the other amplitudes were fitted again."""


@dataclass
class Fit(Components):
    misfit: float
    """Σ|residual|² / variance, of which noise gives one for each bin."""


def wrap(omega: RealArray) -> RealArray:
    return (omega + pi) % (2 * pi) - pi


@lru_cache(maxsize=4)
def _turns(points: int) -> ComplexArray:
    return np.exp(-2j * pi * np.arange(points) / points)


def shapes(exponents: ComplexArray, points: int, bins: Indices | slice = slice(None)) -> ComplexArray:
    """Spectra at unit amplitude: [components, bins]."""
    return -np.expm1(exponents * points)[:, None] / (1 - np.exp(exponents)[:, None] * _turns(points)[bins])


def spectrum(exponents: ComplexArray, amplitudes: ComplexArray, points: int) -> ComplexArray:
    """The lines' sum. In time, it is the product of two short series for each component."""
    steps = np.arange(ceil(points**0.5))
    coarse = amplitudes * np.exp(np.outer(steps * len(steps), exponents))
    return fft.fft((coarse @ np.exp(np.outer(exponents, steps))).ravel()[:points])


def jacobian(exponents: ComplexArray, amplitudes: ComplexArray, points: int, bins: Indices) -> ComplexArray:
    """The spectrum's derivatives by each amplitude, and then by each component."""
    turned = np.exp(exponents)[:, None] * _turns(points)[bins]
    inverse = 1 / (1 - turned)
    shape = -np.expm1(exponents * points)[:, None] * inverse
    slope = (shape * turned - points * np.exp(exponents * points)[:, None]) * inverse
    return np.concatenate([shape, amplitudes[:, None] * slope])


def seen_rates(exponents: ComplexArray, points: int) -> RealArray:
    """Decay rates as the spectrum shows them: the record's end broadens a slow one."""
    return np.hypot(exponents.real, 2 / points)


def heights(exponents: ComplexArray, amplitudes: ComplexArray, points: int) -> RealArray:
    return np.abs(amplitudes) * np.expm1(exponents.real * points) / np.expm1(exponents.real)


def overlap(first: ComplexArray, second: ComplexArray, points: int) -> RealArray:
    """The squared correlation of each line of `first` with each of `second`: 4γγ′ / ((γ + γ′)² + Δω²)."""
    one, other = seen_rates(first, points)[:, None], seen_rates(second, points)
    return 4 * one * other / ((one + other) ** 2 + wrap(first.imag[:, None] - second.imag) ** 2)


def alike(found: Components, one: int, other: int, points: int) -> bool:
    """Two lines of one spectrum have about the same width, and the same or the opposite phase.

    The components of one line that is not Lorentzian have not.
    """
    exponents, amplitudes = found.exponents[[one, other]], found.amplitudes[[one, other]]
    rates, tops = seen_rates(exponents, points), heights(exponents, amplitudes, points)
    turn = abs(np.angle((amplitudes[0] * amplitudes[1].conj()) ** 2)) / 2
    slack = 2 / np.sqrt(max(found.strengths[[one, other]].min(), 1.0))
    return bool(turn < radians(25) + slack and rates.max() < 3 * rates.min() and tops.max() < 5 * tops.min())


def skirts(
    exponents: ComplexArray, amplitudes: ComplexArray, filters: ComplexArray, points: int
) -> RealArray:
    """What filters of unit energy would see of the lines, if each had only its absorption part."""
    total, own = np.zeros(len(filters)), seen_rates(filters, points)
    for exponent, amplitude, rate in zip(exponents, amplitudes, seen_rates(exponents, points), strict=True):
        total += abs(amplitude) * (own + rate) / ((own + rate) ** 2 + wrap(filters.imag - exponent.imag) ** 2)
    return total * np.sqrt(2 * own)


def neighbours(exponent: complex, exponents: ComplexArray, points: int, most: int) -> Indices:
    """The components that overlap this one most."""
    shared = overlap(np.array([exponent]), exponents, points)[0]
    order = np.argsort(-shared, kind="stable")[:most]
    return order[shared[order] > _LINKED]


def clusters(exponents: ComplexArray, points: int) -> list[Indices]:
    """Sets of components that must be fitted together. A crowded stretch is cut at its weakest links."""
    shared = np.triu(overlap(exponents, exponents, points), 1)
    first, second = np.nonzero(shared > _LINKED)
    label = np.arange(len(exponents))
    for link in np.argsort(-shared[first, second], kind="stable"):
        joined = (label == label[first[link]]) | (label == label[second[link]])
        if joined.sum() <= _MOST_IN_ONE_FIT:
            label[joined] = label[first[link]]
    return [np.flatnonzero(label == value) for value in np.unique(label)]


def bins_around(exponents: ComplexArray, points: int) -> Indices:
    """The points of the spectrum that hold 98 % of what is known of these lines."""
    chosen = np.zeros(points, bool)
    for exponent in exponents:
        reach = min(int(-exponent.real * 5 * points) + 32, points // 2)
        centre = round(exponent.imag * points / (2 * pi))
        chosen[np.arange(centre - reach, centre + reach + 1) % points] = True
    return np.flatnonzero(chosen)


def inverse_normal(rows: ComplexArray) -> ComplexArray:
    """(JᴴJ)⁻¹ for J = rowsᵀ, with a ridge that keeps twin components finite."""
    normal = rows.conj() @ rows.T
    scale = 1 / np.sqrt(normal.diagonal().real + 1e-300)
    inverse: ComplexArray = np.linalg.inv(scale[:, None] * normal * scale + 1e-12 * np.eye(len(rows)))
    return inverse * np.outer(scale, scale)


def fit(start: ComplexArray, target: ComplexArray, weights: RealArray, points: int, bins: Indices) -> Fit:
    """Levenberg–Marquardt on the components, with the amplitudes solved at each step (variable projection).

    `target` and `weights` (one over the noise's standard deviation) are given on `bins`. The components stay
    near `start`, where those bins can still judge them.
    """
    wanted = target * weights
    reach = 4 * seen_rates(start, points) + 8 / points

    def solve(exponents: ComplexArray) -> tuple[Fit, ComplexArray]:
        rates = np.clip(-exponents.real, 0.01 / points, np.minimum(reach, _FASTEST))
        exponents = -rates + 1j * np.clip(exponents.imag, start.imag - reach, start.imag + reach)
        basis = shapes(exponents, points, bins) * weights
        inverse = inverse_normal(basis)
        amplitudes = inverse @ (basis.conj() @ wanted)
        left = wanted - amplitudes @ basis
        strengths = np.abs(amplitudes) ** 2 / inverse.diagonal().real
        return Fit(exponents, amplitudes, strengths, float(np.vdot(left, left).real)), left

    best, left = solve(start)
    count, damping = len(start), 1e-4
    for _ in range(30):
        rows = jacobian(best.exponents, best.amplitudes, points, bins) * weights
        normal, gradient = rows.conj() @ rows.T, rows.conj() @ left
        scale = 1 / np.sqrt(normal.diagonal().real + 1e-300)
        normal, gradient = scale[:, None] * normal * scale, scale * gradient
        for _ in range(6):
            step = np.linalg.solve(normal + np.diag(np.repeat([1e-12, damping], count)), gradient)
            if np.vdot(step, gradient).real < 1e-3:
                return best
            trial, trial_left = solve(best.exponents + (scale * step)[count:])
            if trial.misfit < best.misfit:
                break
            damping = max(damping * 10, 1e-4)
        else:
            return best
        gained = best.misfit - trial.misfit
        best, left, damping = trial, trial_left, max(damping / 10, 1e-10)
        if gained < 1e-2 + 1e-3 * max(best.misfit - 2 * len(bins), 0):
            break
    return best
