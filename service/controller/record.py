"""The record of a run under way. Whatever it reports has been stored first."""

import asyncio
import logging
from datetime import UTC, datetime
from typing import Any

from spinstop.processing import Verdict
from spinstop.processing.rule.forecast import block_size
from spinstop.service.changes import Schedule
from spinstop.service.controller.services import Services
from spinstop.service.controller.states import TRANSITIONS, Step
from spinstop.service.models import EventType, Reason, Run
from spinstop.service.offline.feed import SetAsideStreak
from spinstop.service.store.database import StoreError
from spinstop.service.store.store import Store

log = logging.getLogger(__name__)

CRASHED = "the daemon ended without warning; the run can be resumed"
SHUT_DOWN = "the daemon was shut down; the run can be resumed"

# A worker that is fewer blocks behind than this is keeping up: so many are sent to it at a time.
_BLOCKS_OF_SLACK = 3


class LiveRecord:
    """Holds the run as it is now. `run` is replaced and never changed, so any thread may read it."""

    def __init__(self, run: Run, services: Services) -> None:
        self.run = run
        self.schedule = schedule_of(run)
        self.editing = asyncio.Lock()
        """Held while the settings or the acquisition are checked against each other and changed."""
        self.is_finished = False
        """Whether the last record has been made. No later change would be kept."""
        self.has_worker = False
        self.transient_bytes = 0
        self.carrier_offset_hz = 0.0
        """That of the latest stored transient."""
        self.streak = SetAsideStreak()
        self._services = services
        self._warnings = tuple(warning for warning in run.warnings if warning not in run.remarks)
        self._notes: dict[str, str] = {}
        self._errors: list[str] = []
        self._judged: int | None = None
        self._reported_checks = set(run.failed_checks)

    @property
    def pace_s(self) -> float:
        """The time that a transient takes: as the instrument states it, or else as measured."""
        run = self.run
        return (run.acquisition and run.acquisition.repetition_s) or run.elapsed_s / max(1, run.transients)

    def update(self, event: EventType, **fields: Any) -> None:
        """Sets these fields of the run, and tells the viewers."""
        behind = self._behind(fields.get("transients", self.run.transients))
        warnings = (*self._standing_warnings(), *self._lag_warning(behind))
        self.run = self.run.model_copy(update={**fields, "behind": behind, "warnings": warnings})
        self._services.viewers.publish(event, self.run)
        if event == "state":
            self._services.feed.state(self.run)

    def step(self, step: Step) -> None:
        self.update("state", state=TRANSITIONS[self.run.state, step])

    def note(self, topic: str, warning: str) -> None:
        """Adds a warning to the next update, in place of the last one on this topic."""
        self._notes[topic] = warning

    def note_set_aside(self, count: int, cause: str) -> None:
        self.note("set aside", _set_aside_warning(count, cause))

    def record_error(self, error: str) -> None:
        """Tells of a failure at once, although the run may take a while to end."""
        error = error.encode(errors="replace").decode()
        if error not in self._errors:
            self._errors.append(error)
            log.error(error, extra={"run": self.run.id, "instrument": self.run.instrument})
            self.update("state", error="; ".join(self._errors))

    def follow(self, judged: int | None) -> None:
        """Sets how many transients the present worker has judged, or None if it will judge no more."""
        self._judged = judged

    def judge(self, verdict: Verdict) -> None:
        """Takes a verdict that has been stored."""
        self._warnings = verdict.warnings
        self.update("verdict", **_from_verdict(self.schedule.standing(verdict)))
        self._services.feed.verdict(self.run, verdict)
        for code, sentence in zip(verdict.failed_checks, verdict.warnings, strict=False):
            if code not in self._reported_checks:
                self._reported_checks.add(code)
                self._services.webhook.post("check_failed", sentence, self.run, check=code)

    def take_edit(self, edited: Run) -> None:
        """Takes the settings, changes, label and notes of `edited`."""
        self.schedule = schedule_of(edited)
        verdict = Verdict.model_construct(**{**dict(self.run), "transients": self.run.analysed})
        edits = {name: getattr(edited, name) for name in ("settings", "changes", "label", "notes")}
        self.update("state", **_from_verdict(self.schedule.standing(verdict)) | edits)

    async def save(self) -> None:
        """Stores the record as it is now. Its counts and verdicts are also in tables of their own."""
        await self._services.write(self._services.store.save_run, self.run)

    async def finish(self, reason: Reason, interruption: str = SHUT_DOWN) -> tuple[Run, bool]:
        """Makes the last record. Gives it, not yet published, and whether the store took it."""
        run, self.is_finished = self.run, True
        causes = [*self._errors, *[interruption] * (reason == "interrupted")]
        ending = {
            "state": TRANSITIONS[run.state, "finish"],
            "reason": reason,
            "error": "; ".join(causes) or None,
            "ended_at": datetime.now(UTC),
            "time_saved_s": self._time_saved_s() if reason == "goal_met" and not run.stored_only else None,
            "behind": 0,
            "warnings": (*self._standing_warnings(), *_unjudged_warning(run)),
        }
        run = run.model_copy(update=ending)
        if reason == "failed" and self.streak.failure:
            run = run.model_copy(update=self.streak.ending(run.failed_checks, run.warnings))
        try:
            await self._services.write(self._services.store.save_run, run)
        except StoreError as error:
            log.error("The end of a run could not be stored: %s", error, extra={"run": run.id})
            return run, False
        return run, True

    def _standing_warnings(self) -> tuple[str, ...]:
        return *self._warnings, *self.run.remarks, *self._notes.values()

    def _behind(self, transients: int) -> int:
        if self._judged is None or self.run.acquisition is None:
            return 0
        waiting = transients - self._judged
        slack = _BLOCKS_OF_SLACK * block_size(self.run.acquisition, self.run.settings)
        return waiting if waiting >= slack else 0

    def _lag_warning(self, behind: int) -> list[str]:
        if not behind:
            return []
        if self.has_worker:
            return [f"The worker is {behind:,} transients behind, and is catching up."]
        return [f"There is no worker just now. The next one will catch up on {behind:,} transients."]

    def _time_saved_s(self) -> float | None:
        """What the run would still have taken to reach the nearer of its limits."""
        run, most, limit_s = self.run, self.run.settings.max_transients, self.run.settings.time_limit_s
        rest = [] if most is None else [max(0, most - run.transients) * self.pace_s]
        if limit_s is not None:
            rest.append(max(0.0, limit_s - run.elapsed_s))
        return min(rest, default=None)


def schedule_of(run: Run) -> Schedule:
    return Schedule(run.settings.options(), run.changes)


def recounted(run: Run, store: Store) -> Run:
    """An ended run, with the counts and the verdict that the store has for it. It blocks."""
    tally, verdict = store.tally(run.id), store.last_verdict(run.id) or Verdict()
    run = run.model_copy(
        update={
            **_from_verdict(schedule_of(run).standing(verdict)),
            "transients": tally.transients,
            "set_aside": tally.set_aside,
            "elapsed_s": tally.elapsed_s,
            "ended_at": run.ended_at or max(run.started_at, tally.last_received_at or run.started_at),
            "view_block": max(store.view_blocks(run.id), default=0),
            "behind": 0,
        }
    )
    set_aside = [_set_aside_warning(tally.set_aside, tally.last_cause)] if tally.set_aside else []
    warnings = (*verdict.warnings, *run.remarks, *set_aside, *_unjudged_warning(run))
    return run.model_copy(update={"warnings": warnings})


def interrupted(run: Run, store: Store) -> Run:
    """The record of a run that its daemon did not live to end. It blocks."""
    ending = {"state": "ended", "reason": "interrupted", "error": CRASHED}
    return recounted(run.model_copy(update=ending), store)


def reopened(run: Run, services: Services) -> LiveRecord:
    """The record of a run whose stored transients are to be judged, or added to. It blocks.

    A verdict on a short last block, or on all scans at once, is dropped: those transients are judged anew.
    """
    store, verdict = services.store, Verdict()
    tally = store.tally(run.id)
    if run.acquisition and not run.all_scans and (last := store.last_verdict(run.id)):
        whole_blocks = last.transients // block_size(run.acquisition, run.settings)
        verdict = store.verdict(run.id, whole_blocks) or verdict
    anew = {
        **_from_verdict(schedule_of(run).standing(verdict)),
        "state": TRANSITIONS["ended", "resume"],
        "reason": None,
        "error": None,
        "ended_at": None,
        "time_saved_s": None,
        "all_scans": run.all_scans and run.stored_only,
        "transients": tally.transients,
        "set_aside": tally.set_aside,
        "elapsed_s": max(run.elapsed_s, tally.elapsed_s),
        "view_block": max(
            (block for block in store.view_blocks(run.id) if block <= verdict.block), default=0
        ),
    }
    record = LiveRecord(run.model_copy(update=anew), services)
    record.carrier_offset_hz = tally.carrier_offset_hz
    if tally.set_aside:
        record.note_set_aside(tally.set_aside, tally.last_cause)
    return record


def _from_verdict(verdict: Verdict) -> dict[str, Any]:
    fields = {name: getattr(verdict, name) for name in Verdict.model_fields}
    fields["analysed"] = fields.pop("transients")
    return fields


def _set_aside_warning(count: int, cause: str) -> str:
    return f"Transients set aside: {count:,}. The latest, because {cause}."


def _unjudged_warning(run: Run) -> list[str]:
    unjudged = 0 if run.stop else run.transients - run.analysed
    return [f"Transients that are stored, but were not analysed: {unjudged:,}."] if unjudged else []
