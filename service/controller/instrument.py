"""One instrument of a daemon: whatever starts a run on it goes through here, one request at a time."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from spinstop.drivers.driver import Driver, InstrumentError, InstrumentStatus, RefusesToResume, Rejoinable
from spinstop.processing import Acquisition
from spinstop.processing.types import SettingError
from spinstop.service.controller.active import INSTRUMENT_WAIT_S, ActiveRun
from spinstop.service.controller.held import collect_held
from spinstop.service.controller.history import History
from spinstop.service.controller.record import LiveRecord, interrupted, reopened
from spinstop.service.controller.settings import check_can_go_on, checked_edit, edited, trial_rule
from spinstop.service.controller.states import TRANSITIONS, ConflictError
from spinstop.service.models import Run, RunRequest
from spinstop.service.store.database import StoreError
from spinstop.service.store.sharing import Loan

log = logging.getLogger(__name__)

STATUS_ANSWER_S = 3.0


class InstrumentControl:
    def __init__(self, name: str, driver: Driver, history: History) -> None:
        self.name = name
        self.driver = driver
        self.queue = history.queues[name]
        self.claim = asyncio.Lock()
        """Held while a run is being started, and while the queue is being changed."""
        self._history = history
        self._services = history.services
        self._store = history.services.store
        self._was_left_running = False

    def recover(self, runs: Sequence[Run]) -> None:
        """Takes over the unfinished runs that the last daemon left on this instrument. It blocks."""
        history, goes_on = self._history, self._services.config.after_crash == "go_on"
        self.queue.restore([run for run in runs if run.state == "queued"])
        last = self._store.last_run_on(self.name)
        for run in runs:
            if run.state == "queued":
                continue
            is_last = last is not None and last.id == run.id
            if goes_on and is_last and run.state != "stopping" and isinstance(self.driver, Rejoinable):
                history.conduct(
                    ActiveRun(reopened(run, self._services), self.driver, self._services, rejoins=True)
                )
                continue
            history.unsaved[run.id] = ended = interrupted(run, self._store)
            log.warning("A run was interrupted", extra={"run": run.id, "transients": ended.transients})
            self._services.webhook.post_ending(ended)
            self.queue.pause(f"run {run.id} was interrupted")
            self._was_left_running = True
        if not goes_on or (self.queue.is_overdue() and not history.run_on(self.name)):
            self.queue.pause("the daemon was restarted")

    async def serve(self) -> None:
        """Stops an instrument that was left running, and then starts the queued runs. Never returns."""
        async with self.claim:
            if self._was_left_running and not self._history.run_on(self.name):
                with suppress(InstrumentError, StoreError):  # It is tried again before the next run.
                    await collect_held(self.name, self.driver, self._history)
                await self._make_sure_stopped()
            if self.queue.paused:
                await self.queue.save_if_possible()
        while True:
            looked_at = datetime.now(UTC)
            async with self.claim:
                if not (self.queue.paused or self._history.run_on(self.name)) and (
                    run := self.queue.next_due()
                ):
                    await self._start_queued(run)
            await self.queue.wait(looked_at)

    async def status(self) -> InstrumentStatus:
        try:
            return await asyncio.wait_for(self.driver.status(), STATUS_ANSWER_S)
        except (InstrumentError, OSError) as error:
            return InstrumentStatus(connected=False, detail=str(error) or "It does not answer.")

    async def start(self, runs: Sequence[Run], loans: Sequence[Loan], may_wait: bool) -> Run:
        """Starts the first of these new runs, or queues it if it `may_wait`. The others are always queued."""
        async with self.claim:
            history, queue = self._history, self.queue
            try:
                acquisition = await self._plan(runs[0].settings, loans)
            except InstrumentError:
                if not history.run_on(self.name):
                    raise
                acquisition = None
            waits = may_wait and bool(history.run_on(self.name) or queue.next_due())
            queue.check_room(len(runs) - (not waits))
            if not waits:
                self._check_free()
                await collect_held(self.name, self.driver, self._history)
            history.check_open()
            runs = [run.model_copy(update={"state": "queued", "acquisition": acquisition}) for run in runs]
            waiting, runs[0] = (
                runs[0 if waits else 1 :],
                runs[0] if waits else _starting(runs[0], acquisition),
            )
            await history.save_unsaved()
            await self._services.write(self._store.save_runs, runs, loans)
            queue.add(waiting)
            if not waits:
                queue.time_series(runs[0])
            if waiting:
                await queue.save_if_possible()
            return runs[0] if waits else self._conduct(LiveRecord(runs[0], self._services))

    async def resume(self, run_id: str, given: Mapping[str, Any]) -> Run:
        """Goes on with an ended run, under its settings and those `given`."""
        async with self.claim:
            self._check_free()
            run = await self._history.fetch(run_id)
            await self._check_resumable(run, given)
            try:
                await self.driver.plan(run.settings.experiment())
            except SettingError as error:
                raise ConflictError(f"the instrument no longer takes the run's settings: {error}") from error
            await collect_held(self.name, self.driver, self._history)
            async with self._history.editing:
                run = await self._history.fetch(run_id)
                settings = await self._check_resumable(run, given)
                run = edited(run, settings, given.get("notes"), goes_on=bool(run.failure))
                record = await asyncio.to_thread(
                    reopened, run.model_copy(update={"stored_only": False}), self._services
                )
                self._history.check_open()
                await self._history.save_unsaved()
                await self._services.write(self._store.save_change, record.run)
                return self._conduct(record)

    async def _check_resumable(self, run: Run, given: Mapping[str, Any]) -> RunRequest:
        if run.state != "ended":
            raise ConflictError(f"the run is {run.state}, and only one that has ended can go on")
        settings = await asyncio.to_thread(checked_edit, self._store, run, given)
        check_can_go_on(run, settings)
        if run.transients and isinstance(self.driver, RefusesToResume) and self.driver.resume_refusal:
            raise ConflictError(self.driver.resume_refusal)
        return settings

    async def _start_queued(self, run: Run) -> None:
        """A run that cannot be started stays at its place, and the queue is paused."""
        try:
            loans = await asyncio.to_thread(self._store.references, run.id)
            acquisition = await self._plan(run.settings, loans)
            await collect_held(self.name, self.driver, self._history)
            run = _starting(run, acquisition)
            self.queue.time_series(run)
            await self.queue.save()
            await self._history.save(run)
        except Exception as error:
            if not isinstance(error, InstrumentError | SettingError | OSError):
                log.exception("Unexpected failure in starting a queued run", extra={"run": run.id})
            self.queue.pause(f"run {run.id} could not be started ({error})")
            await self.queue.save_if_possible()
        else:
            self._conduct(LiveRecord(run, self._services))
            self.queue.remove([run.id])

    def _conduct(self, record: LiveRecord) -> Run:
        return self._history.conduct(ActiveRun(record, self.driver, self._services))

    async def _plan(self, request: RunRequest, loans: Sequence[Loan]) -> Acquisition | None:
        """Checks the request with the instrument and the stop rule, also while the instrument is busy."""
        acquisition = await self.driver.plan(request.experiment())
        if acquisition:
            await asyncio.to_thread(trial_rule, self._store, acquisition, request, loans)
        return acquisition

    def _check_free(self) -> None:
        self._history.check_open()
        if busy := self._history.run_on(self.name):
            raise ConflictError(f"the instrument {self.name!r} is busy with run {busy}")

    async def _make_sure_stopped(self) -> None:
        try:
            await asyncio.wait_for(self.driver.stop(), INSTRUMENT_WAIT_S)
        except (InstrumentError, OSError) as error:
            log.error("An instrument may still be running: %r", error, extra={"instrument": self.name})


def _starting(run: Run, acquisition: Acquisition | None) -> Run:
    now = {"started_at": datetime.now(UTC), "not_before": None, "acquisition": acquisition}
    return run.model_copy(update={"state": TRANSITIONS[run.state, "start"], **now})
