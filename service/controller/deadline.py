"""The waits at the end of a run, which a stop by hand or a shutdown can shorten."""

import asyncio
from collections.abc import Mapping
from math import inf
from typing import Any

from spinstop.drivers.clock import awake_s
from spinstop.service.models import Reason

_CANCEL_S = 5.0


class StopDeadline:
    """Waits for the steps that end a run. `shortened_by` is any stop or shutdown that came meanwhile."""

    def __init__(self) -> None:
        self.shortened_by: Reason | None = None
        self._shortened = asyncio.Event()

    def shorten(self, reason: Reason) -> None:
        """Applies the shorter limits for this reason from now on. Those of a shutdown are never lifted."""
        if self.shortened_by != "interrupted":
            self.shortened_by = reason
            self._shortened.set()

    async def wait(
        self, task: asyncio.Future[Any], limit_s: float, shorter_s: Mapping[Reason, float]
    ) -> bool:
        """Whether the task ends in time. If it does not, it is cancelled.

        Args:
            task: The step to wait for.
            limit_s: The longest wait.
            shorter_s: For each reason that shortens this wait, how long it then goes on.
        """
        deadline = awake_s() + limit_s
        while not task.done():
            self._shortened.clear()
            if self.shortened_by and self.shortened_by in shorter_s:
                deadline = min(deadline, awake_s() + shorter_s[self.shortened_by])
            left_s = deadline - awake_s()
            if left_s <= 0:
                await cancel(task)
                return False
            shortened = asyncio.create_task(self._shortened.wait())
            timeout_s = None if left_s == inf else left_s
            await asyncio.wait([task, shortened], timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
            shortened.cancel()
        return True


async def cancel(task: asyncio.Future[Any]) -> None:
    """Cancels the task, and gives it a moment to clean up."""
    task.cancel()
    await asyncio.wait([task], timeout=_CANCEL_S)
