"""The words for a run's state. static/words.js chooses from the same table for a run under way."""

from typing import NamedTuple

from spinstop.processing import Verdict


class Outcome(NamedTuple):
    words: str
    tone: str
    """Names the colour: idle, busy, good, found, warn or bad."""


# By the state of a run under way, the reason for its end, or the answer to the goal `absence`. A run that was
# stopped before its first transient, as in a queue, is cancelled.
OUTCOMES = {
    "queued": Outcome("Queued", "idle"),
    "starting": Outcome("Starting", "busy"),
    "running": Outcome("Acquiring", "busy"),
    "analysing": Outcome("Analysing", "busy"),
    "can_stop": Outcome("Can stop", "good"),
    "stopping": Outcome("Stopping", "busy"),
    "goal_met": Outcome("Goal met", "good"),
    "absent": Outcome("Absent", "good"),
    "present": Outcome("Present", "found"),
    # Release 0.1 stored no finding: only the sentence of such a run says which it was.
    "answered": Outcome("Answered", "idle"),
    "max_transients": Outcome("Limit reached", "warn"),
    "time_limit": Outcome("Out of time", "warn"),
    "source_ended": Outcome("Data ended", "warn"),
    "stopped": Outcome("Stopped", "idle"),
    "cancelled": Outcome("Cancelled", "idle"),
    "failed": Outcome("Failed", "bad"),
    "interrupted": Outcome("Interrupted", "bad"),
}


def outcome(result: Verdict) -> Outcome:
    """The state of a `Run`, a `Result` or a verdict. With a failed check, it is never green."""
    key = getattr(result, "reason", None) or getattr(result, "state", "running")
    if result.goal_met and key in ("running", "goal_met"):
        asked_absence = getattr(getattr(result, "settings", None), "goal", None) == "absence"
        key = result.finding or ("answered" if asked_absence else "can_stop" if key == "running" else key)
    elif key == "running" and getattr(result, "stored_only", False):
        key = "analysing"
    elif key == "stopped" and not (result.transients or getattr(result, "set_aside", 0)):
        key = "cancelled"
    words, tone = OUTCOMES[key]
    return Outcome(words, "warn" if result.failed_checks and tone == "good" else tone)
