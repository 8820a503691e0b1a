"""Writes the pages of the reference that come from the code: python -m docs.generate"""

import inspect
import json
import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from typer.main import get_command

from spinstop.drivers.formats import Hints
from spinstop.drivers.kea2.bridge import BridgeConfig
from spinstop.drivers.kea2.remote import Remote, RemoteExperiment
from spinstop.drivers.registry import _DRIVERS, driver_class
from spinstop.drivers.stream_bare import BareSamples
from spinstop.drivers.wire.config import LinkConfig
from spinstop.processing import Options
from spinstop.processing.kinds import KINDS
from spinstop.processing.rule.verdict import BaseVerdict
from spinstop.processing.spectrum.settings import SpectrumSettings
from spinstop.service.cli import _COMMANDS, _application
from spinstop.service.daemon.config import Config, DiskConfig, WorkerConfig
from spinstop.simulator.presets import preset, preset_names

FOLDER = Path(__file__).parent / "reference"

_NOTICE = "<!-- Written by `python -m docs.generate`. Edit the code instead. -->"
# The parameter of a flag that fills a model's field is named after the group, and then the field.
_GROUPS: dict[str, type[BaseModel]] = {"options": Options, "hints": Hints, "spectrum": SpectrumSettings}
# A flag that so many commands share is described only once.
_OFTEN = 4


def command(name: str) -> Any:
    """The parser of one command."""
    return get_command(_application(name)).commands[name]


def commands() -> Iterator[str]:
    """Each command with its own flags, and then the groups of flags that commands share."""
    parsers = {name: command(name) for name in _COMMANDS}
    shown = {
        name: [each for each in parser.params if not getattr(each, "hidden", False)]
        for name, parser in parsers.items()
    }
    groups: dict[str, dict[str, str]] = {}
    for flag in (each for flags in shown.values() for each in flags if _heading(each)):
        if not any(flag.name in group for group in groups.values()):
            groups.setdefault(_heading(flag), {})[flag.name] = _flag(flag)
    uses = Counter(_flag(each) for flags in shown.values() for each in flags if not _heading(each))
    common = [text for text, count in uses.items() if count >= _OFTEN and text.startswith("- `--")]

    yield "# Commands"
    yield (
        "`spinstop COMMAND --help` shows exactly the flags that a command takes. In a request or in Python, "
        "a shared flag such as `--min-lines` is the setting `min_lines`. Other names stand in brackets."
    )
    for name, parser in parsers.items():
        own = [each for each in shown[name] if not _heading(each)]
        shared = [f"`{each.opts[-1]}`" for each in own if _flag(each) in common]
        names = {each.name for each in shown[name]}
        shared += [
            f"[{heading[0].lower()}{heading[1:]}](#{anchor(heading)})"
            for heading, group in groups.items()
            if names & set(group) and not heading.startswith("Only")
        ]
        yield f"## {name}"
        yield _one_line(inspect.cleandoc(parser.help).partition("\n\n")[0])
        yield "\n".join(_flag(each) for each in own if _flag(each) not in common)
        yield f"Also: {'; '.join(shared)}." if shared else ""
    yield "## Shared flags"
    yield "\n".join(common)
    for heading, group in groups.items():
        yield f"### {heading}"
        yield "\n".join(group.values())


def configuration() -> Iterator[str]:
    """The keys of the daemon's and the bridge's TOML files."""
    yield "# Configuration"
    yield (
        "`spinstop serve --config FILE` reads TOML, as in the commented `deploy/spinstop.toml`. Flags "
        "override the variables `SPINSTOP_TOKEN` and `SPINSTOP_LOG_FORMAT`, which override the file. "
        "Relative paths start at the file, an unknown key is an error, and a change needs a restart."
    )
    yield from _keys("## The daemon", Config, ("disk", "worker"))
    yield from _keys("### The table disk", DiskConfig)
    yield from _keys("### The table worker", WorkerConfig)
    yield from _keys("## Links to instruments", LinkConfig)
    inherited = {
        LinkConfig: "It takes the keys of a [link](#links-to-instruments).",
        Hints: "It takes the [settings that describe a file](commands.md#where-the-file-does-not-say).",
    }
    for name in _DRIVERS:
        model = driver_class(name).Config
        bases = [base for base in inherited if issubclass(model, base)]
        yield from _keys(f"## The driver {name}", model, [key for base in bases for key in base.model_fields])
        yield from (inherited[base] for base in bases)
    yield from _keys("## Bare samples", BareSamples)
    yield from _keys("## The Kea2 bridge", BridgeConfig)
    yield from _keys("### The table remote", Remote)
    yield from _keys("### The tables remote.fid and remote.cpmg", RemoteExperiment)
    yield "## Samples of the simulator"
    yield "\n".join(f"- `{name}`: {preset(name).description}." for name in preset_names())


def results() -> Iterator[str]:
    """The fields of a verdict."""
    yield "# Results"
    yield (
        "These are the fields of `--json`, of a run in the [API](api.md), and of a `Verdict` in Python. "
        "A name that ends in `_se` is one standard error of the field without that ending."
    )
    yield "## Every kind of experiment"
    yield "\n".join(_results(BaseVerdict))
    for kind in KINDS.values():
        if own := "\n".join(_results(kind.results, BaseVerdict.model_fields)):
            yield f"## Only for {kind.title}"
            yield own


def pages() -> dict[Path, str]:
    """The text of each page, by its path."""
    return {
        FOLDER / f"{write.__name__}.md": "\n\n".join([_NOTICE, *filter(None, write())]) + "\n"
        for write in (commands, configuration, results)
    }


def _heading(flag: Any) -> str:
    return getattr(flag, "rich_help_panel", None) or ""


def _flag(flag: Any) -> str:
    """One item of a list of flags and arguments."""
    text = re.sub(r"\s+\[default: (.*)\]$", r" Default: \1.", flag.help)
    if flag.param_type_name == "argument":
        return f"- `{flag.metavar or flag.name.upper()}`: {text}"
    default, names, setting = flag.default, [*flag.opts, *flag.secondary_opts], ""
    group, _, field = flag.name.partition("_")
    if _heading(flag) and group in _GROUPS:
        default = _GROUPS[group].model_fields[field].default
        names = names if default is True else flag.opts
        setting = "" if names[0] == f"--{field.replace('_', '-')}" else f" (`{field}`)"
    if not isinstance(default, bool) and default not in (None, (), ""):
        text += f" Default: {default}."
    usage = " ".join(filter(None, ["/".join(names), flag.metavar]))
    return f"- `{usage}`{setting}: {text}"


def _keys(heading: str, model: type[BaseModel], skipped: Collection[str] = ()) -> Iterator[str]:
    """Raises ValueError for a key that has no docstring."""
    items = []
    for name, field in model.model_fields.items():
        if name in skipped:
            continue
        if not field.description:
            raise ValueError(f"{model.__name__}.{name} needs a docstring")
        is_plain = isinstance(field.default, str | int | float | tuple) and field.default != ()
        default = f" = {json.dumps(field.default)}" if is_plain else ""
        choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
        remarks = f" One of {', '.join(f'`{each}`' for each in choices)}." * bool(choices)
        remarks += " Required." * field.is_required()
        items.append(f"- `{name}{default}`: {_one_line(field.description)}{remarks}")
    yield heading
    yield "\n".join(items)


def _results(model: type[BaseModel], skipped: Collection[str] = (), indent: str = "") -> Iterator[str]:
    """The fields, each with those of the records that it holds. Names that say it all share one item."""
    plain = []
    for name, field in model.model_fields.items():
        if name in skipped or name.endswith("_se"):
            continue
        records = [each for each in get_args(field.annotation) if _is_model(each)]
        if not (field.description or records):
            plain.append(f"`{name}`")
            continue
        meaning = field.description or inspect.getdoc(records[0]) or ""
        yield f"{indent}- `{name}`: {_one_line(meaning)}"
        for record in records:
            yield from _results(record, (), f"{indent}  ")
    if plain:
        yield f"{indent}- {', '.join(plain)}"


def _is_model(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)


def _one_line(text: str) -> str:
    return " ".join(text.split())


def anchor(heading: str) -> str:
    """The name by which a link reaches this heading."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
