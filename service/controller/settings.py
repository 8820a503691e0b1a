"""Checks a run's settings against what it records and the runs that it refers to, and changes them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from math import ceil, inf, prod
from typing import Any

from spinstop.processing import Acquisition, Options, StopRule
from spinstop.processing.rule.forecast import block_size
from spinstop.processing.types import ComplexArray, SettingError
from spinstop.service.changes import check_alike, difference, merge_settings
from spinstop.service.controller.record import schedule_of
from spinstop.service.controller.states import RESUMABLE, ConflictError
from spinstop.service.models import REFERENCES, Change, Run, RunRequest, validated
from spinstop.service.store.sharing import Loan
from spinstop.service.store.store import Store
from spinstop.service.worker.protocol import MAX_BLOCK_VALUES, piece_size

# Whether a blank or a shape reference suits a run is tried on its first transients. The worker reads them
# all.
_TRIAL_TRANSIENTS = 256


def merged(settings: Mapping[str, Any], given: Mapping[str, Any]) -> RunRequest:
    """The settings, overridden by those `given`. Raises `SettingError` if they contradict each other."""
    return validated(RunRequest, merge_settings(settings, given))


def reference_loans(
    store: Store, request: RunRequest, roles: Sequence[str] = tuple(REFERENCES)
) -> list[Loan]:
    """The transients of the blank and of the shape reference that the request names. It blocks."""
    loans = []
    for role in roles:
        if (run_id := getattr(request, role)) is None:
            continue
        if (run := store.run(run_id)) is None:
            raise SettingError(role, f"there is no run {run_id!r}")
        if run.state != "ended" or not (run.transients and run.acquisition):
            raise SettingError(role, f"the run {run_id} must have ended, with at least one transient")
        loans.append(Loan(role, run_id, run.transients, run.acquisition))
    return loans


@dataclass(frozen=True)
class _FirstBlocks:
    store: Store
    loan: Loan
    shape: tuple[int, ...]
    size: int

    def __iter__(self) -> Iterator[ComplexArray]:
        loan, total = self.loan, min(self.loan.count, _TRIAL_TRANSIENTS)
        for first in range(0, total, self.size):
            count = min(self.size, total - first)
            yield self.store.transients(loan.lender, first, count, self.shape, loan.lender_role)


def trial_rule(
    store: Store, acquisition: Acquisition, request: RunRequest, loans: Sequence[Loan]
) -> StopRule:
    """Makes a stop rule as the worker would, to raise the `SettingError` that it would. It blocks."""
    size = block_size(acquisition, request)
    if size * prod(acquisition.shape) > MAX_BLOCK_VALUES:
        limit = f"the limit of {MAX_BLOCK_VALUES:,} values"
        raise SettingError("block_size", f"a block of {size} such transients is over {limit}")
    references: dict[str, Any] = {}
    for loan in loans:
        check_alike(loan.role, loan.acquisition, acquisition)
        piece = min(size, piece_size(acquisition))
        references[REFERENCES[loan.role]] = _FirstBlocks(store, loan, acquisition.shape, piece)
    return StopRule(acquisition, request.options(), **references)


def checked_edit(store: Store, run: Run, given: Mapping[str, Any]) -> RunRequest:
    """The run's settings with those `given`, if its stop rule could change to them. It blocks."""
    settings = merged(dict(run.settings), {name: value for name, value in given.items() if name != "notes"})
    if run.acquisition and settings.options() != run.settings.options():
        loans = store.references(run.id)
        if run.state == "queued":
            trial_rule(store, run.acquisition, settings, loans)
        else:
            trial_rule(store, run.acquisition, run.settings, loans).change(settings.options())
    return settings


def edited(run: Run, settings: RunRequest, notes: str | None, sent: int = 0, goes_on: bool = False) -> Run:
    """The run with new settings and notes, and with a record of any change of its options.

    Args:
        run: The run as it is.
        settings: What `checked_edit` gave.
        notes: The new notes, or None to keep them.
        sent: The transients that a worker already has under the old options.
        goes_on: The run was ended by its latest verdict, and is to pass it even if no option changes.
    """
    before, after = difference(run.settings, settings)
    changes = run.changes
    if after or goes_on:
        transients = _change_point(run, sent)
        changes += (
            Change(at=datetime.now(UTC), block=run.block, transients=transients, before=before, after=after),
        )
    edits = {"settings": settings, "label": settings.label, "changes": changes}
    return run.model_copy(update=edits if notes is None else edits | {"notes": notes})


def _change_point(run: Run, sent: int) -> int | None:
    """The transients, in whole blocks, that stay under the old options."""
    if run.acquisition is None or run.state == "queued":
        return None
    size = block_size(run.acquisition, run.settings)
    # The scans that were stored after a failure would only repeat it, before any new one had come.
    blocks = ceil(run.transients / size) if run.failure else run.analysed // size
    return max(blocks * size, sent, schedule_of(run).last_change)


def check_can_go_on(run: Run, settings: RunRequest) -> None:
    """Raises if an ended run would have nothing to do under these settings."""
    is_changed = settings.options() != run.settings.options()
    if not is_changed and run.reason not in RESUMABLE:
        raise ConflictError(f"a run that ended as {run.reason} goes on only under a new goal or limit")
    if not is_changed or run.analysed < run.transients:
        return
    if run.transients >= (settings.max_transients or inf):
        raise SettingError(
            "max_transients", f"the run already has {run.transients:,} transients: raise the limit"
        )
    used_s = (
        max(run.elapsed_s, run.settings.time_limit_s or 0) if run.reason == "time_limit" else run.elapsed_s
    )
    if used_s >= (settings.time_limit_s or inf):
        raise SettingError("time_limit_s", f"the run has already taken {used_s:,.0f} s: raise the limit")


def changes_options(run: Run, given: Mapping[str, Any]) -> bool:
    """Whether `given` would change more than the label and the notes."""
    options = {name: value for name, value in given.items() if name in Options.model_fields}
    return merged(dict(run.settings), options) != run.settings
