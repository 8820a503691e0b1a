"""Transients that an instrument still holds for a run which was cut short.

An instrument keeps each transient until the daemon has stored it, but forgets them all when the next run
starts. So they are collected when the daemon starts, and before any run that follows a failure.
"""

import asyncio
import logging

from spinstop.drivers.driver import Driver, HoldsTransients, InstrumentError
from spinstop.drivers.retuning import carrier_offsets_hz
from spinstop.processing import Acquisition
from spinstop.processing.types import SettingError
from spinstop.service.controller.history import History
from spinstop.service.controller.intake import counted, differences, is_full, order_for, store_batch
from spinstop.service.controller.record import recounted
from spinstop.service.controller.settings import trial_rule
from spinstop.service.models import Run

log = logging.getLogger(__name__)

# An attempt that the instrument gave up ends in an error, and so does a link that is lost. If the error comes
# so many times with no transient in between, while the instrument can be reached, it has given all that it
# holds.
_TRIES = 2


async def collect_held(instrument: str, driver: Driver, history: History) -> None:
    """If the instrument's last run was cut short, stops that attempt and adds what it holds to the run.

    It raises `InstrumentError` or `StoreError` if some may be left. No other run should then be started.
    """
    if not isinstance(driver, HoldsTransients):
        return
    store = history.services.store
    last = await asyncio.to_thread(store.last_run_on, instrument)
    last = last and (history.present(last.id) or last)
    if last is None or is_full(last) or not (last.error or last.reason == "stopped"):
        return
    try:
        tries_left = _TRIES
        while tries_left:
            tally = await asyncio.to_thread(store.tally, last.id)
            if await _collect(last.id, driver, history):
                break
            tries_left -= tally == await asyncio.to_thread(store.tally, last.id)
    finally:
        async with history.editing:
            run = await asyncio.to_thread(recounted, await history.fetch(last.id), store)
            if (run.transients, run.set_aside) != (last.transients, last.set_aside):
                log.info(
                    "Held transients were collected", extra={"run": run.id, "transients": run.transients}
                )
                history.unsaved[run.id] = run
                await history.save_unsaved()
                history.services.announce(run)


async def _collect(run_id: str, driver: Driver, history: History) -> bool:
    """False if the instrument ended with an error."""
    assert isinstance(driver, HoldsTransients)
    services, store = history.services, history.services.store
    tally = await asyncio.to_thread(store.tally, run_id)
    counts = {"transients": tally.transients, "set_aside": tally.set_aside}
    run = (await history.fetch(run_id)).model_copy(update=counts)
    if (acquisition := await driver.rejoin(order_for(run, tally.carrier_offset_hz))) is None:
        return True
    await driver.stop()
    if not await _belongs(run, acquisition, history):
        return True
    run = run.model_copy(update={"acquisition": acquisition})
    pace_s, elapsed_s = acquisition.repetition_s or tally.elapsed_s / max(1, run.transients), tally.elapsed_s
    try:
        while batch := await driver.read():
            elapsed_s += len(batch) * pace_s
            offsets_hz = carrier_offsets_hz(driver, len(batch))
            kept = await services.write(store_batch, store, run, batch, elapsed_s, offsets_hz)
            run = run.model_copy(update=counted(run, kept))
    except InstrumentError as error:
        log.info("The held transients end here: %s", error, extra={"run": run_id})
        return False
    return True


async def _belongs(run: Run, acquisition: Acquisition, history: History) -> bool:
    """Whether the run would have taken such transients. One with none takes their acquisition."""
    store = history.services.store
    if run.acquisition and run.transients:
        return not differences(run.acquisition, acquisition)
    try:
        await asyncio.to_thread(
            lambda: trial_rule(store, acquisition, run.settings, store.references(run.id))
        )
    except SettingError:
        return False
    async with history.editing:
        await history.save((await history.fetch(run.id)).model_copy(update={"acquisition": acquisition}))
    return True
