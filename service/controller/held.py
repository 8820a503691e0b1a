"""Transients that an instrument still holds for a run which was cut short.

An instrument keeps each transient until the daemon has stored it, but forgets them all when the next run
starts. So they are collected when the daemon starts, and before any run that follows a failure.
"""

import asyncio

from spinstop.drivers.driver import Driver, Rejoinable
from spinstop.drivers.retuning import carrier_offsets_hz
from spinstop.service.controller.intake import counted, differences, order_for, store_batch
from spinstop.service.controller.services import Services
from spinstop.service.models import Run


async def collect_held(run: Run, driver: Driver, services: Services) -> None:
    """If the instrument still has an attempt at this ended run, stops it and stores what it holds.

    The run's record is left to the caller. Raises `InstrumentError` or `StoreError`, and keeps what came
    before.
    """
    store, recorded = services.store, run.acquisition
    if not isinstance(driver, Rejoinable) or recorded is None:
        return
    tally = await asyncio.to_thread(store.tally, run.id)
    run = run.model_copy(update={"transients": tally.transients, "set_aside": tally.set_aside})
    acquisition = await driver.rejoin(order_for(run, tally.carrier_offset_hz))
    if acquisition is None:
        return
    await driver.stop()
    if differences(recorded, acquisition):
        return  # That attempt was refused, and its transients are no part of the run.
    pace_s, elapsed_s = acquisition.repetition_s or tally.elapsed_s / max(1, run.transients), tally.elapsed_s
    while batch := await driver.read():
        elapsed_s += len(batch) * pace_s
        offsets_hz = carrier_offsets_hz(driver, len(batch))
        kept = await services.write(store_batch, store, run, batch, elapsed_s, offsets_hz)
        run = run.model_copy(update=counted(run, kept))
