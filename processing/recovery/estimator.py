"""The analysis of a recovery experiment: finds the lines that change with the delay, and fits T1 to each.

Only what changes with the delay counts as a signal. A receiver offset, ringing and steady spurs are the same
in all rows, so they are never taken for a line, and they do not move T1.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import log, pi

import numpy as np
from scipy import fft
from scipy.linalg import helmert

from spinstop.processing.linalg.exponentials import without_lines
from spinstop.processing.recovery import checks
from spinstop.processing.recovery.curve import Delays, T1Fit, fit_t1
from spinstop.processing.recovery.heights import line_heights
from spinstop.processing.recovery.models import Recovery, RecoveryAcquisition, RecoveryResults
from spinstop.processing.recovery.row_alignment import decays, row_corrections
from spinstop.processing.recovery.shapes import (
    LineShape,
    add_poles,
    group_lines,
    noise_density,
    receiver_offset,
    strongest_pole,
)
from spinstop.processing.recovery.tabulated import TabulatedEstimator
from spinstop.processing.rule.acquisition import MIN_POINTS
from spinstop.processing.rule.bands import Bands, within
from spinstop.processing.rule.evidence import ErrorBudget
from spinstop.processing.rule.findings import FailedCheck, Findings, Quantity
from spinstop.processing.rule.options import LineWidthOption
from spinstop.processing.rule.passes.analysis import PassAnalysis, PassEstimator
from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.rule.passes.search import FrequencyMask, SearchResult, evidence_of
from spinstop.processing.types import ComplexArray, RealArray, View

# More rows than this add little to the estimate of the noise.
_NOISE_ROWS = 32
# The exponentials that are fitted to the whole spectrum, and then to the windows. They bound the cost.
_MOST_POLES = 10
# What is this much weaker in power than the strongest line does not disturb its T1.
_NEGLIGIBLE = 1e-4
# A line that recovers is seen by the time its mean over the delays has this many times the evidence needed.
_STILL = 20.0
# In a single pass, a further line is listed only if its T1 is known this well.
_RECOVERS_CLEARLY = 0.3
# Two values of T1 differ if they lie 4 standard errors and 5 % apart.
_SURE, _NOTABLE = 4.0, 0.05


class RecoveryFilter:
    """The search's filters across the rows: recovery curves at trial values of T1, each less its mean."""

    halves = 1

    def __init__(self, delays: Delays) -> None:
        curves = delays.trial_curves()
        self.curves: RealArray = curves / np.linalg.norm(curves, axis=1, keepdims=True)
        self._least_gain = delays.least_contrast()
        rows = min(len(delays.values_s), _NOISE_ROWS)
        contrasts = np.pad(helmert(rows), ((0, 0), (0, len(delays.values_s) - rows)))
        self._weights = np.concatenate([self.curves, contrasts]).astype(np.float32)
        self.searched = slice(0, len(curves))
        self.rows = float(len(self._weights) ** 2 / np.sum((self._weights @ self._weights.T) ** 2))

    def respond(self, columns: ComplexArray) -> ComplexArray:
        return (columns @ self._weights.T)[None]

    def combine(self, data: ComplexArray, output: int, t2_pole: complex) -> ComplexArray:
        return self._weights[output] @ data

    def pole(self, output: int) -> complex:
        return 1

    def gain(self, rate: float) -> float:
        return self._least_gain


@dataclass(frozen=True)
class _FittedLine:
    shape: LineShape
    fit: T1Fit
    shape_change: float
    evidence: float
    rise_error: float
    result: Recovery


@dataclass(frozen=True)
class _Details:
    """What the view is drawn from."""

    strongest: _FittedLine | None
    spectrum: RealArray


class RecoveryAnalysis(PassAnalysis[_Details]):
    """Gives T1 for each line in the windows."""

    def __init__(self, acquisition: RecoveryAcquisition, options: LineWidthOption, bands: Bands) -> None:
        self._delays = Delays(acquisition.delays_s or ())
        self._filter = RecoveryFilter(self._delays)
        super().__init__(acquisition, options, bands, [self._filter])
        self.losses: RealArray = np.zeros(acquisition.shape[0])
        """The share of each row's height that drift within the passes may have cost."""

    def _noise_density(self, mean: ComplexArray) -> RealArray:
        return noise_density(mean)

    def _may_be_interference(self, findings: Findings) -> bool:
        """Interference does not follow a recovery curve."""
        return not findings.quantities or findings.quantities[0].relative_error is None

    def _interpret(self, search: SearchResult) -> tuple[Findings, _Details]:
        average, losses = self._aligned(search)
        shapes = self._shapes(search, average.mean) if search.detected else []
        bands = self._bands
        fitted = [
            self._fit(average, line, shapes, losses) for line in shapes if bands.allowed(self._hz(line))
        ]
        lines = [
            each for each in fitted if self._wanted(self._hz(each.shape)) and each.evidence > search.threshold
        ]
        if not average.has_scatter:
            # Without scatter, a spur whose phase changes from row to row looks like a weak line.
            lines[1:] = [each for each in lines[1:] if each.fit.relative_error < _RECOVERS_CLEARLY]
        outside = [each for each in fitted if not self._wanted(self._hz(each.shape))]
        asked = self._asked_for(lines)
        snr, spectrum = self._spectrum(average, shapes)
        best = lines[0].result if lines else None
        results = RecoveryResults(
            t1_s=best and best.t1_s,
            t1_s_se=best and best.t1_s_se,
            recoveries=tuple(each.result for each in lines),
            snr=snr,
        )
        findings = Findings(
            results,
            [
                self._detection(
                    each.result.frequency_hz, each.result.width_hz, each.result.amplitude, each.rise_error
                )
                for each in lines
            ],
            [self._quantity(each, is_alone=len(lines) == 1) for each in asked],
            absence_covers=checks.t1_range(self._delays),
            outside_hz=[self._hz(each.shape) for each in outside if each.evidence > search.outside_threshold],
            checks=self._checks(search, lines, asked),
        )
        return findings, _Details(lines[0] if lines else None, spectrum)

    def _view(self, search: SearchResult, details: _Details) -> View:
        acquisition, scale = self._acquisition, search.average.scale
        view: View = {
            "spectrum_hz": fft.fftshift(fft.fftfreq(acquisition.points, acquisition.dwell_s)),
            "magnitude": fft.fftshift(details.spectrum) * scale,
        }
        return view | (details.strongest.fit.view(scale) if details.strongest else {})

    def _aligned(self, search: SearchResult) -> tuple[PassAverage, RealArray]:
        """The average without the offset, and without drift that repeats in passes too weak to show it."""
        average = search.average
        found = None
        if search.detected and self._options.align:
            found = row_corrections(average.mean, self._delays, is_certain=True)
        if found is None:
            return replace(average, mean=average.mean - receiver_offset(average.mean)), self.losses
        mean, deviations = (average.mean - found.offset) * found.factors, average.deviations * found.factors
        return replace(average, mean=mean, deviations=deviations), np.maximum(self.losses, found.losses)

    def _shapes(self, search: SearchResult, mean: ComplexArray) -> list[LineShape]:
        """All lines that change with the delay.

        Those outside the windows are needed to keep their tails out.
        """
        basis = np.linalg.svd(self._filter.curves, full_matrices=False)[2][: min(3, len(mean) - 1)]
        signals, poles = basis @ mean, np.empty(0, complex)

        def next_pole(
            mask: FrequencyMask | None, powers: list[float], residual: ComplexArray
        ) -> complex | None:
            best = search.filters.strongest(basis.T @ residual, mask)
            powers.append(best.power)
            threshold = search.outside_threshold if mask is None else search.threshold
            return (
                best.t2_pole if best.evidence > threshold and best.power > _NEGLIGIBLE * powers[0] else None
            )

        poles = add_poles(signals, poles, partial(next_pole, None, []), _MOST_POLES)
        if self._bands.named or self._bands.excluded:
            for window in self._bands.windows:
                mask = partial(self._in_window, window.band_hz)
                strongest = search.filters.strongest(mean, mask).power
                poles = add_poles(signals, poles, partial(next_pole, mask, [strongest]), _MOST_POLES // 2)
        return group_lines(signals, poles, self._part_of_spectrum)

    def _part_of_spectrum(self, omega: float) -> tuple[bool, ...]:
        """Which windows and excluded bands hold this frequency."""
        bands = [window.band_hz for window in self._bands.named] + self._bands.excluded
        return tuple(low <= omega * self._hz_per_radian <= high for low, high in bands)

    def _in_window(self, band_hz: tuple[float, float], omega: RealArray, rate: float) -> np.ndarray:
        return self._near([band_hz], omega) & self._searched(omega, rate)

    def _hz(self, line: LineShape) -> float:
        return line.omega * self._hz_per_radian

    def _fit(
        self, average: PassAverage, line: LineShape, shapes: list[LineShape], losses: RealArray
    ) -> _FittedLine:
        heights = line_heights(average, line, [other for other in shapes if other is not line])
        fit = fit_t1(self._delays, heights.values, heights.deviations, losses, average)
        curve, is_known = fit.curve, fit.t1_s is not None
        recovered = curve.recovered if is_known else np.abs(heights.values).max()
        result = Recovery(
            frequency_hz=self._hz(line),
            width_hz=line.width * self._hz_per_radian,
            amplitude=abs(recovered) * average.scale,
            t1_s=fit.t1_s,
            t1_s_se=fit.t1_s_se,
            start=curve.at(np.zeros(1))[0] / recovered if is_known and recovered else None,
        )
        rise_error = float(np.median(fit.errors)) * average.scale
        return _FittedLine(line, fit, heights.shape_change, self._evidence(average, line), rise_error, result)

    def _evidence(self, average: PassAverage, line: LineShape) -> float:
        """That of the search, for the line's own shape."""
        power, scatter = (
            np.abs(self._filter.respond(data @ line.fid.conj())[0]) ** 2
            for data in (average.mean, average.deviations)
        )
        scatter, searched = scatter.sum(axis=0), self._filter.searched
        variance, freedom = average.variance(
            scatter[searched], scatter.mean(keepdims=True), self._filter.rows
        )
        return float(evidence_of(power[searched] / variance, freedom, 1).max())

    def _asked_for(self, lines: list[_FittedLine]) -> list[_FittedLine]:
        """The lines that `precision` waits for: the strongest of each window, and `min_lines` in all."""
        chosen = set(range(min(self._options.min_lines, len(lines))))
        for window in self._bands.named:
            inside = within([each.result.frequency_hz for each in lines], [window.band_hz])
            chosen.update(np.flatnonzero(inside)[:1].tolist())
        return [lines[index] for index in sorted(chosen)]

    def _quantity(self, line: _FittedLine, is_alone: bool) -> Quantity:
        name = "T1" if is_alone else f"T1 at {self._bands.position(line.result.frequency_hz)}"
        if line.result.t1_s is None:
            return Quantity(name, None)
        return Quantity(name, line.fit.relative_error, line.fit.systematic_error)

    def _checks(
        self, search: SearchResult, lines: list[_FittedLine], asked: list[_FittedLine]
    ) -> list[FailedCheck]:
        if not lines:
            return self._unchanging_line(search)
        failed: dict[str, FailedCheck] = {}
        for line in asked:
            name = f"the line at {self._bands.position(line.result.frequency_hz)}"
            for check in checks.check_fit(
                line.fit, line.shape_change, name, self._options.goal == "precision"
            ):
                if check.withholds_goal or check.code not in failed:
                    failed[check.code] = check
        if len(asked) == 1 and any(_differ(lines[0].fit, other.fit) for other in lines[1:]):
            return [*failed.values(), checks.different_t1(self._bands.position(lines[0].result.frequency_hz))]
        return list(failed.values())

    def _unchanging_line(self, search: SearchResult) -> list[FailedCheck]:
        """The check that fails if the windows hold a strong line that does not recover."""
        rows = search.average.mean - receiver_offset(search.average.mean)
        common = rows.sum(axis=0, keepdims=True) / np.sqrt(len(rows))
        pole, _, power = strongest_pole(common, noise_density(rows), self._searched)
        if pole is None or power < _STILL * search.threshold:
            return []
        line = group_lines(common, np.array([pole]))[0]
        if line.rate > self._ringing_rate or not decays(rows, line) or search.detected:
            return []
        return [checks.no_recovery(self._delays, self._bands.position(self._hz(line)))]

    def _spectrum(self, average: PassAverage, shapes: list[LineShape]) -> tuple[float, RealArray]:
        """The signal-to-noise ratio in the windows, and the spectrum, of the rise over all delays."""
        first, last = self._delays.values_s.argmin(), self._delays.values_s.argmax()
        change = average.mean[last] - average.mean[first]
        wanted = change
        if unwanted := [line for line in shapes if not self._wanted(self._hz(line))]:
            poles = np.concatenate([line.poles for line in shapes])
            wanted = without_lines(change, poles, np.isin(poles, np.concatenate([u.poles for u in unwanted])))
        omega = 2 * pi * fft.fftfreq(len(change))
        heights = np.abs(fft.fft(wanted)) * self._searched(omega, 0.0)
        tallest = int(heights.argmax())
        noise = average.deviations @ np.exp(-1j * omega[tallest] * np.arange(len(change)))
        variance = np.sum(np.abs(noise) ** 2, axis=0).mean()
        return float(heights[tallest] / np.sqrt(variance + 1e-24)), np.abs(fft.fft(change))


class RecoveryEstimator(PassEstimator):
    """Averages the passes of a recovery experiment.

    Its view has the average `fid` and the `magnitude` spectrum over `spectrum_hz`. For the strongest line in
    the windows it has `height` and `height_se` over `delay_s`, and `fit` over `fit_delay_s`.
    """

    analysis = RecoveryAnalysis
    measures_amplitudes = False
    _analysis: RecoveryAnalysis

    def __init__(self, acquisition: RecoveryAcquisition) -> None:
        super().__init__(acquisition)
        self._delays = Delays(acquisition.delays_s or ())
        self._losses = np.zeros(acquisition.shape[0])

    def estimate(self, budget: ErrorBudget) -> Findings:
        self._analysis.losses = self._losses / self._passes.count
        return super().estimate(budget)

    def _aligned(self, scan: ComplexArray) -> ComplexArray:
        if found := row_corrections(scan, self._delays):
            scan = (scan - found.offset) * found.factors
            self._losses += found.losses
        return super()._aligned(scan)


def make_estimator(acquisition: RecoveryAcquisition) -> RecoveryEstimator | TabulatedEstimator:
    """The estimator for FIDs or, where the rows are too short to have a spectrum, for a table of heights."""
    return (RecoveryEstimator if acquisition.points >= MIN_POINTS else TabulatedEstimator)(acquisition)


def _differ(first: T1Fit, second: T1Fit) -> bool:
    distance = abs(log(first.curve.t1_s / second.curve.t1_s))
    return bool(distance > max(_SURE * np.hypot(first.relative_error, second.relative_error), _NOTABLE))
