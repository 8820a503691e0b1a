"""The analysis of hypercomplex (States) experiments, such as COSY and 2D ELDOR."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spinstop.processing.linalg.exponentials import without_lines
from spinstop.processing.linalg.reconstruction import frequencies
from spinstop.processing.rule.bands import Bands
from spinstop.processing.rule.findings import FailedCheck, Findings, Quantity
from spinstop.processing.rule.passes.analysis import PassAnalysis, PassEstimator
from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.rule.passes.row_checks import phase_noise
from spinstop.processing.rule.passes.search import SearchResult, filter_sets
from spinstop.processing.twod.artefacts import receiver_artefacts
from spinstop.processing.twod.envelope import SHAPE_ERROR, START_LOST
from spinstop.processing.twod.exchange import NoRateError, exchange_rate
from spinstop.processing.twod.fourier import HypercomplexTransform
from spinstop.processing.twod.hypercomplex import (
    PeakModel,
    T1Filter,
    peak_shapes,
    refine_model,
    shared_model,
    whole_lines,
)
from spinstop.processing.twod.lines import CrowdedError
from spinstop.processing.twod.models import (
    MAX_PEAKS,
    MAX_RANK,
    HypercomplexAcquisition,
    HypercomplexOptions,
    HypercomplexResults,
    Peak,
)
from spinstop.processing.twod.peaks import (
    ScoredPeak,
    dead_points,
    draw,
    has_close_pair,
    is_axial,
    is_mirrored,
    near_axis,
    scored_peaks,
    t1_dwell_s,
)
from spinstop.processing.twod.picking import pick
from spinstop.processing.twod.rows import row_model
from spinstop.processing.twod.spectra import (
    VIEW_SIZES,
    Spectra,
    check_rank,
    contour_view,
    gap_view,
    noise_density,
)
from spinstop.processing.types import ComplexArray, RealArray, SettingError, View

MIN_INCREMENTS = 8
"""Linear prediction along t1 needs about so many for one peak."""
# Beyond so many lines along one axis, a fit line by line is slow and its poles are unstable.
_CROWDED_LINES = 16
# A dead time of more points than this visibly rolls the baseline of a Fourier transform.
_LONG_DEAD_POINTS = 2
# The power of the strongest feature that a model leaves, over that of the strongest in the data.
_POOR_FIT, _NO_FIT = 1e-4, 0.1
# Peaks are marked as close within so many widths. Drift within a pass splits a peak by up to the second.
_CLOSE_LORENTZIANS, _CLOSE_OTHER_SHAPES = 1.0, 1.5
# Simulated Gaussian, Voigt and lopsided lines moved the exchange rate by up to these shares of their misfit,
# and of the systematic error of their volumes.
_RATE_PER_MISFIT, _RATE_PER_VOLUME = 0.2, 0.4


class _Table(NamedTuple):
    """The peaks of one analysis, and how they were found."""

    found: list[ScoredPeak]
    transform: HypercomplexTransform
    spectrum: RealArray | None
    """The spectrum that the peaks were picked from, if they were not fitted."""
    model: PeakModel | None
    checks: list[FailedCheck]
    remarks: list[str]
    misfit: float = 0.0
    """The amplitude of the strongest feature that the model leaves, over that of the strongest peak."""
    systematic_error: float = 0.0
    """The part of the volumes' relative errors that more passes do not lower."""

    @property
    def systematic_rate_error(self) -> float:
        """The same for the exchange rate."""
        return max(_RATE_PER_MISFIT * self.misfit, _RATE_PER_VOLUME * self.systematic_error)


class _Details(NamedTuple):
    """What the view is drawn from."""

    table: _Table
    peaks: tuple[Peak, ...]


class HypercomplexAnalysis(PassAnalysis[_Details]):
    """Lists the peaks and, with a mixing time, measures the exchange rate."""

    _acquisition: HypercomplexAcquisition
    _options: HypercomplexOptions

    def __init__(
        self, acquisition: HypercomplexAcquisition, options: HypercomplexOptions, bands: Bands
    ) -> None:
        increments = acquisition.shape[0]
        if increments < MIN_INCREMENTS:
            raise SettingError(
                "increments", f"{increments} are too few: at least {MIN_INCREMENTS} are needed"
            )
        check_rank("t1_rank", options.t1_rank, increments, "increments")
        self._t1_points = options.t1_points or 2 * increments
        if self._t1_points < increments:
            raise SettingError(
                "t1_points", f"it must be at least the {increments} increments that are measured"
            )
        if options.form == "fourier" and options.goal == "precision" and acquisition.mixing_time_s:
            raise SettingError("form", "the exchange rate needs the form `shared` or `rows`")
        check_rank("t2_rank", options.t2_rank, acquisition.points, "points")
        super().__init__(
            acquisition, options, bands, [T1Filter(filters) for filters in filter_sets(increments)]
        )
        size1, size2 = (
            max(points, min(2 * points, most))
            for points, most in zip((self._t1_points, acquisition.points), VIEW_SIZES, strict=True)
        )
        self._sizes = size1, size2

    def _t1_times_s(self) -> tuple[float, float]:
        return t1_dwell_s(self._acquisition), self._acquisition.t1_dead_time_s

    def _interpret(self, search: SearchResult) -> tuple[Findings, _Details]:
        acquisition, table = self._acquisition, self._table(search)
        certain = [each.peak for each in table.found if each.evidence > search.threshold]
        reject_hz = self._options.axial_reject_hz
        kept = [peak for peak in certain if not is_axial(peak, certain, reject_hz, acquisition)]
        kept.sort(key=lambda peak: -abs(peak.volume))
        peaks = tuple(peak for peak in kept if self._wanted(peak.f2_hz))[:MAX_PEAKS]
        checks = self._checks_of_volumes(search, table, peaks) if peaks else []
        checks += [_MIRRORED] * is_mirrored(kept, acquisition)
        remarks, rate = table.remarks, None
        if table.model and reject_hz is None and any(near_axis(peak, acquisition) for peak in peaks):
            checks.append(_ON_AXIS)
        try:
            rate = self._rate(search, table, certain)
        except NoRateError as error:
            remarks = [*remarks, f"There is no exchange rate: {error}."]
        results = HypercomplexResults(
            peaks=peaks,
            snr=self._snr(search, table),
            exchange_rate_per_s=rate[0] if rate else None,
            exchange_rate_per_s_se=rate[1] if rate else None,
        )
        clear = [each.peak for each in table.found if each.evidence > search.outside_threshold]
        findings = Findings(
            results,
            [self._detection(p.f2_hz, p.width2_hz, p.volume, p.volume_se or 0.0) for p in peaks],
            self._quantities(peaks, rate, table),
            noun="peak",
            outside_hz=[
                peak.f2_hz
                for peak in kept
                if peak in clear and self._bands.allowed(peak.f2_hz) and not self._wanted(peak.f2_hz)
            ],
            checks=checks,
            remarks=remarks,
        )
        return findings, _Details(table, tuple(kept))

    def _view(self, search: SearchResult, details: _Details) -> View:
        acquisition, scale, (table, peaks) = self._acquisition, search.average.scale, details
        spectra = Spectra(
            frequencies(self._sizes[0], t1_dwell_s(acquisition)),
            frequencies(self._sizes[1], acquisition.dwell_s),
            draw(peaks, self._sizes, acquisition) if table.spectrum is None else table.spectrum * scale,
            table.transform.plain * scale,
            float(np.median(table.transform.noise)) * scale,
        )
        return contour_view(spectra) | gap_view(search, acquisition.dwell_s)

    def _cleaned(self, average: PassAverage) -> PassAverage:
        return replace(average, mean=average.mean - receiver_artefacts(average, self._ringing_rate))

    def _noise_density(self, mean: ComplexArray) -> RealArray:
        return noise_density(mean)

    def _checks_of_volumes(
        self, search: SearchResult, table: _Table, peaks: tuple[Peak, ...]
    ) -> list[FailedCheck]:
        """The checks that put the volumes in doubt. They withhold the goal `precision`."""
        target = self._options.target_of("precision") if self._options.goal == "precision" else None
        failed = table.checks + [_SUMMED] * (target is not None and table.model is None)
        widths = _CLOSE_OTHER_SHAPES if table.systematic_error else _CLOSE_LORENTZIANS
        close = [_CLOSE] * bool(table.model and has_close_pair(peaks, widths, self._acquisition))
        if self._acquisition.mixing_time_s:
            # The exchange rate rests on ratios of volumes, in which most of their errors cancel.
            return failed + close
        # Whoever asks for the form `fourier` gets its sums, with a warning.
        withholds = target is not None and self._options.form != "fourier"
        checks = [replace(check, withholds_goal=withholds) for check in failed]
        # Close peaks can be told apart as long as they are Lorentzians.
        checks += [replace(check, withholds_goal=withholds and table.systematic_error > 0) for check in close]
        return checks + phase_noise(search.average, min(map(_relative_error, peaks)), target)

    def _snr(self, search: SearchResult, table: _Table) -> float:
        """The signal-to-noise ratio in the windows, without the tails of the lines that lie outside them."""
        transform, model = table.transform, table.model
        columns = self._searched(transform.t2.omega)
        if model and (unwanted := self._unwanted(model.t2)).any():
            average = replace(search.average, mean=without_lines(search.average.mean, model.t2, unwanted))
            transform = HypercomplexTransform(average, self._acquisition, self._sizes, tapered=False)
        return transform.snr(columns, absorption=transform.t2.tapered and not columns.all())

    def _rate(self, search: SearchResult, table: _Table, peaks: list[Peak]) -> tuple[float, float] | None:
        """Every line counts, even one that a window or a wide reject filter keeps out of the table."""
        acquisition = self._acquisition
        peaks = [peak for peak in peaks if not is_axial(peak, peaks, None, acquisition)]
        if not (acquisition.mixing_time_s and peaks):
            return None
        if table.model is None:
            raise NoRateError("it needs the form `shared` or `rows`")
        axial = self._options.axial_reject_hz != 0
        rate, error = exchange_rate(search.average, table.model, peaks, acquisition, axial)
        return rate, float(np.hypot(error, table.systematic_rate_error * rate))

    def _table(self, search: SearchResult) -> _Table:
        if search.detected and self._options.form == "fourier":
            return self._picked(search, [_NO_RANK] * bool(self._options.t2_rank))
        try:
            return self._fitted(search)
        except CrowdedError:
            return self._picked(search, [_CROWDED])

    def _fitted(self, search: SearchResult) -> _Table:
        """Raises CrowdedError where lines cannot describe the spectrum."""
        average, options, acquisition = search.average, self._options, self._acquisition
        free = options.form is None and not options.t2_rank and not options.t1_rank
        model, found, checks, misfit, shape_error = None, [], [], 0.0, 0.0
        if search.detected:
            if options.form == "rows":
                model = refine_model(average, row_model(average.mean, options), options)
            else:
                model = shared_model(search, options, _CROWDED_LINES if free else MAX_RANK)
            if not (options.t2_rank or options.t1_rank):
                model = whole_lines(average, model, dead_points(acquisition), options)
            shapes = peak_shapes(average, model)
            left = search.filters.strongest(average.mean - shapes.signal(average.mean), self._allowed)
            misfit = left.power / search.best.power if left.evidence > 2 * search.threshold else 0.0
            if free and misfit > _NO_FIT:
                raise CrowdedError
            found = scored_peaks(average, shapes, acquisition)
            shape_error = SHAPE_ERROR * any(each.degree for each in (shapes.t2, *shapes.t1))
            checks = [_MISFIT] * (misfit > _POOR_FIT)
            checks += [START_LOST] * shapes.start_is_lost(dead_points(acquisition))
        transform = HypercomplexTransform(average, acquisition, self._sizes, tapered=False)
        return _Table(found, transform, None, model, checks, [], misfit**0.5, shape_error)

    def _picked(self, search: SearchResult, remarks: list[str]) -> _Table:
        transform = HypercomplexTransform(search.average, self._acquisition, self._sizes, tapered=True)
        checks = [_ROLLING] * (max(transform.t1.dead_points, transform.t2.dead_points) > _LONG_DEAD_POINTS)
        spectrum = transform.extended(self._t1_points, self._options.t1_rank)
        found = pick(
            search.average, transform, spectrum, transform.noise_at(self._t1_points), self._acquisition
        )
        return _Table(found, transform, spectrum, None, checks, remarks)

    def _quantities(
        self, peaks: tuple[Peak, ...], rate: tuple[float, float] | None, table: _Table
    ) -> list[Quantity]:
        if self._acquisition.mixing_time_s:
            error = rate[1] / rate[0] if rate else None
            return [Quantity("the exchange rate", error, table.systematic_rate_error)]
        worst = max(map(_relative_error, peaks), default=None)
        return [Quantity("the least certain volume", worst, min(table.systematic_error, worst or 0.0))]


def _relative_error(peak: Peak) -> float:
    return (peak.volume_se or 0.0) / abs(peak.volume)


class HypercomplexEstimator(PassEstimator):
    """Its view has the keys of `contour_view` and `gap_view`, and the average `fid`."""

    analysis = HypercomplexAnalysis

    def __init__(self, acquisition: HypercomplexAcquisition) -> None:
        super().__init__(acquisition, t1_start=acquisition.t1_dead_time_s / t1_dwell_s(acquisition))


_CROWDED = (
    "The spectrum is too crowded to fit line by line. It was transformed with t1 extended, and its tallest "
    "peaks were picked."
)
_NO_RANK = "The form `fourier` fits no lines, so `t2_rank` has no effect."
_ROLLING = FailedCheck(
    "baseline_roll",
    "the dead time rolls the baseline",
    "Some peaks are false, and the volumes are too small. Shorten the dead time, or use the form `shared`.",
)
_SUMMED = FailedCheck(
    "summed_volumes",
    "the volumes are sums over the spectrum, and not fitted",
    "They lack their tails and may take in a neighbour's, which their errors do not count. Compare only "
    "peaks of like shape, or stop on another goal.",
)
_CLOSE = FailedCheck(
    "close_peaks",
    "two peaks overlap",
    "They may be one peak that is not Lorentzian or that drifts within a pass, so trust only the sum of "
    "their volumes. Shim, let the magnet settle, or record for longer.",
)
_ON_AXIS = FailedCheck(
    "axial_overlap", "a line lies at F1 = 0", "Its volumes may include axial peaks: move the carrier off it."
)
_MIRRORED = FailedCheck(
    "mirrored_f1",
    "the spectrum is its own mirror image along F1",
    "That happens when a quadrature half is missing or repeats the other. Check the pulse program.",
)
_MISFIT = FailedCheck(
    "misfit",
    "the peaks do not describe all of the signal",
    "Lines overlap, are missed or drift within a pass, so the volumes may be off by more than their errors. "
    "Shim, and let the magnet settle.",
)
