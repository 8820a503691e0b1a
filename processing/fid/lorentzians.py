"""Closed forms for damped exponentials, the components into which the search takes an FID apart.

Time is counted in points. A component is a·exp(s·n) with the exponent s = −rate + iω, so its frequency is
ω / (2π·dwell) and its full width rate / (π·dwell). For n from 0 to N − 1 its discrete spectrum is

    a·(1 − exp(sN)) / (1 − exp(s − iν)).

That is analytic in a and s, so fits and covariances are those of complex linear algebra.
"""

from dataclasses import dataclass
from math import ceil, pi, radians

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from spinstop.processing.types import ComplexArray, RealArray

Indices = NDArray[np.intp]

# Components whose squared correlation is under this hardly change one another's fit.
_LINKED = 0.02
# The cost of a fit grows with the cube of its components, so a crowded stretch is fitted in parts.
_MOST_IN_ONE_FIT = 12


@dataclass
class Components:
    """Damped exponentials that were fitted to a spectrum."""

    exponents: ComplexArray
    amplitudes: ComplexArray
    strengths: RealArray
    """For each, the rise in misfit if it were left out and the other amplitudes were fitted again."""


def wrap(omega: RealArray) -> RealArray:
    """The same frequencies, from −π to π."""
    return (omega + pi) % (2 * pi) - pi


def phasors_at(bins: NDArray[np.number], points: int) -> ComplexArray:
    """exp(−iν) at these points of the spectrum. `shapes` and `jacobian` take frequencies in this form."""
    return np.exp(bins * (-2j * pi / points))


def shapes(exponents: ComplexArray, points: int, phasors: ComplexArray) -> ComplexArray:
    """The components' spectra at unit amplitude: [components, frequencies]."""
    return -np.expm1(exponents * points)[:, None] / (1 - np.exp(exponents)[:, None] * phasors)


def jacobian(exponents: ComplexArray, points: int, phasors: ComplexArray) -> ComplexArray:
    """`shapes`, and below them their derivatives by the exponents."""
    rows = np.empty((2, len(exponents), len(phasors)), complex)
    turned, lost = np.exp(exponents)[:, None] * phasors, np.expm1(exponents * points)[:, None]
    inverse = np.reciprocal(1 - turned)
    turned *= np.multiply(inverse, -lost, out=rows[0])
    turned -= points * (1 + lost)
    np.multiply(turned, inverse, out=rows[1])
    return rows.reshape(-1, len(phasors))


def spectrum(exponents: ComplexArray, amplitudes: ComplexArray, points: int) -> ComplexArray:
    """The whole spectrum of the components' sum. In time, each is the product of two short series."""
    steps = np.arange(ceil(points**0.5))
    coarse = amplitudes * np.exp(np.outer(steps * len(steps), exponents))
    return fft.fft((coarse @ np.exp(np.outer(exponents, steps))).ravel()[:points])


def endless_spectrum(exponents: ComplexArray, amplitudes: ComplexArray, omega: RealArray) -> ComplexArray:
    """The spectrum that the components' sum would have if the record had no end."""
    return amplitudes @ (1 / (1j * wrap(omega - exponents.imag[:, None]) - exponents.real[:, None]))


def seen_rates(exponents: ComplexArray, points: int) -> RealArray:
    """Decay rates as the spectrum shows them: the record's end broadens a slow one."""
    return np.hypot(exponents.real, 2 / points)


def heights(exponents: ComplexArray, amplitudes: ComplexArray, points: int) -> RealArray:
    """The magnitude of each component's spectrum at its own frequency."""
    return np.abs(amplitudes) * np.expm1(exponents.real * points) / np.expm1(exponents.real)


def overlap(first: ComplexArray, second: ComplexArray, points: int) -> RealArray:
    """The squared correlation of each of `first` with each of `second`: 4rr′ / ((r + r′)² + Δω²).

    `second` may also have a row of its own for each of `first`.
    """
    one, other = seen_rates(first, points)[:, None], seen_rates(second, points)
    return 4 * one * other / ((one + other) ** 2 + wrap(first.imag[:, None] - second.imag) ** 2)


def alike(found: Components, one: int, other: int, points: int) -> bool:
    """Whether two components could be two lines of one spectrum.

    Such lines have about the same width and height, and the same or the opposite phase. The components of one
    line that is not Lorentzian have not.
    """
    exponents, amplitudes = found.exponents[[one, other]], found.amplitudes[[one, other]]
    rates, tops = seen_rates(exponents, points), heights(exponents, amplitudes, points)
    turn = abs(np.angle((amplitudes[0] * amplitudes[1].conj()) ** 2)) / 2
    slack = 2 / np.sqrt(max(found.strengths[[one, other]].min(), 1.0))
    return bool(turn < radians(25) + slack and rates.max() < 3 * rates.min() and tops.max() < 5 * tops.min())


def skirts(
    exponents: ComplexArray, amplitudes: ComplexArray, filters: ComplexArray, points: int
) -> RealArray:
    """What filters of unit energy would see of the components, if each had only its absorption part."""
    total, own = np.zeros(len(filters)), seen_rates(filters, points)
    for exponent, amplitude, rate in zip(exponents, amplitudes, seen_rates(exponents, points), strict=True):
        total += abs(amplitude) * (own + rate) / ((own + rate) ** 2 + wrap(filters.imag - exponent.imag) ** 2)
    return total * np.sqrt(2 * own)


def neighbours(exponent: complex, exponents: ComplexArray, points: int, most: int) -> Indices:
    """The components that overlap this one most."""
    shared = overlap(np.array([exponent]), exponents, points)[0]
    order = np.argsort(-shared, kind="stable")[:most]
    return order[shared[order] > _LINKED]


def clusters(exponents: ComplexArray, points: int, least_overlap: float = _LINKED) -> list[Indices]:
    """Sets of components that must be fitted together. A crowded stretch is cut at its weakest links."""
    shared = np.triu(overlap(exponents, exponents, points), 1)
    first, second = np.nonzero(shared > least_overlap)
    order = np.argsort(-shared[first, second], kind="stable")
    sets = [[index] for index in range(len(exponents))]
    for one, other in zip(first[order].tolist(), second[order].tolist(), strict=True):
        if sets[one] is not sets[other] and len(sets[one]) + len(sets[other]) <= _MOST_IN_ONE_FIT:
            joined = sorted(sets[one] + sets[other])
            for index in joined:
                sets[index] = joined
    return [np.array(members) for index, members in enumerate(sets) if members[0] == index]


def inverse_normal(rows: ComplexArray) -> ComplexArray:
    """(JᴴJ)⁻¹ for J = rowsᵀ, with a ridge that keeps it finite for twin components."""
    normal = rows.conj() @ rows.T
    normal.flat[:: len(rows) + 1] = normal.diagonal() * (1 + 1e-12) + 1e-300
    inverse: ComplexArray = np.linalg.inv(normal)
    return inverse
