"""A chemical-shift tensor from the Fourier transform of its powder pattern."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import OptimizeResult, least_squares

from spinstop.processing.types import ComplexArray, RealArray

# No slice is trusted to better than this share of the line, however little noise there is.
_GRID_ERROR = 1e-3
# A pattern does not fit if it lies so many standard errors off centre, or if χ² a slice is over the second
# number. Sound simulations gave up to 2 and 1.3.
_SURE, _POOR_FIT = 4.0, 2.5


class Tensor(NamedTuple):
    """A tensor that was fitted to one line's amplitudes in the slices."""

    anisotropy: float
    """δ, in radians a slice."""
    asymmetry: float
    sensitivity: ComplexArray
    """[slices]: a small change d of the values changes δ by Re Σ sensitivity · d."""
    fits: bool
    """The amplitudes agree with the powder pattern of this tensor."""

    def error(self, linear: float) -> float:
        """The error of δ from its linear estimate, which fails near 0: there the data measure δ²."""
        size = abs(self.anisotropy)
        return float(np.sqrt(size**2 + 2 * size * linear) - size)

    def principal(self) -> RealArray:
        """The traceless principal values, rising."""
        return np.sort(self.anisotropy * np.array([1, (self.asymmetry - 1) / 2, -(self.asymmetry + 1) / 2]))


def powder_decay(anisotropy: float, asymmetry: float, steps: RealArray) -> ComplexArray:
    """The mean of exp(iωτ) over all orientations, with the azimuth in closed form:

    F(τ) = ∫₀¹ exp(iδτ·(3x² − 1)/2) · J0(δτη·(1 − x²)/2) dx
    """
    lengths, places = np.unique(np.abs(steps), return_inverse=True)
    phases = anisotropy * lengths[:, None]
    squares, weights = _nodes(8 * (2 + int(np.abs(phases).max() / 12)))
    terms = np.exp(0.5j * phases * (3 * squares - 1)) * special.j0(0.5 * asymmetry * phases * (1 - squares))
    decay = (terms @ weights)[places]
    return np.where(steps < 0, decay.conj(), decay)


@lru_cache(maxsize=64)
def _nodes(count: int) -> tuple[RealArray, RealArray]:
    """x² and the weights of Gauss–Legendre quadrature on an even function, from 0 to 1."""
    nodes, weights = special.roots_legendre(2 * count)
    return nodes[count:] ** 2, weights[count:]


def fit_tensor(values: ComplexArray, variance: RealArray, steps: RealArray) -> Tensor:
    """Weighted least squares of c · F(τ) on one line's amplitudes in the slices, with c projected out.

    F is even in η, so η² is the parameter, which keeps the fit regular for an axial tensor. The far slices
    oscillate and give false minima, so the start comes from those near the first fall of F.
    """
    relative = values / np.abs(values[len(values) // 2])
    weights = 1 / np.sqrt(variance / np.abs(values[len(values) // 2]) ** 2 + _GRID_ERROR**2)
    noise = 1 / weights.max()
    weights *= noise
    fall = np.abs(steps)[np.abs(relative) < 0.5].min(initial=steps.max())
    near = weights * np.exp(-((steps / (3 * fall)) ** 2))

    def residual(guess: RealArray, weights: RealArray) -> RealArray:
        model, target = powder_decay(guess[0], np.sqrt(guess[1]), steps) * weights, relative * weights
        return (target - model * np.vdot(model, target) / np.vdot(model, model)).view(float)

    def solve(start: RealArray, weights: RealArray) -> OptimizeResult:
        bounds, scale = ([-2 * np.pi, 0], [2 * np.pi, 1]), [abs(start[0]) + 1e-9, 1]
        return least_squares(residual, start, bounds=bounds, x_scale=scale, max_nfev=30, args=(weights,))

    fits = []
    for sign in (-1, 1):
        trials = (np.array([sign * size, 0.3]) for size in np.geomspace(0.5 / steps.max(), np.pi, 16))
        start = min(trials, key=lambda guess: np.sum(residual(guess, near) ** 2))
        fits.append(solve(solve(start, near).x, weights))
    best = min(fits, key=lambda fit: fit.cost)
    change = np.ascontiguousarray(-np.linalg.pinv(best.jac, rtol=1e-8)[0]).view(complex)
    sensitivity = change.conj() * weights / np.abs(values[len(values) // 2])
    # A frequency that drifts from angle to angle shifts the pattern, whose centre of gravity must be zero.
    model = powder_decay(best.x[0], np.sqrt(best.x[1]), steps) * weights
    shift = (1j * steps * model * np.vdot(model, relative * weights)).view(float)
    shift -= best.jac @ np.linalg.lstsq(best.jac, shift)[0]
    is_shifted = abs(shift @ best.fun) > _SURE * np.linalg.norm(shift) * noise / np.sqrt(2)
    is_poor = np.sum(best.fun**2) > _POOR_FIT * len(steps) * noise**2
    return Tensor(float(best.x[0]), float(np.sqrt(best.x[1])), sensitivity, not (is_shifted or is_poor))
