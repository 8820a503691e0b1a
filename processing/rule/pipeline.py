"""The stop rule: blocks of transients in, verdicts out."""

from collections.abc import Iterable
from importlib import import_module
from math import ceil

import numpy as np

from spinstop.processing.rule.acquisition import Acquisition
from spinstop.processing.rule.options import Options
from spinstop.processing.rule.reduction import Basis, Progress, Reduction
from spinstop.processing.rule.verdict import Forecast, Verdict
from spinstop.processing.rule.wording import duration
from spinstop.processing.types import ComplexArray, View

# Each kind's reduction, imported when first used.
_REDUCTIONS = {
    "fid": "fid.reduction:FidReduction",
    "cpmg": "cpmg.reduction:CpmgReduction",
    "hypercomplex": "twod.hypercomplex_reduction:HypercomplexReduction",
    "vacsy": "twod.vacsy_reduction:VacsyReduction",
}
_FAR = 10**12


def block_size(acquisition: Acquisition, options: Options) -> int:
    """Transients between verdicts: the user's number, rounded up to whole phase cycles."""
    return ceil(options.block_size / acquisition.phase_cycle) * acquisition.phase_cycle


class StopRule:
    """Pure and deterministic: the worker, `replay` and the benchmarks all get the same verdicts.

    Raises `SettingError` where the options do not suit the acquisition.
    """

    def __init__(self, acquisition: Acquisition, options: Options, basis: Basis | None = None) -> None:
        self.acquisition = acquisition
        self.options = options
        self.block_size = block_size(acquisition, options)
        module, name = _REDUCTIONS[acquisition.kind].split(":")
        reduction = getattr(import_module(f"spinstop.processing.{module}"), name)
        self._reduction: Reduction = reduction(acquisition, options, basis)
        self._blocks = 0
        self._transients = 0
        self._met_at: int | None = None

    def update(self, block: ComplexArray) -> Verdict:
        """Takes the next `block_size` transients (the last block may be shorter) and judges the run."""
        self._add(block)
        return self._judge(only_look=False)

    def analyse(self, blocks: Iterable[ComplexArray]) -> Verdict:
        """Takes all blocks and judges once, at the end."""
        for block in blocks:
            self._add(block)
        if not self._transients:
            raise ValueError("there is no transient to analyse")
        return self._judge(only_look=True)

    def view(self) -> View:
        """Arrays that show the latest verdict."""
        return self._reduction.view()

    def _add(self, block: ComplexArray) -> None:
        if not len(block):
            raise ValueError("a block needs at least one transient")
        for transient in block:
            if fault := self.acquisition.fault(transient):
                raise ValueError(f"a transient cannot be used: {fault}")
        self._reduction.add(np.asarray(block, dtype=np.complex128))
        self._blocks += 1
        self._transients += len(block)

    def _judge(self, only_look: bool) -> Verdict:
        results, progress = self._reduction.assess(only_look)
        progress = self._apply_counts(progress)
        if progress.met and self._met_at is None:
            self._met_at = self._transients
        forecast = self._forecast(progress)
        warnings = results.warnings
        if forecast.out_of_reach and not only_look:
            total = self._transients + forecast.transients
            warnings += (f"The goal looks out of reach: it needs {_about(forecast)} {total:,} transients.",)
        return Verdict(
            **{**dict(results), "warnings": warnings},
            block=self._blocks,
            transients=self._transients,
            goal_met=progress.met,
            goal_met_at=self._met_at,
            stop=progress.met and not self.options.advice_only,
            sentence=self._sentence(progress, forecast),
            forecast=forecast,
        )

    def _apply_counts(self, progress: Progress) -> Progress:
        have, count, least = self._transients, self.options.count, self.options.min_transients
        if count is not None:
            progress = Progress(have >= count, f"{have:,} of {count:,} transients are in", count / have)
        if have < least and (progress.met or progress.growth * have < least):
            why = f"{progress.why}, and at least {least:,} transients were asked for"
            return Progress(False, why, least / have, progress.at_least)
        return progress

    def _forecast(self, progress: Progress) -> Forecast:
        pace = self.acquisition.repetition_s
        more = 0
        if not progress.met:
            wanted = min(progress.growth * self._transients, _FAR) - self._transients
            more = max(1, ceil(round(wanted, 6) / self.block_size)) * self.block_size
        total = self._transients + more
        most, limit = self.options.max_transients, self.options.time_limit_s
        too_many = most is not None and total >= most + self.block_size
        too_long = limit is not None and pace is not None and total * pace > limit
        return Forecast(
            transients=more,
            time_s=None if pace is None else more * pace,
            at_least=progress.at_least and not progress.met,
            out_of_reach=not progress.met and (too_many or too_long),
        )

    def _sentence(self, progress: Progress, forecast: Forecast) -> str:
        if self.options.advice_only and self._met_at is not None:
            return f"Would have stopped at {self._met_at:,} transients; now {progress.why}."
        if progress.met:
            return f"Stop: {progress.why}."
        time = f" ({duration(forecast.time_s)})" if forecast.time_s else ""
        need = f"{_about(forecast).capitalize()} {forecast.transients:,} more transients{time}"
        return f"Go on: {progress.why}. {need} are needed."


def _about(forecast: Forecast) -> str:
    return "at least" if forecast.at_least else "about"
