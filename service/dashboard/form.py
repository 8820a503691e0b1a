"""The fields of the page's form. They derive from the request's own model, with its limits and defaults."""

from dataclasses import asdict
from typing import Any

from pydantic import BaseModel

from spinstop.drivers.formats import Hints
from spinstop.processing import Options
from spinstop.processing.kinds import KINDS
from spinstop.processing.rule.goals import GOALS
from spinstop.processing.rule.pipeline import FIXED_OPTIONS
from spinstop.processing.rule.presentation import Setting
from spinstop.service.models import Repeat, Run, RunRequest
from spinstop.service.present.settings import describe, in_order, kinds_with, schema_of

# What the form can be used for: a new run, going on with an ended run, changing one under way, analysing one
# again, and opening a file.
_ALL_USES = ("new", "resume", "change", "reanalyse", "file")
_FROM_THE_FIRST_SCAN = ("new", "reanalyse", "file")
_ALWAYS_IN_VIEW = ("instrument", "sample", "label")
# A label of up to so many letters fits beside another.
_SHORT_LABEL = 18


def form_fields() -> list[dict[str, Any]]:
    """The fields in their order. A field for bands stands for both its `_hz` and its `_ppm` option."""
    names = [name for name in in_order(RunRequest) if f"{name.removesuffix('_ppm')}_hz" not in _band_fields()]
    return [_field(RunRequest, name, _uses(name)) for name in names]


def request_fields() -> list[dict[str, Any]]:
    """The fields that belong to a request, and are not kept among a run's settings."""
    repeat = {"control": "number", "half": True, "more": True, "goal": None, "hint": ""}
    return [
        _field(Repeat, "count", ("new",))
        | repeat
        | {"name": "repeat_count", "label": "Runs in a series", "blank": "1"},
        _field(Repeat, "interval_s", ("new",))
        | repeat
        | {"name": "repeat_interval_s", "label": "One every", "unit": "min", "factor": 60},
        _field(Run, "all_scans", ("reanalyse", "file"))
        | {"label": "Judge all scans at once", "more": False}
        | {"hint": "Untick it to see where a run would have stopped."},
    ]


def file_fields() -> list[dict[str, Any]]:
    """The fields for what a file may not say of itself."""
    fields = (_field(Hints, name, ("file",)) for name in in_order(Hints))
    return [each | {"blank": "as in the file", "hint": "", "more": True} for each in fields]


def _band_fields() -> list[str]:
    return [
        name for name in Options.model_fields if "prefixItems" in schema_of(Options, name).get("items", {})
    ]


def _uses(name: str) -> tuple[str, ...]:
    if name in FIXED_OPTIONS or describe(RunRequest, name).control == "run":
        return _FROM_THE_FIRST_SCAN
    if name in ("time_limit_s", "advice_only"):
        return "new", "resume", "change"
    return _ALL_USES if name in Options.model_fields or name == "label" else ("new",)


def _field(model: type[BaseModel], name: str, uses: tuple[str, ...]) -> dict[str, Any]:
    setting, schema = describe(model, name), schema_of(model, name)
    control = setting.control or _control(setting, schema)
    goal = next((goal.name for goal in GOALS.values() if goal.target == name), None)
    is_short = len(setting.label) + len(setting.unit) <= _SHORT_LABEL and not (setting.hint or goal)
    kinds, hint = kinds_with(name), setting.hint
    if setting.prominent and len(kinds) == 1:  # It is in view also while the kind is not known.
        hint = f"For {KINDS[kinds[0]].title} only. {hint}".strip()
    return asdict(setting) | {
        "hint": hint,
        "name": name.removesuffix("_hz") if control == "bands" else name,
        "unit": "JSON" if control == "json" else setting.unit,
        "control": control,
        "schema": schema,
        "goal": goal,
        "kinds": kinds,
        "ppm_kinds": kinds_with(f"{name.removesuffix('_hz')}_ppm") if control == "bands" else [],
        "uses": uses,
        "half": is_short and control == "number",
        "more": not (setting.prominent or goal or name in _ALWAYS_IN_VIEW),
    }


def _control(setting: Setting, schema: dict[str, Any]) -> str:
    """The name of the class in static/controls.js that suits the field's type."""
    if schema.get("type") == "array":
        return "bands" if setting.name in _band_fields() else "choices" if setting.choices else "json"
    if setting.choices:
        return "select"
    simple = {"boolean": "check", "integer": "number", "number": "number", "string": "text"}
    return simple.get(schema.get("type", ""), "json")
