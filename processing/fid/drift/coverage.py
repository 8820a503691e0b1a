"""Which drift the goal `absence` covers, and how much stronger a drifting line must be to be found."""

from dataclasses import dataclass
from math import log, pi, sqrt

from scipy.special import ndtri

from spinstop.processing.fid.analysis import InterimAnalysis
from spinstop.processing.fid.drift.aligner import FEWEST_SEARCHED, Aligner
from spinstop.processing.fid.drift.tracks import reach_of
from spinstop.processing.rule.evidence import power_ratio
from spinstop.processing.rule.verdict import Results

# Drift within a segment of the history is not undone. Up to so many line widths in all for each segment, that
# leaves a line this share of its amplitude.
_SMEARED_WIDTHS, _SMEARING = 0.35, 0.95


@dataclass(frozen=True)
class Coverage:
    factor: float
    """The weakest drifting line that would have been found, over the weakest steady one."""
    sentence: str


def coverage_of(
    aligner: Aligner, analysis: InterimAnalysis, results: Results, rate: float, transients: int
) -> Coverage:
    """What the searches so far would have found, of a line as wide as `results.hidden_width_hz`.

    `rate` is the chance of missing the line that is accepted, and `transients` the length of the run.
    """
    if aligner.template and analysis.groups:
        return Coverage(1.0, "This holds for a line that drifts with the one that was found.")
    if analysis.count < FEWEST_SEARCHED:
        return Coverage(1.0, "With so few scans, that holds only if it keeps its frequency and its phase.")
    hz = aligner.searches.regions.hz_per_radian
    decay = (results.hidden_width_hz or 0.0) / (2 * hz)
    row = min(aligner.searches.rows, key=lambda each: abs(log(each.rate / decay)))
    if decay > 2 * aligner.searches.rows[-1].rate or decay < aligner.searches.rows[0].rate / 4:
        return Coverage(
            1.0, "For a line of this width, that holds only if it keeps its frequency and its phase."
        )
    span_hz = reach_of(analysis.count, row, analysis.average.bank.points) * 2 * pi / row.size * hz
    span_hz = min(span_hz, _SMEARED_WIDTHS * min(aligner.stack.history.capacity, 64) * 2 * decay * hz)
    margin = -ndtri(rate) / sqrt(2)
    drifting = sqrt(aligner.searches.track_ratio(aligner.searches.regions.counts)) + margin
    steady = sqrt(power_ratio(analysis.threshold, analysis.noise.samples)) + margin
    return Coverage(
        max(drifting / steady / _SMEARING, 1.0),
        f"This covers a steady or settling drift of up to {span_hz:,.0f} Hz in all "
        f"({span_hz / transients:.3g} Hz a transient), and a phase that is the same in every scan.",
    )
