"""What a kind of experiment reports to the rule after a block, in the terms that all goals share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import hypot
from typing import Any

from spinstop.processing.rule.options import Band
from spinstop.processing.rule.verdict import Results
from spinstop.processing.rule.wording import capitalised
from spinstop.processing.types import ComplexArray


@dataclass(frozen=True)
class Detection:
    """Something that stands over the noise and counts for the goal: a line, a peak or a compound."""

    frequency_hz: float | None = None
    """Where it lies, if it is a line to which windows and `min_lines` apply."""
    width_hz: float = 0.0
    name: str = ""
    """What it is, if it has no frequency: "the J-modulation of ethanol". Each of these must be confirmed."""
    largest_amplitude: float = float("inf")
    """The most that its amplitude could be, in the units of `absent_amplitude`."""
    reported_hz: float | None = None
    """The frequency that the user is told, where drift makes it differ from `frequency_hz`."""


@dataclass(frozen=True)
class Candidate:
    """The best of what has not yet crossed the threshold."""

    evidence: float
    is_promising: bool
    """It is more than noise usually gives, so that a forecast can rest on it."""


@dataclass(frozen=True)
class Quantity:
    """A value that the goal `precision` waits for."""

    name: str
    """As the subject of a sentence: "the amplitude at 420 Hz"."""
    relative_error: float | None
    """One standard error over the value, or None while it cannot be measured."""
    systematic_error: float = 0.0
    """The part of `relative_error` that more transients do not lower."""
    settled_error: float | None = None
    """`relative_error` without allowances that more transients usually end. The forecast rests on it."""


@dataclass(frozen=True)
class FailedCheck:
    """An assumption behind the verdict that the data contradict."""

    code: str
    """Short and stable, for programs."""
    cause: str
    """A clause with no full stop: "the receiver clipped in 8 scans"."""
    advice: str
    """Whole sentences that say what was done about it, and what to do at the instrument."""
    withholds_goal: bool = False
    """The answer would be wrong, and cannot be corrected."""

    @property
    def sentence(self) -> str:
        return f"{capitalised(self.cause)}. {self.advice}"


@dataclass(frozen=True)
class Findings:
    """One analysis of the average."""

    results: Results
    detections: Sequence[Detection] = ()
    quantities: Sequence[Quantity] = ()
    noun: str = "line"
    """What a detection with a frequency is called."""
    lacking: str | None = None
    """What the kind waits for before windows and `min_lines` matter: "there is no sign of ethanol yet"."""
    sought: str | None = None
    """What the goal `absence` rules out, where that is not a `noun`: "ethanol or 2-propanol"."""
    absence_covers: str = ""
    """A sentence that says under which conditions `hidden_amplitude` holds."""
    outside_hz: Sequence[float] = ()
    """Lines that lie in no window and in no excluded band, the strongest first."""
    checks: Sequence[FailedCheck] = ()
    remarks: Sequence[str] = ()
    """Warnings that contradict no assumption."""
    best_candidate: Callable[[Band | None, int], Candidate] | None = None
    """Gives the n-th best candidate in a window, or with None in all of them."""
    open_gaps: Callable[[], Sequence[bool]] | None = None
    """For each detection, whether its singular-value gap is open. None says that the kind takes no gap."""
    snapshot: Any = None
    """Is kept for a later analysis to compare itself with."""
    agreement: Callable[[Any, float], Sequence[bool]] | None = None
    """For each detection, whether it agrees with an earlier `snapshot`. The second argument is the transients
    now over those then. By default a detection agrees if it was made then too."""

    stretches: Callable[[ComplexArray], ComplexArray] | None = None
    """For FIDs [k, points] that match the lines as they are reported: Σ conj(FID)·scan, as [stretches, k].
    It is the mean over each of the equal, consecutive stretches of the run, with the scans as aligned."""

    def with_check(self, check: FailedCheck) -> "Findings":
        """These findings with one more failed check."""
        return replace(self, checks=[*self.checks, check])

    def with_amplitude_error(
        self, error: float, is_lasting: bool = True, only_hz: float | None = None
    ) -> "Findings":
        """Adds a relative error to the amplitudes of the lines.

        Args:
            error: One standard error over the amplitude.
            is_lasting: More transients leave the error as it is.
            only_hz: The frequency of the one line of an FID that has the error. By default all have it.
        """
        lines = tuple(
            line.model_copy(update={"amplitude_se": hypot(line.amplitude_se or 0.0, error * line.amplitude)})
            if only_hz in (None, line.frequency_hz)
            else line
            for line in self.results.lines
        )
        # An FID has one quantity for each detection, in the same order.
        places = [place for place, each in enumerate(self.detections) if each.reported_hz == only_hz]
        quantities = [
            replace(
                each,
                relative_error=each.relative_error and hypot(each.relative_error, error),
                systematic_error=hypot(each.systematic_error, error * is_lasting),
            )
            if only_hz is None or place in places
            else each
            for place, each in enumerate(self.quantities)
        ]
        return replace(self, results=self.results.model_copy(update={"lines": lines}), quantities=quantities)
