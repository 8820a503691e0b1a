"""The steps that all kinds with passes share: alignment, the average, the search and the detection limit.

One pass over all rows is one transient. Windows and excluded bands lie along the spectrum of the FIDs.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from math import pi
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.bands import Bands, within
from spinstop.processing.rule.checks.late_start import late_start
from spinstop.processing.rule.evidence import ErrorBudget
from spinstop.processing.rule.findings import Detection, FailedCheck, Findings
from spinstop.processing.rule.options import Band, LineWidthOption
from spinstop.processing.rule.passes.alignment import PHASE_ADVICE, PassAligner
from spinstop.processing.rule.passes.average import PassAverage, pass_average
from spinstop.processing.rule.passes.row_checks import uneven_rows
from spinstop.processing.rule.passes.search import FilterSearch, RowFilter, SearchResult, count_filters
from spinstop.processing.rule.subaverages import SubAverages
from spinstop.processing.types import ComplexArray, RealArray, SettingError, View

GROUPS = 11
"""The noise is pooled over the rows, so few sub-averages are enough. Each costs one more search."""
RINGING_RATE = 0.1
"""A receiver's filters and a probe ring for a few dwell times. This decay rate is 1/e in ten points."""

# The variance is pooled over the rows, so its estimate rests on many values from the second pass on.
_SAMPLES = 200
_NO_SCATTER = (
    "There is no scatter between passes, so the noise is taken from the spectrum, and interference can pass "
    "for a line."
)

_Details = TypeVar("_Details")


class PassAnalysis(ABC, Generic[_Details]):
    """Analyses an average under one set of options. A kind of experiment supplies the abstract methods.

    Args:
        acquisition: What the instrument records.
        options: The goal and the analysis.
        bands: The windows and the excluded bands.
        row_filters: How the search combines the rows.

    Raises:
        SettingError: Nothing is left to search.
    """

    def __init__(
        self,
        acquisition: BaseAcquisition,
        options: LineWidthOption,
        bands: Bands,
        row_filters: list[RowFilter],
    ) -> None:
        self._acquisition, self._options, self._bands = acquisition, options, bands
        self._row_filters = row_filters
        self._hz_per_radian = 1 / (2 * pi * acquisition.dwell_s)
        self._tests = count_filters(acquisition.points, row_filters, self._charged)
        self._all_tests = count_filters(acquisition.points, row_filters, self._allowed)
        if not self._all_tests:
            field = "exclude_hz" if options.exclude_hz else "exclude_ppm"
            raise SettingError(field, "the excluded bands leave less than a point of the spectrum to search")
        self._latest: tuple[SearchResult, _Details] | None = None

    def analyse(self, passes: SubAverages, budget: ErrorBudget) -> Findings:
        """Searches the average, lets the kind interpret it, and adds the detection limit."""
        average = self._cleaned(pass_average(passes, self._noise_density, budget.noise_factor))
        filters = FilterSearch(average, self._row_filters)
        search = SearchResult(
            average,
            filters,
            filters.strongest(average.mean, self._allowed),
            threshold=budget.threshold(lambda _: self._tests, _SAMPLES),
            outside_threshold=budget.threshold(lambda _: max(self._tests, self._all_tests), _SAMPLES),
        )
        findings, details = self._interpret(search)
        self._latest = search, details
        best = filters.strongest(average.mean, self._searched) if self._bands.named else search.best
        hidden, width_hz = self._detection_limit(search, [each.width_hz for each in findings.detections])
        update = {
            "evidence": best.evidence,
            "evidence_threshold": search.threshold,
            "hidden_amplitude": hidden,
            "hidden_width_hz": width_hz,
        }
        covers = (
            f"That holds for a {findings.noun} {width_hz:.3g} Hz wide, whose phase is steady and which "
            "drifts by less than its width."
        )
        if findings.detections:
            checks = [*uneven_rows(average, self._options.goal == "precision"), *findings.checks]
            checks += self._late_start(average)
        else:
            checks = [*findings.checks, *self._incoherent(search)]
        return replace(
            findings,
            results=findings.results.model_copy(update=update),
            checks=checks,
            remarks=[_NO_SCATTER] * (not average.has_scatter and self._may_be_interference(findings))
            + [*findings.remarks],
            absence_covers=f"{covers} {findings.absence_covers}".rstrip(),
        )

    def view(self) -> View:
        """Arrays that show the latest analysis."""
        if self._latest is None:
            return {}
        average = self._latest[0].average
        return {**self._view(*self._latest), "fid": average.mean * average.scale}

    @abstractmethod
    def _interpret(self, search: SearchResult) -> tuple[Findings, _Details]:
        """The findings, and what `_view` needs.

        It reports nothing unless the search has detected something.
        """

    @abstractmethod
    def _view(self, search: SearchResult, details: _Details) -> View:
        """The kind's own arrays."""

    @abstractmethod
    def _noise_density(self, mean: ComplexArray) -> RealArray:
        """The noise's variance at each frequency of an FFT of the FIDs, as a single pass shows it."""

    def _cleaned(self, average: PassAverage) -> PassAverage:
        """The average without what the kind knows to be no signal."""
        return average

    def _late_start(self, average: PassAverage) -> list[FailedCheck]:
        """The check that the rows are FIDs. A kind that does not need that gives none."""
        density = self._noise_density(average.mean)
        scatter = average.deviations if average.has_scatter else None
        return list(
            late_start(average.mean, density, lambda: scatter, self._acquisition.dwell_s, self._options)
        )

    def _may_be_interference(self, findings: Findings) -> bool:
        """Whether only the scatter between passes could tell these findings from interference."""
        return True

    def _t1_times_s(self) -> tuple[float, float]:
        """The step and the start of the time in which a line decays from row to row, if it does."""
        return 0.0, 0.0

    def _detection(self, frequency_hz: float, width_hz: float, amplitude: float, error: float) -> Detection:
        largest = abs(amplitude) - ndtri(self._options.false_stop_rate) * error
        return Detection(frequency_hz, width_hz, largest_amplitude=float(largest))

    @property
    def _ringing_rate(self) -> float:
        """The decay rate from which a signal may be ringing. A line that the user expects is not."""
        return max(RINGING_RATE, (self._options.line_width_hz or 0.0) / self._hz_per_radian)

    def _wanted(self, frequency_hz: float) -> bool:
        return bool(self._bands.wanted(frequency_hz))

    def _unwanted(self, poles: ComplexArray) -> NDArray[np.bool_]:
        return ~self._bands.wanted(np.angle(poles) * self._hz_per_radian)

    def _allowed(self, omega: RealArray, rate: float = 0.0) -> NDArray[np.bool_]:
        return self._bands.allowed(omega * self._hz_per_radian)

    def _searched(self, omega: RealArray, rate: float = 0.0) -> NDArray[np.bool_]:
        return self._near(self._bands.searched, omega)

    def _charged(self, omega: RealArray, rate: float = 0.0) -> NDArray[np.bool_]:
        return self._near(self._bands.charged, omega)

    def _near(self, bands: Sequence[Band], omega: RealArray) -> NDArray[np.bool_]:
        """Which of evenly spaced frequencies are nearest to the bands. Even a narrow band has one."""
        return within(omega * self._hz_per_radian, list(bands), pi / len(omega) * self._hz_per_radian)

    def _detection_limit(self, search: SearchResult, widths_hz: list[float]) -> tuple[float, float]:
        """The amplitude that could be hiding, for a line of one width in both dimensions, and that width."""
        acquisition, options = self._acquisition, self._options
        natural_hz = 1 / (acquisition.points * acquisition.dwell_s)
        width_hz = options.line_width_hz or float(np.median(widths_hz or [natural_hz]))
        t1_dwell_s, t1_dead_time_s = self._t1_times_s()
        rate1, rate2 = pi * width_hz * t1_dwell_s, pi * width_hz * acquisition.dwell_s
        lost = pi * width_hz * (t1_dead_time_s + acquisition.dead_time_s)
        limit = search.filters.limit(rate1, rate2, search.threshold, self._searched, options.false_stop_rate)
        return float(limit * search.average.scale * np.exp(min(lost, 50))), width_hz

    def _incoherent(self, search: SearchResult) -> list[FailedCheck]:
        """The check that fails if a signal shows in the scatter between passes, and not in their mean."""
        omega = search.filters.incoherent_line(self._searched)
        if omega is None:
            return []
        cause = f"a signal at {self._bands.position(omega * self._hz_per_radian)} cancels from pass to pass"
        advice = f"It is too weak to align. {PHASE_ADVICE} If it is interference, exclude its band."
        return [FailedCheck("signal_cancels", cause, advice, withholds_goal=True)]


class PassEstimator:
    """Aligns and averages the passes of one run, and hands the average to its kind's `analysis`.

    Args:
        acquisition: What the instrument records.
        t1_start: See `PassAligner`.
    """

    analysis: ClassVar[type[Any]]
    """The kind's `PassAnalysis`, which is built as `analysis(acquisition, options, bands)`."""
    measures_amplitudes: ClassVar[bool] = True
    """The goal `precision` may rest on the absolute size of the signal."""

    def __init__(self, acquisition: BaseAcquisition, t1_start: float | None = None) -> None:
        self._acquisition = acquisition
        self._passes = SubAverages(acquisition, GROUPS)
        self._aligner = PassAligner(acquisition, t1_start)
        self._shown: PassAnalysis[Any] | None = None

    def configure(self, options: LineWidthOption, bands: Bands) -> None:
        self._analysis: PassAnalysis[Any] = self.analysis(self._acquisition, options, bands)
        self._align = options.align
        self._amplitude_precision = options.target_of("precision") if self.measures_amplitudes else None

    def add(self, scans: ComplexArray) -> None:
        for scan in scans:
            self._keep(self._aligned(scan) if self._align else scan)

    def estimate(self, budget: ErrorBudget) -> Findings:
        findings, self._shown = self._analysis.analyse(self._passes, budget), self._analysis
        drift = {"drift_hz": self._aligner.drift_hz, "drift_deg": self._aligner.drift_deg}
        checks = [*findings.checks, *self._aligner.failed(self._amplitude_precision)]
        return replace(findings, results=findings.results.model_copy(update=drift), checks=checks)

    def view(self) -> View:
        return self._shown.view() if self._shown else {}

    def _aligned(self, scan: ComplexArray) -> ComplexArray:
        return self._aligner.align(scan)

    def _keep(self, scan: ComplexArray) -> None:
        self._passes.add(scan[None])
