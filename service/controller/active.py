"""One run, from the instrument's start to its last record."""

import asyncio
import logging
from collections.abc import Coroutine
from contextlib import suppress
from math import inf

from spinstop.drivers.driver import Driver, InstrumentError, Order
from spinstop.processing import Acquisition
from spinstop.processing.types import SettingError
from spinstop.service.controller.analysis import Analysis, AnalysisError, check_settings
from spinstop.service.controller.intake import Intake
from spinstop.service.controller.patience import Patience, abandon
from spinstop.service.controller.record import LiveRecord
from spinstop.service.controller.services import Services
from spinstop.service.controller.states import ENDINGS
from spinstop.service.models import Reason, Run
from spinstop.service.store.database import StoreError

log = logging.getLogger(__name__)

INSTRUMENT_WAIT_S = 30.0

_AT_SHUTDOWN: dict[Reason, float] = {"interrupted": 5.0}
_BACKLOG_WAIT_S = 1.5
_EXPLAINED = (InstrumentError, SettingError, OSError)


class ActiveRun:
    def __init__(self, record: LiveRecord, driver: Driver, services: Services) -> None:
        self.record = record
        self._driver = driver
        self._services = services
        self._reason: asyncio.Future[Reason] = asyncio.Future()
        self._patience = Patience()
        self._analysis: tuple[Analysis, asyncio.Task[None]] | None = None

    def end(self, reason: Reason) -> None:
        """The first reason stands. A later stop or shutdown only cuts short the waiting."""
        if not self._reason.done():
            self._reason.set_result(reason)
        if reason in ("stopped", "interrupted"):
            self._patience.hurry(reason)

    async def conduct(self) -> tuple[Run, bool]:
        """Never fails. Gives the last record, and whether the store took it."""
        acquiring = self._spawn(self._acquire(), "acquisition")
        reason = await self._reason
        if self.record.run.state == "starting":
            await abandon(acquiring)
        self.record.step("end")
        trouble = await self._stop_instrument()
        await self._collect(acquiring, 1.0 if trouble else self._instrument_wait_s())
        if trouble := await self._stop_instrument():
            self.record.blame(f"the instrument may still be running: {trouble}")
        return await self.record.finish(await self._drain(reason))

    async def _acquire(self) -> None:
        run = self.record.run
        if reason := _already_over(run):
            self._begin()
            self.end(reason)
            return
        await self._driver.stop()
        order = _order(run)
        acquisition = await self._driver.start(order)
        intake = Intake(self.record, self._services)
        await self._accept(acquisition)
        analysis = self._begin()
        with intake.timed(lambda: self.end("time_limit")):
            while not intake.full and (batch := await self._driver.read()):
                await intake.keep(batch)
                analysis.stored()
        delivered = self.record.run.transients + self.record.run.set_aside
        self.end("max_transients" if intake.full or delivered == order.max_transients else "source_ended")
        while intake.full and await self._driver.read():  # Those past the limit are not kept.
            await asyncio.sleep(0)

    async def _accept(self, acquisition: Acquisition) -> None:
        run = self.record.run
        if run.acquisition and run.transients:
            changed = [name for name, value in acquisition if value != getattr(run.acquisition, name)]
            if names := ", ".join(name for name in changed if name != "repetition_s"):
                raise InstrumentError(f"the run cannot be resumed: {names} changed at the instrument")
        elif acquisition != run.acquisition:
            await check_settings(acquisition, run.settings)
            run = run.model_copy(update={"acquisition": acquisition})
            await self._services.write(self._services.store.save_run, run)
            self.record.change("state", acquisition=acquisition)

    def _begin(self) -> Analysis:
        self.record.step("begin")
        analysis = Analysis(self.record, self._services, lambda: self.end("goal_met"))
        self._analysis = analysis, self._spawn(self._follow(analysis), "analysis")
        return analysis

    async def _follow(self, analysis: Analysis) -> None:
        """Data are worth more than verdicts, so acquisition outlives an analysis that cannot go on."""
        try:
            await analysis.follow()
        except AnalysisError as error:
            self.record.note("analysis", "The analysis was given up, so the goal cannot end this run.")
            self.record.blame(f"the analysis was given up: {error}")

    async def _stop_instrument(self) -> str | None:
        """Gives the cause, if it may not have stopped."""
        stopping = asyncio.create_task(self._driver.stop())
        if not await self._patience.wait(stopping, self._instrument_wait_s(), _AT_SHUTDOWN):
            return "it did not answer the order to stop"
        error = stopping.exception()
        return self._explain(error, "stopping") if error else None

    async def _collect(self, acquiring: asyncio.Task[None], limit_s: float) -> None:
        """Waits for the transients that were under way."""
        if not await self._patience.wait(acquiring, limit_s, _AT_SHUTDOWN):
            self.record.note("under way", "Transients that were under way at the stop may be missing.")
            # A write that had begun has gone through, uncounted.
            with suppress(StoreError):
                tally = await self._services.write(self._services.store.tally, self.record.run.id)
                self.record.change("scan", transients=tally.transients, set_aside=tally.set_aside)

    async def _drain(self, reason: Reason) -> Reason:
        """Lets the worker finish, and settles the reason."""
        if self._analysis is None:
            return reason
        (analysis, following), ending = self._analysis, ENDINGS[reason]
        analysis.complete()
        # Whoever stops a run waits for its last blocks, but not for a backlog.
        after_stop_s = _BACKLOG_WAIT_S if self.record.run.behind else ENDINGS["stopped"].worker_wait_s
        hurried_s: dict[Reason, float] = {"stopped": after_stop_s, "interrupted": 0.0}
        in_time = await self._patience.wait(following, ending.worker_wait_s, hurried_s)
        await analysis.keep_stop_verdict()
        if ending.yields_to_goal and self.record.run.stop:
            return "goal_met"
        if ending.worker_wait_s < inf or analysis.finished:
            return reason
        # Without all verdicts, nobody knows whether the goal or the limit came first.
        return "failed" if in_time else self._patience.cut_short or "failed"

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
                self.end("failed")
                self.record.blame(self._explain(error, stage))

        task = asyncio.create_task(guarded())
        task.add_done_callback(lambda _: work.close())  # It may be cancelled before its first step.
        return task

    def _explain(self, error: BaseException, stage: str) -> str:
        if isinstance(error, _EXPLAINED) and str(error):
            return str(error)
        log.error("Unexpected failure in %s", stage, exc_info=error, extra={"run": self.record.run.id})
        return f"unexpected failure in {stage}: {error!r}"


def _already_over(run: Run) -> Reason | None:
    """A resumed run may need no more transients, only its last verdicts."""
    if run.stop:
        return "goal_met"
    if run.transients == run.settings.max_transients:
        return "max_transients"
    return "time_limit" if run.elapsed_s >= (run.settings.time_limit_s or inf) else None


def _order(run: Run) -> Order:
    most = run.settings.max_transients
    return Order(
        run_id=run.id,
        experiment=run.settings.experiment(),
        max_transients=most and most + run.set_aside,
        delivered=run.transients + run.set_aside,
    )
