"""All runs of a daemon, at most one on each instrument."""

import asyncio
import logging
import secrets
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime

from spinstop.drivers.driver import Driver, InstrumentError, InstrumentStatus
from spinstop.processing import Acquisition
from spinstop.processing.types import SettingError
from spinstop.service.controller.active import INSTRUMENT_WAIT_S, ActiveRun
from spinstop.service.controller.analysis import check_settings
from spinstop.service.controller.patience import abandon
from spinstop.service.controller.record import LiveRecord, recover, reopen
from spinstop.service.controller.services import Services
from spinstop.service.controller.states import RESUMABLE, ConflictError, UnknownRunError
from spinstop.service.models import Instrument, Run, RunPage, RunRequest
from spinstop.service.store.database import StoreError
from spinstop.service.worker.protocol import VERSION

log = logging.getLogger(__name__)

_STOP_ANSWER_S = 3.0
_STATUS_ANSWER_S = 3.0


class Controller:
    """`run` and `runs` block and suit any thread. All else belongs to the event loop."""

    def __init__(self, drivers: Mapping[str, Driver], kinds: Mapping[str, str], services: Services) -> None:
        self.services = services
        self._drivers = drivers
        self._kinds = kinds
        self._active: dict[str, tuple[ActiveRun, asyncio.Task[None]]] = {}
        self._unsaved: dict[str, Run] = {}
        self._claims = {name: asyncio.Lock() for name in drivers}
        self._quieting: dict[str, asyncio.Task[None]] = {}
        self._closing = False

    def recover(self) -> None:
        """Ends the runs that the last daemon left, and stops their instruments."""
        store = self.services.store
        for run in [recover(left, store) for left in store.unfinished_runs()]:
            log.warning("A run was interrupted", extra={"run": run.id, "transients": run.transients})
            self._unsaved[run.id] = run
            if run.instrument in self._drivers and run.instrument not in self._quieting:
                self._quieting[run.instrument] = asyncio.create_task(self._quiet(run.instrument))
        self._save_unsaved()

    async def close(self) -> None:
        """Interrupts every run, and releases the instruments."""
        if self._closing:
            return
        self._closing = True
        for active, _ in self._active.values():
            active.end("interrupted")
        for task in self._quieting.values():
            task.cancel()
        tasks = [*self._quieting.values(), *(task for _, task in self._active.values())]
        await asyncio.gather(*tasks, return_exceptions=True)
        await self.services.write(self._save_unsaved)
        closing = [asyncio.wait_for(driver.close(), _STATUS_ANSWER_S) for driver in self._drivers.values()]
        for name, error in zip(
            self._drivers, await asyncio.gather(*closing, return_exceptions=True), strict=True
        ):
            if error:
                log.warning("An instrument did not close: %r", error, extra={"instrument": name})

    def active_runs(self) -> list[Run]:
        return [active.record.run for active, _ in list(self._active.values())]

    def present(self, run_id: str) -> Run | None:
        """The run, if it is newer in memory than in the store."""
        active = self._active.get(run_id)
        return active[0].record.run if active else self._unsaved.get(run_id)

    def run(self, run_id: str) -> Run:
        if run := self.present(run_id) or self.services.store.run(run_id):
            return self.present(run_id) or run
        raise UnknownRunError(run_id)

    def runs(self, limit: int, offset: int) -> RunPage:
        store = self.services.store
        earlier = {run.id: run for run in self.active_runs()}
        runs = tuple(self.present(run.id) or earlier.get(run.id, run) for run in store.runs(limit, offset))
        return RunPage(runs=runs, total=store.count_runs(), limit=limit, offset=offset)

    async def fetch(self, run_id: str) -> Run:
        return self.present(run_id) or await asyncio.to_thread(self.run, run_id)

    async def instruments(self) -> list[Instrument]:
        statuses = await asyncio.gather(*map(self._status, self._drivers))
        return [
            Instrument(**dict(status), name=name, driver=self._kinds[name], run_id=self._run_on(name))
            for name, status in zip(self._drivers, statuses, strict=True)
        ]

    async def start(self, request: RunRequest) -> Run:
        """Starts nothing if it raises `SettingError`, `ConflictError`, `InstrumentError` or `StoreError`."""
        if request.instrument not in self._drivers:
            known = ", ".join(self._drivers)
            raise SettingError("instrument", f"there is no instrument {request.instrument!r}, only {known}")
        if request.seed is None:
            request = request.model_copy(update={"seed": secrets.randbits(31)})
        async with self._claims[request.instrument]:
            acquisition = await self._plan(request)
            run = Run(
                id=secrets.token_hex(6),
                instrument=request.instrument,
                label=request.label,
                state="starting",
                started_at=datetime.now(UTC),
                settings=request,
                acquisition=acquisition,
                version=VERSION,
            )
            return await self._launch(LiveRecord(run, self.services))

    async def resume(self, run_id: str) -> Run:
        instrument = (await self.fetch(run_id)).instrument
        if instrument not in self._drivers:
            raise ConflictError(f"the instrument {instrument!r} is no longer in the configuration")
        async with self._claims[instrument]:
            self._check_free(instrument)
            run = await self.fetch(run_id)
            if run.reason not in RESUMABLE:
                raise ConflictError(f"a run that ended as {run.reason} cannot be resumed")
            try:
                await self._plan(run.settings)
            except SettingError as error:
                raise ConflictError(f"the instrument no longer takes the run's settings: {error}") from error
            return await self._launch(await asyncio.to_thread(reopen, run, self.services))

    async def stop(self, run_id: str) -> Run:
        """Answers when the run has ended, or after a few seconds while it is still stopping."""
        run = await self.fetch(run_id)
        if run_id not in self._active and run.instrument in self._claims:
            async with self._claims[run.instrument]:  # It may be in the middle of its start.
                pass
        if run_id in self._active:
            active, task = self._active[run_id]
            active.end("stopped")
            await asyncio.wait([task], timeout=_STOP_ANSWER_S)
        return await self.fetch(run_id)

    async def _plan(self, request: RunRequest) -> Acquisition | None:
        """A wrong request is told so even by a busy instrument."""
        try:
            acquisition = await self._drivers[request.instrument].plan(request.experiment())
        except InstrumentError:
            self._check_free(request.instrument)
            raise
        if acquisition:
            await check_settings(acquisition, request)
        self._check_free(request.instrument)
        return acquisition

    def _check_free(self, instrument: str) -> None:
        if self._closing:
            raise ConflictError("the daemon is shutting down")
        if busy := self._run_on(instrument):
            raise ConflictError(f"the instrument {instrument!r} is busy with run {busy}")

    async def _launch(self, record: LiveRecord) -> Run:
        run = record.run
        await self.services.write(self._save_unsaved)
        await self.services.write(self.services.store.save_run, run)
        self._unsaved.pop(run.id, None)
        if quieting := self._quieting.pop(run.instrument, None):
            await abandon(quieting)  # The run sees to it that the instrument is stopped.
        self._check_free(run.instrument)  # A shutdown may have begun meanwhile.
        active = ActiveRun(record, self._drivers[run.instrument], self.services)
        self._active[run.id] = active, asyncio.create_task(self._conduct(active))
        record.change("state")
        log.info(
            "A run starts", extra={"run": run.id, "instrument": run.instrument, "transients": run.transients}
        )
        return record.run

    async def _conduct(self, active: ActiveRun) -> None:
        run, saved = await active.conduct()
        if not saved:
            self._unsaved[run.id] = run
        del self._active[run.id]
        self.services.viewers.publish("state", run)
        self.services.feed.state(run)
        self.services.metrics.runs.labels(run.instrument, run.reason).inc()
        log.info("A run has ended", extra={"run": run.id, "reason": run.reason, "transients": run.transients})

    def _save_unsaved(self) -> None:
        """Records that a full disk refused are tried again whenever there may be room."""
        with suppress(StoreError):
            for run in list(self._unsaved.values()):
                self.services.store.save_run(run)
                del self._unsaved[run.id]

    def _run_on(self, instrument: str) -> str | None:
        return next((run.id for run in self.active_runs() if run.instrument == instrument), None)

    async def _status(self, name: str) -> InstrumentStatus:
        try:
            return await asyncio.wait_for(self._drivers[name].status(), _STATUS_ANSWER_S)
        except (InstrumentError, OSError) as error:
            return InstrumentStatus(connected=False, detail=str(error) or "It does not answer.")

    async def _quiet(self, name: str) -> None:
        try:
            await asyncio.wait_for(self._drivers[name].stop(), INSTRUMENT_WAIT_S)
        except (InstrumentError, OSError) as error:
            log.error("An instrument may still be running: %r", error, extra={"instrument": name})
