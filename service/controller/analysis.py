"""The analysis of one run, in the daemon: blocks from the store to the worker, and verdicts back."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from math import prod

from spinstop.processing import Acquisition, StopRule, Verdict
from spinstop.processing.rule.forecast import block_size
from spinstop.processing.types import SettingError
from spinstop.service.controller.record import LiveRecord
from spinstop.service.controller.services import Services
from spinstop.service.models import RunRequest
from spinstop.service.store.database import StoreError
from spinstop.service.worker.protocol import MAX_BLOCK_VALUES, Block, Failed, Judged, Open, Viewed

ATTEMPTS = 3
_BLOCKS_UNDER_WAY = 3
_VALUES_UNDER_WAY = 1 << 21


class AnalysisError(Exception):
    """Several workers in a row have failed on the same block."""


async def check_settings(acquisition: Acquisition, request: RunRequest) -> None:
    """Raises `SettingError` if the worker could not analyse this run."""
    size = block_size(acquisition, request)
    if size * prod(acquisition.shape) > MAX_BLOCK_VALUES:
        limit = f"the limit of {MAX_BLOCK_VALUES:,} values"
        raise SettingError("block_size", f"a block of {size} such transients is over {limit}")
    await asyncio.to_thread(StopRule, acquisition, request.options())


class Analysis:
    """Each new worker starts again from the first block, and so reaches the same verdicts."""

    def __init__(self, record: LiveRecord, services: Services, on_stop: Callable[[], None]) -> None:
        assert record.run.acquisition
        self._record = record
        self._services = services
        self._on_stop = on_stop
        self._acquisition = record.run.acquisition
        self._options = record.run.settings.options()
        self._size = block_size(self._acquisition, self._options)
        fitting = _VALUES_UNDER_WAY // (self._size * prod(self._acquisition.shape))
        self._window = min(_BLOCKS_UNDER_WAY, max(1, fitting))
        self._complete = False
        self._wake = asyncio.Event()
        self._inbox: deque[tuple[Judged | Viewed, bytes]] = deque()
        self._loss: str | None = None
        self._culprit: object = None
        self._sent = self._judged = 0
        self._waiting_since = 0.0
        self._stop_verdict: Verdict | None = None
        self.finished = False

    def stored(self) -> None:
        """More transients are in the store."""
        if self._next_block():
            self._wake.set()

    def complete(self) -> None:
        """No more will come, so a last short block is judged too."""
        self._complete = True
        self._wake.set()

    def receive(self, message: Judged | Viewed | Failed, payload: bytes) -> None:
        if isinstance(message, Failed):
            self._services.worker.replace(f"it failed with {message.error}", self)
            return
        if isinstance(message, Judged) and message.verdict.stop:
            self._stop_verdict = message.verdict
            self._on_stop()
        self._inbox.append((message, payload))
        self._wake.set()

    def lost(self, why: str, culprit: object) -> None:
        self._loss, self._culprit = why, culprit
        self._wake.set()

    async def follow(self) -> None:
        """Returns once the last verdict and its view are stored. Raises `AnalysisError` or `StoreError`."""
        try:
            await self._outlast_workers()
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

    async def _outlast_workers(self) -> None:
        worker = self._services.worker
        failures: deque[int] = deque(maxlen=ATTEMPTS)
        furthest = 0
        while True:
            self._sent, self._judged, self._loss = 0, 0, None
            self._record.follow(0)
            if not await self._connected():
                return
            session = worker.open_session(self)
            try:
                worker.send(Open(session=session, acquisition=self._acquisition, options=self._options))
                if await self._converse(session) or self._stop_verdict:
                    return
            finally:
                worker.close_session(session)
            furthest = max(furthest, self._judged)
            on_a_new_block = self._sent > self._judged == furthest
            if self._culprit is self or (self._culprit is None and on_a_new_block):
                failures.append(furthest)
            if failures.count(furthest) == ATTEMPTS:
                block = self._judged // self._size + 1
                raise AnalysisError(
                    f"{ATTEMPTS} workers were lost, the last at block {block:,}: {self._loss}"
                )

    async def _connected(self) -> bool:
        """Waits for a worker. False if there will never be anything to judge."""
        while not self._services.worker.connected:
            if self._complete and not self._record.run.transients:
                return False
            await asyncio.sleep(0.02)
        return True

    async def _converse(self, session: int) -> bool:
        """False if the worker was lost first."""
        viewed = 0
        while True:
            self._wake.clear()
            while self._inbox:
                message, payload = self._inbox.popleft()
                if isinstance(message, Judged):
                    await self._take_verdict(message)
                else:
                    await self._take_view(message.block, payload)
                    viewed = self._judged
            run = self._record.run
            if self._stop_verdict:
                if viewed == self._stop_verdict.transients:
                    return True
            elif self._complete and viewed == run.transients:
                return True
            if self._loss:
                return False
            if self._sent - self._judged < self._window * self._size and self._next_block():
                await self._send_block(session)
            else:
                await self._wait(busy=self._sent > viewed)

    async def _wait(self, busy: bool) -> None:
        limit_s = self._services.worker.settings.block_timeout_s
        try:
            async with asyncio.timeout(self._waiting_since + limit_s - time.monotonic() if busy else None):
                await self._wake.wait()
        except TimeoutError:
            self._services.worker.replace(f"it took more than {limit_s:g} s over a block", self)

    def _next_block(self, after: int = 0) -> int:
        """The length of the next block to send, or 0 if it is not there yet."""
        waiting = self._record.run.transients - self._sent - after
        if self._stop_verdict or (waiting < self._size and not self._complete):
            return 0
        return min(waiting, self._size)

    async def _send_block(self, session: int) -> None:
        count, read = self._next_block(), self._services.store.transients
        block = await asyncio.to_thread(read, self._record.run.id, self._sent, count, self._acquisition.shape)
        number, more = self._sent // self._size + 1, self._next_block(after=count) > 0
        if self._sent == self._judged:
            self._waiting_since = time.monotonic()
        self._sent += count
        if not self._loss:
            header = Block(session=session, number=number, dtype=block.dtype.str, more=more)
            self._services.worker.send(header, block.data)

    async def _take_verdict(self, message: Judged) -> None:
        verdict, record, services = message.verdict, self._record, self._services
        services.metrics.block_seconds.observe(message.compute_s)
        self._judged, self._waiting_since = verdict.transients, time.monotonic()
        record.follow(None if verdict.stop else verdict.transients)
        if verdict.transients > record.run.analysed or (verdict.stop and not record.run.stop):
            await services.write(services.store.save_verdict, record.run.id, verdict)
            record.judge(verdict)
        else:
            record.change("scan")

    async def _take_view(self, block: int, packed: bytes) -> None:
        record, services = self._record, self._services
        if packed and self._judged == record.run.analysed:
            await services.write(services.store.save_view, record.run.id, block, packed)
            record.change("view", view_block=block)
