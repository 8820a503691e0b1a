"""Watches the free space under the store, and warns while there is still time to make room."""

import asyncio
import logging
import shutil
from math import inf

from spinstop.processing.rule.wording import duration
from spinstop.service.controller.history import History
from spinstop.service.controller.record import LiveRecord
from spinstop.service.models import DiskHealth

log = logging.getLogger(__name__)

_LOOK_EVERY_S = 5.0
# The rate of a run's first moments, as while a backlog is collected, says little about the night.
_SETTLED_S = 60.0


class DiskWatch:
    def __init__(self, history: History) -> None:
        self._history = history
        self._config = history.services.config

    def health(self) -> DiskHealth:
        """The free space, and how long it lasts if the runs under way keep their pace."""
        try:
            free = shutil.disk_usage(self._config.data).free
        except OSError as error:
            return DiskHealth(free_bytes=0, warning=f"The free space cannot be read: {error.strerror}.")
        records = [active.record for active, _ in self._history.active.values()]
        running = [record for record in records if record.run.state == "running" and record.transient_bytes]
        rate = sum(map(_bytes_per_s, running))
        horizon_s = 3600 * self._config.disk.warn_hours
        settled = (record for record in running if record.run.elapsed_s >= _SETTLED_S)
        needed = sum(_bytes_per_s(record) * min(horizon_s, _time_left_s(record)) for record in settled)
        warning = None
        if free < max(needed, 1e6 * self._config.disk.warn_free_mb):
            lasts = f", which lasts about {duration(free / rate)} at the present rate" if rate else ""
            warning = f"The store's disk has {free / 1e6:,.0f} MB free{lasts}. Delete runs, or make room."
        return DiskHealth(free_bytes=free, lasts_s=free / rate if rate else None, warning=warning)

    async def watch(self) -> None:
        """Tells the log and the webhook each time that the warning begins. Never returns."""
        warned = False
        while True:
            warning = self.health().warning
            if warning and not warned:
                log.warning(warning)
                self._history.services.webhook.post("disk_low", warning)
            warned = bool(warning)
            await asyncio.sleep(_LOOK_EVERY_S)


def _pace_s(record: LiveRecord) -> float:
    """The time for a transient as it is measured, since the simulator may be slower than it says."""
    return max(record.run.elapsed_s / max(1, record.run.transients), record.pace_s, 1e-6)


def _bytes_per_s(record: LiveRecord) -> float:
    return record.transient_bytes / _pace_s(record)


def _time_left_s(record: LiveRecord) -> float:
    """Until the nearer of the run's limits."""
    run, settings = record.run, record.run.settings
    by_count_s = ((settings.max_transients or inf) - run.transients) * _pace_s(record)
    return max(0.0, min(by_count_s, (settings.time_limit_s or inf) - run.elapsed_s))
