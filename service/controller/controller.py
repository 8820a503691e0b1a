"""What can be done with the runs of a daemon. Each method changes nothing if it raises."""

import asyncio
import logging
import secrets
from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from datetime import UTC, datetime
from typing import Any

from spinstop.drivers.clock import awake_s
from spinstop.drivers.driver import Driver
from spinstop.processing.types import SettingError
from spinstop.service.controller import stored
from spinstop.service.controller.history import History, new_run
from spinstop.service.controller.instrument import STATUS_ANSWER_S, InstrumentControl
from spinstop.service.controller.record import interrupted
from spinstop.service.controller.services import Services
from spinstop.service.controller.settings import changes_options, checked_edit, edited, reference_loans
from spinstop.service.controller.states import RESUMABLE, TRANSITIONS, ConflictError, NotFoundError
from spinstop.service.models import Instrument, Queue, Repeat, Run, RunRequest
from spinstop.service.store.database import StoreError

log = logging.getLogger(__name__)

_STOP_ANSWER_S = 3.0
_REJOIN_ANSWER_S = 20.0


class Controller(History):
    """The refusals are `SettingError`, `ConflictError`, `NotFoundError`, `InstrumentError` and `StoreError`.

    Args:
        drivers: The driver of each instrument, by its name.
        kinds: The name of that driver in the configuration.
        services: The store, the workers and the viewers.
    """

    def __init__(self, drivers: Mapping[str, Driver], kinds: Mapping[str, str], services: Services) -> None:
        super().__init__(list(drivers), services)
        self._kinds = kinds
        self._instruments = {name: InstrumentControl(name, driver, self) for name, driver in drivers.items()}
        self._tasks: list[asyncio.Task[None]] = []

    async def recover(self) -> None:
        """Takes over what the last daemon left unfinished, and begins to serve the queues."""
        left = self.services.store.unfinished_runs()
        for run in left:
            if stored.is_half_imported(run):
                with suppress(StoreError):
                    await self.forget([run.id])
            elif run.stored_only or run.instrument not in self._instruments:
                self.unsaved[run.id] = interrupted(run, self.services.store)
        for name, instrument in self._instruments.items():
            instrument.recover([run for run in left if run.instrument == name and not run.stored_only])
        await self.save_unsaved()
        self._tasks = [asyncio.create_task(instrument.serve()) for instrument in self._instruments.values()]
        self._tasks.append(asyncio.create_task(self.purge()))

    async def close(self) -> None:
        """Interrupts every run, and releases the instruments."""
        if self.is_closing:
            return
        self.is_closing = True
        for active, _ in self.active.values():
            active.end("interrupted")
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(
            *self._tasks, *(task for _, task in self.active.values()), return_exceptions=True
        )
        await self.save_unsaved()
        closing = [
            asyncio.wait_for(each.driver.close(), STATUS_ANSWER_S) for each in self._instruments.values()
        ]
        for name, error in zip(
            self._instruments, await asyncio.gather(*closing, return_exceptions=True), strict=True
        ):
            if error:
                log.warning("An instrument did not close: %r", error, extra={"instrument": name})

    async def instruments(self) -> list[Instrument]:
        statuses = await asyncio.gather(*(instrument.status() for instrument in self._instruments.values()))
        return [
            Instrument(**dict(status), name=name, driver=self._kinds[name], run_id=self.run_on(name))
            for name, status in zip(self._instruments, statuses, strict=True)
        ]

    async def start(
        self, request: RunRequest, notes: str = "", queue: bool = False, repeat: Repeat | None = None
    ) -> Run:
        """Starts a run, or with `queue` lets it wait for a busy instrument. `repeat` makes a series."""
        if request.instrument not in self._instruments:
            known = ", ".join(self._instruments)
            raise SettingError("instrument", f"there is no instrument {request.instrument!r}, only {known}")
        loans = await asyncio.to_thread(reference_loans, self.services.store, request)
        seed = secrets.randbits(31) if request.seed is None else request.seed
        seeds = [(seed + index) % 2**53 for index in range(repeat.count if repeat else 1)]
        runs = [new_run(request.model_copy(update={"seed": each}), notes=notes) for each in seeds]
        if repeat:
            series = {"series": runs[0].id, "interval_s": repeat.interval_s}
            runs = [
                run.model_copy(update={**series, "series_index": index}) for index, run in enumerate(runs)
            ]
        return await self._instruments[request.instrument].start(runs, loans, queue)

    async def resume(self, run_id: str, given: Mapping[str, Any]) -> Run:
        """Goes on with an ended run, under its settings and those `given`."""
        # Whoever resumes a run just after a crash cannot know that the daemon is already seeing to it.
        give_up_at = awake_s() + _REJOIN_ANSWER_S
        while (entry := self.active.get(run_id)) and entry[0].rejoins and awake_s() < give_up_at:
            if entry[0].is_going_on:
                return await self.edit(run_id, given)
            await asyncio.wait([entry[1]], timeout=0.05)
        async with self.editing:
            run = await self.fetch(run_id)
            was_cut_short = run.reason in RESUMABLE and run.analysed < run.transients and not run.stop
            if run.stored_only and was_cut_short and not given:
                stored.check_room(self)
                return await stored.analyse_stored(self, run)
        if run.instrument not in self._instruments or (run.stored_only and run.parent is None):
            raise ConflictError(
                f"there is no instrument {run.instrument!r} to add to this run: analyse it again"
            )
        return await self._instruments[run.instrument].resume(run_id, given)

    async def edit(self, run_id: str, given: Mapping[str, Any]) -> Run:
        """Changes the label or the notes of any run, and the options of one that is queued or under way."""
        while True:
            if run_id in self.active:
                active, task = self.active[run_id]
                if await active.edit(given):
                    return await self.fetch(run_id)
                await asyncio.wait([task])
            run = await self.fetch(run_id)
            async with self._claim_of(run) if run.state == "queued" else nullcontext(), self.editing:
                run = await self.fetch(run_id)
                if run_id in self.active:
                    continue
                if run.state == "starting":
                    raise ConflictError("the run is just being started: try again")
                if run.state == "ended" and changes_options(run, given):
                    raise ConflictError(
                        "the run has ended, so its settings stand: go on with it, or analyse it again"
                    )
                settings = await asyncio.to_thread(checked_edit, self.services.store, run, given)
                run = edited(run, settings, given.get("notes"))
                await self.save(run)
                if run.state == "queued":
                    self.queues[run.instrument].replace(run)
                self.services.announce(run)
                return run

    async def stop(self, run_id: str) -> Run:
        """Answers when the run has ended, or after a few seconds while it is still stopping."""
        run = await self.fetch(run_id)
        if run_id not in self.active:
            async with self._claim_of(run):  # It may be in the middle of its start.
                if (run := await self.fetch(run_id)).state == "queued":
                    await self.save(_cancelled(run))
                    await self._leave_queue([run])
        if run_id in self.active:
            active, task = self.active[run_id]
            active.end("stopped")
            await asyncio.wait([task], timeout=_STOP_ANSWER_S)
        return await self.fetch(run_id)

    async def delete(self, run_id: str) -> None:
        """Returns when the space has been given back. Transients that another run reads are kept for it."""
        async with self._claim_of(await self.fetch(run_id)), self.editing:
            run = await self.fetch(run_id)
            if run.state not in ("queued", "ended"):
                raise ConflictError("the run is under way: stop it first")
            await self.forget([run_id])
            if run.state == "queued":
                await self._leave_queue([run])
        await self.purge()

    async def arrange_queue(self, name: str, order: Sequence[str], paused: bool | None) -> Queue:
        """Puts the runs in `order` first, and pauses the queue or lets it go on."""
        instrument = self._instrument(name)
        async with instrument.claim:
            queue = instrument.queue
            queue.reorder(order)
            if paused is not None:
                queue.paused = (queue.paused or "a user asked for that") if paused else None
            await queue.save()
            return queue.describe()

    async def clear_queue(self, name: str, series: str | None) -> None:
        """Deletes the runs that wait for this instrument, or those of one series."""
        instrument = self._instrument(name)
        async with instrument.claim:
            if runs := [run for run in instrument.queue.runs if series in (None, run.series)]:
                await self.forget([run.id for run in runs])
                await self._leave_queue(runs)
        await self.purge()

    async def _leave_queue(self, runs: Sequence[Run]) -> None:
        queue = self.queues[runs[0].instrument]
        queue.remove({run.id for run in runs})
        for run in runs:
            self.services.announce(_cancelled(run))
        await queue.save_if_possible()

    def _instrument(self, name: str) -> InstrumentControl:
        if name not in self._instruments:
            raise NotFoundError(f"there is no instrument {name[:100]!r}")
        return self._instruments[name]

    def _claim_of(self, run: Run) -> AbstractAsyncContextManager[Any]:
        """While this is held, the run is not started, resumed or given held transients."""
        return (
            self._instruments[run.instrument].claim if run.instrument in self._instruments else nullcontext()
        )


def _cancelled(run: Run) -> Run:
    ending = {"reason": "stopped", "ended_at": datetime.now(UTC), "not_before": None}
    return run.model_copy(update={"state": TRANSITIONS[run.state, "cancel"], **ending})
