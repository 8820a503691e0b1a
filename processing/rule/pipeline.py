"""The way of a block through the rule: screening, the kind's estimate, checks, the goal and the forecast."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from math import inf, prod
from typing import Generic, TypeVar

import numpy as np

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.bands import Bands
from spinstop.processing.rule.blank import Blank
from spinstop.processing.rule.checks import SCAN_CHECKS
from spinstop.processing.rule.confirmation import Confirmation
from spinstop.processing.rule.drift_watch import DriftWatch
from spinstop.processing.rule.evidence import ErrorBudget
from spinstop.processing.rule.findings import FailedCheck, Findings
from spinstop.processing.rule.forecast import block_size, forecast, out_of_reach, still_needed
from spinstop.processing.rule.goal import GoalContext, Progress
from spinstop.processing.rule.goals import GOALS
from spinstop.processing.rule.kind import Estimator, Kind
from spinstop.processing.rule.options import BaseOptions
from spinstop.processing.rule.requirements import missing_line, outside_the_windows
from spinstop.processing.rule.screening import FAILING_STREAK, Screen
from spinstop.processing.rule.screening.running_sums import RunningSums
from spinstop.processing.rule.side_runs import Transients, sound_scans
from spinstop.processing.rule.subaverages import fewest_transients
from spinstop.processing.rule.verdict import BaseVerdict, Results
from spinstop.processing.types import ComplexArray, SettingError, View

# These decide what is in the average or how the error rate is spent, so they hold for a whole run.
FIXED_OPTIONS = ("block_size", "align", "reject_spoiled", "false_stop_rate")
# A change of these leaves the question, and so the answer, as it was.
_LIMITS = {"max_transients", "time_limit_s"}
# A block is taken in parts of at most so many values (16 MB), since each step makes a copy of its part.
_MOST_VALUES = 1 << 20

_Acquisition = TypeVar("_Acquisition", bound=BaseAcquisition)
_Options = TypeVar("_Options", bound=BaseOptions)
_Verdict = TypeVar("_Verdict", bound=BaseVerdict)


@dataclass(frozen=True)
class StoredBlock:
    """A block that is read a part at a time, so that it is never in memory whole.

    It gives the same verdict as an array. A transient that cannot be used is found only when it is read, and
    the rule must then be given up.
    """

    count: int
    read: Callable[[int, int], ComplexArray]
    """Takes the place of a transient in the block and a number, and gives so many from there on."""

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, part: slice) -> ComplexArray:
        start, stop, _ = part.indices(self.count)
        return self.read(start, stop - start)


class Pipeline(Generic[_Acquisition, _Options, _Verdict]):
    """All that the kinds of experiment share. `StopRule` gives it the kind and the records to use."""

    def __init__(
        self,
        kind: Kind,
        estimator: Estimator,
        acquisition: _Acquisition,
        options: _Options,
        verdict_type: type[_Verdict],
        blank: Transients | None = None,
    ) -> None:
        self.acquisition = acquisition
        self.block_size = block_size(acquisition, options)
        self._kind, self._estimator, self._verdict_type = kind, estimator, verdict_type
        self._running_sums = RunningSums()
        self._screen = Screen(options.reject_spoiled, kind.scan_fault)
        self._checks = [make(acquisition) for make in SCAN_CHECKS]
        self._drift = DriftWatch(acquisition, getattr(estimator, "measures_amplitudes", True))
        self._confirmation = Confirmation()
        self._blocks = self._transients = self._averaged = 0
        self._analysed = (0, 0)
        """The scans in the average at the two latest analyses that differed in them."""
        self._met_at: int | None = None
        self._configure(options, None)
        self._blank = None if blank is None else Blank(kind, acquisition, blank)

    def update(self, block: ComplexArray | StoredBlock) -> _Verdict:
        """Takes the next block and judges the run.

        Args:
            block: `block_size` transients, as [n, *shape]. The last block of a run may be shorter.

        Raises:
            ValueError: The block is empty, or `Acquisition.fault` refuses a transient. Nothing is changed.
        """
        self._add(block)
        return self._judge(is_only_analysis=False)

    def analyse(self, blocks: Iterable[ComplexArray | StoredBlock]) -> _Verdict:
        """Takes all blocks, each as for `update`, and judges once. That spends the whole false-stop rate."""
        for block in blocks:
            self._add(block)
        if not self._transients:
            raise ValueError("there is no transient to analyse")
        self._average(self._screen.release())
        return self._judge(is_only_analysis=True)

    def change(self, options: _Options) -> None:
        """Judges the next blocks under other options, and keeps the average.

        Windows that are drawn after a verdict get no easier threshold than the band that was in view.

        Raises:
            SettingError: An option cannot change in mid-run, or does not suit. Nothing is changed.
        """
        for name in FIXED_OPTIONS:
            if getattr(options, name) != getattr(self.options, name):
                raise SettingError(name, "it cannot change once a run has started")
        is_new_question = options.model_dump(exclude=_LIMITS) != self.options.model_dump(exclude=_LIMITS)
        self._configure(options, self._bands)
        if is_new_question:
            self._met_at = None

    def view(self) -> View:
        """Arrays that show the latest verdict. Each kind's estimator lists its keys."""
        return self._estimator.view()

    def _configure(self, options: _Options, seen: Bands | None) -> None:
        kind = self._kind
        for name in type(options).model_fields:
            if not kind.accepts(name) and options.is_given(name):
                raise SettingError(name, kind.refused.get(name, f"it does not apply to {kind.title} runs"))
        bands = Bands(self.acquisition, options, kind.frequency_axis(self.acquisition), seen)
        self._estimator.configure(options, bands)
        self.options, self._bands = options, bands

    def _take_shape_from(self, transients: Transients) -> None:
        """Averages a reference run under default options, and hands its estimator to this run's."""
        kind, acquisition = self._kind, self.acquisition
        if not hasattr(self._estimator, "take_shape_from"):
            raise SettingError("shape_run", f"a reference line shape does not apply to {kind.title} runs")
        reference, options = kind.make_estimator(acquisition), type(self.options)(align=self.options.align)
        reference.configure(options, Bands(acquisition, options, kind.frequency_axis(acquisition)))
        for scans in sound_scans(transients, acquisition, Screen(), "shape_run"):
            reference.add(self._corrected(scans))
        self._estimator.take_shape_from(reference)

    def _add(self, block: ComplexArray | StoredBlock) -> None:
        if not len(block):
            raise ValueError("a block needs at least one transient")
        if not isinstance(block, StoredBlock):
            self._check(block)
        together = max(_MOST_VALUES // prod(self.acquisition.shape), 1)
        for start in range(0, len(block), together):
            scans = np.ascontiguousarray(block[start : start + together], dtype=np.complex128)
            if isinstance(block, StoredBlock):
                self._check(scans)
            self._average(self._screen.keep(self._running_sums.single_scans(scans)))
            del scans  # Otherwise two parts would be held while the next is read.
        self._blocks += 1
        self._transients += len(block)

    def _check(self, transients: ComplexArray) -> None:
        for transient in transients:
            if fault := self.acquisition.fault(transient):
                raise ValueError(f"a transient cannot be used: {fault}")

    def _average(self, scans: ComplexArray) -> None:
        if not len(scans):
            return
        for check in self._checks:
            check.add(scans)
        if hasattr(self._estimator, "expect"):
            self._estimator.expect(self._screen.numbers)
        self._estimator.add(self._corrected(scans))
        self._averaged += len(scans)

    def _corrected(self, scans: ComplexArray) -> ComplexArray:
        if self._blank:
            scans = scans - self._blank.values
        # A cosine of amplitude a is two lines of a / 2, of which only that at +f is listed.
        return 2 * scans if self.acquisition.real_samples else scans

    def _findings(self, is_only_analysis: bool) -> Findings:
        if not self._averaged:
            return Findings(Results(), lacking="no scan could be used yet")
        # A block that adds no scan repeats the last analysis, and spends none of the false-stop rate.
        if self._averaged > self._analysed[1]:
            self._analysed = self._analysed[1], self._averaged
        before = None if is_only_analysis else self._analysed[0]
        budget = ErrorBudget(self.options.false_stop_rate, before, self._averaged)
        if self._blank:
            factor = self._blank.noise_factor(self._averaged, self._screen.noise.usual)
            budget = replace(budget, noise_factor=factor, background=self._blank.background)
        findings = self._drift.review(self._estimator.estimate(budget), self.options, self._averaged)
        if budget.background:
            budget.background.follow(findings.results.drift_hz)
        for check in self._checks:
            findings = check.review(findings)
        self._confirmation.remember(findings, self._averaged)
        return findings

    def _judge(self, is_only_analysis: bool) -> _Verdict:
        options, bands, findings = self.options, self._bands, self._findings(is_only_analysis)
        sound = self._transients - self._screen.rejected
        missing = missing_line(findings, bands, options.min_lines)
        unconfirmed = partial(self._confirmation.lack, findings, bands, options.min_lines, is_only_analysis)
        context = GoalContext(findings, options, bands, sound, missing, unconfirmed)
        progress = GOALS[options.goal].judge(context, options.target_of(options.goal))
        checks = [*self._screen.failed(), *filter(None, [self._running_sums.failed()]), *findings.checks]
        if self._blank and self._averaged:
            progress, of_blank = self._blank.review(progress, context, self._screen.noise.usual)
            checks += of_blank
        all_unusable = is_only_analysis and not sound
        failure = self._screen.failure(
            min(self._transients, FAILING_STREAK) if all_unusable else FAILING_STREAK
        )
        progress = self._held_back(progress, max(sound, 1), checks, is_only_analysis)
        met = progress.met and not failure
        if met and self._met_at is None:
            self._met_at = self._transients
        needed = forecast(progress, self._transients, sound, self.acquisition, options)
        warnings = [*(check.sentence for check in checks), *findings.remarks]
        if needed.out_of_reach and progress.growth < inf and not is_only_analysis and not failure:
            warnings.append(out_of_reach(needed, self._transients))
        results = dict(findings.results)
        if missing and missing.evidence is not None:
            results["evidence"] = missing.evidence
        decision, is_forecast_told = self._decision(progress, failure)
        if is_forecast_told:
            needed = needed.model_copy(update={"sentence": still_needed(needed, self.acquisition)})
        sentences = decision, needed.sentence, outside_the_windows(findings, bands)
        return self._verdict_type(
            **results,
            block=self._blocks,
            transients=self._transients,
            rejected=self._screen.rejected,
            failed_checks=tuple(check.code for check in checks),
            warnings=tuple(warnings),
            goal_met=met,
            goal_met_at=self._met_at,
            finding=progress.finding if met else None,
            failure=failure,
            stop=bool(failure) or (met and not options.advice_only),
            sentence=" ".join(filter(None, sentences)),
            forecast=needed,
        )

    def _held_back(
        self, progress: Progress, have: int, checks: list[FailedCheck], is_only_analysis: bool
    ) -> Progress:
        """The goal's own progress, unless a failed check or too few transients hold it back."""
        goal = GOALS[self.options.goal]
        fewest, asked = fewest_transients(self.acquisition), self.options.min_transients
        if progress.met and goal.rests_on_analysis:
            if withholding := [check.cause for check in checks if check.withholds_goal]:
                why = f"{progress.why}, but {withholding[0]}"
                return Progress(False, why, 2.0, at_least=True, is_withheld=True)
            if self._averaged < fewest and not is_only_analysis:
                why = f"{progress.why}, but the noise cannot be measured from fewer than {fewest} transients"
                progress = Progress(False, why, fewest / have)
        if have < asked and (progress.met or progress.growth * have < asked):
            why = f"{progress.why}, and at least {asked:,} transients were asked for"
            return replace(progress, met=False, why=why, growth=asked / have)
        return progress

    def _decision(self, progress: Progress, failure: str | None) -> tuple[str, bool]:
        """Why the run stops or goes on, and whether the forecast should follow that."""
        if failure:
            return f"Stop: the run has failed. {failure}", False
        if self.options.advice_only and self._met_at is not None:
            return f"Would have stopped at {self._met_at:,} transients; now {progress.why}.", False
        if progress.met:
            return f"Stop: {progress.why}. {progress.note}".rstrip(), False
        go_on = f"Go on: {progress.why}."
        if progress.is_withheld:
            return f"{go_on} The goal is withheld while that is so; the warning says what to do.", False
        if progress.growth == inf:
            return f"{go_on} More transients alone will not meet the goal.", False
        return go_on, True
