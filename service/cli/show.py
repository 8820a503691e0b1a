"""Results as people read them in a terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from spinstop.processing import Acquisition, Verdict
from spinstop.service.cli.errors import plain
from spinstop.service.present import summary, tables
from spinstop.service.present.outcomes import outcome
from spinstop.service.present.units import Units
from spinstop.service.present.words import counted, sentence_at_end

COLOURS = {"good": "green", "found": "magenta", "warn": "yellow", "bad": "red", "idle": "", "busy": ""}
"""The terminal's colour for each tone of the page."""


def terminal(stderr: bool = False) -> Console:
    """A console that takes nothing in a string for markup."""
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)
    if not console.is_terminal:
        console.width = 200  # A file has no edge at which to fold a table.
    return console


def print_result(
    result: Verdict,
    title: str | None = None,
    console: Console | None = None,
    acquisition: Acquisition | None = None,
    units: Units | None = None,
) -> None:
    """Prints a verdict, a `Result` or a `Run`.

    Args:
        result: What to print.
        title: A first line, such as the file's name.
        console: Where to print. By default that is standard output.
        acquisition: Says which tables there are. A `Run` has its own.
        units: The scales of the tables, where they are not the acquisition's usual ones.
    """
    console = console or terminal()
    acquisition = acquisition or getattr(result, "acquisition", None)
    if title is not None:
        console.print(plain(title), style="bold")
    console.print(_headline(result, acquisition))
    for each in summary.answers(result, acquisition) if acquisition and result.block else ():
        text = f"{each.name}: {summary.quantity_text(each)}" + f" ({each.note})" * bool(each.note)
        console.print(plain(text), style="bold")
    if result.sentence:
        reason = getattr(result, "reason", None)
        console.print(plain(sentence_at_end(result, reason) if reason else result.sentence))
    if acquisition and result.block:
        for table in tables.result_tables(result, units or Units(acquisition)):
            print_described(console, table)
    notices = summary.notices(result)
    if notices or result.rejected:
        console.print()
    if result.rejected:
        console.print(f"{counted(result.rejected, 'spoiled scan')} left out of the average.")
    for heading, text, tone in notices:
        console.print(plain(f"{heading}: {text}" if heading else text), style=COLOURS[tone])


def print_described(console: Console, table: tables.Table) -> None:
    """Prints a table of the page, with its title and its note."""
    console.print()
    if table.rows:
        console.print(plain(table.title), style="bold")
        headings = ["<" * (place in table.text_columns) + name for place, name in enumerate(table.columns)]
        print_table(console, headings, table.rows)
    if table.note:
        console.print(plain(table.note))


def print_table(console: Console, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Prints the columns that have entries. They are set to the right, unless the heading starts with `<`."""
    rows = list(rows)
    used = [index for index in range(len(columns)) if any(row[index] for row in rows)]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in (columns[index] for index in used):
        table.add_column(
            heading.removeprefix("<"), justify="left" if heading[:1] == "<" else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(plain(row[index])) for index in used))
    console.print(table, soft_wrap=False)


def _headline(result: Verdict, acquisition: Acquisition | None) -> Text:
    words, tone = outcome(result)
    text = Text.assemble((words, f"bold {COLOURS[tone]}"), f": {counted(result.transients, 'transient')}")
    if snr := summary.signal_to_noise(result, acquisition):
        text.append(f", S/N {snr}")
    if result.goal_met_at is not None and result.goal_met_at != result.transients:
        text.append(f"; the goal was met at {result.goal_met_at:,}")
    if failed := summary.failed_checks(result):
        text.append(f"; {failed}", style="bold red")
    return text
