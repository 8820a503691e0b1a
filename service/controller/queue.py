"""The runs that wait for one instrument."""

import asyncio
import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from spinstop.processing.types import SettingError
from spinstop.service.controller.services import Services
from spinstop.service.controller.states import ConflictError
from spinstop.service.models import Queue, Run
from spinstop.service.store import plans
from spinstop.service.store.database import StoreError

log = logging.getLogger(__name__)

MAX_QUEUED = 1000

# A daemon that comes back later than this after a run was due cannot know what is in the probe by now.
_OVERDUE = timedelta(minutes=10)
# Series keep to the clock on the wall, which moves on while a computer sleeps, so that is read at least so
# often.
_LONGEST_WAIT_S = 30.0


class RunQueue:
    """Keeps the order and the times. The controller starts the runs. `runs` is replaced and never changed."""

    def __init__(self, instrument: str, services: Services) -> None:
        self.instrument = instrument
        self.runs: tuple[Run, ...] = ()
        self.paused: str | None = None
        self._services = services
        self._changed = asyncio.Event()

    def restore(self, runs: Sequence[Run]) -> None:
        """Takes the queued runs that the last daemon left. It blocks."""
        state = plans.queue_state(self._services.store.database, self.instrument)
        self.runs = tuple(run.model_copy(update={"not_before": state.not_before.get(run.id)}) for run in runs)
        self._put_first(state.not_before)
        self.paused = state.paused if runs else None

    def is_overdue(self) -> bool:
        """Whether the next run should have started long ago."""
        due = self.next_due()
        return due is not None and (due.not_before or due.started_at) < datetime.now(UTC) - _OVERDUE

    def describe(self) -> Queue:
        return Queue(instrument=self.instrument, paused=self.paused, runs=self.runs)

    def find(self, run_id: str) -> Run | None:
        return next((run for run in self.runs if run.id == run_id), None)

    def next_due(self) -> Run | None:
        """The first run whose time has come, whether or not the queue is paused."""
        now = datetime.now(UTC)
        return next((run for run in self.runs if run.not_before is None or run.not_before <= now), None)

    def check_room(self, count: int) -> None:
        if len(self.runs) + count > MAX_QUEUED:
            raise ConflictError(f"at most {MAX_QUEUED:,} runs can wait for one instrument")

    def add(self, runs: Sequence[Run]) -> None:
        self.runs += tuple(runs)

    def replace(self, run: Run) -> None:
        self.runs = tuple(run if other.id == run.id else other for other in self.runs)

    def remove(self, run_ids: Collection[str]) -> None:
        self.runs = tuple(run for run in self.runs if run.id not in run_ids)
        self.paused = self.paused if self.runs else None

    def reorder(self, first_ids: Sequence[str]) -> None:
        """Puts these runs first, in this order."""
        if unknown := set(first_ids) - {run.id for run in self.runs}:
            raise SettingError("order", f"the run {min(unknown)!r} is not waiting for this instrument")
        self._put_first(first_ids)

    def time_series(self, started: Run) -> None:
        """Sets when the other runs of a series are due, now that one of them starts."""
        rest = [
            run
            for run in self.runs
            if started.series and run.series == started.series and run.id != started.id
        ]
        times = {
            run.id: started.started_at + timedelta(seconds=place * (started.interval_s or 0.0))
            for place, run in enumerate(rest, 1)
        }
        self.runs = tuple(
            run.model_copy(update={"not_before": times[run.id]}) if run.id in times else run
            for run in self.runs
        )

    def pause(self, why: str) -> None:
        """Holds back the waiting runs, if there are any, and tells the operator."""
        if self.runs and not self.paused:
            self.paused = why
            log.warning("The queue is paused: %s", why, extra={"instrument": self.instrument})
            text = f"The queue of {self.instrument} is paused: {why}."
            self._services.webhook.post("queue_paused", text, instrument=self.instrument)

    async def save(self) -> None:
        """Stores the order, the times and the pause, and has the controller look for a run to start."""
        self.wake()
        state = plans.QueueState(paused=self.paused, not_before={run.id: run.not_before for run in self.runs})
        await self._services.write(
            plans.save_queue_state, self._services.store.database, self.instrument, state
        )

    async def save_if_possible(self) -> None:
        with suppress(StoreError):
            await self.save()

    def wake(self) -> None:
        self._changed.set()

    async def wait(self, looked_at: datetime) -> None:
        """Returns when the queue has changed, or a run has come due since it was `looked_at`."""
        now, times = datetime.now(UTC), (run.not_before for run in self.runs)
        waits_s = [(time - now).total_seconds() for time in times if time and time > looked_at]
        with suppress(TimeoutError):
            async with asyncio.timeout(min([_LONGEST_WAIT_S, *waits_s])):
                await self._changed.wait()
        self._changed.clear()

    def _put_first(self, run_ids: Collection[str]) -> None:
        places = {run_id: place for place, run_id in enumerate(run_ids)}
        self.runs = tuple(sorted(self.runs, key=lambda run: places.get(run.id, len(run_ids))))
