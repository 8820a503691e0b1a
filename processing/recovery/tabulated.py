"""T1 from a table of heights, such as a console's integrals: one or a few points at each delay."""

from dataclasses import replace

import numpy as np
from scipy.special import fdtrc, ndtri, stdtrit

from spinstop.processing.recovery import checks
from spinstop.processing.recovery.curve import Delays, T1Fit, best_curve, fit_t1
from spinstop.processing.recovery.models import RecoveryAcquisition, RecoveryResults
from spinstop.processing.rule.bands import Bands
from spinstop.processing.rule.evidence import ErrorBudget
from spinstop.processing.rule.findings import Detection, Findings, Quantity
from spinstop.processing.rule.options import LineWidthOption
from spinstop.processing.rule.passes.analysis import GROUPS
from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.rule.subaverages import SubAverages
from spinstop.processing.types import ComplexArray, RealArray, SettingError, View

_SPECTRAL_OPTIONS = ("windows_hz", "windows_ppm", "exclude_hz", "exclude_ppm", "min_lines", "line_width_hz")
_NO_SCATTER = (
    "There is no scatter between passes, so the misfit is taken for noise, and one exponential is assumed."
)


def _was_seen(earlier: object, growth: float) -> list[bool]:
    """The recovery holds if it showed before too. Its name changes with T1, and so cannot be compared."""
    return [earlier is not None]


class TabulatedEstimator:
    """Fits the mean of each row. Its view is that of `T1Fit`."""

    def __init__(self, acquisition: RecoveryAcquisition) -> None:
        self._delays, self._passes = Delays(acquisition.delays_s or ()), SubAverages(acquisition, GROUPS)
        # The pipeline doubles real samples, which is right for the cosines of an FID and not for heights.
        self._scale = 0.5 if acquisition.real_samples else 1.0
        self._fit: T1Fit | None = None

    def configure(self, options: LineWidthOption, bands: Bands) -> None:
        for name in filter(options.is_given, _SPECTRAL_OPTIONS):
            raise SettingError(name, "a table of heights has no spectrum")
        self._options = options

    def add(self, scans: ComplexArray) -> None:
        self._passes.add(scans * self._scale)

    def estimate(self, budget: ErrorBudget) -> Findings:
        delays, rows = self._delays, len(self._delays.values_s)
        heights, deviations = self._heights()
        deviations *= np.sqrt(budget.noise_factor)
        has_scatter = bool(np.abs(deviations).max() > 1e-6 * np.abs(heights).max())
        freedom = (len(deviations) - 1) * rows if has_scatter else rows - 3
        if not freedom or not np.ptp(heights):
            return Findings(
                RecoveryResults(), lacking="the heights do not show a recovery beside their noise"
            )
        curve = best_curve(delays, heights, np.ones(rows))
        if not has_scatter:
            noise = np.linalg.norm(heights - curve.at(delays.values_s)) / np.sqrt(freedom)
            deviations = (noise + 1e-9 * np.ptp(heights)) * np.eye(rows)
        fit = fit_t1(
            delays,
            heights,
            deviations,
            np.zeros(rows),
            PassAverage(heights + 0j, deviations + 0j, 1.0, has_scatter),
        )
        # With few degrees of freedom, two standard errors would cover less than 95 %.
        self._fit = fit = replace(
            fit, relative_error=fit.relative_error * stdtrit(freedom, 0.975) / ndtri(0.975)
        )
        noise, explained = float(fit.errors[0]), rows * np.var(curve.at(delays.values_s))
        evidence = float(-np.log(fdtrc(2, freedom, explained / 2 / noise**2) + 1e-300))
        threshold = budget.threshold(lambda _: 2.0)
        needed = np.sqrt(freedom * np.expm1(2 * threshold / freedom)) - ndtri(self._options.false_stop_rate)
        results = RecoveryResults(
            snr=np.ptp(heights) / (noise * np.sqrt(2)),
            evidence=evidence,
            evidence_threshold=threshold,
            hidden_amplitude=needed * noise / delays.least_contrast(),
        )
        remarks = [_NO_SCATTER] * (not has_scatter)
        if evidence <= threshold:
            lacking = "the heights do not change with the delay yet"
            return Findings(results, lacking=lacking, absence_covers=checks.t1_range(delays), remarks=remarks)
        return Findings(
            results.model_copy(update={"t1_s": fit.t1_s, "t1_s_se": fit.t1_s_se}),
            [Detection(name=f"a recovery, with a T1 of {fit.t1_text}" if fit.t1_text else "a recovery")],
            [Quantity("T1", fit.t1_s and fit.relative_error, fit.systematic_error)],
            checks=list(checks.check_fit(fit, 0.0, "the signal", self._options.goal == "precision")),
            remarks=remarks,
            snapshot=True,
            agreement=_was_seen,
        )

    def view(self) -> View:
        return self._fit.view() if self._fit else {}

    def _heights(self) -> tuple[RealArray, RealArray]:
        """The signed heights and their deviations. Magnitudes get their signs back."""
        mean, deviations = self._passes.mean().mean(axis=-1), self._passes.deviations().mean(axis=-1)
        turn = np.exp(-0.5j * np.angle(np.sum((mean - mean.mean()) ** 2)))
        heights, deviations = (mean * turn).real, (deviations * turn).real
        is_one_sided = heights.min() >= 0 or heights.max() <= 0
        if is_one_sided and (signs := self._delays.restored_signs(heights, heights)) is not None:
            return heights * signs, deviations * signs
        return heights, deviations
