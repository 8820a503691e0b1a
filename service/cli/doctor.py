"""`spinstop doctor`."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from spinstop.drivers.driver import Experiment
from spinstop.service.cli.errors import CommandError, plain
from spinstop.service.cli.show import terminal
from spinstop.service.daemon.config import create_drivers, load_config
from spinstop.service.doctor.signal_quality import StepResult
from spinstop.service.doctor.steps import Doctor

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "red", "skipped": "dim"}


def doctor(
    instrument: Annotated[
        str | None, typer.Argument(help="Its name. It may be left out if the file has only one.")
    ] = None,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="The daemon's configuration.")] = None,
    kind: Annotated[str | None, typer.Option(metavar="fid|cpmg", help="The experiment to try.")] = None,
    line_hz: Annotated[
        float | None,
        typer.Option(metavar="HZ", help="How far above the carrier the strongest line truly is."),
    ] = None,
    wait_s: Annotated[
        float, typer.Option(metavar="SECONDS", min=1, help="How long to wait for somebody to press Run.")
    ] = 300,
    scans: Annotated[
        int | None,
        typer.Option(metavar="N", min=4, max=1024, help="How many to examine.  [default: 4 to 32, in 30 s]"),
    ] = None,
) -> None:
    """Check an instrument: link, start and stop, signal, sign, noise, drift, phase, offset and ringing.

    It runs a few scans, needs no daemon, and stores nothing. The exit status is 1 if a step fails.
    """
    settings = load_config(config)
    drivers = create_drivers(settings)
    if instrument is None and len(settings.instruments) == 1:
        (instrument,) = settings.instruments
    if instrument not in drivers:
        hint = "" if config else "; give --config FILE for your own"
        raise CommandError(f"name one of the instruments: {', '.join(drivers)}{hint}")
    experiment = Experiment.model_validate({"kind": kind})
    console, outcomes = terminal(), set()

    def report(result: StepResult) -> None:
        outcomes.add(result.outcome)
        console.print(f"{result.outcome:8}", style=_COLOURS[result.outcome], end="")
        console.print(f"{result.step}: {plain(result.text)}")
        if result.advice:
            console.print(f"{'':8}{result.advice}")

    def prompt(text: str) -> None:
        console.print(f"{'...':8}{plain(text)}")

    asyncio.run(Doctor(drivers[instrument], report, prompt, wait_s, scans).examine(experiment, line_hz))
    if "failed" in outcomes:
        raise typer.Exit(1)
