"""The flags that several commands share. Each group reaches its command as one dictionary."""

import inspect
import json
import re
from collections.abc import Callable
from difflib import get_close_matches
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer
from pydantic import ValidationError

from spinstop.drivers.formats.text import read_settings
from spinstop.processing import Options
from spinstop.processing.types import SettingError
from spinstop.service.cli.errors import CommandError, describe
from spinstop.service.client.errors import ClientError

_Command = Callable[..., None]

Jobs = Annotated[int, typer.Option("--jobs", metavar="N", min=1, max=1024, help="Processes to use at once.")]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Work on this dask.distributed cluster.")
]


class _Flag(NamedTuple):
    name: str
    type: Any
    metavar: str | None
    help: str


_BANDS = list[str]

# By the field of `Options` that each one sets.
_ANALYSIS = {
    "windows_hz": _Flag("--window", _BANDS, "LO:HI", "A band, in Hz, that must show a line. Repeatable."),
    "windows_ppm": _Flag("--window-ppm", _BANDS, "LO:HI", "The same in ppm."),
    "exclude_hz": _Flag("--exclude", _BANDS, "LO:HI", "A band, in Hz, in which nothing counts. Repeatable."),
    "exclude_ppm": _Flag("--exclude-ppm", _BANDS, "LO:HI", "The same in ppm."),
    "min_lines": _Flag("--min-lines", int, "N", "Wait for at least this many lines."),
    "compounds": _Flag("--compound", list[str], "NAME", "CPMG: a compound to wait for. Repeatable."),
    "spin_systems": _Flag(
        "--spin-system", list[Path], "FILE", "CPMG: a further compound, described in a file. Repeatable."
    ),
    "reference_train": _Flag(
        "--reference", Path, "PATH", "CPMG: a J-refocused run, to remove the central peak."
    ),
    "goal": _Flag("--goal", str, "GOAL", "gap, precision, absence, snr or count. A target implies its goal."),
    "precision": _Flag(
        "--precision", float, "FRACTION", "Stop at this relative standard error, such as 0.02."
    ),
    "absent_amplitude": _Flag(
        "--absent-amplitude", float, "AMPLITUDE", "Stop once a line this strong is seen or ruled out."
    ),
    "target_snr": _Flag("--target-snr", float, "RATIO", "Stop at this signal-to-noise ratio."),
    "count": _Flag("--count", int, "N", "Stop after this many transients."),
    "line_width_hz": _Flag("--line-width", float, "HZ", "The width of a line that could be hiding."),
    "false_stop_rate": _Flag("--false-stop-rate", float, "CHANCE", "Of taking noise for a line, in a run."),
    "min_transients": _Flag("--min-transients", int, "N", "Never stop before this many."),
    "max_transients": _Flag("--max-transients", int, "N", "Never use more than this many."),
    "block_size": _Flag("--block-size", int, "N", "Transients between verdicts."),
    "align": _Flag("--align/--no-align", bool, None, "Follow frequency and phase drift. On by default."),
    "advice_only": _Flag("--advice-only/--no-advice-only", bool, None, "Say when to stop, but go on."),
    "estimator": _Flag("--estimator", str, "NAME", "hsvd or lpsvd."),
    "set": _Flag(
        "--set", list[str], "NAME=VALUE", "Any other option. VALUE is JSON, a word or @FILE of JSON."
    ),
}

# By the field of `Hints` that each one sets.
_FILE = {
    "dwell_s": _Flag("--dwell", float, "SECONDS", "The time between points."),
    "spectrometer_mhz": _Flag("--spectrometer-mhz", float, "MHZ", "The frequency of the observed nucleus."),
    "carrier_ppm": _Flag("--carrier-ppm", float, "PPM", "The chemical shift at 0 Hz."),
    "kind": _Flag("--kind", str, "KIND", "fid, cpmg, hypercomplex or vacsy, where the file does not say."),
    "echo_spacing_s": _Flag("--echo-spacing", float, "SECONDS", "CPMG: the time between echoes."),
    "first_echo_s": _Flag("--first-echo", float, "SECONDS", "CPMG: the time of the first echo."),
    "t1_dwell_s": _Flag("--t1-dwell", float, "SECONDS", "Hypercomplex: the time between increments."),
    "mixing_time_s": _Flag("--mixing-time", float, "SECONDS", "Hypercomplex: gives the exchange rate."),
    "phase_cycle": _Flag("--phase-cycle", int, "N", "The transients in one phase cycle."),
    "receiver_phase": _Flag("--receiver-phase", str, "raw|applied", "The state of Prospa's single scans."),
    "conjugate": _Flag("--conjugate", bool, None, "Reverse the sign of all frequencies."),
    "columns": _Flag("--columns", str, "LIST", "Text: what the columns hold, such as time,real,imag."),
    "time_unit": _Flag("--time-unit", str, "s|ms|us", "Text: the unit of the time column."),
    "decimal": _Flag("--decimal", str, "point|comma", "Text: the decimal mark."),
    "encoding": _Flag("--encoding", str, "NAME", "Text: the encoding, such as cp1251."),
}


def analysis_flags(command: _Command) -> _Command:
    """Turns a command's parameter `options` into the analysis flags. It gets the fields that were given."""
    return _expand(command, "options", _ANALYSIS, _to_options)


def file_flags(command: _Command) -> _Command:
    """Turns a command's parameter `hints` into the flags that describe a file."""
    return _expand(command, "hints", _FILE, dict)


def name_flags(message: str) -> str:
    """Where a complaint begins with a setting's name, it gets the flag that the user typed."""

    def flag(match: re.Match[str]) -> str:
        field = match[1]
        if not (known := _ANALYSIS.get(field) or _FILE.get(field)):
            return match[0]
        name = known.name.partition("/")[0]
        return f"{name}: " if name[2:] == field.replace("_", "-") else f"{name} ({field}): "

    return re.sub(r"(?:^|(?<=; ))(\w+)(?:\.\d+)*: ", flag, message)


def _expand(
    command: _Command,
    target: str,
    flags: dict[str, _Flag],
    convert: Callable[[dict[str, Any]], dict[str, Any]],
) -> _Command:
    @wraps(command)
    def expanded(**arguments: Any) -> None:
        values = {field: arguments.pop(f"{target}_{field}") for field in flags}
        given = {field: value for field, value in values.items() if value not in (None, [], ())}
        try:
            command(**arguments, **{target: convert(given)})
        except (ValidationError, SettingError, ClientError) as error:
            raise CommandError(name_flags(describe(error) or "")) from None

    signature = inspect.signature(command, eval_str=True)
    parameters = [parameter for parameter in signature.parameters.values() if parameter.name != target]
    for field, flag in flags.items():
        option = typer.Option(flag.name, metavar=flag.metavar, help=flag.help, show_default=False)
        annotation = Annotated[flag.type | None, option]  # type: ignore[name-defined]
        kind = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(f"{target}_{field}", kind, default=None, annotation=annotation))
    expanded.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


def _to_options(given: dict[str, Any]) -> dict[str, Any]:
    options = dict(_assignment(text) for text in given.pop("set", ()))
    for field, value in given.items():
        flag = _ANALYSIS[field]
        options[field] = [_band(flag.name, text) for text in value] if flag.type is _BANDS else value
    if given.keys() & {"spin_systems", "reference_train"}:
        from spinstop.service.cli.cpmg_files import read_reference, read_spin_system

        if paths := given.get("spin_systems"):
            options["spin_systems"] = [read_spin_system(path).model_dump(mode="json") for path in paths]
        if path := given.get("reference_train"):
            options["reference_train"] = read_reference(path)
    return options


def _band(flag: str, text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.replace("−", "-").split(":"))
    except ValueError:
        raise CommandError(
            f"{flag} takes two numbers as LO:HI, such as {flag}=-50:120, not '{text}'"
        ) from None
    return low, high


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    name = name.replace("-", "_")
    if not equals:
        raise CommandError(f"--set takes NAME=VALUE, not '{text}'")
    if name not in Options.model_fields:
        near = get_close_matches(name, Options.model_fields, 1) or Options.model_fields
        raise CommandError(f"--set: there is no option '{name}'; try {', '.join(near)}")
    from_file = value.startswith("@")
    source = read_settings(Path(value[1:])) if from_file else value
    try:
        return name, json.loads(source)
    except (ValueError, RecursionError) as error:
        if from_file or value.startswith(("[", "{")):
            raise CommandError(f"--set {name}: that is not JSON ({error})") from None
        return name, value
