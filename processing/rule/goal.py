"""What a goal is, and what it is judged on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from spinstop.processing.rule.bands import Bands
from spinstop.processing.rule.findings import Findings
from spinstop.processing.rule.options import BaseOptions
from spinstop.processing.rule.requirements import MissingLine


@dataclass(frozen=True)
class Progress:
    """How far a goal has come."""

    met: bool
    why: str
    """A clause with no final full stop, read after "Stop: " or "Go on: "."""
    growth: float = 1.0
    """The transients at which the goal should be met, over those in hand."""
    at_least: bool = False
    """`growth` is only a lower bound."""
    finding: Literal["present", "absent"] | None = None
    note: str = ""
    """Whole sentences that follow `why` once the goal is met."""
    is_withheld: bool = False
    """Only a failed check keeps the goal from being met."""


@dataclass(frozen=True)
class GoalContext:
    """The state of a run after a block."""

    findings: Findings
    options: BaseOptions
    bands: Bands
    transients: int
    """The sound transients so far."""
    missing: MissingLine | None
    """What the windows, `min_lines` or the kind still wait for."""
    unconfirmed: Callable[[], str | None]
    """Gives a clause that says what the detections lack to be confirmed, or None if they lack nothing."""


@dataclass(frozen=True)
class Goal:
    """A question that a run can be asked. Every goal applies to every kind of experiment."""

    name: str
    """The value of `Options.goal`."""
    title: str
    """Completes "Stop when" in a menu."""
    judge: Callable[[GoalContext, Any], Progress]
    """Takes the state of the run and the target."""
    target: str | None = None
    """The name of the option that holds its target. Giving that option chooses the goal."""
    target_type: Any = float
    """The target's type, annotated with its limits."""
    target_meaning: str = ""
    """The target's description in the API's schema."""
    rests_on_analysis: bool = True
    """A failed check can withhold it, and it is not met before the noise can be measured."""
