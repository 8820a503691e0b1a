"""The layout of a command's `--help`."""

import re
from typing import Any

from typer.core import TyperCommand


class CommandWithHeadings(TyperCommand):
    """Lists each flag under the heading that is its `rich_help_panel`, and shows no Python types.

    The parser's classes are click's or typer's own, depending on typer's version.
    """

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(_name(each) for each in self.params if each.param_type_name == "argument")]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if not (record := parameter.get_help_record(ctx)):
                continue
            if parameter.param_type_name == "argument":
                heading, record = "Arguments", (_name(parameter), getattr(parameter, "help", "") or "")
            else:
                heading = getattr(parameter, "rich_help_panel", None) or "Options"
            sections.setdefault(heading, []).append((record[0], _without_range(record[1])))
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def _name(argument: Any) -> str:
    name = argument.metavar or argument.name.upper()
    return name if argument.required or name.startswith("[") else f"[{name}]"


def _without_range(text: str) -> str:
    """Takes out such notes as `1<=x<=1024`. A value outside the range is refused with that range."""
    return re.sub(r"(; |\s+\[)[\d.]*[<=]*x[<>=]+[\d.]+\]$", lambda found: "]" * (found[1] == "; "), text)
