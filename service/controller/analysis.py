"""The analysis of one run, in the daemon: blocks from the store to the worker, and verdicts back."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from spinstop.drivers.clock import awake_s
from spinstop.processing import Verdict
from spinstop.processing.rule.forecast import block_size
from spinstop.service.controller.record import LiveRecord
from spinstop.service.controller.services import Services
from spinstop.service.store.database import StoreError
from spinstop.service.worker.protocol import (
    Block,
    Checkpoint,
    Failed,
    Judged,
    Open,
    Report,
    Supplied,
    Viewed,
    Wanted,
    piece_size,
)

log = logging.getLogger(__name__)

ATTEMPTS = 3
_BLOCKS_UNDER_WAY = 3


class AnalysisError(Exception):
    """Several workers in a row have failed on the same block."""


class Analysis:
    """Feeds a worker from the store. A new one starts from the run's checkpoint, if there is one.

    Args:
        record: The run. Its acquisition is known.
        services: The store and the workers.
        on_stop: Called at once with a verdict that ends the run, before that is stored.
        on_verdict: Called with each new verdict, once it is stored.
    """

    def __init__(
        self,
        record: LiveRecord,
        services: Services,
        on_stop: Callable[[Verdict], None],
        on_verdict: Callable[[Verdict], None],
    ) -> None:
        assert record.run.acquisition
        self._record = record
        self._services = services
        self._on_stop, self._on_verdict = on_stop, on_verdict
        self._acquisition = record.run.acquisition
        self._size = block_size(self._acquisition, record.run.settings)
        self._piece = piece_size(self._acquisition)
        self._window = min(_BLOCKS_UNDER_WAY, max(1, self._piece // self._size))
        self._complete = False
        self._wake = asyncio.Event()
        self._inbox: deque[tuple[Report, bytes]] = deque()
        self._loss: str | None = None
        self._is_at_fault = False
        self._trusts_checkpoint = True
        self.sent = 0
        """The transients that the present worker has been given. Their options can no longer change."""
        self._judged = self._furthest = 0
        self._waiting_since = 0.0
        self._stop_verdict: Verdict | None = None
        self.finished = False

    def stored(self) -> None:
        """Tells it that more transients are in the store."""
        if self._next_block():
            self._wake.set()

    def complete(self) -> None:
        """Tells it that no more will come, so a last short block is judged too."""
        self._complete = True
        self._wake.set()

    def receive(self, message: Report, payload: bytes) -> None:
        if self._loss:
            return
        if isinstance(message, Failed):
            if message.in_checkpoint:
                log.info(
                    "The run is judged from its start, as %s",
                    message.error,
                    extra={"run": self._record.run.id},
                )
                self._trusts_checkpoint = False
            self._loss, self._is_at_fault = f"it failed with {message.error}", not message.in_checkpoint
            self._wake.set()
            return
        if self._stop_verdict and not (
            isinstance(message, Viewed) and message.block == self._stop_verdict.block
        ):
            return  # It is about the blocks that were under way at the stop.
        if isinstance(message, Judged) and self._record.schedule.standing(message.verdict).stop:
            self._stop_verdict = message.verdict
            self._on_stop(message.verdict)
        self._inbox.append((message, payload))
        self._wake.set()

    def lost(self, why: str, by_another: bool) -> None:
        # A worker that is lost while it repeats blocks that another got through says nothing about this run.
        on_a_new_block = self.sent > self._judged >= self._furthest
        self._loss, self._is_at_fault = why, on_a_new_block and not by_another
        self._wake.set()

    async def follow(self) -> None:
        """Returns once the last verdict and its view are stored. Raises `AnalysisError` or `StoreError`."""
        try:
            await self._try_workers()
            self.finished = True
        finally:
            self._record.follow(None)

    async def keep_stop_verdict(self) -> None:
        """The verdict that stopped the instrument belongs in the record, even if `follow` was cut short."""
        if self._stop_verdict and not self._record.run.stop:
            with suppress(StoreError):
                await self._services.write(
                    self._services.store.save_verdict, self._record.run.id, self._stop_verdict
                )
            self._record.judge(self._stop_verdict)

    async def _try_workers(self) -> None:
        """Goes from one worker to the next, until one finishes or several have failed at the same block."""
        pool, record = self._services.worker, self._record
        failures: deque[int] = deque(maxlen=ATTEMPTS)
        while True:
            opening, checkpoint = await self._opening()
            record.has_worker, self._loss = False, None
            record.follow(self._judged)
            session = await pool.open_session(self, lambda: bool(record.run.transients) or not self._complete)
            if session is None:
                return
            try:
                record.has_worker, self._waiting_since = True, awake_s()
                pool.send(session, opening.model_copy(update={"session": session}), checkpoint)
                del checkpoint
                if await self._exchange(session) or self._stop_verdict:
                    return
            finally:
                pool.close_session(session)
            furthest = self._furthest = max(self._furthest, self._judged)
            if self._is_at_fault:
                failures.append(furthest)
            if failures.count(furthest) == ATTEMPTS - 1:
                self._trusts_checkpoint = False
            if failures.count(furthest) == ATTEMPTS:
                block = self._judged // self._size + 1
                raise AnalysisError(
                    f"{ATTEMPTS} workers were lost, the last at block {block:,}: {self._loss}"
                )

    async def _opening(self) -> tuple[Open, bytes]:
        """The first message of a new session, and the checkpoint that goes with it."""
        store, run, schedule = self._services.store, self._record.run, self._record.schedule
        references = await asyncio.to_thread(store.references, run.id)
        kept = await asyncio.to_thread(store.checkpoint, run.id) if self._trusts_checkpoint else None
        # A verdict that says stop must be reached again, for its view.
        start, checkpoint = kept if kept and kept[0] <= run.analysed - run.stop else (0, b"")
        self._judged, self.sent = start, run.transients if run.all_scans else start
        return Open(
            session=0,
            acquisition=self._acquisition,
            options=schedule.first,
            references={loan.role: loan.count for loan in references},
            first_block=start // self._size + 1,
            all_scans=run.transients if run.all_scans else 0,
            changes=schedule.due(0, run.transients) if run.all_scans else (),
        ), checkpoint

    async def _exchange(self, session: int) -> bool:
        """Sends blocks and stores what comes back. False if the worker was lost before the end."""
        viewed = self._judged
        while True:
            self._wake.clear()
            while self._inbox:
                match self._inbox.popleft():
                    case Judged() as message, _:
                        await self._take_verdict(message)
                    case Viewed(block=block), packed:
                        await self._take_view(block, packed)
                        viewed = self._judged
                    case Wanted() as wanted, _:
                        await self._supply(wanted)
                    case Checkpoint(transients=transients), state:
                        await self._take_checkpoint(transients, state)
            if self._stop_verdict:
                if viewed == self._stop_verdict.transients:
                    return True
            elif self._complete and viewed == self._record.run.transients:
                return True
            if self._loss:
                return False
            if self.sent - self._judged < self._window * self._size and self._next_block():
                await self._send_block(session)
            else:
                await self._wait(session, busy=self.sent > viewed)

    async def _wait(self, session: int, busy: bool) -> None:
        pool = self._services.worker
        limit_s = pool.settings.block_timeout_s
        if busy and awake_s() > self._waiting_since + limit_s:
            pool.replace_worker_of(session, f"it took more than {limit_s:g} s over a block")
            self._is_at_fault = True
        with suppress(TimeoutError):
            async with asyncio.timeout(self._waiting_since + limit_s - awake_s() if busy else None):
                await self._wake.wait()

    def _next_block(self) -> int:
        """The length of the next block to send, or 0 if it is not there yet."""
        waiting = self._record.run.transients - self.sent
        if self._stop_verdict or (waiting < self._size and not self._complete):
            return 0
        return min(waiting, self._size)

    async def _send_block(self, session: int) -> None:
        first, count, read = self.sent, self._next_block(), self._services.store.transients
        dtype, data = "", memoryview(b"")
        if count <= self._piece:
            block = await asyncio.to_thread(read, self._record.run.id, first, count, self._acquisition.shape)
            dtype, data = block.dtype.str, block.data
        if first == self._judged:
            self._waiting_since = awake_s()
        self.sent += count
        header = Block(
            session=session,
            number=first // self._size + 1,
            count=count,
            dtype=dtype,
            more=self._next_block() > 0,
            changes=self._record.schedule.due(first, count),
        )
        self._services.worker.send(session, header, data)

    async def _supply(self, wanted: Wanted) -> None:
        read, count = self._services.store.transients, min(wanted.count, self._piece)
        place = (self._record.run.id, wanted.first, count, self._acquisition.shape, wanted.role)
        block = await asyncio.to_thread(read, *place)
        self._waiting_since = awake_s()
        self._services.worker.send(
            wanted.session, Supplied(session=wanted.session, dtype=block.dtype.str), block.data
        )

    async def _take_verdict(self, message: Judged) -> None:
        verdict, record, services = message.verdict, self._record, self._services
        services.metrics.block_seconds.observe(message.compute_s)
        self._judged, self._waiting_since = verdict.transients, awake_s()
        ends_the_run = verdict is self._stop_verdict
        record.follow(None if ends_the_run else verdict.transients)
        if verdict.transients > record.run.analysed or (ends_the_run and not record.run.stop):
            await services.write(services.store.save_verdict, record.run.id, verdict)
            record.judge(verdict)
            self._on_verdict(verdict)
        else:
            record.update("scan")

    async def _take_view(self, block: int, packed: bytes) -> None:
        record, services = self._record, self._services
        if packed and self._judged == record.run.analysed:
            await services.write(services.store.save_view, record.run.id, block, packed)
            record.update("view", view_block=block)

    async def _take_checkpoint(self, transients: int, state: bytes) -> None:
        await self._services.write(
            self._services.store.save_checkpoint, self._record.run.id, transients, state
        )
        self._trusts_checkpoint = True
