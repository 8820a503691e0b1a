"""`spinstop replay` and `spinstop analyse`: files through the stop rule, with no daemon."""

import os
import re
import sys
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any, NamedTuple, TextIO

import typer
from pydantic import ValidationError

from spinstop.drivers.formats import FormatError, Hints, Recording, read_recording
from spinstop.processing import Options
from spinstop.processing.rule.wording import duration
from spinstop.processing.spectrum.settings import SpectrumSettings
from spinstop.service.cli.connection import Token, Url, download_if_run
from spinstop.service.cli.errors import CommandError, describe, plain
from spinstop.service.cli.flags import (
    Jobs,
    Scheduler,
    analysis_flags_without,
    file_flags,
    name_flags,
    spectrum_flags,
)
from spinstop.service.cli.show import print_described, print_result, terminal
from spinstop.service.client.errors import name_fields
from spinstop.service.exports import FORMATS, export
from spinstop.service.models import REFERENCES, Result
from spinstop.service.offline.batch import run_batch
from spinstop.service.offline.recordings import OfflineRun, analyse_recording, replay_recording
from spinstop.service.present.processed import integral_table, processed_spectrum, processing_text, units_for
from spinstop.service.present.tables import Table
from spinstop.service.present.units import Units

Paths = Annotated[
    list[Path], typer.Argument(metavar="PATH...", help="Files, experiments' folders, or runs' ids.")
]
Json = Annotated[bool, typer.Option("--json", help="One result a line, in the order of the paths.")]
Report = Annotated[
    str | None,
    typer.Option("--report", metavar="PATH", help="Write an HTML report to this file, or into this folder."),
]
Phased = Annotated[
    str | None,
    typer.Option("--phased", metavar="PATH", help="Write the phased spectrum as CSV to this file or folder."),
]
Curves = Annotated[
    str | None,
    typer.Option("--curves", metavar="PATH", help="The same for a decay, its fit and its T2 distribution."),
]
Blank = Annotated[
    Path | None,
    typer.Option("--blank", metavar="PATH", help="A run with no sample. Its signals do not count."),
]
ShapeReference = Annotated[
    Path | None,
    typer.Option(
        "--shape-reference", metavar="PATH", help="A run on one strong line, which gives the line shape."
    ),
]


class _Output(NamedTuple):
    flag: str
    noun: str
    suffixes: tuple[str, ...]


# By the name of the export format.
_OUTPUTS = {
    "html": _Output("--report", "report", (".html", ".htm")),
    "phased": _Output("--phased", "spectrum", (".csv",)),
    "curves": _Output("--curves", "table of curves", (".csv",)),
}
_FILE_TYPES = {".html": "an HTML", ".csv": "a CSV"}
# What vendors call their files and folders, whatever the sample is.
_STOCK_NAME = re.compile(r"(\d+|data|fid|ser|acqus?|procpar)(\.\w+)?", re.I)


class _Failure(Result):
    """Holds a bad file's place among several results."""

    error: str


class _Task(NamedTuple):
    """What is to be done with each file. It travels to other processes."""

    whole: bool
    options: dict[str, Any]
    hints: Hints
    spectrum: dict[str, Any]
    references: dict[str, Recording]
    formats: tuple[str, ...] = ()


class _Outcome(NamedTuple):
    result: Result | None = None
    files: tuple[bytes, ...] = ()
    """One for each of the task's formats, as far as they could be made."""
    fault: str = ""
    advice: str = ""
    units: Units | None = None
    integrals: Table | None = None


def _command(whole: bool, summary: str, unused: tuple[str, ...]) -> Callable[..., None]:
    """`replay` and `analyse` differ only in how they judge, and so in the options that have no effect."""

    @spectrum_flags
    @file_flags
    @analysis_flags_without(*unused, still_accepted=True)
    def command(
        paths: Paths,
        json: Json = False,
        report: Report = None,
        phased: Phased = None,
        curves: Curves = None,
        blank: Blank = None,
        shape_reference: ShapeReference = None,
        jobs: Jobs = 1,
        scheduler: Scheduler = None,
        url: Url = None,
        token: Token = None,
        *,
        options: dict[str, Any],
        hints: dict[str, Any],
        spectrum: dict[str, Any],
    ) -> None:
        facts, places = Hints(**hints), {"html": report, "phased": phased, "curves": curves}
        SpectrumSettings(**spectrum)
        named = {"blank_run": blank, "shape_run": shape_reference}
        targets = {
            format: _targets(paths, place, format) for format, place in places.items() if place is not None
        }
        with TemporaryDirectory(prefix="spinstop-", ignore_cleanup_errors=True) as folder:
            located = partial(download_if_run, folder=Path(folder), url=url, token=token)
            references = {
                name: _reference(name, located(path), facts) for name, path in named.items() if path
            }
            task = _Task(whole, _checked(options), facts, spectrum, references, tuple(targets))
            _work(task, paths, list(map(located, paths)), json, targets, jobs, scheduler)

    command.__doc__ = (
        f"{summary}\n\nA run's export carries its settings, and flags override them. The exit status is 0 "
        "whether or not the goal was met, and 2 if a file could not be used."
    )
    return command


replay = _command(
    False, "Feed each file to the stop rule, block by block: where would the run have stopped?", ()
)
analyse = _command(
    True,
    "Analyse all the transients of each file, even a single averaged one.",
    ("advice_only", "block_size", "min_transients", "time_limit_s"),
)


def _reference(field: str, path: Path, hints: Hints) -> Recording:
    try:
        return read_recording(path, hints)
    except FormatError as error:
        raise CommandError(name_flags(f"{field}: {plain(error)}")) from None


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    """A bad flag is refused once, and not blamed on each file. What is missing, a file may yet supply."""
    try:
        Options.model_validate(options)
    except ValidationError as error:
        if faults := [fault for fault in error.errors() if options.keys() & fault["loc"][:1]]:
            raise CommandError(name_flags(plain(name_fields(faults)))) from None
    return options


def _work(
    task: _Task,
    paths: list[Path],
    files: list[Path],
    json: bool,
    targets: dict[str, list[Path]],
    jobs: int,
    scheduler: str | None,
) -> None:
    places = [file.absolute() for file in files] if scheduler else files
    outcomes = run_batch(partial(_examine, task), places, jobs, scheduler)
    messages, failed = terminal(stderr=True), False
    for index, path in enumerate(paths):
        with messages.status(plain(f"Analysing {path}")) if sys.stderr.isatty() else nullcontext():
            outcome = next(outcomes)
        if outcome.fault:
            failed = True
            print(plain(f"spinstop: {path}: {outcome.fault}"), file=sys.stderr, flush=True)
        if json and (outcome.result or len(paths) > 1):
            _print_json(outcome.result or _Failure(reason="failed", error=plain(outcome.fault)))
        elif outcome.result:
            print(end="\n" if index else "")
            units = outcome.units
            print_result(
                outcome.result, str(path), acquisition=units.acquisition if units else None, units=units
            )
            if outcome.integrals:
                print_described(terminal(), outcome.integrals)
            print(end=outcome.advice)
        sys.stdout.flush()
        for format, content in zip(task.formats, outcome.files, strict=False):
            failed |= not _save(content, format, targets[format][index], sys.stderr if json else sys.stdout)
    next(outcomes, None)  # Lets the processes or the cluster go.
    if failed:
        raise typer.Exit(2)


def _print_json(result: Result) -> None:
    """Writes bytes, because JSON is UTF-8 whatever the terminal's code page."""
    sys.stdout.buffer.write(result.model_dump_json().encode() + b"\n")


def _save(content: bytes, format: str, target: Path, messages: TextIO) -> bool:
    try:
        target.write_bytes(content)
    except OSError as error:
        print(f"spinstop: {describe(error)}", file=sys.stderr)
        return False
    print(plain(f"The {_OUTPUTS[format].noun} is in {target}"), file=messages)
    return True


def _examine(task: _Task, path: Path) -> _Outcome:
    """One file's whole work, wherever it runs. No failure here may cost the other files their results."""
    done, step = _Outcome(), "analysis"
    try:
        recording, name = read_recording(path, task.hints), plain(_telling_name(path))
        references = map(task.references.get, REFERENCES)
        if task.whole:
            run = analyse_recording(name, recording, task.options, *references)
        else:
            run = replay_recording(name, recording, task.options, "html" in task.formats, *references)
        settings = SpectrumSettings(**task.spectrum)
        units = units_for(run.result, recording.acquisition, run.rule.options, settings)
        done, step = _Outcome(run.result, advice="" if task.whole else _advice(run), units=units), "spectrum"
        if task.spectrum or "phased" in task.formats:
            done = done._replace(integrals=_integrals(run, settings, units))
        for format in task.formats:
            step = _OUTPUTS[format].noun
            done = done._replace(files=(*done.files, b"".join(export(format, run, settings)[2])))
        return done
    except MemoryError:
        return done._replace(fault="there is not enough memory to analyse it")
    except Exception as error:
        fault = describe(error) or f"the {step} failed ({type(error).__name__}: {error})"
        return done._replace(fault=name_flags(fault.removeprefix(plain(f"{path}: "))))


def _integrals(run: OfflineRun, settings: SpectrumSettings, units: Units) -> Table:
    """The table of integrals, which may have no rows, with a note on the processing."""
    if not (spectrum := processed_spectrum(run.result, units.acquisition, run.view(), settings)):
        raise CommandError("it has no one-dimensional spectrum to phase, broaden or integrate")
    table = integral_table(spectrum, settings, units) or Table("", [], [])
    return replace(table, note=f"{table.note} {processing_text(spectrum, settings, units)}".strip())


def _telling_name(path: Path) -> str:
    """The file's name, with the folders above it where a name such as `42/data.2d` says nothing."""
    parts = path.resolve().parts[1:][-3:]
    start = max((place for place, part in enumerate(parts) if not _STOCK_NAME.fullmatch(part)), default=0)
    return "/".join(parts[start:])


def _advice(run: OfflineRun) -> str:
    if run.result.reason == "source_ended" and len(run.recording.transients) < run.rule.block_size:
        return "The file holds less than one block: `spinstop analyse` judges it as it stands.\n"
    if run.result.reason != "goal_met" or not run.unused:
        return ""
    pace_s = run.recording.acquisition.repetition_s
    time = f" ({duration(run.unused * pace_s)})" if pace_s else ""
    return f"Stopping here saves {run.unused:,} of {len(run.recording.transients):,} transients{time}.\n"


def _targets(paths: list[Path], given: str, format: str) -> list[Path]:
    """Where each path's output goes. A bad place is refused now, not after the work."""
    place, (flag, noun, suffixes) = Path(given), _OUTPUTS[format]
    if not place.is_dir() and not given.endswith(("/", os.sep)):
        is_file = place.suffix.lower() in suffixes
        if is_file and len(paths) > 1:
            raise CommandError(f"{flag} must name a folder when there are several paths")
        if place.exists() and not is_file:
            raise CommandError(
                f"{flag} would overwrite {place}, which is not {_FILE_TYPES[suffixes[0]]} file"
            )
        if place.exists() and any(path.exists() and path.samefile(place) for path in paths):
            raise CommandError(f"{flag} would overwrite the data in {place}")
        if is_file:
            place.parent.mkdir(parents=True, exist_ok=True)
            return [place]
    place.mkdir(parents=True, exist_ok=True)
    names = (_telling_name(path).removesuffix(path.suffix if path.is_file() else "") for path in paths)
    stems = [re.sub(r"[^\w.-]+", "-", name).strip("-.")[:100] or noun for name in names]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = [f"{number}-{stem}" for number, stem in enumerate(stems, 1)]
    return [place / f"{stem}{FORMATS[format].suffix}" for stem in stems]
