"""A run's states, and what follows from each way of ending."""

from math import inf
from typing import Literal, NamedTuple

from spinstop.service.models import Reason, State

Step = Literal["start", "cancel", "begin", "end", "finish", "resume"]

TRANSITIONS: dict[tuple[State, Step], State] = {
    ("queued", "start"): "starting",
    ("queued", "cancel"): "ended",
    ("starting", "begin"): "running",
    ("starting", "end"): "stopping",
    ("running", "end"): "stopping",
    ("stopping", "finish"): "ended",
    ("ended", "resume"): "starting",
}


class Ending(NamedTuple):
    worker_wait_s: float
    """How long the run waits for the worker to judge all that is stored."""
    yields_to_goal: bool
    """A verdict that says stop makes the reason `goal_met`, as it would have been with a quicker worker."""


ENDINGS: dict[Reason, Ending] = {
    "goal_met": Ending(20.0, yields_to_goal=True),
    "max_transients": Ending(inf, yields_to_goal=True),
    "time_limit": Ending(inf, yields_to_goal=True),
    "source_ended": Ending(inf, yields_to_goal=True),
    "failed": Ending(20.0, yields_to_goal=True),
    "stopped": Ending(20.0, yields_to_goal=False),
    "interrupted": Ending(0.0, yields_to_goal=False),
}

RESUMABLE: tuple[Reason, ...] = ("interrupted", "failed", "stopped", "source_ended")
"""A run that ended in one of these ways can go on as it is. Any other needs a new goal or limit."""


class ConflictError(Exception):
    """The request is sound, but cannot be met in the present state."""


class NotFoundError(LookupError):
    """The request names something that does not exist."""


class UnknownRunError(NotFoundError):
    def __init__(self, run_id: str) -> None:
        super().__init__(f"there is no run {run_id[:100]!r}")
