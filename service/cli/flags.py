"""The flags that several commands share. They derive from the fields of the models that they fill.

Each decorator here replaces one parameter of a command by a group of flags. The command gets a dictionary of
the fields whose flags were given.
"""

import inspect
import json
import re
from collections.abc import Callable, Collection
from difflib import get_close_matches
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer
from pydantic import BaseModel, ValidationError

from spinstop.processing import Options
from spinstop.processing.kinds import KINDS
from spinstop.processing.rule.wording import capitalised, listed
from spinstop.processing.spectrum.settings import SpectrumSettings
from spinstop.processing.types import SettingError
from spinstop.service.cli import errors
from spinstop.service.cli.errors import CommandError
from spinstop.service.client.errors import ClientError
from spinstop.service.present.settings import describe, in_order, kinds_with, schema_of

_Command = Callable[..., None]

Jobs = Annotated[int, typer.Option("--jobs", metavar="N", min=1, max=1024, help="Processes to use at once.")]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Work on this dask.distributed cluster.")
]

# The options whose flags take a path, so that a request never holds one. Each has its reader in this
# package, and says whether the flag can be repeated.
_READ_FROM_FILES = {
    "spin_systems": ("cpmg_files:read_spin_system", True),
    "reference_train": ("cpmg_files:read_reference", False),
    "calibration": ("cpmg_files:read_calibration", False),
}
_NUMBERS = {"integer": (int, "N"), "number": (float, "NUMBER")}

# The flag of each field that a complaint may name. Every group adds its own.
_FLAG_NAMES = {"blank_run": "--blank", "shape_run": "--shape-reference"}


class _Flag(NamedTuple):
    names: str
    type: Any
    metavar: str | None
    help: str
    convert: Callable[[Any], Any] = lambda value: value
    hidden: bool = False
    heading: str | None = None


_SET = _Flag(
    "--set", list[str], "NAME=VALUE", "Any option by its name. VALUE is JSON, a word or @FILE of JSON."
)


def analysis_flags_without(
    *unused: str, still_accepted: bool = False, kind: str | None = None
) -> Callable[[_Command], _Command]:
    """Turns a command's parameter `options` into a flag for each field of `Options`.

    Args:
        unused: The options that have no effect on this command.
        still_accepted: Their flags are only left out of the help, since scripts may give them.
        kind: The only kind of experiment that the command takes. The help then lists no options of others.
    """
    flags = _flags(Options, "The goal, the limits and the analysis", unused, kind) | {"set": _SET}
    flags = {name: flag for name, flag in flags.items() if still_accepted or not flag.hidden}
    return lambda command: _expand(command, "options", flags)


def analysis_flags(command: _Command) -> _Command:
    """Turns a command's parameter `options` into a flag for each field of `Options`."""
    return analysis_flags_without()(command)


def file_flags_for(kind: str | None) -> Callable[[_Command], _Command]:
    """Turns a command's parameter `hints` into the flags that describe a file of this kind, or of any."""
    from spinstop.drivers.formats import Hints

    flags = _flags(Hints, "Where the file does not say", ["kind"] * bool(kind), kind)
    return lambda command: _expand(command, "hints", flags)


def file_flags(command: _Command) -> _Command:
    """Turns a command's parameter `hints` into the flags that describe a file."""
    return file_flags_for(None)(command)


def spectrum_flags(command: _Command) -> _Command:
    """Turns a command's parameter `spectrum` into a flag for each field of `SpectrumSettings`."""
    flags = _flags(SpectrumSettings, "The spectrum as it is drawn and integrated", (), None)
    return _expand(command, "spectrum", {name: flags[name] for name in SpectrumSettings.model_fields})


def name_flags(message: str) -> str:
    """Where a complaint begins with a setting's name, it gets the flag that the user typed."""

    def flag(match: re.Match[str]) -> str:
        field = match[1]
        if not (name := _FLAG_NAMES.get(field)):
            return match[0]
        return f"{name}: " if name[2:] == field.replace("_", "-") else f"{name} ({field}): "

    return re.sub(r"(?:^|(?<=; ))(\w+)(?:\.\d+)*: ", flag, message)


def _flags(
    model: type[BaseModel], heading: str, unused: Collection[str], kind: str | None
) -> dict[str, _Flag]:
    """A flag for each field. The options of only a few kinds of experiment get a heading that names those."""
    flags = {}
    few = {name: kinds for name in in_order(model) if len(kinds := kinds_with(name)) <= len(KINDS) / 2}
    for name in sorted(in_order(model), key=lambda name: few.get(name, [])):
        flag, kinds = _flag(model, name)._replace(heading=heading), kinds_with(name)
        if few.get(name) and not kind:
            titles = listed([KINDS[each].title for each in kinds])
            text = capitalised(re.sub(r"^[A-Z0-9][A-Za-z0-9]*: ", "", flag.help))
            if model is Options:
                flag = flag._replace(help=text, heading=f"Only for {titles}")
            else:
                flag = flag._replace(help=f"{capitalised(titles)}: {text}")
        flags[name] = flag._replace(hidden=name in unused or bool(kind and kinds and kind not in kinds))
        _FLAG_NAMES.setdefault(name, flag.names.partition("/")[0])
    return flags


def _flag(model: type[BaseModel], name: str) -> _Flag:
    """The flag that suits a field's type."""
    setting, schema = describe(model, name), schema_of(model, name)
    flag, metavar, text = setting.flag, setting.metavar, setting.help
    sort, item = schema.get("type"), schema.get("items", {}).get("type")
    if name in _READ_FROM_FILES:
        reader, repeatable = _READ_FROM_FILES[name]
        if repeatable:
            return _Flag(
                flag, list[Path], "FILE", f"{text} Repeatable.", lambda all: [_read(reader, x) for x in all]
            )
        return _Flag(flag, Path, "PATH", text, lambda path: _read(reader, path))
    if sort == "boolean":
        # A run's export carries its options, so each of those can also be switched off.
        return _Flag(f"{flag}/--no-{flag[2:]}" if model is Options else flag, bool, None, text)
    if sort in _NUMBERS:
        return _Flag(flag, _NUMBERS[sort][0], metavar or _NUMBERS[sort][1], text)
    if sort == "string":
        return _Flag(flag, str, metavar or "TEXT", text)
    if "prefixItems" in schema:
        return _Flag(flag, str, metavar, text, lambda given: _pair(flag, metavar, given))
    if "prefixItems" in schema.get("items", {}):
        return _Flag(
            flag,
            list[str],
            "LO:HI",
            f"{text} Repeatable.",
            lambda all: [_pair(flag, "LO:HI", x) for x in all],
        )
    if item == "string":
        return _Flag(flag, list[str], metavar or "TEXT", f"{text} Repeatable.")
    if item in _NUMBERS:
        return _Flag(flag, str, f"{metavar or 'NUMBER'},...", text, lambda given: _numbers(flag, given))
    return _Flag(flag, str, "JSON", text, lambda given: _json_or_word(flag, given))


def _expand(command: _Command, target: str, flags: dict[str, _Flag]) -> _Command:
    signature = inspect.signature(command, eval_str=True)
    parameters = [parameter for parameter in signature.parameters.values() if parameter.name != target]
    own = {f"--{parameter.name.replace('_', '-')}" for parameter in parameters}
    flags = {field: flag for field, flag in flags.items() if flag.names not in own}

    @wraps(command)
    def expanded(**arguments: Any) -> None:
        values = {field: arguments.pop(f"{target}_{field}") for field in flags}
        try:
            given = dict(_assignment(text) for text in values.pop("set", None) or ())
            given |= {name: flags[name].convert(x) for name, x in values.items() if x not in (None, [], ())}
            command(**arguments, **{target: given})
        except (ValidationError, SettingError, ClientError) as error:
            raise CommandError(name_flags(errors.describe(error) or "")) from None

    for field, flag in flags.items():
        option = typer.Option(
            flag.names,
            metavar=flag.metavar,
            help=flag.help,
            show_default=False,
            hidden=flag.hidden,
            rich_help_panel=flag.heading,
        )
        annotation = Annotated[flag.type | None, option]  # type: ignore[name-defined]
        kind = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(f"{target}_{field}", kind, default=None, annotation=annotation))
    expanded.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


def _read(reader: str, path: Path) -> Any:
    module, name = reader.split(":")
    value = getattr(import_module(f"{__package__}.{module}"), name)(path)
    return value.model_dump(mode="json") if isinstance(value, BaseModel) else value


def _pair(flag: str, metavar: str, text: str) -> tuple[float, float]:
    try:
        first, second = map(float, text.replace("−", "-").split(":"))
    except ValueError:
        example = f"{flag}=-50:120" if metavar == "LO:HI" else f"{flag}=2:3"
        raise CommandError(
            f"{flag} takes two numbers as {metavar}, such as {example}, not '{text}'"
        ) from None
    return first, second


def _numbers(flag: str, text: str) -> Any:
    if text.startswith(("[", "@")):
        return _json_or_word(flag, text)
    try:
        return [float(word) for word in text.replace("−", "-").split(",")]
    except ValueError:
        raise CommandError(
            f"{flag} takes numbers with commas between them, such as 0.1,0.5,2, not '{text}'"
        ) from None


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    name = name.replace("-", "_")
    if not equals:
        raise CommandError(f"--set takes NAME=VALUE, not '{text}'")
    if name not in Options.model_fields:
        near = get_close_matches(name, Options.model_fields, 1) or Options.model_fields
        raise CommandError(f"--set: there is no option '{name}'; try {', '.join(near)}")
    return name, _json_or_word(f"--set {name}", value)


def _json_or_word(flag: str, value: str) -> Any:
    from spinstop.drivers.formats.text import read_settings

    from_file = value.startswith("@")
    source = read_settings(Path(value[1:])) if from_file else value
    try:
        return json.loads(source)
    except (ValueError, RecursionError) as error:
        if from_file or value.startswith(("[", "{")):
            raise CommandError(f"{flag}: that is not JSON ({error})") from None
        return value
