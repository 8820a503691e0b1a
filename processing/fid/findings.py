"""Puts one analysis of an FID into the terms that the goals share."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from spinstop.processing.fid.analysis import InterimAnalysis
from spinstop.processing.fid.grouping import humps
from spinstop.processing.fid.lines import describe
from spinstop.processing.fid.noise import FEWEST_SCANS
from spinstop.processing.fid.search import MOST_COMPONENTS
from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.findings import Detection, FailedCheck, Findings, Quantity
from spinstop.processing.rule.verdict import Results
from spinstop.processing.types import ComplexArray

# The user is told of noise that the scans share once it doubles the variance of their average.
_NOTABLY_SHARED = 2.0


def findings_of(analysis: InterimAnalysis, acquisition: BaseAcquisition, shift: complex) -> Findings:
    """`shift` is the mean drift that was taken out of the scans: phase + i·frequency, both in radians."""
    regions, limit = analysis.regions, analysis.detection_limit()
    hz, lines = regions.hz_per_radian, describe(analysis, acquisition, shift)
    outside = [
        group
        for group, wanted in zip(analysis.groups, analysis.wanted, strict=True)
        if not wanted and regions.allowed(np.array(group.exponent.imag))
    ]
    outside.sort(key=lambda group: -analysis.model.strengths[group.members].sum())
    return Findings(
        Results(
            snr=analysis.snr(),
            lines=lines,
            evidence=analysis.evidence(),
            evidence_threshold=analysis.threshold,
            hidden_amplitude=limit.amplitude,
            hidden_width_hz=2 * limit.rate * hz,
            noisiest_hz=(limit.worst_omega + shift.imag) * hz,
            noisiest_hidden_amplitude=limit.worst_amplitude,
        ),
        detections=[
            _detection(line, group.exponent.imag * hz)
            for line, group in zip(lines, analysis.lines, strict=True)
        ],
        quantities=[
            Quantity(
                f"the amplitude at {regions.bands.position(line.frequency_hz)}",
                (line.amplitude_se or 0.0) / line.amplitude,
            )
            for line in lines
        ],
        outside_hz=[(group.exponent.imag + shift.imag) * hz for group in outside],
        checks=list(_checks(analysis)),
        remarks=list(_remarks(analysis)),
        best_candidate=analysis.best_candidate,
        open_gaps=lambda: _for_each_line(analysis, [rank > 0 for rank in analysis.windows.ranks()]),
        snapshot=analysis.spectrum,
        agreement=partial(_agreement, analysis),
    )


def _detection(line: Line, aligned_hz: float) -> Detection:
    """Windows apply to the aligned average, so that a line does not drift out of its window."""
    largest = line.amplitude + 3 * (line.amplitude_se or 0.0)
    return Detection(aligned_hz, line.width_hz, largest_amplitude=largest, reported_hz=line.frequency_hz)


def _agreement(analysis: InterimAnalysis, earlier: ComplexArray, growth: float) -> list[bool]:
    return _for_each_line(analysis, analysis.windows.confirmed(earlier, growth))


def _for_each_line(analysis: InterimAnalysis, for_each_subband: list[bool]) -> list[bool]:
    pairs = zip(analysis.windows.windows, for_each_subband, strict=True)
    good = {line for window, is_good in pairs if is_good for line in window.lines}
    return [place in good for place in range(len(analysis.lines))]


def _checks(analysis: InterimAnalysis) -> Iterator[FailedCheck]:
    if analysis.shared > _NOTABLY_SHARED:
        yield FailedCheck(
            "shared_noise",
            f"the average has {analysis.shared**0.5:,.1f} times the noise that the scans' scatter explains",
            "The larger noise is used. Check that they are single scans, and not running sums or copies.",
        )


def _remarks(analysis: InterimAnalysis) -> Iterator[str]:
    if not analysis.measured:
        few = analysis.count < FEWEST_SCANS
        cause = f"With fewer than {FEWEST_SCANS} scans" if few else "As all scans are alike"
        yield f"{cause}, the noise is taken from the spectrum, and interference can pass for a line."
    broad, regions = humps(analysis.model, analysis.groups), analysis.regions
    for exponent in broad[regions.wanted(broad.imag)][:1] * regions.hz_per_radian:
        yield (
            f"A component {-2 * exponent.real:,.0f} Hz wide at {regions.bands.position(exponent.imag)} is "
            "taken for baseline. To list it, give that line width."
        )
    if len(analysis.model.exponents) >= MOST_COMPONENTS:
        yield "The spectrum is crowded, and its weakest lines are not listed."
