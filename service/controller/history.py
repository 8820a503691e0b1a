"""All runs of a daemon, wherever each is newest: under way, in a queue, or in the store."""

import asyncio
import logging
import secrets
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from spinstop.service.controller.active import ActiveRun
from spinstop.service.controller.queue import RunQueue
from spinstop.service.controller.services import Services
from spinstop.service.controller.states import ConflictError, UnknownRunError
from spinstop.service.models import Run, RunFilter, RunPage, RunRequest
from spinstop.service.present.summary import summary
from spinstop.service.store import sharing
from spinstop.service.store.database import StoreError
from spinstop.service.store.store import ALL_RUNS
from spinstop.service.worker.protocol import VERSION

log = logging.getLogger(__name__)


def new_run(settings: RunRequest, **fields: Any) -> Run:
    """The record of a run that has just been asked for. `fields` are further fields of `Run`."""
    usual = {"id": secrets.token_hex(6), "state": "starting", "started_at": datetime.now(UTC)}
    named = {"instrument": settings.instrument, "label": settings.label, "version": VERSION}
    return Run(settings=settings, **usual | named | fields)


class History:
    """`run` and `runs` block and suit any thread. All else belongs to the event loop."""

    def __init__(self, instruments: Sequence[str], services: Services) -> None:
        self.services = services
        self.queues: Mapping[str, RunQueue] = {name: RunQueue(name, services) for name in instruments}
        self.active: dict[str, tuple[ActiveRun, asyncio.Task[None]]] = {}
        self.unsaved: dict[str, Run] = {}
        """The last records of runs, until the store has taken them."""
        self.editing = asyncio.Lock()
        """Held while a run that is not under way is read, changed and written back."""
        self.is_closing = False

    def active_runs(self) -> list[Run]:
        return [active.record.run for active, _ in list(self.active.values())]

    def run_on(self, instrument: str) -> str | None:
        """The id of the run that keeps this instrument busy."""
        using = (run.id for run in self.active_runs() if run.instrument == instrument and not run.stored_only)
        return next(using, None)

    def present(self, run_id: str) -> Run | None:
        """The run, if it is newer in memory than in the store."""
        if active := self.active.get(run_id):
            return active[0].record.run
        queued = filter(None, (queue.find(run_id) for queue in self.queues.values()))
        return self.unsaved.get(run_id) or next(queued, None)

    def run(self, run_id: str) -> Run:
        if run := self.present(run_id) or self.services.store.run(run_id):
            return self.present(run_id) or run
        raise UnknownRunError(run_id)

    def runs(self, limit: int, offset: int, wanted: RunFilter = ALL_RUNS) -> RunPage:
        store = self.services.store
        earlier = {run.id: run for run in self.active_runs()}
        stored = store.runs(limit, offset, wanted)
        runs = tuple(self.present(run.id) or earlier.get(run.id, run) for run in stored)
        summaries = {run.id: summary(run) for run in runs}
        return RunPage(
            runs=runs, total=store.count_runs(wanted), limit=limit, offset=offset, summaries=summaries
        )

    async def fetch(self, run_id: str) -> Run:
        return self.present(run_id) or await asyncio.to_thread(self.run, run_id)

    async def save(self, run: Run) -> None:
        """Stores the record of a run that is not under way."""
        await self.services.write(self.services.store.save_run, run)
        self.unsaved.pop(run.id, None)

    async def save_unsaved(self) -> None:
        """Records that a full disk refused are tried again whenever there may be room."""
        with suppress(StoreError):
            while self.unsaved:
                await self.save(next(iter(self.unsaved.values())))

    def check_open(self) -> None:
        if self.is_closing:
            raise ConflictError("the daemon is shutting down")

    def conduct(self, active: ActiveRun) -> Run:
        """Sets a run going whose record is stored, and gives that record."""
        run = active.record.run
        self.active[run.id] = active, asyncio.create_task(self._conduct(active))
        self.unsaved.pop(run.id, None)
        active.record.update("state")
        if self.is_closing:
            active.end("interrupted")
        log.info(
            "A run starts", extra={"run": run.id, "instrument": run.instrument, "transients": run.transients}
        )
        return active.record.run

    async def forget(self, run_ids: Sequence[str]) -> None:
        """Deletes these runs from the store. `purge` frees their space."""
        await self.services.write(sharing.delete_runs, self.services.store.database, run_ids)
        for run_id in run_ids:
            self.unsaved.pop(run_id, None)

    async def purge(self) -> None:
        """Frees the space of deleted runs, in steps between which the transients of other runs are stored."""
        while not self.is_closing and await self.services.write(sharing.purge, self.services.store.database):
            pass

    async def _conduct(self, active: ActiveRun) -> None:
        services = self.services
        run, saved = await active.conduct()
        if not saved:
            self.unsaved[run.id] = run
        del self.active[run.id]
        services.announce(run)
        services.metrics.runs.labels(run.instrument, run.reason).inc()
        services.webhook.post_ending(run)
        log.info("A run has ended", extra={"run": run.id, "reason": run.reason, "transients": run.transients})
        if (queue := self.queues.get(run.instrument)) and queue.runs and not run.stored_only:
            if run.error:
                queue.pause(f"run {run.id} ended as {run.reason} ({run.error})")
            await queue.save_if_possible()
