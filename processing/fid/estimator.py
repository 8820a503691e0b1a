"""The estimator of an FID run: it aligns and averages the scans, and reports what the average shows."""

from dataclasses import replace
from math import degrees

import numpy as np

from spinstop.processing.fid.analysis import InterimAnalysis
from spinstop.processing.fid.drift import Aligner
from spinstop.processing.fid.filter_bank import bank_for
from spinstop.processing.fid.findings import findings_of
from spinstop.processing.fid.kind import FidOptions
from spinstop.processing.fid.lorentzians import wrap
from spinstop.processing.fid.regions import Regions
from spinstop.processing.fid.view import view_of
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.bands import Bands
from spinstop.processing.rule.evidence import ErrorBudget
from spinstop.processing.rule.findings import Findings
from spinstop.processing.types import ComplexArray, View


class FidEstimator:
    """See `Estimator` for its methods, and `view_of` for the keys of its view."""

    def __init__(self, acquisition: BaseAcquisition) -> None:
        self._acquisition = acquisition
        self._aligner: Aligner | None = None
        self._analysis: InterimAnalysis | None = None
        self._shift = 0j

    def configure(self, options: FidOptions, bands: Bands) -> None:
        self._options, self._regions = options, Regions(bands, bank_for(self._acquisition.points))
        if self._aligner is None:
            self._aligner = Aligner(self._acquisition, self._regions, options.false_stop_rate, options.align)
        self._aligner.regions = self._regions

    def add(self, scans: ComplexArray) -> None:
        assert self._aligner
        self._aligner.add(scans)

    def estimate(self, budget: ErrorBudget) -> Findings:
        assert self._aligner
        aligner, hz = self._aligner, self._regions.hz_per_radian
        self._analysis = InterimAnalysis(
            aligner.average, self._regions, self._options, budget, self._analysis
        )
        self._shift = aligner.mean
        findings = findings_of(self._analysis, self._acquisition, self._shift)
        drift = {
            "drift_hz": aligner.latest.imag * hz,
            "drift_deg": degrees(wrap(np.array(aligner.latest.real))),
        }
        return replace(findings, results=findings.results.model_copy(update=drift))

    def view(self) -> View:
        return view_of(self._analysis, self._shift) if self._analysis else {}
