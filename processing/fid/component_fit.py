"""The weighted least-squares fit of a few damped exponentials to their stretch of the spectrum."""

from dataclasses import dataclass
from math import pi
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import zgesv

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.lorentzians import Components, Indices
from spinstop.processing.types import ComplexArray, RealArray

# 98 % of what is known of a component lies within so many half widths of it, and some points more.
_REACH, _REACH_POINTS = 31.0, 32
# A group of points is averaged if it spans under this share of its distance from every component. The
# components' mean over it is then their value at its middle, to within 0.5 %.
_COARSENESS = 0.2
_STEPS = np.sinh(np.arange(-40, 41) * _COARSENESS / 1.5)
# A component that decays faster than this in one point is a single spoiled sample.
_FASTEST = 3.0


@dataclass
class Fit(Components):
    """The outcome of one fit."""

    misfit: float
    """Σ|residual|² / variance, of which noise gives one for each value of the stretch."""


class _Trial(NamedTuple):
    """The best amplitudes for some exponents, and what a step from there needs."""

    exponents: ComplexArray
    amplitudes: ComplexArray
    misfit: float
    gram: ComplexArray
    """JᴴJ, for the derivatives by the amplitudes and then by the exponents."""
    gradient: ComplexArray


class Stretch:
    """The part of a residual spectrum around some components, averaged where their spectra are smooth."""

    def __init__(self, exponents: ComplexArray, residual: ComplexArray, variance: RealArray) -> None:
        points = self.points = len(residual)
        per_radian, first = points / (2 * pi), exponents[0].imag
        centres = (first + lorentzians.wrap(exponents.imag - first))[:, None] * per_radian
        widths = np.maximum(-exponents.real[:, None] * per_radian, 1.0)
        reach = _REACH * widths + _REACH_POINTS
        low = max(int((centres - reach).min()), int(first * per_radian) - points // 2)
        high = min(int((centres + reach).max()), low + points)
        offsets = widths * _STEPS
        # The edges lie on powers of two, so that those of neighbouring components coincide.
        sizes = 2 ** np.floor(np.log2(np.maximum(_COARSENESS * np.hypot(widths, offsets), 1)))
        edges = np.rint((centres + offsets) / sizes) * sizes
        edges = np.unique(np.append(np.clip(edges, low, high), [low, high])).astype(np.intp)
        self.bins: Indices = np.arange(low, high) % points
        """All points of the spectrum that it covers."""
        weights = 1 / variance[self.bins]
        summed = np.add.reduceat(weights, edges[:-1] - low)
        self.weights: RealArray = np.sqrt(summed)
        """One over the standard deviation of each mean."""
        self.residual = np.add.reduceat(residual[self.bins] * weights, edges[:-1] - low) / self.weights
        """The means, times `weights`."""
        self.phasors = lorentzians.phasors_at((edges[1:] + edges[:-1] - 1) / 2, points)

    @property
    def misfit(self) -> float:
        return float(np.vdot(self.residual, self.residual).real)

    def fit(self, start: ComplexArray, old: Components) -> Fit:
        """Fits components in place of the `old` ones, which the residual is without.

        This is Levenberg–Marquardt on the exponents, with the amplitudes solved at each step (variable
        projection: Golub and Pereyra, SIAM J. Numer. Anal. 10, 413, 1973). The exponents stay near `start`,
        where this stretch can still judge them.
        """
        points, count, weights = self.points, len(start), self.weights
        wanted = (
            self.residual + old.amplitudes @ lorentzians.shapes(old.exponents, points, self.phasors) * weights
        )
        reach = 4 * lorentzians.seen_rates(start, points) + 8 / points
        lowest, highest, fastest = start.imag - reach, start.imag + reach, np.minimum(reach, _FASTEST)

        def solve(exponents: ComplexArray) -> _Trial:
            rates = np.minimum(np.maximum(-exponents.real, 0.01 / points), fastest)
            exponents = 1j * np.minimum(np.maximum(exponents.imag, lowest), highest) - rates
            rows = lorentzians.jacobian(exponents, points, self.phasors)
            rows *= weights
            conjugates = rows.conj()
            gram = conjugates @ rows.T
            gram.flat[:: 2 * count + 1] = gram.diagonal() * (1 + 1e-12) + 1e-300
            amplitudes = _solved(gram[:count, :count], conjugates[:count] @ wanted)
            left = wanted - amplitudes @ rows[:count]
            misfit = float(np.vdot(left, left).real)
            return _Trial(exponents, amplitudes, misfit, gram, conjugates[count:] @ left)

        best, damping = solve(start), 1e-4
        for _ in range(40):
            # The unknowns are each amplitude times the step of its exponent.
            gram = best.gram
            normal = gram[count:, count:] - gram[count:, :count] @ _solved(
                gram[:count, :count], gram[:count, count:]
            )
            normal.flat[:: count + 1] += damping * np.abs(normal.diagonal()) + 1e-300
            step = _solved(normal, best.gradient)
            # A step under a seventh of a standard error, or far under the misfit of the model, is not made.
            if np.vdot(step, best.gradient).real < 1e-2 + 1e-2 * max(best.misfit - 2 * len(wanted), 0):
                break
            trial = solve(best.exponents + step / (best.amplitudes + 1e-300))
            if trial.misfit < best.misfit:
                best, damping = trial, max(damping / 10, 1e-10)
            elif (damping := max(damping * 20, 1e-2)) > 100:
                break
        variances = np.abs(_solved(best.gram[:count, :count], np.eye(count, dtype=complex)).diagonal())
        return Fit(best.exponents, best.amplitudes, np.abs(best.amplitudes) ** 2 / variances, best.misfit)


def _solved(matrix: ComplexArray, right: ComplexArray) -> ComplexArray:
    """`np.linalg.solve` without its checks, which take longer than a system of this size."""
    return zgesv(matrix, right)[2]
