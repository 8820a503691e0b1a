"""The analysis of one run, in the worker."""

import logging
import time
from collections.abc import Callable
from queue import SimpleQueue
from threading import Thread

from spinstop.processing import StopRule
from spinstop.service.store.arrays import pack_view, unpack_array
from spinstop.service.worker.protocol import Block, Failed, Judged, Message, Open, Viewed

log = logging.getLogger(__name__)

# While it is behind, the worker makes a view at most once a second, in at most a twentieth of its time.
_VIEW_PAUSE_S = 1.0
_VIEW_SHARE = 0.05


class Session:
    """Has a thread of its own, so that a slow run cannot starve another."""

    def __init__(self, opening: Open, send: Callable[[Message, bytes], None]) -> None:
        self._opening = opening
        self._send = send
        self._blocks: SimpleQueue[tuple[Block, bytes] | None] = SimpleQueue()
        self._closed = False
        self._view_due = 0.0
        Thread(target=self._work, daemon=True).start()

    def submit(self, block: Block, data: bytes) -> None:
        self._blocks.put((block, data))

    def close(self) -> None:
        self._closed = True
        self._blocks.put(None)

    def _work(self) -> None:
        try:
            self._analyse(StopRule(self._opening.acquisition, self._opening.options))
        except Exception as error:
            log.exception("The analysis failed")
            self._send(Failed(session=self._opening.session, error=f"{type(error).__name__}: {error}"), b"")

    def _analyse(self, rule: StopRule) -> None:
        for expected, (block, data) in enumerate(iter(self._blocks.get, None), 1):
            if self._closed:
                return
            if block.number != expected:
                raise ValueError(f"block {block.number} came in place of block {expected}")
            began = time.perf_counter()
            verdict = rule.update(unpack_array(data, block.dtype, (-1, *rule.acquisition.shape)))
            compute_s = time.perf_counter() - began
            self._send(Judged(session=block.session, verdict=verdict, compute_s=compute_s), b"")
            behind = block.more or not self._blocks.empty()
            if verdict.stop or not behind or time.monotonic() >= self._view_due:
                self._send(Viewed(session=block.session, block=block.number), self._view(rule))
            if verdict.stop:
                return

    def _view(self, rule: StopRule) -> bytes:
        began = time.monotonic()
        try:
            return pack_view(rule.view())
        except Exception:
            log.exception("The spectra of a block could not be made; its verdict stands")
            return b""
        finally:
            now = time.monotonic()
            self._view_due = now + max(_VIEW_PAUSE_S, (now - began) / _VIEW_SHARE)
