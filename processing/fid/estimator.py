"""The estimator of an FID run: it aligns and averages the scans, and reports what the average shows."""

from dataclasses import replace
from functools import partial
from math import degrees, hypot

import numpy as np
from numpy.typing import NDArray

from spinstop.processing.fid.analysis import InterimAnalysis, Start
from spinstop.processing.fid.average import Average
from spinstop.processing.fid.drift import checks
from spinstop.processing.fid.drift.aligner import Aligner
from spinstop.processing.fid.drift.coverage import coverage_of
from spinstop.processing.fid.drift.history import History, Segments
from spinstop.processing.fid.drift.searches import SEARCH_SHARE
from spinstop.processing.fid.filter_bank import bank_for
from spinstop.processing.fid.findings import findings_of
from spinstop.processing.fid.kind import FidOptions
from spinstop.processing.fid.lorentzians import wrap
from spinstop.processing.fid.regions import Regions
from spinstop.processing.fid.shape.band import Band
from spinstop.processing.fid.view import view_of
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.band import band_check
from spinstop.processing.rule.bands import Bands
from spinstop.processing.rule.evidence import ErrorBudget
from spinstop.processing.rule.findings import Findings
from spinstop.processing.types import ComplexArray, SettingError, View

_STEADY_ONLY = "Alignment is off, so this holds only for a line that keeps its frequency and its phase."


class FidEstimator:
    """See `Estimator` for its methods, and `view_of` for the keys of its view."""

    def __init__(self, acquisition: BaseAcquisition) -> None:
        self._acquisition = acquisition
        self._scans: Aligner | Average | None = None
        """Takes the scans: an `Average` by itself if they are not to be aligned."""
        self._unaligned = History(acquisition.points)
        """The course of a run whose scans are not aligned."""
        self._numbers: NDArray[np.intp] | None = None
        self._transients = 0
        self._analysis: InterimAnalysis | None = None
        self._starts: dict[int, Start] = {}
        """The components of the latest analysis, under the number of `Stack.rebuilds` for which they hold."""
        self._shift = 0j
        self._reference: Band | None = None

    def configure(self, options: FidOptions, bands: Bands) -> None:
        acquisition = self._acquisition
        self._options, self._regions = options, Regions(bands, bank_for(acquisition.points))
        if isinstance(self._scans, Aligner):
            self._scans.searches.regions = self._regions
        elif self._scans is None and options.align:
            self._scans = Aligner(acquisition, self._regions, options.false_stop_rate)
        elif self._scans is None:
            self._scans = Average(acquisition)

    def expect(self, numbers: NDArray[np.intp]) -> None:
        """Takes the transient numbers of the scans that are added next. By default they follow the last."""
        self._numbers = numbers

    def take_shape_from(self, other: "FidEstimator") -> None:
        """Lets the lines share the shape of the strongest line of a reference run."""
        other.estimate(ErrorBudget(other._options.false_stop_rate, None, other._transients))
        self._reference = other._analysis.strongest_band() if other._analysis else None
        if self._reference is None:
            raise SettingError("shape_run", "the reference run shows no line")

    def add(self, scans: ComplexArray) -> None:
        numbers = self._transients + np.arange(len(scans)) if self._numbers is None else self._numbers
        self._numbers, self._transients = None, int(numbers[-1]) + 1
        self._analysis = None  # For a long record it takes hundreds of megabytes.
        if isinstance(self._scans, Aligner):
            self._scans.add(scans, numbers)
        elif self._scans:
            self._scans.add(scans)
            self._unaligned.add(Segments(scans, np.ones(len(scans)), numbers + 0.0, 0j * numbers))

    def estimate(self, budget: ErrorBudget) -> Findings:
        assert self._scans
        if isinstance(self._scans, Average):
            return replace(self._findings(self._scans, budget), absence_covers=_STEADY_ONLY)
        aligner, budget = self._scans, replace(budget, rate=budget.rate * (1 - SEARCH_SHARE))
        if budget.before is None:
            aligner.search_now()
        findings = self._with_drift(aligner, budget)
        if findings.detections and aligner.take_up():
            findings = self._with_drift(aligner, budget)
        hidden, sought = findings.results.noisiest_hidden_amplitude, self._options.target_of("absence")
        if sought and hidden and hidden <= sought and (aligner.search_now() or aligner.search_under_cycles()):
            findings = self._with_drift(aligner, budget)
        return findings

    def view(self) -> View:
        return view_of(self._analysis, self._shift) if self._analysis else {}

    def _findings(self, average: Average, budget: ErrorBudget) -> Findings:
        """The components of the previous analysis are a start only as long as the scans stay as they were."""
        rebuilds = self._scans.stack.rebuilds if isinstance(self._scans, Aligner) else 0
        earlier, self._analysis = self._starts.get(rebuilds), None
        self._analysis = InterimAnalysis(
            average, self._regions, self._options, budget, earlier, self._reference
        )
        self._starts = {rebuilds: self._analysis.start()}
        history = self._scans.stack.history if isinstance(self._scans, Aligner) else self._unaligned
        findings = findings_of(self._analysis, self._acquisition, self._shift)
        return replace(findings, stretches=partial(history.stretches, self._shift))

    def _with_drift(self, aligner: Aligner, budget: ErrorBudget) -> Findings:
        """The findings in the aligned average, with the drift's own results and checks."""
        record, self._shift = aligner.stack.record, aligner.stack.record.mean
        findings = self._findings(aligner.stack.average, budget)
        assert self._analysis
        results, moved = dict(findings.results), record.latest - record.first
        coverage = coverage_of(aligner, self._analysis, findings.results, budget.rate, self._transients)
        for name in ("hidden_amplitude", "noisiest_hidden_amplitude"):
            results[name] *= coverage.factor
        lines, hz, rate = findings.results.lines, self._regions.hz_per_radian, checks.drift_rate(aligner)
        at_start_hz = np.array([line.frequency_hz for line in lines]) - (record.mean - record.first).imag * hz
        if error_hz := checks.shift_error(aligner) * hz:
            results["lines"] = tuple(
                line.model_copy(update={"frequency_hz_se": hypot(line.frequency_hz_se or 0.0, error_hz)})
                for line in lines
            )
        if lines:
            strongest = np.argmax([line.amplitude for line in lines])
            results["resonance_hz"] = float(at_start_hz[strongest] + moved.imag * hz)
        results |= {
            "drift_hz": moved.imag * hz,
            "drift_deg": degrees(wrap(np.array(moved.real))),
            "drift_hz_per_transient": rate,
        }
        failed = [
            *checks.phase_checks(aligner),
            *checks.loss_check(aligner, lines),
            *band_check(
                at_start_hz, moved.imag * hz, rate, self._acquisition, self._options, self._transients
            ),
        ]
        return replace(
            findings,
            results=findings.results.model_copy(update=results),
            checks=[*failed, *findings.checks],
            absence_covers=coverage.sentence,
            stretches=None if aligner.is_track_uncertain else findings.stretches,
        )
