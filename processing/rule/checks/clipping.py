"""The check that the receiver stays within its range."""

import numpy as np

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.findings import FailedCheck, Findings
from spinstop.processing.types import ComplexArray


class Clipping:
    """Counts the clipped scans. They stay in the average, since a strong signal clips in all of them."""

    def __init__(self, acquisition: BaseAcquisition) -> None:
        self._full_scale = acquisition.full_scale
        self._clipped = 0

    def add(self, scans: ComplexArray) -> None:
        self._clipped += count_clipped(scans, self._full_scale)

    def review(self, findings: Findings) -> Findings:
        if not self._clipped:
            return findings
        check = FailedCheck(
            "clipping",
            f"the receiver clipped in {self._clipped:,} of the scans",
            "That lowers amplitudes and adds false lines: lower the receiver's gain.",
        )
        return findings.with_check(check)


def count_clipped(block: ComplexArray, full_scale: float | None) -> int:
    """The scans that reach the receiver's limit or, where that is not known, pile up at one extreme value."""
    parts = np.ascontiguousarray(block).view(block.real.dtype)
    if full_scale is None and block.ndim > 2 and block.shape[-1] > 1:
        parts = parts[..., parts.shape[-1] // block.shape[-1] :]  # Rows may well start alike.
    values = np.abs(parts).reshape(len(block), -1)
    top = values.max(axis=1, keepdims=True)
    if full_scale is not None:
        return int((top >= 0.999 * full_scale).sum())
    piled = np.flatnonzero(((values == top).sum(axis=1) >= 4) & (top[:, 0] > 0))
    # Coarsely digitised noise ties at its extreme too, but has more samples one step below.
    counts = (np.unique(values[scan], return_counts=True)[1] for scan in piled)
    return sum(len(count) > 8 and count[-1] > 2 * count[-2] for count in counts)
