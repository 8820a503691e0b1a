"""A detection ends a run only when it has held over further transients."""

from collections import deque
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

from spinstop.processing.rule.bands import Bands
from spinstop.processing.rule.findings import Detection, Findings
from spinstop.processing.rule.requirements import are_enough

CONFIRMATION = 1.05
"""A result must hold over this factor more transients. Kunikeev and Taylor (2004) took 5 to 10 % more."""

# Earlier analyses are kept this factor apart, so that at most four are in memory.
_SPACING = 1.02


class _Earlier(NamedTuple):
    scans: int
    detections: Sequence[Detection]
    snapshot: Any


class Confirmation:
    """Remembers the latest analysis that is old enough to confirm against."""

    def __init__(self) -> None:
        self._earlier: deque[_Earlier] = deque()
        self._count = 0

    def remember(self, findings: Findings, count: int) -> None:
        """Takes the analysis of `count` averaged scans."""
        self._count = count
        if not self._earlier or count >= _SPACING * self._earlier[-1].scans:
            self._earlier.append(_Earlier(count, findings.detections, findings.snapshot))
        while len(self._earlier) > 1 and self._earlier[1].scans * CONFIRMATION <= count:
            self._earlier.popleft()

    def lack(self, findings: Findings, bands: Bands, min_lines: int, is_only_analysis: bool) -> str | None:
        """What the latest findings lack to be confirmed, as a clause, or None if they lack nothing."""
        detections = findings.detections

        def suffice(good: Sequence[bool]) -> bool:
            named = all(ok for each, ok in zip(detections, good, strict=True) if each.name)
            return named and are_enough(list(compress(detections, good)), bands, min_lines)

        if findings.open_gaps and not suffice(findings.open_gaps()):
            return "its singular values do not stand clear of the noise yet"
        earlier = self._earlier[0]
        if is_only_analysis:
            return None
        if earlier.scans * CONFIRMATION <= self._count:
            if findings.agreement:
                agree = findings.agreement(earlier.snapshot, self._count / earlier.scans)
            else:
                agree = [any(_is_same(now, then, bands) for then in earlier.detections) for now in detections]
            if suffice(agree):
                return None
        return f"the result has yet to hold over {100 * (CONFIRMATION - 1):.0f} % more transients"


def _is_same(now: Detection, then: Detection, bands: Bands) -> bool:
    if now.frequency_hz is None or then.frequency_hz is None:
        return now.name == then.name
    return (
        abs(now.frequency_hz - then.frequency_hz) <= now.width_hz + then.width_hz + bands.axis.resolution_hz
    )
