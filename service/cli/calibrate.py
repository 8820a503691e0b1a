"""`spinstop calibrate`: the transients that a class of experiment needs."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from rich.progress import Progress

from spinstop.drivers.formats import Hints, read_recording
from spinstop.processing import Acquisition, Options
from spinstop.service.calibration import KIND, MAX_RUNS
from spinstop.service.cli.errors import CommandError, plain
from spinstop.service.cli.flags import Jobs, Scheduler, analysis_flags_without, file_flags_for
from spinstop.service.cli.show import print_described, terminal

# The simulator and the plots need scipy, so they are imported only when there is work to do.
if TYPE_CHECKING:
    from spinstop.service.calibration.models import Calibration
    from spinstop.simulator.fid import FidSample

_DESCRIBED = {"dwell_s": 1e-3, "spectrometer_mhz": 100.0, "carrier_ppm": 0.0, "phase_cycle": 1}
_POINTS = 512
_SNRS = (1.0, 0.5, 0.25)
_LARGEST_SNR = 1e5


def _flag(name: str, metavar: str, text: str, **limits: Any) -> Any:
    return typer.Option(name, metavar=metavar, help=text, **limits)


@file_flags_for(KIND)
@analysis_flags_without("advice_only", still_accepted=True, kind=KIND)
def calibrate(
    path: Annotated[
        Path | None, typer.Argument(metavar="[PATH]", help="A converged measurement of the class.")
    ] = None,
    sample: Annotated[
        str | None, _flag("--sample", "NAME", "A simulator's sample, in place of PATH.")
    ] = None,
    points: Annotated[int | None, _flag("--points", "N", "Of one described line: 512 by default.")] = None,
    width: Annotated[
        float | None, _flag("--width", "HZ", "Of that line: 3 T2 in the record by default.")
    ] = None,
    snr: Annotated[
        list[float] | None,
        _flag("--snr", "RATIO", "A row: the weakest line's S/N in one scan. 0 is noise alone. Repeatable."),
    ] = None,
    noise: Annotated[
        Literal["white", "halbach"] | None, _flag("--noise", "KIND", "white or halbach.")
    ] = None,
    repetition: Annotated[float | None, _flag("--repetition", "SECONDS", "The time of one scan.")] = None,
    runs: Annotated[int, _flag("--runs", "N", "Simulated runs in each row.", min=1, max=MAX_RUNS)] = 100,
    seed: Annotated[int, _flag("--seed", "N", "The same seed gives the same table.", min=0)] = 0,
    json: Annotated[bool, typer.Option("--json", help="Print the whole calibration as JSON.")] = False,
    report: Annotated[Path | None, _flag("--report", "FILE.html", "Write the tables and plots here.")] = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    *,
    options: dict[str, Any],
    hints: dict[str, Any],
) -> None:
    """Simulate many runs of a class of experiment through the stop rule, and tabulate where they stop.

    The class is a measurement (PATH), a simulator's sample, or one line described by --points, --dwell
    and --width. Runs wait for all its lines, for at most 4,096 transients, unless flags say otherwise.
    """
    from spinstop.service.calibration.report import render
    from spinstop.service.calibration.trials import run_calibration

    if not all(ratio == 0 or 1 / _LARGEST_SNR <= ratio <= _LARGEST_SNR for ratio in snr or ()):
        raise CommandError(f"--snr must be 0, or from {1 / _LARGEST_SNR:g} to {_LARGEST_SNR:g}")
    if report is not None:
        _prepare(report)
    name, chosen = _choose(path, sample, points, width, options, hints)
    pace = {} if repetition is None else {"repetition_s": repetition}
    acquisition = Acquisition(**dict(chosen.acquisition) | pace)
    chosen = replace(chosen, acquisition=acquisition, noise=noise or chosen.noise)
    snrs = snr or (() if path or sample else _SNRS)
    console = terminal(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_interactive) as progress:
        bar = progress.add_task("Simulating", total=1)
        calibration = run_calibration(
            name,
            chosen,
            options,
            snrs,
            runs,
            seed,
            jobs,
            scheduler,
            lambda x: progress.update(bar, completed=x),
        )
    if json:
        print(calibration.model_dump_json(ensure_ascii=True))
    else:
        _print(calibration)
    if report is not None:
        report.write_bytes(render(calibration))
        print(plain(f"The report is in {report}"), file=sys.stderr if json else sys.stdout)


def _prepare(report: Path) -> None:
    """A bad place is refused now, not after the work."""
    if report.suffix.lower() not in (".html", ".htm") or report.is_dir():
        raise CommandError(f"--report takes the name of an HTML file, not {report}")
    report.parent.mkdir(parents=True, exist_ok=True)


def _choose(
    path: Path | None,
    sample: str | None,
    points: int | None,
    width: float | None,
    options: dict[str, Any],
    hints: dict[str, Any],
) -> tuple[str, "FidSample"]:
    from spinstop.service.calibration.sample import described_sample, measured_sample
    from spinstop.simulator.fid import SAMPLES

    described = points is not None or width is not None
    if (path is not None) + (sample is not None) + described > 1:
        raise CommandError("give only one of PATH, --sample, and a line described by --points and --width")
    if path is not None:
        return plain(path.resolve().name), measured_sample(read_recording(path, Hints(**hints)), options)
    if unused := hints.keys() - (_DESCRIBED.keys() if sample is None else ()):
        raise CommandError(f"{', '.join(sorted(unused))}: of no use with a simulated sample")
    if sample is None:
        acquisition = Acquisition(shape=(_POINTS if points is None else points,), **_DESCRIBED | hints)
        return "One line", described_sample(acquisition, width, Options(**options))
    if sample not in SAMPLES:
        raise CommandError(f"--sample takes an FID sample ({', '.join(SAMPLES)}), not '{sample}'")
    return sample, SAMPLES[sample]


def _print(calibration: "Calibration") -> None:
    from spinstop.service.calibration.report import summary, tables

    console = terminal()
    console.print(f"{calibration.sample}: {summary(calibration)}")
    for table in tables(calibration):
        print_described(console, table)
