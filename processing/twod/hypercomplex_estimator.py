"""The analysis of hypercomplex (States) experiments, such as COSY and 2D ELDOR."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spinstop.processing.linalg.reconstruction import frequencies
from spinstop.processing.rule.bands import Bands
from spinstop.processing.rule.findings import FailedCheck, Findings, Quantity
from spinstop.processing.twod.estimator import (
    VIEW_SIZES,
    Reading,
    Spectra,
    TwoDAnalysis,
    TwoDEstimator,
    check_rank,
    contour_view,
)
from spinstop.processing.twod.exchange import NoRateError, exchange_rate
from spinstop.processing.twod.fourier import Transform
from spinstop.processing.twod.hypercomplex import Model, T1Filter, polish, shared_model
from spinstop.processing.twod.lines import CrowdedError, Look, without_lines
from spinstop.processing.twod.models import (
    MAX_PEAKS,
    MAX_RANK,
    HypercomplexAcquisition,
    HypercomplexOptions,
    HypercomplexResults,
    Peak,
)
from spinstop.processing.twod.peaks import (
    Candidate,
    candidates,
    draw,
    is_axial,
    is_mirrored,
    near_axis,
    t1_dwell_s,
)
from spinstop.processing.twod.picking import pick
from spinstop.processing.twod.rows import row_model
from spinstop.processing.twod.search import combs
from spinstop.processing.types import RealArray, SettingError, View

MIN_INCREMENTS = 8
_CROWDED_LINES = 16
_LONG_DEAD_POINTS = 2
# The power of the strongest feature that a model leaves, over that of the strongest in the data.
_POOR_FIT, _NO_FIT = 1e-4, 0.1


class _Table(NamedTuple):
    found: list[Candidate]
    transform: Transform
    spectrum: Callable[[tuple[Peak, ...]], RealArray]
    """Draws the predicted spectrum, given the peaks that are kept."""
    model: Model | None
    checks: list[FailedCheck]
    remarks: list[str]


class HypercomplexAnalysis(TwoDAnalysis):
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
        super().__init__(acquisition, options, bands, [T1Filter(comb) for comb in combs(increments)])
        size1, size2 = (
            max(points, min(2 * points, most))
            for points, most in zip((self._t1_points, acquisition.points), VIEW_SIZES, strict=True)
        )
        self._sizes = size1, size2

    def _t1_times_s(self) -> tuple[float, float]:
        return t1_dwell_s(self._acquisition), self._acquisition.t1_dead_time_s

    def _read(self, look: Look) -> Reading:
        acquisition, table = self._acquisition, self._table(look)
        certain = [each.peak for each in table.found if each.evidence > look.threshold]
        reject_hz = self._options.axial_reject_hz
        kept = [peak for peak in certain if not is_axial(peak, certain, reject_hz, acquisition)]
        kept.sort(key=lambda peak: -abs(peak.volume))
        peaks = tuple(peak for peak in kept if self._wanted(peak.f2_hz))[:MAX_PEAKS]
        checks, remarks, rate = (
            table.checks + [_MIRRORED] * is_mirrored(kept, acquisition),
            table.remarks,
            None,
        )
        if table.model and reject_hz is None and any(near_axis(peak, acquisition) for peak in peaks):
            checks.append(_ON_AXIS)
        try:
            rate = self._rate(look, table.model, certain)
        except NoRateError as error:
            remarks = [*remarks, f"There is no exchange rate: {error}."]
        results = HypercomplexResults(
            peaks=peaks,
            snr=self._snr(look, table),
            exchange_rate_per_s=rate[0] if rate else None,
            exchange_rate_per_s_se=rate[1] if rate else None,
        )
        clear = [each.peak for each in table.found if each.evidence > look.outside_threshold]
        findings = Findings(
            results,
            [self._detection(p.f2_hz, p.width2_hz, p.volume, p.volume_se or 0.0) for p in peaks],
            self._quantities(peaks, rate),
            noun="peak",
            outside_hz=[
                peak.f2_hz
                for peak in kept
                if peak in clear and self._bands.allowed(peak.f2_hz) and not self._wanted(peak.f2_hz)
            ],
            checks=checks,
            remarks=remarks,
        )

        def view() -> View:
            scale, transform = look.snapshot.scale, table.transform
            f1_hz = frequencies(self._sizes[0], t1_dwell_s(acquisition))
            f2_hz = frequencies(self._sizes[1], acquisition.dwell_s)
            noise = float(np.median(transform.noise)) * scale
            return contour_view(
                Spectra(f1_hz, f2_hz, table.spectrum(tuple(kept)), transform.plain * scale, noise)
            )

        return Reading(findings, view)

    def _snr(self, look: Look, table: _Table) -> float:
        """That of the windows, without the tails of the lines that lie outside them."""
        transform, model = table.transform, table.model
        columns = self._near(self._bands.searched, transform.t2.omega)
        if model and (unwanted := self._unwanted(model.t2)).any():
            snapshot = replace(look.snapshot, mean=without_lines(look.snapshot.mean, model.t2, unwanted))
            transform = Transform(snapshot, self._acquisition, self._sizes, tapered=False)
        return transform.snr(columns, absorption=transform.t2.tapered and not columns.all())

    def _rate(self, look: Look, model: Model | None, peaks: list[Peak]) -> tuple[float, float] | None:
        """Every line counts, even one that a window or a wide reject filter keeps out of the table."""
        acquisition = self._acquisition
        peaks = [peak for peak in peaks if not is_axial(peak, peaks, None, acquisition)]
        if not (acquisition.mixing_time_s and peaks):
            return None
        if model is None:
            raise NoRateError("it needs the form `shared` or `rows`")
        return exchange_rate(look.snapshot, model, peaks, acquisition, self._options.axial_reject_hz != 0)

    def _table(self, look: Look) -> _Table:
        if look.detected and self._options.form == "fourier":
            return self._picked(look, [])
        try:
            return self._fitted(look)
        except CrowdedError:
            return self._picked(look, [_CROWDED])

    def _fitted(self, look: Look) -> _Table:
        """Raises CrowdedError where lines cannot describe the spectrum."""
        snapshot, options, acquisition = look.snapshot, self._options, self._acquisition
        free = options.form is None and not options.t2_rank and not options.t1_rank
        model, found, checks = None, [], []
        if look.detected:
            if options.form == "rows":
                model = polish(snapshot, row_model(snapshot.mean, options), options)
            else:
                model = shared_model(look, options, _CROWDED_LINES if free else MAX_RANK)
            left = look.search.strongest(snapshot.mean - model.signal(snapshot.mean), self._allowed)
            misfit = left.power / look.best.power if left.evidence > 2 * look.threshold else 0.0
            if free and misfit > _NO_FIT:
                raise CrowdedError
            found, checks = candidates(snapshot, model, acquisition), [_MISFIT] * (misfit > _POOR_FIT)
        transform = Transform(snapshot, acquisition, self._sizes, tapered=False)
        return _Table(
            found, transform, lambda peaks: draw(peaks, self._sizes, acquisition), model, checks, []
        )

    def _picked(self, look: Look, remarks: list[str]) -> _Table:
        transform = Transform(look.snapshot, self._acquisition, self._sizes, tapered=True)
        checks = [_ROLLING] * (max(transform.t1.dead_points, transform.t2.dead_points) > _LONG_DEAD_POINTS)
        spectrum = transform.extended(self._t1_points, self._options.t1_rank)
        found = pick(
            look.snapshot, transform, spectrum, transform.noise_at(self._t1_points), self._acquisition
        )
        return _Table(found, transform, lambda _: spectrum * look.snapshot.scale, None, checks, remarks)

    def _quantities(self, peaks: tuple[Peak, ...], rate: tuple[float, float] | None) -> list[Quantity]:
        if self._acquisition.mixing_time_s:
            return [Quantity("the exchange rate", rate[1] / rate[0] if rate else None)]
        errors = [(peak.volume_se or 0.0) / abs(peak.volume) for peak in peaks]
        return [Quantity("the least certain volume", max(errors, default=None))]


class HypercomplexEstimator(TwoDEstimator):
    analysis = HypercomplexAnalysis


_CROWDED = (
    "The spectrum is too crowded to fit line by line. It was transformed with t1 extended, and its tallest "
    "peaks were picked."
)
_ROLLING = FailedCheck(
    "baseline_roll",
    "the dead time rolls the baseline",
    "Some peaks are false, and the volumes are too small. Shorten the dead time, or use the form `shared`.",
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
    "line_shape",
    "the peaks do not describe all of the signal",
    "Lines overlap, are not Lorentzian or are missed, so the volumes may be off by more than their errors.",
)
