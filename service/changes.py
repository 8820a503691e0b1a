"""Settings that change in the course of a run. The daemon and `replay` both judge by what is here."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from math import isclose
from typing import Any

from spinstop.processing import Acquisition, Options, Verdict
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.types import SettingError
from spinstop.service.models import Change

# One band in either unit replaces the earlier bands in both.
_BAND_GROUPS = (("windows_hz", "windows_ppm"), ("exclude_hz", "exclude_ppm"))
BANDS = frozenset(name for group in _BAND_GROUPS for name in group)

NO_LIMITS = {"max_transients": None, "time_limit_s": None, "advice_only": False}
"""The limits of the run that acquired the transients do not apply when they are all judged at once."""

_OVERRULED = {
    "goal_met": False,
    "goal_met_at": None,
    "finding": None,
    "failure": None,
    "stop": False,
    "forecast": None,
    "sentence": "Go on: no block has been judged since the run was changed.",
}


def merge_settings(saved: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The `saved` settings, overridden by those `given`. A new goal or target drops the old goal's target."""
    targets = Options.target_names
    dropped = {name for group in _BAND_GROUPS if given.keys() & group for name in group}
    old_target = targets.get(str(saved.get("goal")))
    if "goal" in given or old_target in given or any(given.get(name) for name in targets.values()):
        dropped |= {"goal", *targets.values()} - {targets.get(str(given.get("goal")))}
    return {**{name: value for name, value in saved.items() if name not in dropped}, **given}


def difference(old: Options, new: Options) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that differ, as JSON values: before and after."""
    names = {name for name in Options.model_fields if getattr(old, name) != getattr(new, name)}
    before, after = (options.model_dump(mode="json", include=names) for options in (old, new))
    # An option that is left out of JSON at its default must still be named.
    defaults = {name: Options.model_fields[name].default for name in sorted(names)}
    return defaults | before, defaults | after


def check_alike(role: str, reference: Acquisition, acquisition: Acquisition) -> None:
    """Raises `SettingError` for `role` unless a blank or a shape reference was sampled as the run is."""
    of_the_kinds = [name for name in Acquisition.model_fields if name not in BaseAcquisition.model_fields]
    for name in ("kind", "shape", "dwell_s", "real_samples", "scans_per_transient", *of_the_kinds):
        theirs, ours = getattr(reference, name), getattr(acquisition, name)
        if not (isclose(theirs, ours, rel_tol=1e-6) if isinstance(ours, float) else theirs == ours):
            raise SettingError(
                role, f"it must be recorded as the run is, but its {name} is {theirs}, not {ours}"
            )


def carried_over(
    changes: Sequence[Change], saved: Mapping[str, Any], given: Mapping[str, Any], at_once: bool
) -> tuple[Change, ...]:
    """The changes that hold when a run's transients are judged again with the options `given`.

    With none given, the run is judged as it was. Otherwise the new options hold from the first block. Only
    the history of the bands is then kept, and new bands are one more step in it. So a window that was drawn
    on transients that had been seen keeps the threshold of the band in which they were seen.

    Args:
        changes: Those of the run.
        saved: The run's latest options. A file that comes from no run has none, and counts as unseen.
        given: The options that override them.
        at_once: Whether all transients are judged in one analysis.
    """
    if not given and not at_once:
        return tuple(changes)

    def bands(values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in values.items() if name in BANDS}

    steps = [change for change in changes if change.transients is not None]
    if saved:
        old, new = (Options.model_validate(bands(each)) for each in (saved, merge_settings(saved, given)))
        before, after = difference(old, new)
        steps.append(Change(at=datetime.now(UTC), block=0, transients=0, before=before, after=after))
    return tuple(
        step.model_copy(update={"transients": 0, "before": bands(step.before), "after": bands(step.after)})
        for step in steps
        if bands(step.after)
    )


class Schedule:
    """The options under which each block of a run is judged.

    Args:
        latest: The options as they are now.
        changes: How they came about, oldest first.
    """

    def __init__(self, latest: Options, changes: Sequence[Change] = ()) -> None:
        self.first = latest
        """The options with which the stop rule is made."""
        self.last_change = max((change.transients or 0 for change in changes), default=0)
        """The transients before the latest change."""
        self._steps: list[tuple[int, Options]] = []
        for change in reversed(changes):
            if change.transients is None:  # The run began with what this change left.
                break
            if change.before:
                self._steps.insert(0, (change.transients, self.first))
                self.first = Options.model_validate({**dict(self.first), **change.before})

    def due(self, first: int, count: int) -> tuple[Options, ...]:
        """What `StopRule.change` must be given before the block of `count` transients from number `first`."""
        return tuple(options for transients, options in self._steps if first <= transients < first + count)

    def standing(self, verdict: Verdict) -> Verdict:
        """The verdict as it counts now. One from before a change neither meets the goal nor ends the run."""
        is_overruled = verdict.transients <= self.last_change and (verdict.goal_met_at or verdict.failure)
        return verdict.model_copy(update=_OVERRULED) if is_overruled else verdict
