"""A blank run: what the instrument records with no sample is taken out of every scan."""

from collections.abc import Iterator
from math import ceil, inf, log10

import numpy as np

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.screening import Screen
from spinstop.processing.rule.side_runs import Transients, sound_scans
from spinstop.processing.types import ComplexArray

# Noise changes a few times over in a day. A larger difference points to another gain.
_MISMATCH = 8.0


class Blank:
    """The mean of a blank run, and the noise that comes with it.

    Args:
        acquisition: That of the run from which the blank is subtracted.
        transients: Those of the blank. They are screened like any others.

    Raises:
        SettingError: They have another shape, or none can be used.
    """

    def __init__(self, acquisition: BaseAcquisition, transients: Transients) -> None:
        screen = Screen()
        self.count = 0
        self.background: ComplexArray = np.zeros(acquisition.shape, complex)
        """What is subtracted from each scan."""
        for block in sound_scans(transients, acquisition, screen, "blank_run"):
            self.background += block.sum(axis=0)
            self.count += len(block)
        self.background /= self.count
        self._noise = screen.noise.usual

    def noise_factor(self, count: int, scan_noise: float) -> float:
        """The variance of an average of `count` scans less the blank, over that of the average alone."""
        return 1 + count / self.count * self._noise / scan_noise

    def failed(self, scan_noise: float, factor: float, growth: float) -> Iterator[FailedCheck]:
        """The checks that the blank fails.

        Args:
            scan_noise: The noise of one scan of the run, from `NoiseHistory.usual`.
            factor: The present `noise_factor`.
            growth: The factor by which the goal needs the variance to fall.
        """
        ratio = self._noise / scan_noise
        # One record may well be an average, with less noise than a scan.
        if ratio > _MISMATCH or (ratio < 1 / _MISMATCH and self.count > 1):
            yield FailedCheck(
                "blank_mismatch",
                f"the blank run's noise differs from this run's by {10 * log10(ratio):+.0f} dB",
                "At another gain its background has the wrong size. Record it with this run's settings.",
            )
        if growth < inf and growth_with_floor(growth, factor) == inf:
            needed = ceil(2 * self.count * growth * (factor - 1) / factor)
            yield FailedCheck(
                "blank_too_short",
                "the blank run's own noise is too large for this goal",
                f"More transients cannot lower it. Record a blank of about {needed:,} transients.",
            )


def growth_with_floor(growth: float, factor: float) -> float:
    """The factor by which the transients must grow for the variance to fall by `growth`.

    Of the present variance only the share 1 / `factor` falls with more transients. The rest is the blank's.
    """
    left = factor / growth - (factor - 1)
    return 1 / left if left > 0 else inf
