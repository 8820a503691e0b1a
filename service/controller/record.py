"""A run's record: its changes, each stored before it is told."""

import logging
from datetime import UTC, datetime
from typing import Any

from spinstop.processing import Verdict
from spinstop.processing.rule.forecast import block_size
from spinstop.service.controller.services import Services
from spinstop.service.controller.states import TRANSITIONS, Step
from spinstop.service.models import EventType, Reason, Run
from spinstop.service.store.database import StoreError
from spinstop.service.store.store import Store

log = logging.getLogger(__name__)

_BLOCKS_OF_SLACK = 3


class LiveRecord:
    """`run` is replaced and never changed, so any thread may read it."""

    def __init__(self, run: Run, services: Services) -> None:
        self.run = run
        self._services = services
        self._warnings = run.warnings
        self._notes: dict[str, str] = {}
        self._errors: list[str] = []
        self._judged: int | None = None

    @property
    def pace_s(self) -> float:
        """The time that a transient takes: as the instrument states it, or else as measured."""
        run = self.run
        return (run.acquisition and run.acquisition.repetition_s) or run.elapsed_s / max(1, run.transients)

    def change(self, event: EventType, **fields: Any) -> None:
        """Tells the viewers of a change."""
        behind = self._behind(fields.get("transients", self.run.transients))
        warnings = (*self._warnings, *self._notes.values(), *self._lag_warning(behind))
        self.run = self.run.model_copy(update={**fields, "behind": behind, "warnings": warnings})
        self._services.viewers.publish(event, self.run)
        if event == "state":
            self._services.feed.state(self.run)

    def step(self, step: Step) -> None:
        self.change("state", state=TRANSITIONS[self.run.state, step])

    def note(self, topic: str, warning: str) -> None:
        """Adds a warning to the next change, in place of the last one on this topic."""
        self._notes[topic] = warning

    def note_set_aside(self, count: int, cause: str) -> None:
        self.note("set aside", _set_aside_warning(count, cause))

    def blame(self, error: str) -> None:
        """Tells of a failure at once, although the run may take a while to end."""
        error = error.encode(errors="replace").decode()
        if error not in self._errors:
            self._errors.append(error)
            log.error(error, extra={"run": self.run.id, "instrument": self.run.instrument})
            self.change("state", error="; ".join(self._errors))

    def follow(self, judged: int | None) -> None:
        """How far the present worker has come. None if it will judge no more."""
        self._judged = judged

    def judge(self, verdict: Verdict) -> None:
        self._warnings = verdict.warnings
        self.change("verdict", **_from_verdict(verdict))
        self._services.feed.verdict(self.run, verdict)

    async def finish(self, reason: Reason) -> tuple[Run, bool]:
        """The last record, which is not yet told, and whether the store took it."""
        run = self.run
        shutdown = ["the daemon was shut down; the run can be resumed"] if reason == "interrupted" else []
        ending = {
            "state": TRANSITIONS[run.state, "finish"],
            "reason": reason,
            "error": "; ".join(self._errors + shutdown) or None,
            "ended_at": datetime.now(UTC),
            "time_saved_s": self._time_saved_s() if reason == "goal_met" else None,
            "behind": 0,
            "warnings": (*self._warnings, *self._notes.values(), *_unjudged_warning(run)),
        }
        run = run.model_copy(update=ending)
        try:
            await self._services.write(self._services.store.save_run, run)
        except StoreError as error:
            log.error("The end of a run could not be stored: %s", error, extra={"run": run.id})
            return run, False
        return run, True

    def _behind(self, transients: int) -> int:
        if self._judged is None or self.run.acquisition is None:
            return 0
        waiting = transients - self._judged
        slack = _BLOCKS_OF_SLACK * block_size(self.run.acquisition, self.run.settings)
        return waiting if waiting >= slack else 0

    def _lag_warning(self, behind: int) -> list[str]:
        if not behind:
            return []
        if self._services.worker.connected:
            return [f"The worker is {behind:,} transients behind, and is catching up."]
        return [f"There is no worker just now. The next one will catch up on {behind:,} transients."]

    def _time_saved_s(self) -> float | None:
        """What the run would still have taken to reach the nearer of its limits."""
        run, most, limit_s = self.run, self.run.settings.max_transients, self.run.settings.time_limit_s
        rest = [] if most is None else [(most - run.transients) * self.pace_s]
        if limit_s is not None:
            rest.append(max(0.0, limit_s - run.elapsed_s))
        return min(rest, default=None)


def recover(run: Run, store: Store) -> Run:
    """The record of a run that its daemon did not live to end."""
    tally, verdict = store.tally(run.id), store.last_verdict(run.id) or Verdict()
    run = run.model_copy(
        update={
            **_from_verdict(verdict),
            "state": "ended",
            "reason": "interrupted",
            "error": "the daemon ended without warning; the run can be resumed",
            "transients": tally.transients,
            "set_aside": tally.set_aside,
            "elapsed_s": tally.elapsed_s,
            "ended_at": tally.last_received_at or run.started_at,
            "view_block": max(store.view_blocks(run.id), default=0),
            "behind": 0,
        }
    )
    set_aside = [_set_aside_warning(tally.set_aside, tally.last_cause)] if tally.set_aside else []
    return run.model_copy(update={"warnings": (*verdict.warnings, *set_aside, *_unjudged_warning(run))})


def reopen(run: Run, services: Services) -> LiveRecord:
    """The record of a run that is resumed. It blocks."""
    tally, verdict = services.store.tally(run.id), services.store.last_verdict(run.id) or Verdict()
    anew = {
        **_from_verdict(verdict),
        "state": TRANSITIONS[run.state, "resume"],
        "reason": None,
        "error": None,
        "ended_at": None,
        "transients": tally.transients,
        "set_aside": tally.set_aside,
    }
    record = LiveRecord(run.model_copy(update=anew), services)
    if tally.set_aside:
        record.note_set_aside(tally.set_aside, tally.last_cause)
    return record


def _from_verdict(verdict: Verdict) -> dict[str, Any]:
    fields = dict(verdict)
    fields["analysed"] = fields.pop("transients")
    return fields


def _set_aside_warning(count: int, cause: str) -> str:
    return f"Transients set aside: {count:,}. The latest, because {cause}."


def _unjudged_warning(run: Run) -> list[str]:
    unjudged = 0 if run.stop else run.transients - run.analysed
    return [f"Transients that are stored, but were not analysed: {unjudged:,}."] if unjudged else []
