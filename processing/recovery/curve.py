"""Least squares on the recovery curve, height = A − B · exp(−delay / T1).

With A and B both free, the curve holds for saturation and for an incomplete inversion. After a 90° read pulse
it also holds however short the wait between scans is, whether that wait or the whole repetition time is
fixed: the wait changes A and B, and not T1.
"""

from dataclasses import dataclass, replace
from math import hypot

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import fdtrc, stdtr

from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.types import RealArray, View

# T1 is sought this factor beyond the range of the delays. There the curve is a step or a straight line.
_REACH = 30.0
_GRID_POINTS = 96
# Trial values of T1 lie this factor apart. A curve between two of them keeps 95 % of its amplitude.
_T1_STEP, _BETWEEN_TRIALS = 3.0, 0.95
# Each of the two tests of the fit fails in this share of sound runs.
_FALSE_MISFIT_RATE = 0.001
# Other signs are taken if they lower the squared misfit by this factor, and by so many standard errors.
_CLEARLY_BETTER, _SURE = 4.0, 5.0


class Delays:
    """The delays of one experiment, and the values of T1 that they can tell apart."""

    def __init__(self, delays_s: tuple[float, ...]) -> None:
        self.values_s = np.array(delays_s)
        distinct = np.unique(self.values_s.round(9))
        self.shortest_s = float(self.values_s.min())
        self.first_step_s = float(distinct[1] - distinct[0])
        self.span_s = float(distinct[-1] - distinct[0])
        self.log_grid = np.linspace(
            np.log(self.first_step_s / _REACH), np.log(self.span_s * _REACH), _GRID_POINTS
        )

    def trial_t1_s(self) -> RealArray:
        """The values of T1 at which a recovery is sought. They span what the delays can show."""
        low_s, high_s = max(self.shortest_s, self.first_step_s / 2), self.values_s.max()
        return np.geomspace(low_s, high_s, int(np.ceil(np.log(high_s / low_s) / np.log(_T1_STEP))) + 1)

    def trial_curves(self) -> RealArray:
        """exp(−delay / T1) less its mean over the delays, as [trials, delays]."""
        curves = np.exp(-self.values_s / self.trial_t1_s()[:, None])
        return curves - curves.mean(axis=1, keepdims=True)

    def least_contrast(self) -> float:
        """The filtered height of a saturated line of amplitude 1, at the T1 that is hardest to see."""
        return float(_BETWEEN_TRIALS * np.linalg.norm(self.trial_curves(), axis=1).min())

    def null_signs(self) -> RealArray:
        """The signs of the heights for each place of the curve's null, as [places, delays].

        The first has no null.
        """
        return np.where(self.values_s < np.unique(self.values_s)[:, None], -1.0, 1.0)

    def restored_signs(self, heights: RealArray, sizes: RealArray, variance: float = 0.0) -> RealArray | None:
        """The signs with which `sizes` follow a recovery curve far better than `heights` do, or None.

        Args:
            heights: The signed heights as they were measured.
            sizes: Their magnitudes.
            variance: That of one height, if it is known.
        """
        trials, weights = self.null_signs(), np.ones(len(heights))
        misfits = self.misfits(np.vstack([heights, trials * sizes]), weights, self.log_grid).min(axis=1)
        best = int(np.argmin(misfits[1:]))
        is_better = misfits[0] > _CLEARLY_BETTER * misfits[1 + best] + _SURE**2 * variance
        return trials[best] if is_better and len(heights) > 4 else None

    def decays(self, t1_s: RealArray | float) -> RealArray:
        """exp(−delay / T1), as [..., delays].

        Time runs from the shortest delay, so that nothing underflows.
        """
        return np.exp(-(self.values_s - self.shortest_s) / np.asarray(t1_s)[..., None])

    def misfits(self, heights: RealArray, weights: RealArray, log_t1: RealArray) -> RealArray:
        """The least Σ weight · (height − curve)² at each ln(T1), for heights [..., delays]."""
        shapes, share = self.decays(np.exp(log_t1)), weights / weights.sum()
        shapes, heights = shapes - (shapes @ share)[:, None], heights - (heights @ share)[..., None]
        explained = ((heights * weights) @ shapes.T) ** 2 / (shapes**2 @ weights + 1e-300)
        return (heights**2 @ weights)[..., None] - explained


@dataclass(frozen=True)
class Curve:
    """A fitted recovery curve."""

    delays: Delays
    t1_s: float
    recovered: float
    """A, the height after an endless delay."""
    rise: float
    """How far the curve rises from the shortest delay on."""

    def at(self, delays_s: RealArray) -> RealArray:
        return self.recovered - self.rise * np.exp(
            np.minimum((self.delays.shortest_s - delays_s) / self.t1_s, 50)
        )

    def derivatives(self) -> RealArray:
        """[4, delays]: by A, by the rise, by ln(T1), and the change that a spread of T1 values would make."""
        scaled = (self.delays.values_s - self.delays.shortest_s) / self.t1_s
        decay = np.exp(-scaled)
        return np.array(
            [np.ones_like(decay), -decay, -self.rise * scaled * decay, -self.rise * scaled**2 * decay]
        )


@dataclass(frozen=True)
class T1Fit:
    """A curve with its errors."""

    curve: Curve
    heights: RealArray
    errors: RealArray
    """One standard error for each height."""
    relative_error: float
    """That of T1. It is infinite if the best T1 lies at an end of the search."""
    systematic_error: float
    """The part of `relative_error` that comes from misfit."""
    misfit: float
    """The rms misfit beyond the noise, over the curve's rise. It is 0 unless it is significant."""
    sensitivity: RealArray
    """[delays]: a small change d of the heights changes ln(T1) by sensitivity · d."""

    @property
    def t1_s(self) -> float | None:
        """T1, or None while its error is larger than itself."""
        return self.curve.t1_s if self.relative_error < 1 else None

    @property
    def t1_s_se(self) -> float | None:
        return self.t1_s and self.t1_s * self.relative_error

    @property
    def t1_text(self) -> str:
        """T1 for a sentence, to the second figure of its error: "2.148 ± 0.020 s". Empty while T1 is open."""
        if not (self.t1_s and self.t1_s_se):
            return ""
        places = min(max(1 - int(f"{self.t1_s_se:.1e}".partition("e")[2]), 0), 9)
        return f"{self.t1_s:.{places}f} ± {self.t1_s_se:.{places}f} s"

    def with_systematic(self, error: float) -> "T1Fit":
        """The same fit with this further relative error of T1, which more passes do not lower."""
        return replace(
            self,
            relative_error=hypot(self.relative_error, error),
            systematic_error=hypot(self.systematic_error, error),
        )

    def view(self, scale: float = 1.0) -> View:
        """`height` and `height_se` over the rising `delay_s`, and `fit` over `fit_delay_s`, times `scale`.

        Delays that suit a logarithmic axis are also given as `log_delay_s`.
        """
        delays = self.curve.delays
        order, signed = np.argsort(delays.values_s), scale * np.sign(self.curve.rise)
        fine_s = np.geomspace(delays.shortest_s or delays.first_step_s / 10, delays.values_s.max(), 200)
        fine_s = np.union1d(fine_s, delays.values_s)
        is_geometric = delays.shortest_s > 0 and np.median(delays.values_s) < delays.span_s / 4
        return {
            **({"log_delay_s": delays.values_s[order]} if is_geometric else {}),
            "delay_s": delays.values_s[order],
            "height": signed * self.heights[order],
            "height_se": scale * self.errors[order],
            "fit_delay_s": fine_s,
            "fit": signed * self.curve.at(fine_s),
        }


def best_curve(delays: Delays, heights: RealArray, weights: RealArray) -> Curve:
    """The weighted least-squares curve. A and B are projected out, so the search is over ln(T1) alone."""
    grid = delays.log_grid
    best = int(np.argmin(delays.misfits(heights, weights, grid)))
    log_t1 = minimize_scalar(
        lambda value: delays.misfits(heights, weights, np.array([value]))[0],
        bounds=(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]),
        method="bounded",
        options={"xatol": 1e-8},
    ).x
    t1_s, roots = float(np.exp(log_t1)), np.sqrt(weights)
    design = np.array([roots, -delays.decays(t1_s) * roots]).T
    recovered, rise = np.linalg.lstsq(design, heights * roots)[0]
    return Curve(delays, t1_s, float(recovered), float(rise))


def fit_t1(
    delays: Delays, heights: RealArray, deviations: RealArray, losses: RealArray, average: PassAverage
) -> T1Fit:
    """Fits one line's heights, and takes the error of T1 from the scatter between passes.

    Args:
        delays: The delay of each height.
        heights: The line's signed height at each delay.
        deviations: The same heights in the deviations of `average`, as [groups, delays].
        losses: The share of each height that drift may have cost, where it could not be followed. Such
            heights count for less.
        average: Says how the deviations give an error.
    """
    rows = len(heights)
    noise = max(float(np.sum(deviations**2)) / rows, 1e-14 * float(np.max(heights**2)), 1e-300)
    weights, doubts = 1 - 0.99 * losses, np.zeros_like(losses)
    curve = best_curve(delays, heights, weights)
    for _ in range(2 if losses.any() else 0):
        doubts = losses * np.hypot(curve.at(delays.values_s), 0.02 * curve.rise)
        weights = noise / (noise + doubts**2)
        curve = best_curve(delays, heights, weights)
    roots = np.sqrt(weights)
    derivatives = curve.derivatives() * roots
    norms = np.linalg.norm(derivatives, axis=1, keepdims=True) + 1e-300
    basis = np.linalg.qr((derivatives / norms).T)[0]
    sensitivity = basis[:, 2] * roots / (basis[:, 2] @ derivatives[2] or 1e-150)
    residual = (heights - curve.at(delays.values_s)) * roots
    excess = _excess_variance(residual, deviations * roots, basis, derivatives[3], noise, average.freedom)
    systematic = float(np.sqrt(excess * np.sum(sensitivity**2 / weights)))
    random = np.hypot(average.error(deviations * sensitivity), np.linalg.norm(sensitivity * doubts))
    is_inside = delays.log_grid[1] < np.log(curve.t1_s) < delays.log_grid[-2]
    error = float(np.hypot(random, systematic)) if is_inside else np.inf
    return T1Fit(
        curve,
        heights,
        np.sqrt(noise / weights),
        error,
        systematic,
        np.sqrt(excess) / (abs(curve.rise) + 1e-300),
        sensitivity,
    )


def _excess_variance(
    residual: RealArray, deviations: RealArray, basis: RealArray, spread: RealArray, noise: float, groups: int
) -> float:
    """The variance of the residual beyond the noise, or 0 if one exponential fits.

    An F test sees any misfit. A t test along `spread` is more sensitive to a mixture of T1 values. The first
    three columns of the orthonormal `basis` span the fit's own derivatives, and the fourth is what `spread`
    adds.
    """
    spare = len(residual) - 3
    if not spare:
        return 0.0
    unfitted = deviations - deviations @ basis[:, :3] @ basis[:, :3].T
    variance, freedom = max(np.sum(unfitted**2) / spare, 1e-3 * noise), groups * spare
    mean_square = residual @ residual / spare
    mixture = np.sign(basis[:, 3] @ spread) * (basis[:, 3] @ residual) / np.sqrt(variance)
    chance = min(fdtrc(spare, freedom, mean_square / variance), stdtr(freedom, -mixture))
    if chance > _FALSE_MISFIT_RATE:
        return 0.0
    return float(max(mean_square - variance, variance * (mixture**2 - 1) / spare))
