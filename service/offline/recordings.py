"""The stop rule on a recording, with no daemon."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.drivers.formats import FormatError, Recording
from spinstop.processing import Options, StopRule, Verdict
from spinstop.processing.types import ComplexArray, SettingError, View
from spinstop.service.models import Reason, Result, Run, RunRequest

_TARGETS = {"precision": "precision", "absence": "absent_amplitude", "snr": "target_snr", "count": "count"}
_NO_FIELD = (
    "ppm and compounds need the spectrometer frequency, which it does not give: add --spectrometer-mhz MHZ"
)
# One band in either unit replaces the saved bands in both.
_BANDS = (("windows_hz", "windows_ppm"), ("exclude_hz", "exclude_ppm"))


def merge_options(saved: Mapping[str, Any], given: Mapping[str, Any]) -> Options:
    """A run's options, overridden. A new goal or target drops the old goal's target."""
    dropped = {name for group in _BANDS if given.keys() & group for name in group}
    if "goal" in given or any(name in given for name in _TARGETS.values()):
        dropped |= {"goal", *_TARGETS.values()} - {_TARGETS.get(str(given.get("goal")))}
    kept = {name: value for name, value in saved.items() if name not in dropped}
    return Options.model_validate({**kept, **given})


class _Feed:
    """A recording's usable transients in blocks, as the controller would pass them on."""

    def __init__(self, recording: Recording, size: int, most: int | None) -> None:
        self._recording = recording
        self._size = size
        self._most = most
        self.set_aside = 0

    def __iter__(self) -> Iterator[ComplexArray]:
        block: list[NDArray[Any]] = []
        used, fault = 0, None
        for transient in self._recording.transients:
            if fault := self._recording.acquisition.fault(transient):
                self.set_aside += 1
                continue
            block.append(transient)
            used += 1
            if used == self._most:
                break
            if len(block) == self._size:
                yield np.array(block)
                block = []
        if not used:
            raise FormatError(f"no transient can be used: {fault}")
        if block:
            yield np.array(block)


@dataclass(frozen=True)
class OfflineRun:
    """What came of a recording. It is an `ExportSource`."""

    name: str
    result: Result
    recording: Recording
    rule: StopRule
    history: list[Verdict]

    @property
    def run(self) -> Run:
        now = datetime.now(UTC)
        options, acquisition = self.rule.options, self.recording.acquisition
        label = self.name[-200:]
        return Run(
            **dict(self.result),
            id="file",
            instrument="file",
            label=label,
            state="ended",
            analysed=self.result.transients,
            view_block=self.result.block,
            started_at=now,
            ended_at=now,
            time_saved_s=self._time_saved_s(),
            settings=RunRequest(**dict(options), instrument="file", label=label),
            acquisition=acquisition,
            version=version("spinstop"),
        )

    @property
    def unused(self) -> int:
        """The recording's transients that came after the stop."""
        return len(self.recording.transients) - self.result.transients - self.result.set_aside

    def _time_saved_s(self) -> float | None:
        pace_s = self.recording.acquisition.repetition_s
        if pace_s is None or self.result.reason != "goal_met":
            return None
        planned = self.rule.options.max_transients or self.result.transients + self.unused
        return max(planned - self.result.transients, 0) * pace_s

    def verdicts(self) -> list[Verdict]:
        return self.history

    def view(self) -> View:
        return self.rule.view()

    def transients(self) -> Iterator[ComplexArray]:
        return iter(_Feed(self.recording, self.rule.block_size, self.result.transients))


def replay_recording(name: str, recording: Recording, given: Mapping[str, Any], history: bool) -> OfflineRun:
    """Judges block by block until the rule says stop. `history` keeps every verdict, not only the last."""
    rule = _rule(recording, merge_options(recording.options, given))
    most, limit = _limit(recording, rule.options, given)
    feed = _Feed(recording, rule.block_size, most)
    verdicts: list[Verdict] = []
    for block in feed:
        if not history:
            verdicts.clear()
        verdicts.append(rule.update(block))
        if verdicts[-1].stop:
            break
    last = verdicts[-1]
    reason = "goal_met" if last.stop else limit if last.transients == most else "source_ended"
    return OfflineRun(name, _result(last, reason, feed, recording), recording, rule, verdicts)


def analyse_recording(name: str, recording: Recording, given: Mapping[str, Any]) -> OfflineRun:
    """Judges once, on all transients. The limits of the run that made the file do not apply."""
    saved = {**recording.options, "max_transients": None, "time_limit_s": None, "advice_only": False}
    rule = _rule(recording, merge_options(saved, given))
    most, limit = _limit(recording, rule.options, given)
    feed = _Feed(recording, rule.block_size, most)
    last = rule.analyse(feed)
    reason = "goal_met" if last.goal_met else limit if last.transients == most else "source_ended"
    return OfflineRun(name, _result(last, reason, feed, recording), recording, rule, [last])


def _rule(recording: Recording, options: Options) -> StopRule:
    if not recording.has_field and (options.windows_ppm or options.exclude_ppm or options.compounds):
        raise FormatError(_NO_FIELD)
    return StopRule(recording.acquisition, options)


def _limit(recording: Recording, options: Options, given: Mapping[str, Any]) -> tuple[int | None, Reason]:
    """A time limit saved with a run has already cut the file short, by the real clock."""
    if options.time_limit_s is None or "time_limit_s" not in given:
        return options.max_transients, "max_transients"
    pace_s = recording.acquisition.repetition_s
    if not pace_s:
        raise SettingError("time_limit_s", "the file does not give its repetition time")
    in_time = ceil(min(options.time_limit_s / pace_s, len(recording.transients) + 1))
    if options.max_transients is not None and options.max_transients <= in_time:
        return options.max_transients, "max_transients"
    return in_time, "time_limit"


def _result(verdict: Verdict, reason: Reason, feed: _Feed, recording: Recording) -> Result:
    if verdict.rejected == verdict.transients:
        raise FormatError(f"none of its scans can be used. {verdict.failure or ' '.join(verdict.warnings)}")
    fields = {**dict(verdict), "warnings": (*verdict.warnings, *recording.notes)}
    if not recording.has_field:
        if verdict.compounds:
            raise FormatError(_NO_FIELD)
        fields["lines"] = tuple(line.model_copy(update={"ppm": None}) for line in verdict.lines)
        fields["detection_limits"] = ()
        fields["warnings"] += ("The spectrometer frequency is not known: --spectrometer-mhz gives it.",)
    return Result(**fields, reason=reason, set_aside=feed.set_aside)
