"""The goal `count`: a set number of sound transients."""

from typing import Annotated

from pydantic import Field

from spinstop.processing.rule.goal import Goal, GoalContext, Progress
from spinstop.processing.rule.options import MAX_TRANSIENTS


def _judge(run: GoalContext, target: int) -> Progress:
    have = run.transients
    why = f"{have:,} of {target:,} transients are in"
    if have > target:
        why = f"the {target:,} transients that were asked for are in, and {have - target:,} more"
    return Progress(have >= target, why, target / max(have, 1))


GOAL = Goal(
    "count",
    "A number of transients is in",
    _judge,
    "count",
    Annotated[int, Field(ge=1, le=MAX_TRANSIENTS)],
    "Goal `count`: the number of transients.",
    rests_on_analysis=False,
)
