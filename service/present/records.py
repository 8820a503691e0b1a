"""A run's goal, acquisition and settings, in words."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

from pydantic import BaseModel

from spinstop.processing import Acquisition, Options
from spinstop.processing.kinds import KINDS
from spinstop.processing.rule.goals import GOALS
from spinstop.processing.rule.presentation import Setting
from spinstop.processing.rule.wording import capitalised, duration, uncapitalised
from spinstop.service.models import Run, RunRequest
from spinstop.service.present.settings import describe, in_order, kinds_with
from spinstop.service.present.tables import Table
from spinstop.service.present.words import figures, time_unit

_LONGEST_VALUE = 2000
_LONGEST_LIST = 12
# The table of the run itself gives these.
_OF_THE_RUN = ("instrument", "label", "sample", "kind")


def goal_text(options: Options) -> str:
    """What a run waits for, and its limits: "Goal: gap · Stop when the signal is detected"."""
    goal = GOALS[options.goal]
    parts = [f"Goal: {goal.name}", f"Stop when {uncapitalised(goal.title)}"]
    for name in in_order(Options):
        setting = describe(Options, name)
        decides = setting.prominent or name.endswith("_ppm") or name == "min_transients"
        if name == goal.target or (name != "goal" and options.is_given(name) and decides):
            parts.append(f"{setting.label}: {value_text(setting, getattr(options, name))}")
    return " · ".join(parts)


def run_records(run: Run) -> list[Table]:
    """The tables of a run's facts, its acquisition, its settings and the changes to them."""
    is_stored, kind = run.id != "file", run.acquisition.kind if run.acquisition else None
    facts = {
        "Id": is_stored and run.id,
        "Instrument": run.instrument,
        "Sample": run.settings.sample,
        "Analysed again from run": run.parent,
        "Series": run.series,
        "Started": is_stored and moment(run.started_at),
        "Ended": is_stored and run.ended_at and moment(run.ended_at),
        "Transients stored": f"{run.transients:,}",
        "Transients analysed": run.analysed != run.transients and f"{run.analysed:,}",
        "Spoiled scans left out": run.rejected and f"{run.rejected:,}",
        "Unusable transients set aside": run.set_aside and f"{run.set_aside:,}",
        "Version of spinstop": run.version,
    }
    tables = [_table("Run", ([name, str(value)] for name, value in facts.items() if value))]
    if run.acquisition:
        tables.append(acquisition_table(run.acquisition))
    tables.append(settings_table(run.settings, kind))
    if run.changes:
        rows = [
            [moment(each.at), f"{each.transients or 0:,}", _changed(each.before, each.after)]
            for each in run.changes
        ]
        tables.append(Table("Changes", ["Time", "After transient", "Change"], rows, text_columns=(0, 2)))
    return tables


def acquisition_table(acquisition: Acquisition) -> Table:
    """The facts that the acquisition's kind has, but for those that say nothing."""
    kind, fields = KINDS[acquisition.kind], Acquisition.model_fields
    values = {name: getattr(acquisition, name) for name in kind.acquisition.model_fields}
    values["shape"] = " × ".join(
        f"{n:,} {axis.removesuffix('s') if n == 1 else axis}"
        for n, axis in zip(acquisition.shape, kind.axes, strict=True)
    )
    if acquisition.spectrometer_mhz == 1:  # A file that gives no frequency is read with this one.
        del values["spectrometer_mhz"]
    telling = {
        name: value for name, value in values.items() if name == "kind" or value != fields[name].default
    }
    return _table("Acquisition", _rows(Acquisition, telling))


def settings_table(settings: Options, kind: str | None) -> Table:
    """The settings that have a value and that apply to this kind of experiment."""
    model = type(settings)
    names = [
        name
        for name in in_order(model)
        if (not kinds_with(name) or kind in kinds_with(name)) and name not in _OF_THE_RUN
    ]
    return _table("Settings", _rows(model, {name: getattr(settings, name) for name in names}))


def value_text(setting: Setting, value: Any) -> str:
    """A setting's value with its unit, as a person would write it."""
    if value is None or value in ((), []):
        return setting.blank or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return dict(setting.choices).get(value, value)
    if isinstance(value, int | float):
        unit, factor = setting.unit, setting.factor
        if setting.name.endswith("_s") and factor != 1:
            return duration(value)
        if unit == "s" and 0 < value < 0.1:
            unit, factor = time_unit(2 * value)
        return _with_unit(f"{value / factor:,.10g}", unit)
    if isinstance(value, BaseModel | Mapping):
        fields = dict(value)
        return str(fields.get("name") or ", ".join(f"{name} = {each}" for name, each in fields.items()))
    if isinstance(value[0], list | tuple):
        return ", ".join(f"{low:g} to {high:g} {setting.unit}" for low, high in value)
    if not isinstance(value[0], float):
        return ", ".join(value_text(setting, each) for each in value)
    numbers = [figures(each / setting.factor, 6) for each in value]
    if len(numbers) > _LONGEST_LIST:
        return _with_unit(f"{len(numbers):,} values, from {numbers[0]} to {numbers[-1]}", setting.unit)
    return _with_unit(", ".join(numbers), setting.unit)


def recipe_text(settings: Mapping[str, Any]) -> str:
    """Saved fields of a request, in one line. Those that are no settings of a run keep their names."""
    known = {name: settings[name] for name in in_order(RunRequest) if name in settings}
    rows = list(_rows(RunRequest, known))
    for name, value in settings.items():
        if name == "repeat" and value:
            pace = f", every {duration(value['interval_s'])}" if value.get("interval_s") else ""
            rows.append(["Runs in a series", f"{value['count']:,}{pace}"])
        elif name not in known:
            rows.append([capitalised(name), value_text(Setting(name), value)])
    return " · ".join(map(": ".join, rows))


def moment(time: datetime) -> str:
    """A time in the zone of this computer."""
    return f"{time.astimezone():%Y-%m-%d %H:%M %Z}"


def _with_unit(numbers: str, unit: str) -> str:
    return numbers + unit if unit in ("", "°") else f"{numbers} {unit}"


def _rows(model: type[BaseModel], values: Mapping[str, Any]) -> Iterable[list[str]]:
    for name, value in values.items():
        if value not in (None, "", (), {}):
            text = value_text(setting := describe(model, name), value)
            yield [setting.label, text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}…"]


def _changed(before: Mapping[str, Any], after: Mapping[str, Any]) -> str:
    settings = (describe(RunRequest, name) for name in in_order(RunRequest) if name in after)
    return "It went on." * (not after) + "; ".join(
        f"{each.label}: {value_text(each, before.get(each.name))} → {value_text(each, after[each.name])}"
        for each in settings
    )


def _table(title: str, rows: Iterable[list[str]]) -> Table:
    return Table(title, ["", ""], list(rows))
