"""The table of goals. Each has a module of its own."""

from spinstop.processing.rule.goal import Goal
from spinstop.processing.rule.goals import absence, count, detection, precision, snr
from spinstop.processing.rule.registry import table

GOALS: dict[str, Goal] = table(
    "spinstop.goals",
    detection.GOAL,
    precision.GOAL,
    absence.GOAL,
    snr.GOAL,
    count.GOAL,
)
