"""What the two-dimensional kinds share: the average, the search and the detection limit.

One pass over all rows is one transient. Windows and excluded bands lie along F2.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import pi
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from spinstop.processing.linalg.gap import measure_gaps
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.bands import Bands, within
from spinstop.processing.rule.evidence import ErrorBudget
from spinstop.processing.rule.findings import Detection, Findings
from spinstop.processing.rule.options import Band
from spinstop.processing.rule.subaverages import SubAverages
from spinstop.processing.twod.average import take_snapshot
from spinstop.processing.twod.lines import Look
from spinstop.processing.twod.models import TwoDOptions
from spinstop.processing.twod.search import RowFilter, Search, count_filters
from spinstop.processing.types import ComplexArray, RealArray, SettingError, View

VIEW_SIZES = (512, 1024)
# The noise is pooled over the rows, so few sub-averages are enough. Each costs one more search.
_GROUPS = 11
_NO_SCATTER = (
    "There is no scatter between passes, so the noise is taken from the spectrum, and interference can pass "
    "for a line."
)
# The variance is pooled over the rows, so its estimate rests on many values from the second pass on.
_SAMPLES = 200


@dataclass(frozen=True)
class Spectra:
    """Real spectra [F1, F2] in the units of the transients."""

    f1_hz: RealArray
    f2_hz: RealArray
    predicted: RealArray
    plain: RealArray
    noise: float
    """The standard deviation of `plain`."""


@dataclass(frozen=True)
class Reading:
    """What one kind makes of a look."""

    findings: Findings
    view: Callable[[], View]


class TwoDAnalysis(ABC):
    """Analyses an average under one set of options. It keeps nothing from one block to the next."""

    def __init__(
        self,
        acquisition: BaseAcquisition,
        options: TwoDOptions,
        bands: Bands,
        row_filters: list[RowFilter],
        sharp_row: int | None = None,
    ) -> None:
        check_rank("t2_rank", options.t2_rank, acquisition.points, "points")
        self._acquisition, self._options, self._bands = acquisition, options, bands
        self._row_filters, self._sharp_row = row_filters, sharp_row
        self._hz_per_radian = 1 / (2 * pi * acquisition.dwell_s)
        self._searched = partial(self._near, bands.searched)
        self._tests = count_filters(acquisition.points, row_filters, partial(self._near, bands.charged))
        self._all_tests = count_filters(acquisition.points, row_filters, self._allowed)
        if not self._all_tests:
            field = "exclude_hz" if options.exclude_hz else "exclude_ppm"
            raise SettingError(field, "the excluded bands leave less than a point of the spectrum to search")

    def read(self, average: SubAverages, budget: ErrorBudget) -> Reading:
        snapshot = take_snapshot(average, budget.noise_factor, self._sharp_row)
        search = Search(snapshot, self._row_filters)
        threshold, outside = (
            budget.threshold(lambda _, tests=tests: tests, _SAMPLES)  # type: ignore[misc]
            for tests in (self._tests, max(self._tests, self._all_tests))
        )
        look = Look(snapshot, search, search.strongest(snapshot.mean, self._allowed), threshold, outside)
        reading = self._read(look)
        findings = reading.findings
        best = search.strongest(snapshot.mean, self._searched) if self._bands.named else look.best
        hidden, width_hz = self._hidden(look, [each.width_hz for each in findings.detections])
        results = findings.results.model_copy(
            update={
                "evidence": best.evidence,
                "evidence_threshold": threshold,
                "hidden_amplitude": hidden,
                "hidden_width_hz": width_hz,
            }
        )
        findings = replace(
            findings,
            results=results,
            remarks=[_NO_SCATTER] * (not snapshot.measured) + [*findings.remarks],
            absence_covers=f"That holds for a {findings.noun} {width_hz:.3g} Hz wide.",
        )
        return Reading(findings, lambda: {**reading.view(), **self._common_view(look)})

    @abstractmethod
    def _read(self, look: Look) -> Reading:
        """Reports nothing unless the search has detected something."""

    def _t1_times_s(self) -> tuple[float, float]:
        """The step and the start of the time in which a line decays from row to row."""
        return 0.0, 0.0

    def _common_view(self, look: Look) -> View:
        gap = measure_gaps(look.fid(look.snapshot.mean, look.best)[None])[0]
        return {
            "fid": look.snapshot.mean * look.snapshot.scale,
            "window_hz": np.array([[-0.5, 0.5]]) / self._acquisition.dwell_s,
            "singular_values": gap.singular_values[None],
            "gap_threshold": np.array([gap.threshold]),
            "gap_rank": np.array([gap.rank]),
        }

    def _detection(self, f2_hz: float, width_hz: float, amplitude: float, error: float) -> Detection:
        largest = abs(amplitude) - ndtri(self._options.false_stop_rate) * error
        return Detection(f2_hz, width_hz, largest_amplitude=float(largest))

    def _wanted(self, f2_hz: float) -> bool:
        return bool(self._bands.wanted(f2_hz))

    def _unwanted(self, poles: ComplexArray) -> NDArray[np.bool_]:
        return ~self._bands.wanted(np.angle(poles) * self._hz_per_radian)

    def _allowed(self, omega: RealArray, rate: float) -> NDArray[np.bool_]:
        return self._bands.allowed(omega * self._hz_per_radian)

    def _near(self, bands: Sequence[Band], omega: RealArray, rate: float = 0.0) -> NDArray[np.bool_]:
        """Which of evenly spaced frequencies are nearest to the bands. Even a narrow band has one."""
        return within(omega * self._hz_per_radian, list(bands), pi / len(omega) * self._hz_per_radian)

    def _hidden(self, look: Look, widths_hz: list[float]) -> tuple[float, float]:
        """The amplitude that could be hiding, for a line of one width in both dimensions, and that width."""
        acquisition, options = self._acquisition, self._options
        natural_hz = 1 / (acquisition.points * acquisition.dwell_s)
        width_hz = options.line_width_hz or float(np.median(widths_hz or [natural_hz]))
        t1_dwell_s, t1_dead_time_s = self._t1_times_s()
        rate1, rate2 = pi * width_hz * t1_dwell_s, pi * width_hz * acquisition.dwell_s
        lost = pi * width_hz * (t1_dead_time_s + acquisition.dead_time_s)
        limit = look.search.limit(rate1, rate2, look.threshold, self._searched, options.false_stop_rate)
        return float(limit * look.snapshot.scale * np.exp(min(lost, 50))), width_hz


class TwoDEstimator:
    """Averages the passes of one run.

    Its view has `f1_hz`, `f2_hz`, the absorption `spectrum` and the zero-filled `plain` one [F1, F2],
    `contour_floor`, `f1_projection`, `f2_projection`, the average `fid`, and the gap keys of every kind.
    """

    analysis: ClassVar[type[Any]]
    """The kind's `TwoDAnalysis`, which is built as `analysis(acquisition, options, bands)`."""

    def __init__(self, acquisition: BaseAcquisition) -> None:
        self._acquisition = acquisition
        self._average = SubAverages(acquisition, _GROUPS)
        self._latest: Reading | None = None

    def configure(self, options: TwoDOptions, bands: Bands) -> None:
        self._analysis: TwoDAnalysis = self.analysis(self._acquisition, options, bands)

    def add(self, scans: ComplexArray) -> None:
        self._average.add(scans)

    def estimate(self, budget: ErrorBudget) -> Findings:
        self._latest = self._analysis.read(self._average, budget)
        return self._latest.findings

    def view(self) -> View:
        return self._latest.view() if self._latest else {}


def check_rank(field: str, rank: int | None, points: int, unit: str) -> None:
    if rank is not None and rank > points // 2:
        raise SettingError(field, f"{points} {unit} allow a rank of at most {points // 2}, not {rank}")


def contour_view(spectra: Spectra) -> View:
    """The keys of both kinds. A spectrum over `VIEW_SIZES` keeps the extreme of each patch."""
    f1_hz, f2_hz, predicted, plain = spectra.f1_hz, spectra.f2_hz, spectra.predicted, spectra.plain
    steps = [-(-size // most) for size, most in zip(plain.shape, VIEW_SIZES, strict=True)]
    return {
        "f1_hz": _patches(f1_hz, steps[0]).mean(axis=-1),
        "f2_hz": _patches(f2_hz, steps[1]).mean(axis=-1),
        "spectrum": _extremes(predicted, steps),
        "plain": _extremes(plain, steps),
        "contour_floor": np.array(max(4 * spectra.noise, 0.005 * float(np.abs(plain).max()))),
        "f1_projection": _patches(predicted.sum(axis=1), steps[0]).mean(axis=-1),
        "f2_projection": _patches(predicted.sum(axis=0), steps[1]).mean(axis=-1),
    }


def _patches(values: RealArray, step: int) -> RealArray:
    whole = values.shape[-1] // step
    return values[..., : whole * step].reshape(*values.shape[:-1], whole, step)


def _extremes(spectrum: RealArray, steps: list[int]) -> NDArray[np.float32]:
    for step in reversed(steps):
        patches = _patches(spectrum, step)
        spectrum = np.take_along_axis(patches, np.abs(patches).argmax(axis=-1, keepdims=True), -1)[..., 0].T
    return np.ascontiguousarray(spectrum, np.float32)
