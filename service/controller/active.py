"""One run, from the instrument's start to its last record."""

import asyncio
import logging
from collections.abc import Coroutine, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from math import inf
from typing import Any

from spinstop.drivers.driver import Driver, HasNotes, InstrumentError, Rejoinable
from spinstop.drivers.retuning import carrier_offsets_hz
from spinstop.processing import Acquisition, Verdict
from spinstop.processing.types import SettingError
from spinstop.service.controller.analysis import Analysis, AnalysisError
from spinstop.service.controller.deadline import StopDeadline, cancel
from spinstop.service.controller.intake import Intake, differences, is_full, order_for
from spinstop.service.controller.record import CRASHED, LiveRecord
from spinstop.service.controller.retuning import Retuner
from spinstop.service.controller.services import Services
from spinstop.service.controller.settings import changes_options, checked_edit, edited, trial_rule
from spinstop.service.controller.states import ENDINGS, ConflictError
from spinstop.service.models import Reason, Run
from spinstop.service.store.database import StoreError

log = logging.getLogger(__name__)

INSTRUMENT_WAIT_S = 30.0

_AT_SHUTDOWN: dict[Reason, float] = {"interrupted": 5.0}
_BACKLOG_WAIT_S = 1.5
_EXPLAINED = (InstrumentError, SettingError, OSError)


class ActiveRun:
    """Conducts one run.

    Args:
        record: The run, in the state `starting`. It may already have transients.
        driver: Its instrument, or None if the run only analyses stored transients.
        services: The store, the workers and the viewers.
        rejoins: The last daemon left this run unfinished. It goes on only as far as the instrument does.
    """

    def __init__(
        self, record: LiveRecord, driver: Driver | None, services: Services, rejoins: bool = False
    ) -> None:
        self.record = record
        self._driver = driver
        self._services = services
        self.rejoins = rejoins
        self._ended_in_crash = False
        self._is_starting = True
        self._order = order_for(record.run, record.carrier_offset_hz)
        self._ordered_limit = record.run.settings.max_transients
        self._reason: asyncio.Future[Reason] = asyncio.Future()
        self._deadline = StopDeadline()
        self._intake: Intake | None = None
        self._analysis: tuple[Analysis, asyncio.Task[None]] | None = None

    @property
    def is_going_on(self) -> bool:
        """Whether the instrument is acquiring for this run, and is not just giving up what it held."""
        return self.record.run.state == "running" and not self._ended_in_crash

    def end(self, reason: Reason) -> None:
        """Begins to end the run. The first reason stands: a later stop only shortens the waits."""
        if not self._reason.done():
            self._reason.set_result(reason)
        if reason in ("stopped", "interrupted"):
            self._deadline.shorten(reason)

    async def edit(self, given: Mapping[str, Any]) -> bool:
        """Changes the settings, label or notes. False, with nothing changed, if the run has just ended."""
        record = self.record
        async with record.editing:
            settings = await asyncio.to_thread(checked_edit, self._services.store, record.run, given)
            if record.is_finished:
                return False
            if changes_options(record.run, given) and (self._reason.done() or record.run.stored_only):
                advice = "analyse it again" if record.run.stored_only else "go on with it once it has ended"
                raise ConflictError(f"the run takes no more transients, so its settings stand: {advice}")
            sent = self._analysis[0].sent if self._analysis else 0
            record.take_edit(edited(record.run, settings, given.get("notes"), sent))
            if self._intake and not self._reason.done():
                self._intake.set_timer()
                if is_full(record.run):
                    self.end("max_transients")
            try:
                await record.save()
            except StoreError as error:
                self._fail(str(error))
                raise
        return True

    async def conduct(self) -> tuple[Run, bool]:
        """Never fails. Gives the last record, and whether the store took it."""
        if self._driver:
            reason = await self._use_instrument(self._driver)
        else:
            self.record.step("begin")
            self.end(_already_over(self.record.run) or "source_ended")
            reason = await self._reason
        reason = await self._finish_analysis(reason)
        if self._driver is None:
            self.record.step("end")
        if self._ended_in_crash and reason in ("source_ended", "failed") and not self.record.run.failure:
            return await self.record.finish("interrupted", CRASHED)
        return await self.record.finish(reason)

    async def _use_instrument(self, driver: Driver) -> Reason:
        """Acquires until there is a reason to end, and then makes sure that the instrument has stopped."""
        acquiring = self._spawn(self._acquire(driver), "acquisition")
        reason = await self._reason
        if self._is_starting:
            await cancel(acquiring)
        self.record.step("end")
        if reason == "stopped":  # Else a daemon that restarted now would go on with the run.
            saving = self._services.write(self._services.store.save_run, self.record.run)
            saving.add_done_callback(lambda done: done.exception())  # The last record reports a failure.
        trouble = await self._stop_instrument(driver)
        await self._collect(acquiring, 1.0 if trouble else self._instrument_wait_s())
        if trouble := await self._stop_instrument(driver):
            self.record.record_error(f"the instrument may still be running: {trouble}")
        return reason

    async def _acquire(self, driver: Driver) -> None:
        record = self.record
        if self.rejoins:
            acquisition = await self._rejoin(driver)
        else:
            acquisition = None if _already_over(record.run) else await self._start(driver)
        if acquisition is None:
            self.end(_already_over(record.run) or "source_ended")
            return
        self._intake = intake = Intake(record, self._services, lambda: self.end("time_limit"))
        await self._accept(acquisition)
        self._is_starting = False
        record.step("begin")
        analysis = self._begin_analysis()
        if reason := _already_over(record.run):
            self.end(reason)
        intake.set_timer()
        try:
            while await self._take_all(driver, intake, analysis):
                self._is_starting = True
                await self._accept(await self._start(driver))
                self._is_starting = False
        finally:
            intake.cancel_timer()

    async def _start(self, driver: Driver) -> Acquisition:
        await driver.stop()
        self._order = order_for(self.record.run, self.record.carrier_offset_hz)
        self._ordered_limit = self.record.run.settings.max_transients
        return await driver.start(self._order)

    async def _rejoin(self, driver: Driver) -> Acquisition | None:
        """Follows any attempt that the instrument still has for this run. It starts nothing."""
        assert isinstance(driver, Rejoinable)
        record, self._ended_in_crash = self.record, True
        acquisition = await driver.rejoin(self._order)
        if acquisition and driver.busy:
            self._ended_in_crash = False
            last_at = (await asyncio.to_thread(self._services.store.tally, record.run.id)).last_received_at
            away_s = max(0.0, (datetime.now(UTC) - last_at).total_seconds()) if last_at else 0.0
            record.update("scan", elapsed_s=record.run.elapsed_s + away_s)
            log.info("The instrument is still running, so the run goes on", extra={"run": record.run.id})
        return acquisition

    async def _take_all(self, driver: Driver, intake: Intake, analysis: Analysis) -> bool:
        """Stores transients until there are no more. True if the instrument must then be started again.

        That is so when it has ended at a limit which the user has since raised.
        """
        record = self.record
        noting = driver if isinstance(driver, HasNotes) else None
        while not is_full(record.run) and (batch := await driver.read()):
            if noting and noting.notes:
                record.note("driver", " ".join(noting.notes))
            await intake.keep(batch, carrier_offsets_hz(driver, len(batch)))
            analysis.stored()
            if record.streak.failure:
                self._fail(record.streak.failure)
        run = record.run
        at_ordered_limit = run.transients + run.set_aside == self._order.max_transients
        was_raised = run.settings.max_transients != self._ordered_limit and not is_full(run)
        if at_ordered_limit and was_raised and not self._reason.done():
            return True
        self.end("max_transients" if is_full(run) or at_ordered_limit else "source_ended")
        while is_full(run) and await driver.read():  # Those past the limit are not kept.
            await asyncio.sleep(0)
        return False

    async def _accept(self, acquisition: Acquisition) -> None:
        """Checks what the instrument says that it records against the settings and the stored transients."""
        record, store = self.record, self._services.store
        async with record.editing:
            run = record.run
            if run.acquisition and run.transients:
                if names := ", ".join(differences(run.acquisition, acquisition)):
                    raise InstrumentError(f"the run cannot be resumed: {names} changed at the instrument")
            elif acquisition != run.acquisition:
                await asyncio.to_thread(
                    lambda: trial_rule(store, acquisition, run.settings, store.references(run.id))
                )
                await self._services.write(
                    store.save_run, record.run.model_copy(update={"acquisition": acquisition})
                )
                record.update("state", acquisition=acquisition)

    def _begin_analysis(self) -> Analysis:
        retuner = Retuner(self._driver, self.record) if self._driver else None
        analysis = Analysis(
            self.record, self._services, self._obey, retuner.follow if retuner else lambda _: None
        )
        self._analysis = analysis, self._spawn(self._follow(analysis), "analysis")
        return analysis

    def _obey(self, verdict: Verdict) -> None:
        self.end("failed" if verdict.failure else "goal_met")

    def _fail(self, cause: str) -> None:
        self.end("failed")
        self.record.record_error(cause)

    async def _follow(self, analysis: Analysis) -> None:
        """Data are worth more than verdicts, so acquisition outlives an analysis that cannot go on."""
        try:
            await analysis.follow()
        except AnalysisError as error:
            self.record.note("analysis", "The analysis was given up, so the goal cannot end this run.")
            self.record.record_error(f"the analysis was given up: {error}")

    async def _stop_instrument(self, driver: Driver) -> str | None:
        """Gives the cause, if it may not have stopped."""
        stopping = asyncio.create_task(driver.stop())
        if not await self._deadline.wait(stopping, self._instrument_wait_s(), _AT_SHUTDOWN):
            return "it did not answer the order to stop"
        error = stopping.exception()
        return self._explain(error, "stopping") if error else None

    async def _collect(self, acquiring: asyncio.Task[None], limit_s: float) -> None:
        """Waits for the transients that were under way."""
        if not await self._deadline.wait(acquiring, limit_s, _AT_SHUTDOWN):
            self.record.note("under way", "Transients that were under way at the stop may be missing.")
            # A write that had begun has gone through, uncounted.
            with suppress(StoreError):
                tally = await self._services.write(self._services.store.tally, self.record.run.id)
                self.record.update("scan", transients=tally.transients, set_aside=tally.set_aside)

    async def _finish_analysis(self, reason: Reason) -> Reason:
        """Lets the worker judge what is stored, and settles the reason."""
        record, ending = self.record, ENDINGS[reason]
        if self._analysis is None and record.run.transients > record.run.analysed:
            self._begin_analysis()
        in_time = finished = True
        if self._analysis:
            analysis, following = self._analysis
            analysis.complete()
            # Whoever stops a run waits for its last blocks, but not for a backlog.
            has_backlog = record.run.behind or record.run.stored_only
            after_stop_s = _BACKLOG_WAIT_S if has_backlog else ENDINGS["stopped"].worker_wait_s
            shorter_s: dict[Reason, float] = {"stopped": after_stop_s, "interrupted": 0.0}
            in_time = await self._deadline.wait(following, ending.worker_wait_s, shorter_s)
            await analysis.keep_stop_verdict()
            finished = analysis.finished
        if record.run.failure:
            record.record_error(record.run.failure)
        if ending.yields_to_goal and record.run.stop:
            return "failed" if record.run.failure else "goal_met"
        if ending.worker_wait_s < inf or finished:
            return reason
        # Without all verdicts, nobody knows whether the goal or the limit came first.
        return "failed" if in_time else self._deadline.shortened_by or "failed"

    def _instrument_wait_s(self) -> float:
        """An instrument may finish its phase cycle before it stops."""
        run = self.record.run
        cycle = run.acquisition.phase_cycle if run.acquisition else 1
        return INSTRUMENT_WAIT_S + 2 * cycle * self.record.pace_s

    def _spawn(self, work: Coroutine[None, None, None], stage: str) -> asyncio.Task[None]:
        """Any failure of the task ends the run."""

        async def guarded() -> None:
            try:
                await work
            except Exception as error:
                self._fail(self._explain(error, stage))

        task = asyncio.create_task(guarded())
        task.add_done_callback(lambda _: work.close())  # It may be cancelled before its first step.
        return task

    def _explain(self, error: BaseException, stage: str) -> str:
        if isinstance(error, _EXPLAINED) and str(error):
            return str(error)
        log.error("Unexpected failure in %s", stage, exc_info=error, extra={"run": self.record.run.id})
        return f"unexpected failure in {stage}: {error!r}"


def _already_over(run: Run) -> Reason | None:
    """A run that goes on may need no more transients, only its last verdicts."""
    if run.stop:
        return "failed" if run.failure else "goal_met"
    if is_full(run):
        return "max_transients"
    return "time_limit" if run.elapsed_s >= (run.settings.time_limit_s or inf) else None
