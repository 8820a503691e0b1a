"""A recording's transients in blocks, as the controller would pass them to the worker."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.drivers.formats import FormatError, Recording
from spinstop.processing.rule.screening import FAILING_STREAK
from spinstop.processing.rule.screening.rejections import Rejections
from spinstop.processing.types import ComplexArray


class SetAsideStreak:
    """Counts the transients that are set aside in a row. The stop rule never sees them, so cannot do that."""

    def __init__(self) -> None:
        self.failure: str | None = None
        """Why the run must end, once the streak has been long enough."""
        self._rejections = Rejections()

    def count(self, cause: str | None) -> None:
        """Takes why the next transient was set aside, or None if it was not."""
        if cause:
            self._rejections.add("scan_invalid", cause)
            self.failure = self.failure or self._rejections.failure(FAILING_STREAK)
        else:
            self._rejections.end_streak()

    def ending(self, failed_checks: tuple[str, ...], warnings: tuple[str, ...]) -> dict[str, Any]:
        """The fields that change in a result with these checks and warnings, once there is a `failure`."""
        (check,) = self._rejections.failed()
        return {
            "failed_checks": (check.code, *failed_checks),
            "warnings": (check.sentence, *warnings),
            "sentence": f"Stop: the run has failed. {self.failure}",
            "goal_met": False,
        }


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
        self.failed_streak: SetAsideStreak | None = None

    def __iter__(self) -> Iterator[ComplexArray]:
        block: list[NDArray[Any]] = []
        used, fault, streak, self.set_aside = 0, None, SetAsideStreak(), 0
        for transient in self._recording.transients:
            streak.count(fault := self._recording.acquisition.fault(transient))
            if fault:
                self.set_aside += 1
                if streak.failure and self._ends_on_streak:
                    self.failed_streak = streak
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
