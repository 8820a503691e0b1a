"""The analysis of one run, in the worker."""

import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from math import inf, prod
from queue import SimpleQueue
from threading import Thread
from typing import Any

from spinstop.processing import StopRule, Verdict
from spinstop.processing.rule.pipeline import StoredBlock
from spinstop.processing.types import ComplexArray
from spinstop.service.models import REFERENCES
from spinstop.service.store.arrays import pack_view, unpack_array
from spinstop.service.store.sharing import OWN
from spinstop.service.worker.checkpoint import CheckpointError, dump_rule, load_rule
from spinstop.service.worker.memory import LONG_TRANSIENT, return_large_arrays
from spinstop.service.worker.protocol import (
    Block,
    Checkpoint,
    Failed,
    Judged,
    Message,
    Open,
    Supplied,
    Viewed,
    Wanted,
    piece_size,
)

log = logging.getLogger(__name__)

# While it is behind, the worker makes a view at most once a second, in at most a twentieth of its time.
_VIEW_PAUSE_S = 1.0
_VIEW_SHARE = 0.05
# A checkpoint is due after 8 blocks and a quarter of a second of work, or after 10 s of work on fewer. That
# is what a new worker must do again. Making and storing one, at about 200 MB/s, takes at most a tenth of the
# time.
_CHECKPOINT_BLOCKS = 8
_CHECKPOINT_WORK_S = (0.25, 10.0)
_CHECKPOINT_SHARE = 0.1
_STORED_BYTES_PER_S = 2e8


class _Closed(Exception):
    """The daemon no longer wants this analysis."""


@dataclass(frozen=True)
class _Reference:
    """The transients of a blank or a shape reference, fetched in pieces as often as they are read."""

    fetch: Callable[[int, int], ComplexArray]
    total: int
    size: int

    def __iter__(self) -> Iterator[ComplexArray]:
        for first in range(0, self.total, self.size):
            yield self.fetch(first, min(self.size, self.total - first))


class Session:
    """Works in a thread of its own, so that the worker goes on answering the daemon.

    It judges every block that it is sent. Whether a verdict ends the run is for the daemon to say.
    """

    def __init__(self, opening: Open, checkpoint: bytes, send: Callable[[Message, bytes], None]) -> None:
        self._opening = opening
        self._checkpoint = checkpoint
        self._send = send
        self._blocks: SimpleQueue[tuple[Block, bytes] | None] = SimpleQueue()
        self._supplies: SimpleQueue[tuple[Supplied, bytes] | None] = SimpleQueue()
        self._closed = False
        self._view_due = self._viewing_s = 0.0
        self._saved_block, self._saved_at_s, self._saving_s = opening.first_block - 1, 0.0, 0.0
        Thread(target=self._work, daemon=True).start()

    def submit(self, message: Block | Supplied, data: bytes) -> None:
        if isinstance(message, Block):
            self._blocks.put((message, data))
        else:
            self._supplies.put((message, data))

    def close(self) -> None:
        self._closed = True
        self._blocks.put(None)
        self._supplies.put(None)

    def _work(self) -> None:
        opening = self._opening
        try:
            if prod(opening.acquisition.shape) >= LONG_TRANSIENT:
                return_large_arrays()
            rule = self._make_rule()
            (self._judge_at_once if opening.all_scans else self._judge_each_block)(rule)
        except _Closed:
            pass
        except CheckpointError as error:
            self._send(Failed(session=opening.session, error=str(error), in_checkpoint=True), b"")
        except Exception as error:
            log.exception("The analysis failed")
            self._send(Failed(session=opening.session, error=f"{type(error).__name__}: {error}"), b"")

    def _make_rule(self) -> StopRule:
        opening, checkpoint, self._checkpoint = self._opening, self._checkpoint, b""
        if checkpoint:
            return load_rule(checkpoint)
        references: dict[str, Any] = {
            REFERENCES[role]: _Reference(partial(self._fetch, role), count, piece_size(opening.acquisition))
            for role, count in opening.references.items()
        }
        return StopRule(opening.acquisition, opening.options, **references)

    def _stored_block(self, first: int, count: int) -> StoredBlock:
        """A block at the limits takes 537 MB, so the rule asks for its parts. Each fits into one message."""
        return StoredBlock(count, lambda start, size: self._fetch(OWN, first + start, size))

    def _fetch(self, role: str, first: int, count: int) -> ComplexArray:
        self._send(Wanted(session=self._opening.session, role=role, first=first, count=count), b"")
        if (supply := self._supplies.get()) is None:
            raise _Closed
        return unpack_array(supply[1], supply[0].dtype, (count, *self._opening.acquisition.shape))

    def _judge_at_once(self, rule: StopRule) -> None:
        began = time.perf_counter()
        for options in self._opening.changes:
            rule.change(options)
        total, size = self._opening.all_scans, rule.block_size
        verdict = rule.analyse(
            self._stored_block(first, min(size, total - first)) for first in range(0, total, size)
        )
        self._send_verdict(verdict, began)
        self._send_view(rule, verdict.block)

    def _judge_each_block(self, rule: StopRule) -> None:
        for expected, (block, data) in enumerate(iter(self._blocks.get, None), self._opening.first_block):
            if self._closed:
                return
            if block.number != expected:
                raise ValueError(f"block {block.number} came in place of block {expected}")
            scans: ComplexArray | StoredBlock
            if block.dtype:
                scans = unpack_array(data, block.dtype, (block.count, *rule.acquisition.shape))
            else:
                scans = self._stored_block((block.number - 1) * rule.block_size, block.count)
            began = time.perf_counter()
            for options in block.changes:
                rule.change(options)
            verdict = rule.update(scans)
            self._send_verdict(verdict, began)
            # A short last block is judged anew if the run goes on, so no checkpoint may include it.
            saving = not (verdict.stop or verdict.transients % rule.block_size) and self._is_due(block.number)
            behind = block.more or not self._blocks.empty()
            if verdict.stop or saving or not behind or time.monotonic() >= self._view_due:
                self._send_view(rule, block.number)
            if saving:
                self._send_checkpoint(rule, verdict)

    def _send_verdict(self, verdict: Verdict, began: float) -> None:
        compute_s = time.perf_counter() - began
        self._send(Judged(session=self._opening.session, verdict=verdict, compute_s=compute_s), b"")

    def _send_view(self, rule: StopRule, block: int) -> None:
        began, work_s = time.monotonic(), time.thread_time()
        try:
            packed = pack_view(rule.view())
        except Exception:
            log.exception("The spectra of a block could not be made; its verdict stands")
            packed = b""
        now, self._viewing_s = time.monotonic(), time.thread_time() - work_s
        self._view_due = now + max(_VIEW_PAUSE_S, (now - began) / _VIEW_SHARE)
        self._send(Viewed(session=self._opening.session, block=block), packed)

    def _is_due(self, block: int) -> bool:
        """Whether a checkpoint is due after this block."""
        least_s = _CHECKPOINT_WORK_S[block - self._saved_block < _CHECKPOINT_BLOCKS]
        return time.thread_time() - self._saved_at_s >= max(least_s, self._saving_s / _CHECKPOINT_SHARE)

    def _send_checkpoint(self, rule: StopRule, verdict: Verdict) -> None:
        began_s = time.thread_time()
        try:
            state = dump_rule(rule)
        except Exception as error:
            log.info("This run has no checkpoint, so a new worker would judge it from its start: %s", error)
            self._saving_s = inf
            return
        self._send(Checkpoint(session=self._opening.session, transients=verdict.transients), state)
        self._saved_block, self._saved_at_s = verdict.block, time.thread_time()
        self._saving_s = self._saved_at_s - began_s + self._viewing_s + len(state) / _STORED_BYTES_PER_S
