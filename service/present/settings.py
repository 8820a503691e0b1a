"""The label, unit, flag and help of every setting.

A kind of experiment describes its own settings, and those that all kinds share are described here. Whatever a
description leaves out follows from the field's name, type and docstring, so a new option needs no entry.
"""

from dataclasses import replace
from functools import cache
from typing import Any

from pydantic import BaseModel

from spinstop.processing.kinds import KINDS
from spinstop.processing.rule.goals import GOALS
from spinstop.processing.rule.presentation import Setting
from spinstop.processing.rule.wording import capitalised, listed, uncapitalised

# By the ending of a field's name: its unit, and the word for its value in `--help`.
_UNITS = {
    "_hz": ("Hz", "HZ"),
    "_mhz": ("MHz", "MHZ"),
    "_ppm": ("ppm", "PPM"),
    "_deg": ("°", "DEGREES"),
    "_s": ("s", "SECONDS"),
}

_OPTIONS = (
    Setting(
        "goal",
        "Stop when",
        choices=tuple((goal.name, f"{goal.name}: {uncapitalised(goal.title)}") for goal in GOALS.values()),
        prominent=True,
        metavar="GOAL",
        help=f"{listed(list(GOALS), 'or')}. A target implies its goal.",
    ),
    Setting(
        "precision",
        unit="%",
        factor=0.01,
        hint="One standard error over the value.",
        metavar="FRACTION",
        help="Stop at this relative standard error, such as 0.02.",
    ),
    Setting(
        "absent_amplitude",
        "Amplitude to rule out",
        hint="In one transient, in the units of the data.",
        metavar="AMPLITUDE",
        help="Stop once a line this strong is seen or ruled out.",
    ),
    Setting(
        "target_snr", "Signal-to-noise ratio", metavar="RATIO", help="Stop at this signal-to-noise ratio."
    ),
    Setting("count", "Transients", help="Stop after this many transients."),
    Setting(
        "windows_hz",
        hint="Each must show a line. With none, the whole spectrum is searched.",
        prominent=True,
        flag="--window",
        help="A band, in Hz, that must show a line.",
    ),
    Setting("windows_ppm", flag="--window-ppm", help="The same in ppm."),
    Setting("exclude_hz", "Excluded bands", prominent=True, help="A band, in Hz, in which nothing counts."),
    Setting("exclude_ppm", "Excluded bands", flag="--exclude-ppm", help="The same in ppm."),
    Setting(
        "max_transients", "Transient limit", blank="none", prominent=True, help="Never use more than this."
    ),
    Setting("time_limit_s", unit="min", factor=60, blank="none", prominent=True, help="Never run longer."),
    Setting("repetition_s", blank="as set", prominent=True),
    Setting("min_lines", "Lines wanted", prominent=True, help="Wait for at least this many lines."),
    Setting("advice_only", "Only advise: do not stop the instrument", help="Say when to stop, but go on."),
    Setting(
        "align", "Align scans, to follow drift", help="Follow frequency and phase drift. It is on by default."
    ),
    Setting("reject_spoiled", "Reject spoiled scans", help="Leave out spoiled scans. It is on by default."),
    Setting("false_stop_rate", "False stops", "%", 0.01, metavar="CHANCE"),
    Setting("min_transients", "Fewest transients", help="Never stop before this many."),
    Setting("block_size", help="Transients between verdicts."),
    Setting(
        "line_width_hz",
        blank="as found",
        help="The width that you expect. Such a line is never taken for baseline or for a spur.",
    ),
    Setting(
        "line_shape", hint="Lorentzian reaches a precision sooner, but overrates a line of another shape."
    ),
    Setting("estimator", choices=(("hsvd", "HSVD"), ("lpsvd", "LPSVD"))),
)
_REQUEST = (
    Setting("instrument", control="select"),
    Setting("sample", control="sample"),
    Setting("label"),
    Setting("parameters", "Instrument parameters", control="parameters", prominent=True),
    Setting(
        "kind",
        "Experiment",
        blank="As the instrument is set",
        choices=tuple((kind.name, capitalised(kind.title)) for kind in KINDS.values()),
        metavar="KIND",
        help=f"{listed(list(KINDS), 'or')}, where the file does not say.",
    ),
    Setting("seed", "Simulator seed", blank="random"),
    Setting("blank_run", control="run", hint="A run with no sample. What it shows is not a line."),
    Setting("shape_run", "Line-shape reference", control="run", hint="A run on one strong line."),
)
_FACTS = (
    Setting("shape", "Size of one transient"),
    Setting("dwell_s", "Dwell time", help="The time between points."),
    Setting(
        "spectrometer_mhz",
        "Frequency",
        flag="--spectrometer-mhz",
        help="The frequency of the observed nucleus.",
    ),
    Setting("carrier_ppm", flag="--carrier-ppm", help="The chemical shift at 0 Hz."),
    Setting("phase_cycle", help="The transients in one phase cycle."),
    Setting("conjugate", help="Reverse the sign of all frequencies."),
    Setting("receiver_phase", help="The state of Prospa's single scans."),
    Setting("columns", metavar="LIST", help="Text: what the columns hold, such as time,real,imag."),
    Setting("time_unit", help="Text: the unit of the time column."),
    Setting("decimal", "Decimal mark", help="Text: the decimal mark."),
    Setting("encoding", metavar="NAME", help="Text: the encoding, such as cp1251."),
)
_SPECTRUM = (
    Setting("phase0_deg", help="The zero-order phase at the carrier. Both orders are automatic by default."),
    Setting(
        "phase1_deg", help="The first-order phase across the spectrum, 360 for each dwell time of delay."
    ),
    Setting("reference_ppm", flag="--shift-reference", metavar="SEEN:KNOWN"),
    Setting("integrals_hz", flag="--integral", help="A region to integrate, in Hz."),
    Setting("integrals_ppm", flag="--integral-ppm", help="A region to integrate, in referenced ppm."),
    Setting("integral_scale", metavar="N:VALUE"),
)
_DESCRIBED = {
    setting.name: setting
    for group in (
        _OPTIONS,
        _REQUEST,
        _FACTS,
        _SPECTRUM,
        *(kind.presentation.settings for kind in KINDS.values()),
    )
    for setting in group
}


def describe(model: type[BaseModel], name: str) -> Setting:
    """The whole description of the model's field `name`."""
    given = _DESCRIBED.get(name)
    meaning = " ".join((model.model_fields[name].description or "").replace("`", "").split())
    setting = given or Setting(name, hint=meaning)
    ending = next((ending for ending in _UNITS if name.endswith(ending)), "")
    stem, (unit, metavar) = name.removesuffix(ending), _UNITS.get(ending, ("", ""))
    values = [str(value) for value in schema_of(model, name).get("enum", ())]
    return replace(
        setting,
        label=setting.label or capitalised(stem.replace("_", " ")),
        unit=setting.unit or unit,
        choices=setting.choices or tuple((value, capitalised(value)) for value in values),
        flag=setting.flag or f"--{stem.replace('_', '-')}",
        metavar=setting.metavar or "|".join(values) or metavar,
        help=setting.help or meaning or setting.hint,
    )


def in_order(model: type[BaseModel]) -> list[str]:
    """The model's fields as a user meets them: the goal, its targets, what is prominent, and the rest."""
    targets = [goal.target for goal in GOALS.values()]
    own = [each.name for kind in KINDS.values() for each in kind.presentation.settings if each.prominent]
    order = ["instrument", "sample", "label", "goal", *targets, *own, *_DESCRIBED, *model.model_fields]
    return [name for name in dict.fromkeys(order) if name and name in model.model_fields]


def kinds_with(name: str) -> list[str]:
    """The kinds to which an option or a fact applies. The list is empty where it applies to all."""
    kinds = [
        kind.name for kind in KINDS.values() if kind.accepts(name) or name in kind.acquisition.model_fields
    ]
    return kinds if len(kinds) < len(KINDS) else []


def schema_of(model: type[BaseModel], name: str) -> dict[str, Any]:
    """The JSON schema of a field's value, with its `default`, and without the choice of null."""
    whole = _properties(model)[name]
    return {"default": whole.get("default"), **whole.get("anyOf", [whole])[0]}


@cache
def _properties(model: type[BaseModel]) -> dict[str, dict[str, Any]]:
    return dict(model.model_json_schema()["properties"])
