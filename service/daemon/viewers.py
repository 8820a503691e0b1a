"""Live events for WebSocket viewers. A slow viewer loses messages and is told so; nobody waits for it."""

import asyncio
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from spinstop.service.models import EventType, Run

MAX_VIEWERS = 256

_BACKLOG = 16
_SCAN_PAUSE_S = 0.1
_MESSAGES_PER_S = 1000


@dataclass
class Update:
    """Shared by all viewers, so that its JSON is made once."""

    type: EventType
    run: Run

    @cached_property
    def _run_json(self) -> str:
        return self.run.model_dump_json()

    def event_json(self, dropped: int = 0) -> str:
        return f'{{"type":"{self.type}","run":{self._run_json},"dropped":{dropped}}}'


class Viewer:
    def __init__(self) -> None:
        self._updates: deque[Update] = deque()
        self._dropped = 0
        self._waiting = asyncio.Event()

    def offer(self, update: Update) -> None:
        """Any update says all that a waiting scan would. A viewer that lags far skips to the present."""
        if self._updates and self._updates[-1].type == "scan":
            self._updates.pop()
        if len(self._updates) == _BACKLOG:
            self._dropped += _BACKLOG
            self._updates.clear()
        self._updates.append(update)
        self._waiting.set()

    def clear(self) -> None:
        self._updates.clear()
        self._dropped = 0

    async def next(self) -> tuple[Update, int]:
        """The oldest update that is left, and how many were lost before it."""
        while not self._updates:
            self._waiting.clear()
            await self._waiting.wait()
        dropped, self._dropped = self._dropped, 0
        return self._updates.popleft(), dropped


class Viewers:
    def __init__(self) -> None:
        self.count = 0
        self._by_run: dict[str, set[Viewer]] = {}
        self._held_scans: dict[str, Run | None] = {}

    @property
    def pause_s(self) -> float:
        """What each viewer waits between messages, so that all together take a fixed share of the daemon."""
        return self.count / _MESSAGES_PER_S

    @contextmanager
    def watch(self, run_id: str) -> Iterator[Viewer]:
        viewer = Viewer()
        self._by_run.setdefault(run_id, set()).add(viewer)
        self.count += 1
        try:
            yield viewer
        finally:
            self.count -= 1
            self._by_run[run_id].remove(viewer)
            if not self._by_run[run_id]:
                del self._by_run[run_id]

    def publish(self, event: EventType, run: Run) -> None:
        """Scans that come in quick succession are told as one."""
        if run.id not in self._by_run:
            return
        if run.id in self._held_scans:
            self._held_scans[run.id] = run if event == "scan" else None
            if event == "scan":
                return
        elif event == "scan":
            self._held_scans[run.id] = None
            asyncio.get_running_loop().call_later(_SCAN_PAUSE_S, self._release, run.id)
        update = Update(event, run)
        for viewer in self._by_run[run.id]:
            viewer.offer(update)

    def _release(self, run_id: str) -> None:
        if run := self._held_scans.pop(run_id):
            self.publish("scan", run)
