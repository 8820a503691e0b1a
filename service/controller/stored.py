"""Runs that use no instrument: another analysis of a run's transients, and a file that was uploaded."""

import asyncio
import os
from collections.abc import Iterable, Mapping
from math import ceil, prod
from typing import Any

from spinstop.drivers.formats import Recording
from spinstop.processing import Options
from spinstop.processing.types import ComplexArray, SettingError
from spinstop.service.changes import NO_LIMITS, carried_over
from spinstop.service.controller.active import ActiveRun
from spinstop.service.controller.history import History, new_run
from spinstop.service.controller.intake import counted, is_full, store_batch
from spinstop.service.controller.record import reopened
from spinstop.service.controller.settings import merged, reference_loans, trial_rule
from spinstop.service.controller.states import ConflictError
from spinstop.service.models import REFERENCES, Change, Run, RunRequest
from spinstop.service.offline.recordings import saved_changes
from spinstop.service.store.sharing import OWN, Loan

FILE_INSTRUMENT = "file"
"""What an uploaded run has for its instrument."""

# Each analysis has a worker process to itself, so their number is bounded by the cores.
_MOST_AT_ONCE = max(4, os.cpu_count() or 1)
_CHUNK_VALUES = 1 << 18


async def reanalyse(history: History, run_id: str, given: Mapping[str, Any]) -> Run:
    """Starts a new run that judges this one's transients under its settings and those `given`."""
    store, parent = history.services.store, await history.fetch(run_id)
    if parent.state != "ended" and parent.stored_only and parent.parent is None:
        raise ConflictError("the file is still being analysed")
    if not (parent.acquisition and parent.transients):
        raise ConflictError("the run has no transients to analyse")
    run = _stored_run(dict(parent.settings), parent.changes, given, all_scans=False)
    settings, count = run.settings, parent.transients
    pace_s = parent.elapsed_s / count
    if given.get("time_limit_s") and pace_s:
        count = min(count, ceil(given["time_limit_s"] / pace_s))
    if settings.options() != parent.settings.options():
        count = min(count, settings.max_transients or count)
    run = run.model_copy(
        update={"parent": parent.id, "acquisition": parent.acquisition, "remarks": parent.remarks}
    )
    inherited = [
        loan for loan in await asyncio.to_thread(store.references, parent.id) if loan.role not in given
    ]
    loans = inherited + await _checked_loans(history, run, given, inherited)
    await history.services.write(
        store.save_runs, [run], [Loan(OWN, parent.id, count, parent.acquisition), *loans]
    )
    return await analyse_stored(history, run)


async def import_recording(
    history: History, name: str, recording: Recording, given: Mapping[str, Any]
) -> Run:
    """Stores the transients of a file as a new run, and starts their analysis."""
    services, store = history.services, history.services.store
    named = {"instrument": FILE_INSTRUMENT, "label": name[-200:], **given}
    run = _stored_run(recording.options, saved_changes(recording), named, all_scans=True)
    run = run.model_copy(update={"acquisition": recording.acquisition, "remarks": recording.notes})
    loans = await _checked_loans(history, run, given, [])
    enclosed = {role: scans for role, scans in recording.references.items() if role not in given}
    loans += [
        Loan(role, f"{run.id}/{role}", len(scans), recording.acquisition, is_run=False)
        for role, scans in enclosed.items()
    ]
    await services.write(store.save_runs, [run], loans)
    try:
        for role, scans in enclosed.items():
            for first, chunk in _chunks(scans):
                await services.write(store.append, f"{run.id}/{role}", first, chunk, 0.0)
        run = await _store_transients(history, run, recording.transients, given.get("max_transients"))
        await history.save(run)
    except Exception:
        await history.forget([run.id])
        await history.purge()
        raise
    return await analyse_stored(history, run)


async def analyse_stored(history: History, run: Run) -> Run:
    """Starts, or starts again, the analysis of a run that has all its transients."""
    record = await asyncio.to_thread(reopened, run, history.services)
    await history.services.write(history.services.store.save_change, record.run)
    return history.conduct(ActiveRun(record, None, history.services))


def is_half_imported(run: Run) -> bool:
    """Whether an unfinished run is a file whose transients were still being stored."""
    return run.stored_only and run.parent is None and not run.transients


def check_room(history: History) -> None:
    history.check_open()
    if sum(run.stored_only for run in history.active_runs()) >= _MOST_AT_ONCE:
        raise ConflictError(f"{_MOST_AT_ONCE} analyses are under way: wait until one has ended")


def _stored_run(
    saved: Mapping[str, Any], changes: tuple[Change, ...], given: Mapping[str, Any], all_scans: bool
) -> Run:
    """A new run with the `saved` settings and those `given`. `all_scans` is the default for that field."""
    all_scans = given.get("all_scans", all_scans)
    settings = {name: value for name, value in given.items() if name in RunRequest.model_fields}
    options = {name: value for name, value in settings.items() if name in Options.model_fields}
    return new_run(
        merged({**saved, **NO_LIMITS} if all_scans else saved, settings),
        notes=given.get("notes", ""),
        stored_only=True,
        all_scans=all_scans,
        changes=carried_over(changes, saved, options, all_scans),
    )


async def _checked_loans(
    history: History, run: Run, given: Mapping[str, Any], inherited: list[Loan]
) -> list[Loan]:
    """The references that `given` names, once the run is known to be possible."""
    assert run.acquisition
    store, roles = history.services.store, [role for role in REFERENCES if role in given]
    loans = await asyncio.to_thread(reference_loans, store, run.settings, roles)
    await asyncio.to_thread(trial_rule, store, run.acquisition, run.settings, inherited + loans)
    check_room(history)
    return loans


async def _store_transients(history: History, run: Run, transients: ComplexArray, most: int | None) -> Run:
    """Gives the run with its counts. A limit that was saved in the file has already cut it short."""
    services, settings = history.services, run.settings
    run = run.model_copy(update={"settings": settings.model_copy(update={"max_transients": most})})
    for _, chunk in _chunks(transients):
        kept = await services.write(store_batch, services.store, run, chunk, 0.0, [0.0] * len(chunk))
        run = run.model_copy(update=counted(run, kept))
        if is_full(run):
            break
    if not run.transients:
        raise SettingError("file", f"no transient can be used: {kept.bad[-1].cause}")
    return run.model_copy(update={"settings": settings})


def _chunks(transients: ComplexArray) -> Iterable[tuple[int, list[ComplexArray]]]:
    step = max(1, _CHUNK_VALUES // prod(transients.shape[1:]))
    return ((first, list(transients[first : first + step])) for first in range(0, len(transients), step))
