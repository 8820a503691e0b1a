"""The goal `precision`: every value that the experiment is about is known well enough."""

from math import inf
from typing import Annotated

from pydantic import Field

from spinstop.processing.rule.findings import Quantity
from spinstop.processing.rule.goal import Goal, GoalContext, Progress
from spinstop.processing.rule.wording import percent

# A line crosses the threshold of detection when its amplitude is known to about a quarter.
_ERROR_AT_DETECTION = 0.25


def _judge(run: GoalContext, target: float) -> Progress:
    if missing := run.missing:
        growth = missing.growth * max((_ERROR_AT_DETECTION / target) ** 2, 1)
        return Progress(False, missing.why, growth, missing.at_least)
    quantities = run.findings.quantities or [Quantity("the result", None)]
    worst = max(quantities, key=lambda each: inf if each.relative_error is None else each.relative_error)
    if (error := worst.relative_error) is None:
        return Progress(False, f"{worst.name} cannot be measured yet", 2.0, at_least=True)
    why = f"{worst.name} is known to {percent(error)}, and {percent(target)} was asked for"
    if error <= target:
        return Progress(True, why, note="The other values are known better." * (len(quantities) > 1))
    # Only the noise's share of the error falls with more transients.
    floor = worst.systematic_error**2
    # While an allowance lasts, it is taken to last for up to a quarter more transients.
    variance = max((worst.settled_error or error) ** 2 - floor, min(error**2, 1.25 * target**2) - floor)
    return Progress(False, why, variance / (target**2 - floor) if target**2 > floor else inf)


GOAL = Goal(
    "precision",
    "The result is precise enough",
    _judge,
    "precision",
    Annotated[float, Field(ge=1e-6, lt=1)],
    "Goal `precision`: one standard error over the value, such as 0.02.",
)
