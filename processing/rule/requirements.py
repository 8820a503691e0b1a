"""Whether the detections are what the user asked for: a line in every window, and `min_lines` in all."""

from collections.abc import Sequence
from dataclasses import dataclass

from spinstop.processing.rule.bands import Bands, Window
from spinstop.processing.rule.findings import Detection, Findings
from spinstop.processing.rule.options import Band
from spinstop.processing.rule.wording import counted, listed

# A sentence gives the positions of up to so many lines.
_MOST_NAMED = 3


@dataclass(frozen=True)
class MissingLine:
    """Something that the goal needs and that has not been found."""

    why: str
    growth: float = 2.0
    """The transients at which it should be found, over those in hand."""
    at_least: bool = True
    evidence: float | None = None
    """That of the best candidate, where the kind has one."""


def are_enough(detections: Sequence[Detection], bands: Bands, min_lines: int) -> bool:
    """Whether these detections leave no window empty, and are as many as were asked for."""
    return not _empty_windows(detections, bands) and _line_count(detections) >= min_lines


def missing_line(findings: Findings, bands: Bands, min_lines: int) -> MissingLine | None:
    """What is furthest from being found, or None if nothing is missing."""
    if findings.lacking:
        return MissingLine(findings.lacking)
    noun, have = findings.noun, _line_count(findings.detections)
    missing = [
        _with_candidate(findings, f"no {noun} yet from {window.text}", window.band_hz, 1)
        for window in _empty_windows(findings.detections, bands)
    ]
    if have < min_lines and not missing:
        what = f"{have} of {min_lines} {noun}s so far" if have else f"no {noun} yet"
        missing.append(_with_candidate(findings, what, None, min_lines - have))
    return max(missing, key=lambda each: each.growth, default=None)


def found(findings: Findings, bands: Bands) -> str:
    """A clause that names the detections: "found 1 line, at 169.3 ppm"."""
    if names := [each.name for each in findings.detections if each.name]:
        return f"found {listed(names)}"
    frequencies = (each.reported_hz or each.frequency_hz for each in findings.detections)
    positions = [bands.position(hz) for hz in frequencies if hz is not None]
    clause = f"found {counted(len(positions), findings.noun)}"
    return f"{clause}, at {listed(positions)}" if 0 < len(positions) <= _MOST_NAMED else clause


def outside_the_windows(findings: Findings, bands: Bands) -> str:
    """A sentence on the lines that the windows leave out. It is empty if there are none."""
    if not (outside := findings.outside_hz):
        return ""
    place = bands.position(outside[0])
    if len(outside) == 1:
        return f"A {findings.noun} at {place} lies outside the windows."
    return f"Outside the windows lie {counted(len(outside), findings.noun)}, the strongest at {place}."


def _frequencies(detections: Sequence[Detection]) -> list[float]:
    return [each.frequency_hz for each in detections if each.frequency_hz is not None]


def _line_count(detections: Sequence[Detection]) -> int:
    """A compound stands for one line, even while none of its own lines can be listed."""
    return max(len(_frequencies(detections)), min(len(detections), 1))


def _empty_windows(detections: Sequence[Detection], bands: Bands) -> list[Window]:
    lines = _frequencies(detections)
    return [each for each in bands.named if not any(each.band_hz[0] <= hz <= each.band_hz[1] for hz in lines)]


def _with_candidate(findings: Findings, what: str, band: Band | None, place: int) -> MissingLine:
    """Evidence grows in proportion to the transients, so the candidate's evidence gives the forecast."""
    if findings.best_candidate is None:
        return MissingLine(what)
    candidate, needed = findings.best_candidate(band, place), findings.results.evidence_threshold
    which = "the best candidate" if place == 1 else f"the weakest of the {place} best candidates"
    why = f"{what}; {which} has evidence {candidate.evidence:.1f} of the {needed:.1f} needed"
    growth = max(needed / max(candidate.evidence, 0.1), 1.0)
    return MissingLine(why, growth, not candidate.is_promising, candidate.evidence)
