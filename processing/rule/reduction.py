"""What an experiment kind must provide to the stop rule."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from spinstop.processing.rule.verdict import Results
from spinstop.processing.types import ComplexArray, View

Basis = Callable[..., object]
"""Simulates compounds for a kind that fits them. The service supplies it."""


@dataclass(frozen=True)
class Progress:
    """How far a goal has come."""

    met: bool
    why: str
    """A clause with no full stop, read after "Stop: " or "Go on: "."""
    growth: float = 1.0
    """The transients at which the goal should be met, over those in hand."""
    at_least: bool = False
    """`growth` is only a lower bound."""


class Reduction(Protocol):
    """Built as `Reduction(acquisition, options, basis)`, which is quick and raises `SettingError`.

    Neither its memory nor the cost of a call may grow with the length of the run.
    """

    def add(self, block: ComplexArray) -> None:
        """Takes in finite transients, [n, *shape], and leaves the array unchanged."""

    def assess(self, only_look: bool) -> tuple[Results, Progress]:
        """Analyses all that was added. `only_look` says that no other look shares the error rate.

        The stop rule itself judges the goal `count`, and then ignores the progress.
        """

    def view(self) -> View:
        """Arrays that show the latest assessment. Calling it or not changes no verdict."""
