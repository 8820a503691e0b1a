"""The analysis of a recovery experiment: finds the lines that change with the delay, and fits T1 to each.

Only what changes with the delay counts as a signal. A receiver offset, ringing and steady spurs are the same
in all rows, so they are never taken for a line, and they do not move T1.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import pi

import numpy as np
from scipy import fft

from spinstop.processing.linalg.exponentials import without_lines
from spinstop.processing.recovery import checks
from spinstop.processing.recovery.curve import Delays
from spinstop.processing.recovery.history import PassHistory
from spinstop.processing.recovery.line_fit import FittedLine, LineFitter
from spinstop.processing.recovery.models import RecoveryAcquisition, RecoveryResults
from spinstop.processing.recovery.row_alignment import RowCorrections, decays, row_corrections
from spinstop.processing.recovery.row_filter import RecoveryFilter
from spinstop.processing.recovery.shapes import (
    LineShape,
    add_poles,
    group_lines,
    noise_density,
    receiver_offset,
    strongest_pole,
)
from spinstop.processing.rule.bands import Bands, within
from spinstop.processing.rule.findings import Detection, FailedCheck, Findings, Quantity
from spinstop.processing.rule.options import LineWidthOption
from spinstop.processing.rule.passes.analysis import PassAnalysis
from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.rule.passes.search import FrequencyMask, SearchResult
from spinstop.processing.types import ComplexArray, RealArray, View

# The exponentials that are fitted to the whole spectrum, and then to the windows. They bound the cost.
_MOST_POLES = 10
# What is this much weaker in power than the strongest line does not disturb its T1.
_NEGLIGIBLE = 1e-4
# A line that recovers is seen by the time its mean over the delays has this many times the evidence needed.
_UNCHANGING = 20.0
# In a single pass, a further line is listed only if its T1 is known this well.
_RECOVERS_CLEARLY = 0.3


@dataclass(frozen=True)
class _Details:
    """What the view is drawn from."""

    strongest: FittedLine | None
    spectrum: RealArray


class RecoveryAnalysis(PassAnalysis[_Details]):
    """Gives T1 for each line in the windows."""

    def __init__(self, acquisition: RecoveryAcquisition, options: LineWidthOption, bands: Bands) -> None:
        self._delays = Delays(acquisition.delays_s or ())
        self._filter = RecoveryFilter(self._delays)
        super().__init__(acquisition, options, bands, [self._filter])
        self._fitter = LineFitter(self._delays, self._filter, self._hz_per_radian)
        self.history = PassHistory(acquisition.shape[0])
        """That of the passes in the average. The estimator sets it before each analysis."""

    def _noise_density(self, mean: ComplexArray) -> RealArray:
        return noise_density(mean)

    def _late_start(self, average: PassAverage) -> list[FailedCheck]:
        """A signal that starts late gives the same T1."""
        return []

    def _may_be_interference(self, findings: Findings) -> bool:
        """Interference does not follow a recovery curve."""
        return not findings.quantities or findings.quantities[0].relative_error is None

    def _interpret(self, search: SearchResult) -> tuple[Findings, _Details]:
        average, corrections = self._aligned(search)
        losses = np.maximum(self.history.losses, corrections.losses if corrections else 0)
        shapes = self._shapes(search, average.mean) if search.detected else []
        bands = self._bands
        fitted = [
            self._fitter.fit(average, line, shapes, losses)
            for line in shapes
            if bands.allowed(self._hz(line))
        ]
        lines = [
            each
            for each in fitted
            if self._wanted(each.result.frequency_hz) and each.evidence > search.threshold
        ]
        if not average.has_scatter:
            # Without scatter, a spur whose phase changes from row to row looks like a weak line.
            lines[1:] = [each for each in lines[1:] if each.fit.relative_error < _RECOVERS_CLEARLY]
        outside = [each for each in fitted if not self._wanted(each.result.frequency_hz)]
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
            self._detections(lines),
            [self._quantity(each, is_alone=len(lines) == 1) for each in asked],
            absence_covers=checks.t1_range(self._delays),
            outside_hz=[
                each.result.frequency_hz for each in outside if each.evidence > search.outside_threshold
            ],
            checks=self._checks(lines, asked, average.scale, corrections)
            if lines
            else self._unchanging_line(search),
        )
        return findings, _Details(lines[0] if lines else None, spectrum)

    def _detections(self, lines: list[FittedLine]) -> list[Detection]:
        """One for each line. The name of the first brings its T1 into the verdict's sentence."""
        detections = [
            self._detection(
                each.result.frequency_hz, each.result.width_hz, each.result.amplitude, each.amplitude_se
            )
            for each in lines
        ]
        if lines and (t1 := lines[0].fit.t1_text):
            place = self._bands.position(lines[0].result.frequency_hz)
            which = "1 line, at" if len(lines) == 1 else f"{len(lines)} lines, the strongest at"
            detections[0] = replace(detections[0], name=f"{which} {place}, with a T1 of {t1}")
        return detections

    def _view(self, search: SearchResult, details: _Details) -> View:
        acquisition, scale = self._acquisition, search.average.scale
        view: View = {
            "spectrum_hz": fft.fftshift(fft.fftfreq(acquisition.points, acquisition.dwell_s)),
            "magnitude": fft.fftshift(details.spectrum) * scale,
        }
        return view | (details.strongest.fit.view(scale) if details.strongest else {})

    def _aligned(self, search: SearchResult) -> tuple[PassAverage, RowCorrections | None]:
        """The average without the offset, and without drift that repeats in passes too weak to show it."""
        average = search.average
        found = None
        if search.detected and self._options.align:
            found = row_corrections(average.mean, self._delays, is_certain=True)
        if found is None:
            return replace(average, mean=average.mean - receiver_offset(average.mean)), None
        mean, deviations = (average.mean - found.offset) * found.factors, average.deviations * found.factors
        return replace(average, mean=mean, deviations=deviations), found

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

    def _asked_for(self, lines: list[FittedLine]) -> list[FittedLine]:
        """The lines that `precision` waits for: the strongest of each window, and `min_lines` in all."""
        chosen = set(range(min(self._options.min_lines, len(lines))))
        for window in self._bands.named:
            inside = within([each.result.frequency_hz for each in lines], [window.band_hz])
            chosen.update(np.flatnonzero(inside)[:1].tolist())
        return [lines[index] for index in sorted(chosen)]

    def _quantity(self, line: FittedLine, is_alone: bool) -> Quantity:
        name = "T1" if is_alone else f"T1 at {self._bands.position(line.result.frequency_hz)}"
        if line.result.t1_s is None:
            return Quantity(name, None)
        return Quantity(name, line.fit.relative_error, line.fit.systematic_error)

    def _checks(
        self, lines: list[FittedLine], asked: list[FittedLine], scale: float, found: RowCorrections | None
    ) -> list[FailedCheck]:
        """The checks that the `asked` lines fail, each once. `found` are the corrections of the average."""
        failed: dict[str, FailedCheck] = {}
        if self.history.phase_jumps or (found and found.phase_jumps) or lines[0].heights.is_rephased:
            failed[checks.ROW_PHASE.code] = checks.ROW_PHASE
        parts = [part * (found.factors if found else 1) / scale for part in self.history.parts()]
        for line in asked:
            name = f"the line at {self._bands.position(line.result.frequency_hz)}"
            for check in checks.check_fit(
                line.fit, line.heights.shape_change, name, self._options.goal == "precision"
            ):
                if check.withholds_goal or check.code not in failed:
                    failed[check.code] = check
            if line.fit.t1_s and (changing := checks.changing_t1(line.log_t1_changes(parts), name)):
                failed.setdefault(changing.code, changing)
        if len(asked) == 1 and any(map(lines[0].differs_from, lines[1:])):
            return [*failed.values(), checks.different_t1(self._bands.position(lines[0].result.frequency_hz))]
        return list(failed.values())

    def _unchanging_line(self, search: SearchResult) -> list[FailedCheck]:
        """The check that fails if the windows hold a strong line that does not recover."""
        rows = search.average.mean - receiver_offset(search.average.mean)
        common = rows.sum(axis=0, keepdims=True) / np.sqrt(len(rows))
        pole, _, power = strongest_pole(common, noise_density(rows), self._searched)
        if pole is None or power < _UNCHANGING * search.threshold:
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
