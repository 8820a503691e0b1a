"""A recording's transients in blocks, as the controller would pass them to the worker."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.drivers.formats import FormatError, Recording
from spinstop.processing.rule.screening import FAILING_STREAK
from spinstop.processing.types import ComplexArray


class SetAsideStreak:
    """Counts the transients that are set aside in a row. The stop rule never sees them, so cannot do that."""

    def __init__(self) -> None:
        self.failure: str | None = None
        """Why the run must end, once the streak has been long enough."""
        self._length = 0

    def count(self, cause: str | None) -> None:
        """Takes why the next transient was set aside, or None if it was not."""
        self._length = self._length + 1 if cause else 0
        if self._length == FAILING_STREAK and not self.failure:
            self.failure = (
                f"The last {FAILING_STREAK} transients could not be used, the latest because {cause}. "
                "Check the receiver and the console's script."
            )


class BlockFeed:
    """Yields the usable transients in blocks of `size`, `most` in all. It can be read more than once.

    With `ends_on_streak`, it ends where a run would have failed for its transients that were set aside.
    """

    def __init__(
        self, recording: Recording, size: int, most: int | None = None, ends_on_streak: bool = False
    ) -> None:
        self._recording = recording
        self._size = size
        self._most = most
        self._ends_on_streak = ends_on_streak
        self.set_aside = 0
        self.failure: str | None = None

    def __iter__(self) -> Iterator[ComplexArray]:
        block: list[NDArray[Any]] = []
        used, fault, streak, self.set_aside = 0, None, SetAsideStreak(), 0
        for transient in self._recording.transients:
            streak.count(fault := self._recording.acquisition.fault(transient))
            if fault:
                self.set_aside += 1
                if streak.failure and self._ends_on_streak:
                    self.failure = streak.failure
                    break
                continue
            block.append(transient)
            used += 1
            if used == self._most:
                break
            if len(block) == self._size:
                yield np.array(block)
                block = []
        if not used:
            raise FormatError(f"no transient can be used: {fault}")
        if block:
            yield np.array(block)
