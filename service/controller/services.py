"""What all runs of a daemon share."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from spinstop.service.daemon.config import Config
from spinstop.service.daemon.feed import Feed
from spinstop.service.daemon.metrics import Metrics
from spinstop.service.daemon.viewers import Viewers
from spinstop.service.daemon.webhook import Webhook
from spinstop.service.models import Run
from spinstop.service.store.store import Store
from spinstop.service.worker.pool import WorkerPool

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Services:
    store: Store
    worker: WorkerPool
    feed: Feed
    webhook: Webhook
    config: Config
    viewers: Viewers = field(default_factory=Viewers)
    metrics: Metrics = field(default_factory=Metrics)
    writer: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1, "store"))

    def write(self, action: Callable[..., _Result], *arguments: Any) -> asyncio.Future[_Result]:
        """Writes happen off the event loop, in the order in which they are asked for."""
        return asyncio.get_running_loop().run_in_executor(self.writer, action, *arguments)

    def announce(self, run: Run) -> None:
        """Tells the viewers and the feed of a run's new state."""
        self.viewers.publish("state", run)
        self.feed.state(run)
