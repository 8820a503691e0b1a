"""The `spinstop` command. Only the module of the command that is called gets imported."""

import atexit
import gc
import io
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from importlib import import_module
from typing import Annotated

import typer

from spinstop.service.cli.errors import describe, plain
from spinstop.service.cli.help import CommandWithHeadings
from spinstop.service.startup import long_lived_imports

# Each command: the module that holds the function of the same name, and its line in `spinstop --help`.
_COMMANDS = {
    "demo": ("demo", "Show one simulated run through the whole service."),
    "serve": ("serve", "Start the daemon, its worker and the dashboard."),
    "run": ("start", "Start a run on a daemon, and follow it."),
    "watch": ("runs", "Follow a run until it ends."),
    "stop": ("runs", "End a run and keep its data."),
    "change": ("start", "Change a run's goal, windows, limits, label or notes."),
    "resume": ("start", "Go on with a run that has ended."),
    "reanalyse": ("start", "Analyse a run's scans again, as a new run."),
    "upload": ("start", "Add a file to a daemon's history."),
    "runs": ("runs", "List or search a daemon's runs."),
    "delete": ("plans", "Delete runs, and give back their space."),
    "queue": ("plans", "Show, reorder, pause or clear the waiting runs."),
    "recipes": ("plans", "List or delete saved settings."),
    "export": ("export", "Save a run's data or report."),
    "replay": ("replay", "Find where recorded scans would have stopped."),
    "analyse": ("replay", "Analyse all the scans of a file or a run."),
    "calibrate": ("calibrate", "Tabulate the transients that a class of experiment needs."),
    "plan": ("plan", "Choose the echo spacing and the repetition time of a CPMG experiment."),
    "standard": ("standard", "Store a calibration from a bottle of known strength."),
    "doctor": ("doctor", "Check an instrument, step by step."),
    "sender": ("sender", "Write the one-file sender for a console's own script."),
    "kea-bridge": ("bridge", "Serve a Kea2 from the PC that runs Prospa."),
    "worker": ("serve", "Analyse for a daemon on another host."),
    "keygen": ("serve", "Make the keys for a worker on another host."),
}
# A Windows shell leaves *.npz for the program to expand.
_TAKE_PATTERNS = ("replay", "analyse")


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs a command. A fault in the input ends as one line on standard error, with exit status 2."""
    words = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # A code page may lack ± or a label's letters.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]  # Its own command is slow to load.
    called = next((word for word in words if not word.startswith("-")), None)
    try:
        status = _application(called, is_program=arguments is None)(
            arguments if words else ["--help"],
            prog_name="spinstop",
            standalone_mode=False,
            windows_expand_args=called in _TAKE_PATTERNS,
        )
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        message = _misuse(error, called) or describe(error)
        if message is None:
            raise
        print(f"spinstop: {message}", file=sys.stderr)
        sys.exit(2)
    sys.exit(status or 0)


def _misuse(error: Exception, called: str | None) -> str | None:
    """The parser's complaint. Its class is click's or typer's own, depending on typer's version."""
    if not hasattr(error, "format_message"):
        return None
    command = f"spinstop {called}" if called in _COMMANDS else "spinstop"
    return f"{plain(error.format_message()).rstrip('.')} (see `{command} --help`)"


def _application(called: str | None, is_program: bool = False) -> typer.Typer:
    """The commands. In a program of their own, the garbage collector is spared what they import."""
    if is_program:
        atexit.register(gc.freeze)
    application = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    application.callback()(_root)
    for name, (module, summary) in _COMMANDS.items():
        with long_lived_imports() if is_program and name == called else nullcontext():
            function = _load(module, name) if name == called else lambda: None
        application.command(name, cls=CommandWithHeadings, short_help=summary)(function)
    return application


def _load(module: str, command: str) -> Callable[..., None]:
    return getattr(import_module(f"{__name__}.{module}"), command.replace("-", "_"))


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"spinstop {version('spinstop')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Ends an NMR run as soon as the data answer the question."""
