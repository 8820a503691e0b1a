"""The stop rule on a recording, with no daemon."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from importlib.metadata import version
from math import ceil
from typing import Any

from pydantic import ValidationError

from spinstop.drivers.formats import FormatError, Recording
from spinstop.processing import Options, StopRule, Verdict
from spinstop.processing.rule.forecast import block_size
from spinstop.processing.types import ComplexArray, SettingError, View
from spinstop.service.changes import NO_LIMITS, Schedule, carried_over, check_alike, merge_settings
from spinstop.service.models import REFERENCES, Change, Reason, Result, Run, RunRequest
from spinstop.service.offline.feed import BlockFeed

_NO_FIELD = (
    "ppm and compounds need the spectrometer frequency, which it does not give: add --spectrometer-mhz MHZ"
)


def merge_options(saved: Mapping[str, Any], given: Mapping[str, Any]) -> Options:
    """A run's options, overridden. A new goal or target drops the old goal's target."""
    return Options.model_validate(merge_settings(saved, given))


@dataclass(frozen=True)
class OfflineRun:
    """What came of a recording. It is an `ExportSource`."""

    name: str
    result: Result
    recording: Recording
    rule: StopRule
    history: list[Verdict]
    changes: tuple[Change, ...] = ()
    reference_recordings: Mapping[str, Recording] = field(default_factory=dict)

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
            changes=self.changes,
            acquisition=acquisition,
            stored_only=True,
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
        return iter(BlockFeed(self.recording, self.rule.block_size, self.result.transients))

    def references(self) -> dict[str, tuple[int, Iterator[ComplexArray]]]:
        feeds = {
            role: BlockFeed(each, self.rule.block_size) for role, each in self.reference_recordings.items()
        }
        return {role: (sum(map(len, feed)), iter(feed)) for role, feed in feeds.items()}


def replay_recording(
    name: str,
    recording: Recording,
    given: Mapping[str, Any],
    history: bool,
    blank: Recording | None = None,
    shape_reference: Recording | None = None,
) -> OfflineRun:
    """Judges block by block until the rule says stop.

    Args:
        name: What the report calls the recording.
        recording: The transients. A run's export also has its options, their changes and its references.
        given: Options that override the recording's own. With any, all options hold from the first block.
        history: Whether to keep every verdict, and not only the last.
        blank: A run with no sample, in place of the one that an export carries.
        shape_reference: A run of one strong line, likewise.
    """
    options = merge_options(recording.options, given)
    changes = carried_over(saved_changes(recording), recording.options, given, at_once=False)
    schedule, references = Schedule(options, changes), _references(recording, blank, shape_reference)
    rule = _rule(recording, schedule, references)
    most, limit = _limit(recording, options, given)
    # A limit that was lowered in mid-run may lie below the transients that the run had by then.
    cut = None if changes and not given else most
    feed = BlockFeed(recording, rule.block_size, cut, ends_on_streak=True)
    verdicts: list[Verdict] = []
    last = Verdict()
    for block in feed:
        for changed in schedule.due(last.transients, len(block)):
            rule.change(changed)
        if not history:
            verdicts.clear()
        verdicts.append(rule.update(block))
        if (last := schedule.standing(verdicts[-1])).stop:
            break
    if (streak := feed.failed_streak) and not last.stop:
        ending = streak.ending(last.failed_checks, last.warnings)
        last = last.model_copy(update=ending | {"failure": streak.failure})
    result = _result(last, _reason(last, last.stop, most, limit), feed, recording)
    return OfflineRun(name, result, recording, rule, verdicts, changes, references)


def analyse_recording(
    name: str,
    recording: Recording,
    given: Mapping[str, Any],
    blank: Recording | None = None,
    shape_reference: Recording | None = None,
) -> OfflineRun:
    """Judges once, on all transients. The arguments are those of `replay_recording`."""
    options = merge_options({**recording.options, **NO_LIMITS}, given)
    changes = carried_over(saved_changes(recording), recording.options, given, at_once=True)
    schedule, references = Schedule(options, changes), _references(recording, blank, shape_reference)
    rule = _rule(recording, schedule, references)
    for changed in schedule.due(0, 1):
        rule.change(changed)
    most, limit = _limit(recording, options, given)
    feed = BlockFeed(recording, rule.block_size, most)
    last = rule.analyse(feed)
    result = _result(last, _reason(last, last.goal_met, most, limit), feed, recording)
    return OfflineRun(name, result, recording, rule, [last], changes, references)


def saved_changes(recording: Recording) -> tuple[Change, ...]:
    """The changes of settings that a run's export lists. Raises `FormatError`."""
    try:
        changes = tuple(map(Change.model_validate, recording.changes))
        Schedule(Options.model_validate(recording.options) if changes else Options(), changes)
    except ValidationError:
        raise FormatError("its list of changes is damaged") from None
    return changes


def _references(recording: Recording, *given: Recording | None) -> dict[str, Recording]:
    """By role: those given in the order of `REFERENCES`, or else those that the recording carries."""
    found = {role: replace(recording, transients=scans) for role, scans in recording.references.items()}
    return found | {role: other for role, other in zip(REFERENCES, given, strict=True) if other}


def _rule(recording: Recording, schedule: Schedule, references: Mapping[str, Recording]) -> StopRule:
    options = schedule.first
    for each in (options, *schedule.due(0, 1)):
        if not recording.has_field and (each.windows_ppm or each.exclude_ppm or each.compounds):
            raise FormatError(_NO_FIELD)
    blocks: dict[str, Any] = {}
    for role, other in references.items():
        check_alike(role, other.acquisition, recording.acquisition)
        blocks[REFERENCES[role]] = BlockFeed(other, block_size(recording.acquisition, options))
    return StopRule(recording.acquisition, options, **blocks)


def _reason(last: Verdict, is_met: bool, most: int | None, limit: Reason) -> Reason:
    if last.failure:
        return "failed"
    return "goal_met" if is_met else limit if most and last.transients >= most else "source_ended"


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


def _result(verdict: Verdict, reason: Reason, feed: BlockFeed, recording: Recording) -> Result:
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
