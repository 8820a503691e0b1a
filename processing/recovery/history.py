"""What is remembered of the single passes of a recovery experiment, beside their average."""

import numpy as np

from spinstop.processing.recovery.row_alignment import RowCorrections
from spinstop.processing.rule.checks.course import TimeBins
from spinstop.processing.types import ComplexArray, RealArray

# The run is kept in up to so many consecutive parts, which is enough to show a trend.
_PARTS = 16
# Jumps of the phase are reported once this share of the passes shows them.
_JUMPING_SHARE = 0.2


class PassHistory:
    """Sums over the passes so far, each of which has `rows` FIDs."""

    def __init__(self, rows: int) -> None:
        self._bins, self._losses, self._jumping = TimeBins(_PARTS), np.zeros(rows), 0

    def add_corrections(self, corrections: RowCorrections) -> None:
        """Takes the corrections of a pass that needed any."""
        self._losses += corrections.losses
        self._jumping += corrections.phase_jumps

    def add(self, scan: ComplexArray) -> None:
        """Takes a pass as it enters the average."""
        self._bins.add(scan[None])

    @property
    def losses(self) -> RealArray:
        """The share of each row's height that drift within the passes may have cost."""
        return self._losses / max(self._bins.count, 1)

    @property
    def phase_jumps(self) -> bool:
        """Whether the phase often jumps between the rows of a pass."""
        return self._jumping > _JUMPING_SHARE * self._bins.count

    def parts(self) -> list[ComplexArray]:
        """The averages of consecutive, equal parts of the run."""
        return [total / self._bins.width for total in self._bins.full()]
