"""T1 of one line, from its heights at all delays."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log

import numpy as np

from spinstop.processing.recovery.curve import Delays, T1Fit, fit_t1
from spinstop.processing.recovery.heights import Heights, line_heights
from spinstop.processing.recovery.models import Recovery
from spinstop.processing.recovery.row_filter import RecoveryFilter
from spinstop.processing.recovery.shapes import LineShape
from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.rule.passes.search import evidence_of
from spinstop.processing.types import ComplexArray, RealArray

# Two values of T1 differ if they lie 4 standard errors and 5 % apart.
_SURE, _NOTABLE = 4.0, 0.05


@dataclass(frozen=True)
class FittedLine:
    """One line with its recovery curve."""

    heights: Heights
    fit: T1Fit
    evidence: float
    """That of the search, for the line's own shape."""
    amplitude_se: float
    """The standard error of a typical height, in the units of `result.amplitude`."""
    result: Recovery

    def differs_from(self, other: "FittedLine") -> bool:
        """Whether the two lines clearly differ in T1."""
        distance = abs(log(self.fit.curve.t1_s / other.fit.curve.t1_s))
        error = np.hypot(self.fit.relative_error, other.fit.relative_error)
        return bool(distance > max(_SURE * error, _NOTABLE))

    def log_t1_changes(self, passes: Sequence[ComplexArray]) -> RealArray:
        """ln(T1) less a constant, to first order, in passes that are scaled like the average."""
        weights = self.heights.weights * self.fit.sensitivity[:, None]
        return np.array([np.sum(weights * each).real for each in passes])


@dataclass(frozen=True)
class LineFitter:
    """Fits the lines of one experiment."""

    delays: Delays
    row_filter: RecoveryFilter
    hz_per_radian: float

    def fit(
        self, average: PassAverage, line: LineShape, lines: Sequence[LineShape], losses: RealArray
    ) -> FittedLine:
        """Measures the heights of one line, and fits its curve.

        Args:
            average: The aligned passes.
            line: The line to fit.
            lines: All lines of the spectrum. The others are kept out of its heights.
            losses: See `fit_t1`.
        """
        heights = line_heights(average, line, [other for other in lines if other is not line], self.delays)
        fit = fit_t1(self.delays, heights.values, heights.deviations, losses, average)
        fit = fit.with_systematic(float(fit.sensitivity @ heights.shape_error))
        curve, is_known = fit.curve, fit.t1_s is not None
        recovered = curve.recovered if is_known else np.abs(heights.values).max()
        result = Recovery(
            frequency_hz=line.omega * self.hz_per_radian,
            width_hz=line.width * self.hz_per_radian,
            amplitude=abs(recovered) * average.scale,
            t1_s=fit.t1_s,
            t1_s_se=fit.t1_s_se,
            start=curve.at(np.zeros(1))[0] / recovered if is_known and recovered else None,
        )
        error = float(np.median(fit.errors)) * average.scale
        return FittedLine(heights, fit, self._evidence(average, line), error, result)

    def _evidence(self, average: PassAverage, line: LineShape) -> float:
        power, scatter = (
            np.abs(self.row_filter.respond(data @ line.fid.conj())[0]) ** 2
            for data in (average.mean, average.deviations)
        )
        scatter, searched = scatter.sum(axis=0), self.row_filter.searched
        variance, freedom = average.variance(
            scatter[searched], scatter.mean(keepdims=True), self.row_filter.rows
        )
        return float(evidence_of(power[searched] / variance, freedom, 1).max())
