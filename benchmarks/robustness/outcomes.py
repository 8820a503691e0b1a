"""How one run ended, and the tables that sum up many."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.stats import binomtest

from spinstop.processing import Acquisition, Options, StopRule, Verdict

MOST_ERRORS = 4.0
"""A value is wrong if it lies more than so many of its standard errors from the truth."""


@dataclass(frozen=True)
class Outcome:
    """The end of one run."""

    seed: int
    goal: str
    traits: tuple[str, ...]
    """What is hard about the run, although the instrument is in order: a line shape, or coloured noise."""
    faults: tuple[str, ...]
    transients: int = 0
    goal_met: bool = False
    mistake: str | None = None
    """What is wrong with the answer of a run that met its goal."""
    checks: tuple[str, ...] = ()
    """The codes of the failed checks. A release that has none is credited with each of its warnings."""
    warnings: tuple[str, ...] = ()
    failed: bool = False
    """The rule ended the run as failed."""
    crash: str | None = None

    @property
    def is_notable(self) -> bool:
        """The run is wrong, has crashed, or has no fault and yet a warning."""
        return bool(self.mistake or self.crash or (self.warnings and not self.faults))

    def __str__(self) -> str:
        end = "failed" if self.failed else "right" if self.goal_met else "goal not met"
        if self.mistake:
            end = f"{'wrong' if self.checks else 'SILENTLY WRONG'}: {self.mistake}"
        said = "; ".join(self.checks if self.faults else self.warnings)
        return (
            f"seed {self.seed}, {self.goal}, {' + '.join(self.traits + self.faults) or 'ideal'}, "
            f"{self.transients} transients: {self.crash or end}{f' [{said}]' if said else ''}"
        )


def play(
    start: Outcome,
    acquisition: Acquisition,
    options: Options,
    blocks: Iterable[np.ndarray],
    mistake: Callable[[Verdict], str | None],
) -> Outcome:
    """Feeds the blocks to the stop rule until it stops, and scores the last verdict.

    Args:
        start: Names the run: its seed, goal, traits and faults.
        acquisition: What the instrument records.
        options: The goal.
        blocks: The transients, up to the run's limit.
        mistake: Says what is wrong with a verdict that meets the goal, or gives None if it is right.
    """
    names = start.seed, start.goal, start.traits, start.faults
    rule, verdict = StopRule(acquisition, options), Verdict()
    try:
        for block in blocks:
            if (verdict := rule.update(block)).stop:
                break
    except Exception as error:
        return Outcome(*names, verdict.transients, crash=f"CRASHED: {error!r}")
    return Outcome(
        *names,
        transients=verdict.transients,
        goal_met=verdict.goal_met,
        mistake=mistake(verdict) if verdict.goal_met else None,
        checks=getattr(verdict, "failed_checks", ("warning",) * len(verdict.warnings)),
        warnings=verdict.warnings,
        failed=bool(getattr(verdict, "failure", None)),
    )


_ENDS: dict[str, Callable[[Outcome], bool]] = {
    "Wrong, with no failed check": lambda run: bool(run.mistake and not run.checks),
    "Wrong, with a failed check": lambda run: bool(run.mistake and run.checks),
    "Stopped and right": lambda run: run.goal_met and not run.mistake,
    "Failed, with the cause": lambda run: run.failed,
    "Reached the limit": lambda run: not (run.goal_met or run.failed or run.crash),
    "Crashed": lambda run: bool(run.crash),
}


def print_summary(outcomes: list[Outcome]) -> None:
    """Prints Markdown: the shares of all ends with exact 95 % intervals, and the counts by fault and goal."""
    print("\n| End | Runs (95 % interval) |\n|---|---|")
    for end, applies in {**_ENDS, "With any warning": lambda run: bool(run.warnings)}.items():
        count, total = sum(map(applies, outcomes)), len(outcomes)
        low, high = 100 * np.array(binomtest(count, total).proportion_ci())
        print(f"| {end} | {count:,} of {total:,}: {100 * count / total:.2f} % ({low:.2f}–{high:.2f}) |")
    print(f"\n| Runs with | Runs | {' | '.join(_ENDS)} |\n|{'---|' * (len(_ENDS) + 2)}")
    labelled = [({*run.traits, *run.faults, f"goal {run.goal}"}, run) for run in outcomes]
    for label in sorted(set().union(*(labels for labels, _ in labelled))):
        runs = [run for labels, run in labelled if label in labels]
        counts = [len(runs), *(sum(map(applies, runs)) for applies in _ENDS.values())]
        print(f"| {label} | {' | '.join(map(str, counts))} |")
    codes = Counter(code for run in outcomes for code in set(run.checks))
    print("\nFailed checks:", ", ".join(f"{code} {count}" for code, count in codes.most_common()) or "none")
