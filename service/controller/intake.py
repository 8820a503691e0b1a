"""Transients, from the driver into the store."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

from spinstop.drivers.driver import Order
from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray
from spinstop.service.controller.record import LiveRecord
from spinstop.service.controller.services import Services
from spinstop.service.models import Run
from spinstop.service.store.store import SetAside, Store

log = logging.getLogger(__name__)

# These may differ when a run goes on, because they do not change what a transient holds.
_MAY_DIFFER = ("repetition_s", "retune_range_hz", "bandwidth_hz")


class Sorted(NamedTuple):
    """What was stored of one batch."""

    good: list[ComplexArray]
    bad: list[SetAside]


def is_full(run: Run) -> bool:
    """Whether the run has all the transients that its limit allows."""
    return run.transients >= (run.settings.max_transients or inf)


def differences(stored: Acquisition, offered: Acquisition) -> list[str]:
    """The facts that keep an instrument's new transients from being added to the stored ones."""
    return [name for name, value in offered if value != getattr(stored, name) and name not in _MAY_DIFFER]


def order_for(run: Run, carrier_offset_hz: float) -> Order:
    """What the driver is told, so that it goes on from the transients that the run has."""
    most = run.settings.max_transients
    return Order(
        run_id=run.id,
        experiment=run.settings.experiment(),
        max_transients=most and most + run.set_aside,
        delivered=run.transients + run.set_aside,
        acquisition=run.acquisition,
        carrier_offset_hz=carrier_offset_hz,
    )


def store_batch(
    store: Store, run: Run, batch: Sequence[ComplexArray], elapsed_s: float, offsets_hz: Sequence[float]
) -> Sorted:
    """Stores the batch after the transients that `run` counts, as far as its limit allows. It blocks."""
    assert run.acquisition
    room = (run.settings.max_transients or inf) - run.transients
    kept, good_offsets_hz = Sorted([], []), []
    for delivery, (transient, offset_hz) in enumerate(
        zip(batch, offsets_hz, strict=True), run.transients + run.set_aside
    ):
        if len(kept.good) >= room:
            break
        if cause := run.acquisition.fault(transient):
            kept.bad.append(SetAside(delivery, cause, transient))
        else:
            kept.good.append(transient)
            good_offsets_hz.append(offset_hz)
    store.append(run.id, run.transients, kept.good, elapsed_s, kept.bad, good_offsets_hz)
    return kept


def counted(run: Run, kept: Sorted) -> dict[str, int]:
    """The run's counts once `kept` is added."""
    return {"transients": run.transients + len(kept.good), "set_aside": run.set_aside + len(kept.bad)}


class Intake:
    """Stores the transients of a run under way, and keeps its time. The clock starts when this is made."""

    def __init__(self, record: LiveRecord, services: Services, on_time_limit: Callable[[], None]) -> None:
        self._record = record
        self._services = services
        self._zero = time.monotonic() - record.run.elapsed_s
        self._stored = services.metrics.transients.labels(record.run.instrument)
        self._on_time_limit = on_time_limit
        self._timer: asyncio.TimerHandle | None = None

    def set_timer(self) -> None:
        """Calls `on_time_limit` when the run has used up the `time_limit_s` that it now has."""
        self.cancel_timer()
        if (limit_s := self._record.run.settings.time_limit_s) is not None:
            left_s = self._zero + limit_s - time.monotonic()
            self._timer = asyncio.get_running_loop().call_later(left_s, self._on_time_limit)

    def cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()

    async def keep(self, batch: list[ComplexArray], offsets_hz: Sequence[float]) -> None:
        """Stores what has come, up to `max_transients`, and only then reports it."""
        record, run, services = self._record, self._record.run, self._services
        elapsed_s = time.monotonic() - self._zero
        kept = await services.write(store_batch, services.store, run, batch, elapsed_s, offsets_hz)
        counts = counted(run, kept)
        causes = {bad.delivery: bad.cause for bad in kept.bad}
        for delivery in range(run.transients + run.set_aside, sum(counts.values())):
            record.streak.count(causes.get(delivery))
        if kept.bad:
            self._report_set_aside(run, counts["set_aside"], kept.bad[-1].cause)
        record.transient_bytes, record.carrier_offset_hz = batch[-1].nbytes, offsets_hz[-1]
        record.update("scan", **counts, elapsed_s=elapsed_s)
        self._stored.inc(len(kept.good))
        services.feed.scans(run, kept.good)

    def _report_set_aside(self, before: Run, total: int, cause: str) -> None:
        self._record.note_set_aside(total, cause)
        self._services.metrics.set_aside.labels(before.instrument).inc(total - before.set_aside)
        if total.bit_length() > before.set_aside.bit_length():  # The 1st, 2nd, 4th, 8th…
            log.warning(
                "A transient was set aside", extra={"run": before.id, "cause": cause, "set_aside": total}
            )
