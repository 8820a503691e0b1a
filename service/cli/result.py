"""Follows a daemon's run in the terminal, and shows its result."""

from io import StringIO

import typer
from rich.console import Console

from spinstop.processing.rule.wording import duration
from spinstop.service.cli.errors import plain
from spinstop.service.cli.progress import follow
from spinstop.service.cli.show import print_result, terminal
from spinstop.service.client.client import Client
from spinstop.service.models import Run


def attend(client: Client, run: Run, detach: bool, as_json: bool) -> None:
    """Follows the run until it ends, and reports it. With `detach` it prints only its id or JSON."""
    if detach:
        print(run.model_dump_json(ensure_ascii=True) if as_json else run.id)
        return
    if run.reason is None:
        notes = terminal(stderr=True)
        try:
            notes.print(plain(f"Run {run.id} on {run.instrument}. Dashboard: {client.url}/"))
            run = follow(client, run)
        except KeyboardInterrupt:
            notes.print(f"\nThe run goes on. `spinstop stop {run.id}` ends it.")
            raise
        notes.print()
    if as_json:
        print(run.model_dump_json(ensure_ascii=True))
    else:
        _print_run(run, terminal())
    if run.reason in ("failed", "interrupted"):  # Whether the goal was met is in the result.
        raise typer.Exit(1)


def as_text(run: Run, width: int, colour: bool) -> str:
    """What `attend` prints of an ended run, for a terminal of this width. `colour` adds ANSI codes."""
    text = StringIO()
    console = Console(
        file=text,
        width=width,
        color_system="standard" if colour else None,
        legacy_windows=False,
        markup=False,
        emoji=False,
        highlight=False,
        soft_wrap=True,
    )
    _print_run(run, console)
    return text.getvalue()


def _print_run(run: Run, console: Console) -> None:
    print_result(run, f"Run {run.id}: {run.label}" if run.label else f"Run {run.id}", console)
    if run.reason == "goal_met" and run.time_saved_s:
        console.print(f"Time saved, against the run's limit: {duration(run.time_saved_s)}.")
    if run.notes:
        console.print(f"Notes: {plain(run.notes)}")
