"""How the noise of the sound scans changes over a run."""

from collections import deque
from math import exp, log

import numpy as np

from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.screening.levels import noise_of, spectra_of
from spinstop.processing.types import ComplexArray, RealArray

_RECENT_SCANS = 32
# A scan with over twice the mean noise power of those before makes their average worse, and not better.
_HARMFUL_RISE = 2.5
# A room may get 6 dB quieter at night. After 13 dB it is far likelier that the receiver is fading.
_NOTABLE_FALL, _FATAL_FALL = 4.0, 20.0


class NoiseHistory:
    """Keeps the noise power of a scan at the start of the run, of late, and on average."""

    def __init__(self) -> None:
        self._first = 0.0
        self._sum, self._count = 0.0, 0
        self._recent: deque[float] = deque(maxlen=_RECENT_SCANS)

    def add(self, scans: ComplexArray, noise: RealArray) -> None:
        """Takes sound scans, and ln(noise) for each."""
        if not self._count:
            self._first = exp(min(float(np.median(noise)), _unrepeated_noise(scans)))
        self._sum += float(np.exp(noise).sum())
        self._count += len(noise)
        self._recent.extend(noise)

    @property
    def usual(self) -> float:
        """The noise power of one scan, on a scale that only compares runs of one shape. It errs low."""
        return max(min(self._first, self._sum / max(self._count, 1)), 1e-300)

    def failed(self) -> FailedCheck | None:
        """Says so if the noise has changed too slowly for screening, and by enough to matter."""
        if self._count < _RECENT_SCANS:
            return None
        recent = exp(sorted(self._recent)[_RECENT_SCANS // 2])
        if (rise := recent * self._count / self._sum) > _HARMFUL_RISE:
            return FailedCheck(
                "noise_rose",
                f"the latest scans have {rise:.1f} times the mean noise power of the run",
                "The error bars allow for that, but such scans make the average worse. Look for new "
                "interference, or go on at a quieter time.",
            )
        if (fall := self._first / recent) > _NOTABLE_FALL:
            return FailedCheck(
                "noise_fell",
                f"the noise has fallen by {10 * log(fall, 10):.0f} dB since the run began",
                "If the receiver's gain fell with it, amplitudes and detection limits are too low. Check the "
                "preamplifier and its supply.",
                withholds_goal=fall > _FATAL_FALL,
            )
        return None


def _unrepeated_noise(scans: ComplexArray) -> float:
    """ln(noise) of what each scan does not share with the one before. Crowded lines do not raise it."""
    if len(scans) < 2:
        return np.inf
    spectra = spectra_of(scans[:8])
    earlier, later = spectra[:-1], spectra[1:]
    shares = np.vecdot(earlier, later) / (np.vecdot(earlier, earlier).real + 1e-300)
    return float(np.median(noise_of(later - shares[:, None] * earlier)))
