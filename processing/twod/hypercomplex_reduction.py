"""The reduction of hypercomplex (States) experiments, such as COSY and 2D ELDOR."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spinstop.processing.linalg.reconstruction import frequencies
from spinstop.processing.rule.acquisition import Acquisition
from spinstop.processing.rule.options import Options
from spinstop.processing.rule.reduction import Basis
from spinstop.processing.twod.exchange import NoRateError, exchange_rate
from spinstop.processing.twod.fourier import Transform
from spinstop.processing.twod.goals import Findings
from spinstop.processing.twod.hypercomplex import Model, T1Filter, polish, shared_model
from spinstop.processing.twod.lines import CrowdedError, Look
from spinstop.processing.twod.models import MAX_PEAKS, MAX_RANK, Peak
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
from spinstop.processing.twod.reduction import (
    VIEW_SIZES,
    Reading,
    Spectra,
    TwoDReduction,
    check_rank,
    contour_view,
)
from spinstop.processing.twod.rows import row_model
from spinstop.processing.twod.search import combs
from spinstop.processing.types import ComplexArray, RealArray, SettingError, View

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
    warnings: list[str]


class HypercomplexReduction(TwoDReduction):
    """Windows and excluded bands lie along F2."""

    def __init__(self, acquisition: Acquisition, options: Options, basis: Basis | None = None) -> None:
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
        if options.form == "fourier" and options.precision and acquisition.mixing_time_s:
            raise SettingError("form", "the exchange rate needs the form `shared` or `rows`")
        super().__init__(acquisition, options, [T1Filter(comb) for comb in combs(increments)])
        size1, size2 = (
            max(points, min(2 * points, most))
            for points, most in zip((self._t1_points, acquisition.points), VIEW_SIZES, strict=True)
        )
        self._sizes = size1, size2

    def add(self, block: ComplexArray) -> None:
        cosine, sine = block[:, :, 0], block[:, :, 1]
        if block.any() and (not cosine.any() or not sine.any() or np.array_equal(cosine, sine)):
            raise SettingError(
                "transients", "a quadrature half is missing: one is all zeros, or a copy of the other"
            )
        super().add(block)

    def _read(self, look: Look) -> Reading:
        acquisition, table = self._acquisition, self._table(look)
        certain = [each.peak for each in table.found if each.evidence > look.threshold]
        reject_hz = self._options.axial_reject_hz
        kept = [peak for peak in certain if not is_axial(peak, certain, reject_hz, acquisition)]
        kept.sort(key=lambda peak: -abs(peak.volume))
        peaks = tuple(peak for peak in kept if self._wanted(peak.f2_hz))[:MAX_PEAKS]
        warnings, rate = table.warnings + [_MIRRORED] * is_mirrored(kept, acquisition), None
        if table.model and reject_hz is None and any(near_axis(peak, acquisition) for peak in peaks):
            warnings.append(_ON_AXIS)
        try:
            rate = self._rate(look, table.model, certain)
        except NoRateError as error:
            warnings.append(f"There is no exchange rate: {error}.")
        fields = {"peaks": peaks, "snr": table.transform.snr}
        if rate:
            fields |= {"exchange_rate_per_s": rate[0], "exchange_rate_per_s_se": rate[1]}

        def view() -> View:
            scale, transform = look.snapshot.scale, table.transform
            f1_hz = frequencies(self._sizes[0], t1_dwell_s(acquisition))
            f2_hz = frequencies(self._sizes[1], acquisition.dwell_s)
            noise = float(np.median(transform.noise)) * scale
            return contour_view(
                Spectra(f1_hz, f2_hz, table.spectrum(tuple(kept)), transform.plain * scale, noise)
            )

        widths_hz = [peak.width2_hz for peak in peaks]
        return Reading(fields, self._findings(peaks, rate), widths_hz, warnings, view)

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
        model, found, warnings = None, [], []
        if look.detected:
            if options.form == "rows":
                model = polish(snapshot, row_model(snapshot.mean, options), options)
            else:
                model = shared_model(look, options, _CROWDED_LINES if free else MAX_RANK)
            left = look.search.strongest(snapshot.mean - model.signal(snapshot.mean), self._allowed)
            misfit = left.power / look.best.power if left.evidence > 2 * look.threshold else 0.0
            if free and misfit > _NO_FIT:
                raise CrowdedError
            found, warnings = candidates(snapshot, model, acquisition), [_MISFIT] * (misfit > _POOR_FIT)
        transform = Transform(snapshot, acquisition, self._sizes, tapered=False)
        return _Table(found, transform, lambda peaks: draw(peaks, self._sizes, acquisition), model, warnings)

    def _picked(self, look: Look, warnings: list[str]) -> _Table:
        transform = Transform(look.snapshot, self._acquisition, self._sizes, tapered=True)
        if max(transform.t1.dead_points, transform.t2.dead_points) > _LONG_DEAD_POINTS:
            warnings = [*warnings, _ROLLING]
        spectrum = transform.extended(self._t1_points, self._options.t1_rank)
        found = pick(
            look.snapshot, transform, spectrum, transform.noise_at(self._t1_points), self._acquisition
        )
        return _Table(found, transform, lambda _: spectrum * look.snapshot.scale, None, warnings)

    def _findings(self, peaks: tuple[Peak, ...], rate: tuple[float, float] | None) -> Findings:
        f2_hz = [peak.f2_hz for peak in peaks]
        if self._acquisition.mixing_time_s:
            return Findings("peak", f2_hz, "the exchange rate", rate[1] / rate[0] if rate else None)
        errors = [(peak.volume_se or 0.0) / abs(peak.volume) for peak in peaks]
        return Findings("peak", f2_hz, "the least certain volume", max(errors, default=None))


_CROWDED = (
    "The spectrum is too crowded to fit line by line. It was transformed with t1 extended, and its tallest "
    "peaks were picked."
)
_ROLLING = "The dead time rolls the baseline, so some peaks are false and the volumes are too small."
_ON_AXIS = "A line lies at F1 = 0, so its volumes may include axial peaks: move the carrier off it."
_MIRRORED = (
    "The spectrum is its own mirror image along F1, as it is when a quadrature half is missing or repeats "
    "the other."
)
_MISFIT = (
    "The peaks do not describe all of the signal: lines overlap, are not Lorentzian or are missed. The "
    "volumes may be off by more than their errors."
)
