"""Puts one analysis of an FID into the terms that the goals share."""

from functools import partial

import numpy as np

from spinstop.processing.fid.analysis import InterimAnalysis
from spinstop.processing.fid.background import blank_remarks, with_blank_errors
from spinstop.processing.fid.cautions import failed_checks, remarks
from spinstop.processing.fid.ghosts import with_ghosts
from spinstop.processing.fid.lines import describe, describe_spurs
from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.findings import Detection, Findings, Quantity
from spinstop.processing.rule.verdict import Results
from spinstop.processing.types import ComplexArray


def findings_of(analysis: InterimAnalysis, acquisition: BaseAcquisition, shift: complex) -> Findings:
    """`shift` is the mean drift that was taken out of the scans: phase + i·frequency, both in radians."""
    regions, limit = analysis.regions, analysis.detection_limit()
    hz, lines = (
        regions.hz_per_radian,
        with_blank_errors(describe(analysis, acquisition, shift), analysis.budget),
    )
    wanted_spurs = [spur for spur in analysis.sorted.spurs if regions.wanted(np.array(spur.exponent.imag))]
    spurs = describe_spurs(wanted_spurs, analysis, acquisition, shift)
    outside = [
        group
        for group, wanted in zip(analysis.groups, analysis.wanted, strict=True)
        if not wanted and regions.allowed(np.array(group.exponent.imag))
    ]
    outside.sort(key=lambda group: -group.strength)
    findings = Findings(
        Results(
            snr=analysis.snr(),
            lines=tuple(sorted(lines + spurs, key=lambda line: line.frequency_hz)),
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
        checks=list(failed_checks(analysis, spurs)),
        remarks=[*remarks(analysis), *blank_remarks(lines, analysis.budget, regions.bands)],
        best_candidate=analysis.best_candidate,
        open_gaps=lambda: _for_each_line(analysis, [rank > 0 for rank in analysis.tiles.ranks()]),
        snapshot=analysis.spectrum,
        agreement=partial(_agreement, analysis),
    )
    return with_ghosts(findings, analysis, shift)


def _detection(line: Line, aligned_hz: float) -> Detection:
    """Windows apply to the aligned average, so that a line does not drift out of its window."""
    largest = line.amplitude + 3 * (line.amplitude_se or 0.0)
    return Detection(aligned_hz, line.width_hz, largest_amplitude=largest, reported_hz=line.frequency_hz)


def _agreement(analysis: InterimAnalysis, earlier: ComplexArray, growth: float) -> list[bool]:
    return _for_each_line(analysis, analysis.tiles.confirmed(earlier, growth))


def _for_each_line(analysis: InterimAnalysis, for_each_subband: list[bool]) -> list[bool]:
    pairs = zip(analysis.tiles.tiles, for_each_subband, strict=True)
    good = {line for tile, is_good in pairs if is_good for line in tile.lines}
    return [place in good for place in range(len(analysis.lines))]
