"""Finds spoiled and clipped scans, for every kind of experiment."""

from collections import deque

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from spinstop.processing.types import ComplexArray

_HISTORY = 64
_LOUD = 5.0
_QUIET = 0.05


class Screen:
    """Compares each scan's power with the median of the latest scans.

    A scan is spoiled if its whole power or its broadband noise is over 5 times the median, or its
    power under a twentieth. Neither measure sees the scan's phase, so the choice cannot make noise add up.
    """

    def __init__(self) -> None:
        self.rejected = 0
        self._recent: deque[tuple[float, float]] = deque(maxlen=_HISTORY)

    def keep(self, block: ComplexArray) -> NDArray[np.bool_]:
        """Which scans of the block are sound. The first block always keeps at least one."""
        spectra = fft.fft(block, axis=-1).reshape(len(block), -1)
        power = spectra.real**2 + spectra.imag**2
        middle = power.shape[1] // 2
        measures = np.stack([power.mean(axis=1), np.partition(power, middle, axis=1)[:, middle]], axis=1)
        first = not self._recent
        self._recent.extend(map(tuple, measures))
        usual = np.median(np.array(self._recent), axis=0)
        # The median of a few values scatters too much to judge by.
        judged = 2 if power.shape[1] >= 64 else 1
        sound = (measures <= _LOUD * usual)[:, :judged].all(axis=1) & (measures[:, 0] >= _QUIET * usual[0])
        if len(self._recent) < 3 or not usual[0] or (first and not sound.any()):
            sound[:] = True
        self.rejected += int((~sound).sum())
        return sound


def count_clipped(block: ComplexArray, full_scale: float | None) -> int:
    """The scans that reach the receiver's limit or, where that is not known, pile up at one extreme value."""
    if full_scale is None and block.ndim > 2 and block.shape[-1] > 1:
        block = block[..., 1:]  # Rows may well start alike.
    values = np.abs(np.ascontiguousarray(block).view(block.real.dtype)).reshape(len(block), -1)
    top = values.max(axis=1, keepdims=True)
    if full_scale is not None:
        return int((top >= 0.999 * full_scale).sum())
    piled = np.flatnonzero(((values == top).sum(axis=1) >= 4) & (top[:, 0] > 0))
    # Coarsely digitised noise ties at its extreme too, but has more samples one step below.
    counts = (np.unique(values[scan], return_counts=True)[1] for scan in piled)
    return sum(len(count) > 8 and count[-1] > 2 * count[-2] for count in counts)
