"""A blank run: what the instrument records with no sample is taken out of every scan."""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil, inf, log10

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.confirmation import CONFIRMATION
from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.goal import GoalContext, Progress
from spinstop.processing.rule.goals import GOALS
from spinstop.processing.rule.kind import Kind
from spinstop.processing.rule.screening import Screen
from spinstop.processing.rule.side_runs import Transients, sound_scans
from spinstop.processing.rule.subaverages import SubAverages
from spinstop.processing.types import ComplexArray

# Noise changes a few times over in a day. A larger difference points to another gain.
_MISMATCH = 8.0
# The scatter of so many sub-averages shows the blank's noise at each frequency.
_GROUPS = 17


class Blank:
    """The background that a blank run shows, and the noise that comes with it.

    Args:
        kind: May pick out the significant part of the blank. Otherwise its whole mean is subtracted.
        acquisition: That of the run from which the blank is subtracted.
        transients: Those of the blank. They are screened like any others.

    Raises:
        SettingError: They have another shape, or none can be used.
    """

    def __init__(self, kind: Kind, acquisition: BaseAcquisition, transients: Transients) -> None:
        screen, average = Screen(), SubAverages(acquisition, _GROUPS if kind.background else 1)
        for block in sound_scans(transients, acquisition, screen, "blank_run"):
            average.add(block)
        self._count, self._noise = average.count, screen.noise.usual
        self.background = kind.make_background(acquisition, average)
        self.values: ComplexArray = self.background.values if self.background else average.mean()
        """What is subtracted from each scan."""

    def noise_factor(self, count: int, scan_noise: float) -> float:
        """The variance of an average of `count` scans less the blank, over that of the average alone.

        `scan_noise` is the noise of one scan of the run, from `NoiseHistory.usual`.
        """
        return 1 + count / self._count * self._noise / scan_noise

    def review(
        self, progress: Progress, run: GoalContext, scan_noise: float
    ) -> tuple[Progress, list[FailedCheck]]:
        """The goal's progress over the floor of the blank's noise, and the checks that the blank fails."""
        checks = list(self._mismatch(scan_noise))
        # A lower bound says nothing of the floor, and confirmation needs transients whatever the noise.
        is_limited_by_noise = CONFIRMATION < progress.growth < inf and not progress.at_least
        if not is_limited_by_noise or not GOALS[run.options.goal].rests_on_analysis:
            return progress, checks
        floor = (self.noise_factor(run.transients, scan_noise) - 1) * self._share(run)
        # The variance is 1 + floor in units of the run's own part, and only that part falls.
        if (left := (1 + floor) / progress.growth - floor) > 0:
            return replace(progress, growth=1 / left), checks
        needed = ceil(2 * self._count * progress.growth * floor / (1 + floor))
        too_short = FailedCheck(
            "blank_too_short",
            "the blank run's own noise is too large for this goal",
            f"More transients cannot lower it. Record a blank of about {needed:,} transients.",
        )
        return replace(progress, growth=inf), [*checks, too_short]

    def _share(self, run: GoalContext) -> float:
        """The share of the blank's noise that is present where the goal is decided."""
        if not self.background:
            return 1.0
        results = run.findings.results
        places = [] if run.missing else [line.frequency_hz for line in results.lines]
        if run.options.goal == "absence" and results.noisiest_hz is not None:
            places = [results.noisiest_hz]
        return max(map(self.background.share_at, places), default=0.0)

    def _mismatch(self, scan_noise: float) -> Iterator[FailedCheck]:
        ratio = self._noise / scan_noise
        # One record may well be an average, with less noise than a scan.
        if ratio > _MISMATCH or (ratio < 1 / _MISMATCH and self._count > 1):
            yield FailedCheck(
                "blank_mismatch",
                f"the blank run's noise differs from this run's by {10 * log10(ratio):+.0f} dB",
                "At another gain its background has the wrong size. Record it with this run's settings.",
            )
