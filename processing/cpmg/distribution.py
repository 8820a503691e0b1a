"""The distribution of T2 in a plain decay, by regularised inversion.

It is the f ≥ 0 that minimises |W·(K·f − tops)|² + α²·|f|², with K = exp(−t / T2) on a logarithmic grid
(Butler, Reeds and Dawson, SIAM J. Numer. Anal. 18, 381, 1981). α is the largest that raises χ² by no more
than the data can resolve, so the peaks are as broad as the noise allows.
"""

from dataclasses import dataclass
from math import hypot

import numpy as np

from spinstop.processing.cpmg.fit import TrainFit, project_out
from spinstop.processing.cpmg.noise import TrainNoise
from spinstop.processing.types import RealArray

_GRID_POINTS = 80
# The rise of χ² that the smoothing may cost: about what the few resolved parameters gain from noise.
_ALLOWED_RISE = 4.0
# α is sought by bisection in its logarithm, between these multiples of the kernel's largest singular value.
_ALPHA_RANGE, _BISECTIONS = (1e-7, 1.0), 7


@dataclass(frozen=True)
class Distribution:
    """Amplitudes on a grid of T2. They add up to the signal at time zero."""

    t2_s: RealArray
    amplitudes: RealArray
    log_mean_s: float
    log_mean_s_se: float
    residual: RealArray
    """The train less the decay that the distribution gives."""
    has_offset: bool


def t2_distribution(fit: TrainFit, noise: TrainNoise) -> Distribution | None:
    """Inverts the train, less the offset, alternation and noise floor that `fit` has found.

    The error of the logarithmic mean combines that of the noise, the shift that the smoothing causes, and the
    distance from the mean of the fit's exponentials. The result is None if no decay is left.
    """
    duration_s, weights = fit.problem.basis.duration_s, fit.problem.weights
    if fit.offset > 0 and fit.rows.count(0) > 1:
        # What three exponentials take for an offset may be the tail of a broad distribution.
        found = _inverted(fit, noise, duration_s, with_offset=False)
        if found and np.sum((found.residual**2 - fit.residual**2) * weights**2) < 2 * _ALLOWED_RISE:
            return found
    return _inverted(
        fit, noise, 3 * np.clip(1 / fit.rates.min(), duration_s, 100 * duration_s), fit.terms.offset
    )


def _inverted(fit: TrainFit, noise: TrainNoise, longest_s: float, with_offset: bool) -> Distribution | None:
    basis, weights = fit.problem.basis, fit.problem.weights
    first_s = basis.times[weights > 0][0]
    t2_s = np.geomspace(min(max(first_s, basis.spacing_s), longest_s / 10), longest_s, _GRID_POINTS)
    kernel, decay = (
        np.exp(-basis.times[:, None] / t2_s) * fit.patterns[0, 0, :, None],
        fit.spin_signal + fit.residual,
    )
    decay = decay + fit.offset * (not with_offset)
    # An offset that suits three exponentials need not suit a distribution, so it is fitted again.
    level = np.outer(np.ones(int(with_offset and fit.problem.magnitude_noise is None)), weights)
    left, values, right = np.linalg.svd(project_out(level, kernel.T * weights).T, full_matrices=False)
    kept = values > 1e-9 * values[0]
    left, small = left[:, kept], values[kept, None] * right[kept] / values[0]
    target = left.T @ (decay * weights)

    low, high = np.log(_ALPHA_RANGE)
    sharpest, least = _solve(small, target, np.exp(low))
    if not sharpest.any():
        return None
    best = sharpest
    for _ in range(_BISECTIONS):
        trial, cost = _solve(small, target, np.exp(middle := (low + high) / 2))
        if cost <= least + _ALLOWED_RISE * fit.cost_scale:
            best, low = trial, middle
        else:
            high = middle

    logs, used = np.log(t2_s), best > 0
    mean, sharp_mean = (float(each @ logs / each.sum()) for each in (best, sharpest))
    inverse = np.linalg.pinv(np.vstack([small[:, used], np.exp(low) * np.eye(used.sum())]))[:, : len(target)]
    h = (logs[used] - mean) / best.sum() @ inverse @ left.T * weights
    discrete_mean = -float(fit.amplitudes @ np.log(fit.rates) / fit.amplitudes.sum())
    error, amplitudes = hypot(noise.se(h), mean - sharp_mean, mean - discrete_mean), best / values[0]
    residual = project_out(level, (decay - kernel @ amplitudes) * weights) / np.where(weights > 0, weights, 1)
    return Distribution(t2_s, amplitudes, np.exp(mean), np.exp(mean) * error, residual, with_offset)


def _solve(kernel: RealArray, target: RealArray, alpha: float) -> tuple[RealArray, float]:
    """The regularised solution, and its χ²."""
    from scipy.optimize import nnls

    stacked, scale = np.vstack([kernel, alpha * np.eye(_GRID_POINTS)]), np.linalg.norm(target) or 1.0
    padded = np.append(target / scale, np.zeros(_GRID_POINTS))
    solution = scale * nnls(stacked, padded, maxiter=50 * _GRID_POINTS)[0]
    return solution, float(((kernel @ solution - target) ** 2).sum())
