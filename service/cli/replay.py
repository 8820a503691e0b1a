"""`spinstop replay` and `spinstop analyse`: files through the stop rule, with no daemon."""

import os
import re
import sys
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TextIO

import typer
from pydantic import ValidationError

from spinstop.drivers.formats import Hints, read_recording
from spinstop.processing import Acquisition, Options
from spinstop.processing.rule.wording import duration
from spinstop.service.cli.errors import CommandError, describe, plain
from spinstop.service.cli.flags import Jobs, Scheduler, analysis_flags, file_flags, name_flags
from spinstop.service.cli.show import print_result, terminal
from spinstop.service.client.errors import name_fields
from spinstop.service.exports import export
from spinstop.service.models import Result
from spinstop.service.offline.batch import run_batch
from spinstop.service.offline.recordings import OfflineRun, analyse_recording, replay_recording

Paths = Annotated[list[Path], typer.Argument(metavar="PATH...", help="Files, or experiments' folders.")]
Json = Annotated[bool, typer.Option("--json", help="One result a line, in the order of the paths.")]
Report = Annotated[
    str | None,
    typer.Option("--report", metavar="PATH", help="Write an HTML report to this file, or into this folder."),
]

_STOCK_NAME = re.compile(r"(\d+|data|fid|ser|acqus?|procpar)(\.\w+)?", re.I)


class _Failure(Result):
    """Holds a bad file's place among several results."""

    error: str


class _Outcome(NamedTuple):
    result: Result | None = None
    report: bytes = b""
    fault: str = ""
    advice: str = ""
    acquisition: Acquisition | None = None


@file_flags
@analysis_flags
def replay(
    paths: Paths,
    json: Json = False,
    report: Report = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    *,
    options: dict[str, Any],
    hints: dict[str, Any],
) -> None:
    """Feed each file to the stop rule, block by block: where would the run have stopped?

    A run's export carries its settings, and flags override them. The exit status is 0 whether or not
    the goal was met, and 2 if a file could not be used.
    """
    _work(partial(_examine, False, _checked(options), Hints(**hints)), paths, json, report, jobs, scheduler)


@file_flags
@analysis_flags
def analyse(
    paths: Paths,
    json: Json = False,
    report: Report = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    *,
    options: dict[str, Any],
    hints: dict[str, Any],
) -> None:
    """Analyse all the transients of each file, even a single averaged one.

    A run's export carries its settings, and flags override them. The exit status is 0 whether or not
    the goal was met, and 2 if a file could not be used.
    """
    _work(partial(_examine, True, _checked(options), Hints(**hints)), paths, json, report, jobs, scheduler)


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    """A bad flag is refused once, and not blamed on each file. What is missing, a file may yet supply."""
    try:
        Options.model_validate(options)
    except ValidationError as error:
        if faults := [fault for fault in error.errors() if options.keys() & fault["loc"][:1]]:
            raise CommandError(name_flags(plain(name_fields(faults)))) from None
    return options


def _work(
    examine: partial[_Outcome],
    paths: list[Path],
    json: bool,
    report: str | None,
    jobs: int,
    scheduler: str | None,
) -> None:
    targets = _report_paths(paths, report) if report is not None else []
    places = [path.absolute() for path in paths] if scheduler else paths
    outcomes = run_batch(partial(examine, bool(targets)), places, jobs, scheduler)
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
            print_result(outcome.result, title=str(path), acquisition=outcome.acquisition)
            print(end=outcome.advice)
        sys.stdout.flush()
        if outcome.report:
            failed |= not _save_report(outcome.report, targets[index], sys.stderr if json else sys.stdout)
    next(outcomes, None)  # Lets the processes or the cluster go.
    if failed:
        raise typer.Exit(2)


def _print_json(result: Result) -> None:
    """As bytes, because JSON is UTF-8 whatever the terminal's code page."""
    sys.stdout.buffer.write(result.model_dump_json().encode() + b"\n")


def _save_report(report: bytes, target: Path, messages: TextIO) -> bool:
    try:
        target.write_bytes(report)
    except OSError as error:
        print(f"spinstop: {describe(error)}", file=sys.stderr)
        return False
    print(plain(f"The report is in {target}"), file=messages)
    return True


def _examine(whole: bool, options: dict[str, Any], hints: Hints, report: bool, path: Path) -> _Outcome:
    """One file's whole work, wherever it runs. No failure here may cost the other files their results."""
    result = None
    try:
        recording = read_recording(path, hints)
        name = plain(_telling_name(path))
        if whole:
            run = analyse_recording(name, recording, options)
        else:
            run = replay_recording(name, recording, options, history=report)
        result = run.result
        page = b"".join(export("html", run)[2]) if report else b""
        return _Outcome(result, page, advice="" if whole else _advice(run), acquisition=recording.acquisition)
    except MemoryError:
        return _Outcome(result, fault="there is not enough memory to analyse it")
    except Exception as error:
        step = "report" if result else "analysis"
        fault = describe(error) or f"the {step} failed ({type(error).__name__}: {error})"
        return _Outcome(result, fault=name_flags(fault.removeprefix(plain(f"{path}: "))))


def _telling_name(path: Path) -> str:
    """With the folders above it, where a vendor's name such as `42/data.2d` says nothing by itself."""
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


def _report_paths(paths: list[Path], report: str) -> list[Path]:
    """Where each report goes. A bad place is refused now, not after the work."""
    place = Path(report)
    if not place.is_dir() and not report.endswith(("/", os.sep)):
        is_page = place.suffix.lower() in (".html", ".htm")
        if is_page and len(paths) > 1:
            raise CommandError("--report must name a folder when there are several paths")
        if place.exists() and not is_page:
            raise CommandError(f"--report would overwrite {place}, which is not an HTML file")
        if is_page:
            place.parent.mkdir(parents=True, exist_ok=True)
            return [place]
    place.mkdir(parents=True, exist_ok=True)
    names = (_telling_name(path).removesuffix(path.suffix if path.is_file() else "") for path in paths)
    stems = [re.sub(r"[^\w.-]+", "-", name).strip("-.")[:100] or "report" for name in names]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = [f"{number}-{stem}" for number, stem in enumerate(stems, 1)]
    return [place / f"{stem}.html" for stem in stems]
