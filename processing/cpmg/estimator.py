"""The estimator of CPMG echo trains: it averages the scans, and tells the rule what their analysis found."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spinstop.processing.cpmg.acquisition import CpmgAcquisition, is_evenly_spaced
from spinstop.processing.cpmg.analysis import TrainAnalysis, TrainRequest
from spinstop.processing.cpmg.average import EchoAverage
from spinstop.processing.cpmg.candidates import candidates, check_goal, check_train
from spinstop.processing.cpmg.models import Compound, CpmgOptions, CpmgResults
from spinstop.processing.cpmg.modulation import JSpectra
from spinstop.processing.cpmg.shape_changes import NARROWING
from spinstop.processing.rule.bands import Bands
from spinstop.processing.rule.evidence import ErrorBudget
from spinstop.processing.rule.findings import Detection, Findings, Quantity
from spinstop.processing.rule.wording import listed
from spinstop.processing.types import ComplexArray, View

_ASSUMPTIONS = {"single": "taking the water to have one T2", "any": "whatever the water's decay"}
# Modulation that no candidate explains is put down to a compound if it has this many lines, each at least
# this many of its own widths from the centre. A gain that ripples or wanders gives fewer, or slower ones.
_UNKNOWN_LINES, _UNKNOWN_WIDTHS = 2, 3.0


class CpmgEstimator:
    """The `Estimator` of the kind `cpmg`.

    Its view has `time_s`, `train` and `train_fit`, and `fid`, the mean echoes. Evenly spaced echoes add the
    J-spectra `average`, `denoised`, `fit`, `notched` and `notched_fit` on `frequency_hz`, of which the last
    two lack the central peak, and the keys for the noise and the gap that an FID's view has. A plain decay
    adds `t2_distribution` on `t2_grid_s`.
    """

    def __init__(self, acquisition: CpmgAcquisition) -> None:
        self._acquisition = acquisition
        self._average: EchoAverage | None = None
        self._spectra: JSpectra | None = None
        self._view: View = {}

    def configure(self, options: CpmgOptions, bands: Bands) -> None:
        check_train(options, self._acquisition)
        systems, named = candidates(options, self._acquisition)
        check_goal(options, self._acquisition, systems)
        self._request = TrainRequest(self._acquisition, options, systems, named, tuple(bands.excluded))
        self._bands = bands

    def add(self, scans: ComplexArray) -> None:
        self._view = {}  # It holds a copy of the mean, which may take 67 MB.
        self._average = self._average or EchoAverage(self._acquisition, self._request.options.align)
        # The rule doubles the samples of a one-channel receiver, but an echo top has no mirror image.
        self._average.add(scans / 2 if self._acquisition.real_samples else scans)

    def estimate(self, budget: ErrorBudget) -> Findings:
        average, request = self._average, self._request
        assert average is not None
        train, needed = (
            average.train(budget.noise_factor),
            budget.threshold(lambda _: len(request.candidates)),
        )
        analysis = TrainAnalysis(train, request, needed)
        self._keep_view(analysis, average.mean())
        fields = analysis.results()
        if spectra := self._spectra:
            fields["snr"] = spectra.signal_to_noise(self._bands)
            if train.seen and request.candidates and (any(analysis.fit.rows) or not analysis.is_explained):
                threshold = budget.threshold(lambda _: 2 * len(train.tops))
                fields["lines"] = spectra.lines(analysis.noise, threshold, self._bands)
        else:
            fields["snr"] = abs(train.tops.real.sum()) / np.sqrt(analysis.noise.variance.sum() / 2)
        drift = {"drift_hz": average.alignment.drift_hz, "drift_deg": average.alignment.drift_deg}
        results = CpmgResults(
            **fields, **drift, resonance_hz=average.resonance_hz(), evidence_threshold=needed
        )
        checks = [*average.failed_checks(), *analysis.failed_checks(results)]
        if NARROWING in checks:
            # The late echoes then differ from the early ones as if they lay on a background.
            checks = [check for check in checks if check.code not in ("ringing", "receiver_offset")]
        return replace(
            self._findings(results, analysis),
            checks=list({check.code: check for check in checks}.values()),
            remarks=list(analysis.remarks()),
        )

    def view(self) -> View:
        return self._view | (self._spectra.view() if self._spectra else {})

    def _keep_view(self, analysis: TrainAnalysis, mean: ComplexArray) -> None:
        fit, options = analysis.fit, self._request.options
        times, tops = fit.problem.basis.times, fit.problem.tops
        self._view = {"time_s": times, "train": tops, "train_fit": fit.model, "fid": mean}
        if spread := analysis.distribution:
            self._view |= {"t2_grid_s": spread.t2_s, "t2_distribution": spread.amplitudes}
        if is_evenly_spaced(self._acquisition):
            self._spectra = JSpectra(
                times=times,
                tops=np.where(fit.problem.weights > 0, tops, fit.model),
                model=fit.model,
                modulated=fit.modulated,
                unmodulated=fit.envelopes.sum(axis=0),
                variance=analysis.noise.variance,
                fits=not analysis.noise.misfit.excess,
                reference=np.array(options.reference_train),
                method=options.estimator,
            )

    def _findings(self, results: CpmgResults, analysis: TrainAnalysis) -> Findings:
        """What counts for the goal: the named compounds or, with none, any that are detected."""
        if results.t2_s is None and not analysis.detected:
            return Findings(results, lacking="no echo stands over the noise")
        if not self._request.candidates:
            return _plain_findings(results)
        wanted = [self._request.candidates[row - 1].name for row in self._request.named]
        counted = [each for each in results.compounds if each.name in wanted or not wanted]
        names = [each.name for each in counted if each.detected]
        resolved = [line for line in results.lines if not line.unresolved]
        clear = [line for line in resolved if line.frequency_hz > _UNKNOWN_WIDTHS * line.width_hz]
        if not counted and not analysis.is_explained and len(clear) >= _UNKNOWN_LINES:
            names = ["an unknown compound"]
        detections = [Detection(name=f"the J-modulation of {name}") for name in names]
        lacking = None if names else "no J-modulation is seen yet"
        if missing := [each.name for each in counted if not each.detected]:
            lacking = f"there is no sign of {listed(missing, 'or')} yet"
        if names:
            detections += [Detection(line.frequency_hz, line.width_hz) for line in results.lines]
        sought, parts = (
            wanted or [limit.name for limit in results.detection_limits],
            analysis.error_parts(),
        )
        is_open = bool(self._spectra and self._spectra.gap.rank)
        return Findings(
            results,
            detections,
            [_concentration(each, results, parts[each.name]) for each in counted if each.detected],
            lacking=lacking,
            sought=listed(sought, "or") if sought else None,
            absence_covers="That holds for a compound whose T2 is that of the whole train.",
            open_gaps=partial(list, [is_open] * len(detections)),
        )


def _concentration(compound: Compound, results: CpmgResults, parts: tuple[float, float]) -> Quantity:
    name = f"{compound.name}, {_ASSUMPTIONS[results.water_decay or 'single']},"
    return Quantity(name, compound.mole_fraction_se / max(compound.mole_fraction, 1e-12), *parts)


def _plain_findings(results: CpmgResults) -> Findings:
    assert results.t2_s is not None and results.t2_s_se is not None
    return Findings(
        results,
        [Detection(name=f"a plain decay, with a T2 of {results.t2_s:.3g} s")],
        [Quantity("T2", results.t2_s_se / results.t2_s)],
        snapshot=results.t2_s,
        agreement=_was_seen,
    )


def _was_seen(earlier_t2_s: Any, growth: float) -> list[bool]:
    return [earlier_t2_s is not None]
