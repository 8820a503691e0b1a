"""What the two-dimensional kinds share: screen, average, search, and judge. One pass is one transient."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import pi
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.processing.fid.bank import bank_for
from spinstop.processing.fid.regions import Regions
from spinstop.processing.linalg.gap import measure_gaps
from spinstop.processing.rule import evidence
from spinstop.processing.rule.acquisition import Acquisition
from spinstop.processing.rule.options import Options
from spinstop.processing.rule.reduction import Progress
from spinstop.processing.rule.screening import Screen, count_clipped
from spinstop.processing.rule.verdict import Results
from spinstop.processing.twod.average import PassAverage
from spinstop.processing.twod.goals import Findings, Goals
from spinstop.processing.twod.lines import Look
from spinstop.processing.twod.search import RowFilter, Search, count_filters
from spinstop.processing.types import ComplexArray, RealArray, SettingError, View

VIEW_SIZES = (512, 1024)
_FEWEST_PASSES = 2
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

    fields: dict[str, Any]
    """Of `Results`."""
    findings: Findings
    widths_hz: list[float]
    warnings: list[str]
    view: Callable[[], View]


class TwoDReduction(ABC):
    """Its view has `f1_hz`, `f2_hz`, the absorption `spectrum` and the zero-filled `plain` one [F1, F2],
    `contour_floor`, `f1_projection`, `f2_projection`, the average `fid`, and the gap keys of every kind.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        options: Options,
        row_filters: list[RowFilter],
        sharp_row: int | None = None,
    ) -> None:
        if options.compounds:
            raise SettingError(
                "compounds", f"they apply to CPMG trains, not to a {acquisition.kind} experiment"
            )
        check_rank("t2_rank", options.t2_rank, acquisition.points, "points")
        self._acquisition, self._options, self._row_filters = acquisition, options, row_filters
        self._regions = Regions(acquisition, options, bank_for(acquisition.points))
        self._tests = count_filters(acquisition.points, row_filters, self._allowed)
        if not self._tests:
            field = "exclude_hz" if options.exclude_hz else "exclude_ppm"
            raise SettingError(field, "the excluded bands leave less than a point of the spectrum to search")
        self._average, self._screen = PassAverage(acquisition, sharp_row), Screen()
        self._goals = Goals(options, self._regions)
        self._clipped = self._looked_at = 0
        self._latest: tuple[Look, Reading] | None = None

    def add(self, block: ComplexArray) -> None:
        self._clipped += count_clipped(block, self._acquisition.full_scale)
        self._average.add(block[self._screen.keep(block)] if self._options.reject_spoiled else block)

    def assess(self, only_look: bool) -> tuple[Results, Progress]:
        look = self._look(only_look)
        reading = self._read(look)
        self._latest = look, reading
        hidden, width_hz = self._hidden(look, reading.widths_hz)
        results = Results(
            **reading.fields,
            evidence=look.best.evidence,
            evidence_threshold=look.threshold,
            hidden_amplitude=hidden,
            hidden_width_hz=width_hz,
            rejected=self._screen.rejected,
            warnings=(*self._warnings(look), *reading.warnings),
        )
        count = self._average.count
        progress = self._goals.judge(results, reading.findings, count, only_look)
        if progress.met and not only_look and count < _FEWEST_PASSES:
            return results, Progress(
                False, f"{progress.why}, but one pass cannot show its noise", _FEWEST_PASSES
            )
        return results, progress

    def view(self) -> View:
        if self._latest is None:
            return {}
        look, reading = self._latest
        gap = measure_gaps(look.fid(look.snapshot.mean, look.best)[None])[0]
        return {
            **reading.view(),
            "fid": look.snapshot.mean * look.snapshot.scale,
            "window_hz": np.array([[-0.5, 0.5]]) / self._acquisition.dwell_s,
            "singular_values": gap.singular_values[None],
            "gap_threshold": np.array([gap.threshold]),
            "gap_rank": np.array([gap.rank]),
        }

    @abstractmethod
    def _read(self, look: Look) -> Reading:
        """Reports nothing unless the search has detected something."""

    def _wanted(self, f2_hz: float) -> bool:
        return bool(self._regions.wanted(np.array([f2_hz / self._regions.hz_per_radian]))[0])

    def _allowed(self, omega: RealArray, rate: float) -> NDArray[np.bool_]:
        return self._regions.allowed(omega)

    def _look(self, only_look: bool) -> Look:
        snapshot, count = self._average.snapshot(), self._average.count
        before, self._looked_at = None if only_look else self._looked_at, count
        rate = self._options.false_stop_rate
        threshold = evidence.threshold(rate, before, count, lambda _: self._tests, _SAMPLES)
        search = Search(snapshot, self._row_filters)
        return Look(snapshot, search, search.strongest(snapshot.mean, self._allowed), threshold)

    def _hidden(self, look: Look, widths_hz: list[float]) -> tuple[float, float]:
        """The amplitude that could be hiding, for a line of one width in both dimensions, and that width."""
        acquisition = self._acquisition
        natural_hz = 1 / (acquisition.points * acquisition.dwell_s)
        width_hz = self._options.line_width_hz or float(np.median(widths_hz or [natural_hz]))
        rates = pi * width_hz * (acquisition.t1_dwell_s or 0.0), pi * width_hz * acquisition.dwell_s
        lost = pi * width_hz * (acquisition.t1_dead_time_s + acquisition.dead_time_s)
        limit = look.search.limit(*rates, look.threshold, self._allowed)
        return float(limit * look.snapshot.scale * np.exp(min(lost, 50))), width_hz

    def _warnings(self, look: Look) -> list[str]:
        warnings = []
        if self._clipped:
            warnings.append(f"The receiver clipped in {self._clipped:,} of the passes: lower its gain.")
        if not look.snapshot.measured:
            warnings.append(
                "There is no scatter between passes, so the noise is taken from the spectrum, and "
                "interference can pass for a line."
            )
        return warnings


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
