"""`spinstop demo`: one simulated run through the whole service."""

import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import StrEnum
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import typer

from spinstop.processing.kinds import KINDS
from spinstop.processing.rule.wording import duration
from spinstop.service.cli.demo_daemon import temporary_daemon
from spinstop.service.cli.errors import CommandError
from spinstop.service.cli.progress import follow
from spinstop.service.cli.show import print_result, terminal
from spinstop.service.client.client import Client
from spinstop.service.models import Run
from spinstop.service.present.words import counted
from spinstop.simulator.preset import Preset
from spinstop.simulator.presets import preset, preset_names


class Link(StrEnum):
    simulator = "simulator"
    kea2 = "kea2"
    stream = "stream"
    serial = "serial"


# A kind of experiment adds its own goal, limit and pace to these, and some samples add theirs.
_USUAL: dict[str, Any] = {"max_transients": 128, "repetition_s": 0.15}
_BY_SAMPLE: dict[str, dict[str, Any]] = {
    "whisky": {"compounds": ["ethanol"]},
    "wine": {"compounds": ["ethanol"]},
    "mixture": {"compounds": ["ethanol", "2-propanol", "1,2-propanediol"], "precision": 0.05},
    "strychnine": {"min_lines": 24},
    "eldor": {"precision": 0.003},
    "vacsy": {"min_lines": 3, "precision": 0.004},
}
# Every demo plays the same noise. A seed also draws the interference, and one in ten puts so much of it on
# the whisky's echo that 2 % takes more transients than the demo's limit.
_SEED = 0
_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def demo(
    instrument: Annotated[
        Link,
        typer.Option(
            metavar="|".join(each.value for each in Link),
            help="The built-in simulator, or a stand-in behind that real driver and link.",
        ),
    ] = Link.simulator,
    sample: Annotated[
        str, typer.Option(metavar="NAME", help=f"One of: {', '.join(preset_names())}.")
    ] = "whisky",
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as one line, and exit.")] = False,
) -> None:
    """Show one simulated run through the whole service: driver, store, worker and API.

    It is the same run each time, and nothing is kept. In a terminal the dashboard stays up until Ctrl-C.
    """
    simulated = preset(sample)
    settings = {**_USUAL, **KINDS[simulated.acquisition.kind].presentation.demo, **_BY_SAMPLE.get(sample, {})}
    notes = terminal(stderr=True)
    notes.print(f"Sample: {sample}, simulated. {simulated.description.rstrip('.')}.")
    notes.print(f"Goal: {_goal(settings)}, within {counted(settings['max_transients'], 'transient')}.")
    # A stand-in keeps its own pace, as an armed console does.
    pace_s = settings["repetition_s"] if instrument == Link.simulator else settings.pop("repetition_s")

    with _service(instrument, sample, pace_s) as client:
        run = client.start(instrument.value, sample=sample, seed=_SEED, label=f"Demo: {sample}", **settings)
        notes.print(f"Dashboard: {client.url}/\n")
        run = follow(client, run, on_lost=_give_up)
        notes.print()
        if as_json:
            print(run.model_dump_json(ensure_ascii=True), flush=True)
        else:
            print_result(run)
        if run.reason in ("failed", "interrupted"):
            raise CommandError(f"the demo's run {run.reason}: {run.error}")
        (notes if as_json else terminal()).print(time_saved(run, simulated))
        if sys.stdin and sys.stdin.isatty() and sys.stdout.isatty() and not as_json:
            notes.print(f"\nThe dashboard stays up at {client.url}/ until you press Ctrl-C.", style="bold")
            with suppress(KeyboardInterrupt):
                while True:
                    time.sleep(3600)


def time_saved(run: Run, simulated: Preset) -> str:
    """The saving at the preset's real pace, where each verdict comes before the next transient."""
    pace_s, planned = simulated.acquisition.repetition_s, run.settings.max_transients
    if run.goal_met_at is None or pace_s is None or planned is None:
        return "No time saved: the run did not stop on its goal."
    return (
        f"Time saved: {duration((planned - run.goal_met_at) * pace_s)}. At a real instrument's {pace_s:g} s "
        f"a transient, the {run.goal_met_at:,} that met the goal take {duration(run.goal_met_at * pace_s)}; "
        f"a fixed run of {planned:,}, the limit set here, takes {duration(planned * pace_s)}."
    )


def _goal(settings: dict[str, Any]) -> str:
    if "precision" in settings:
        return f"{', '.join(settings.get('compounds', ['the result']))} to {100 * settings['precision']:g} %"
    return f"at least {counted(settings.get('min_lines', 1), 'line')} that noise cannot explain"


def _give_up() -> None:
    raise CommandError("the demo's daemon ended before its run")


@contextmanager
def _service(link: Link, sample: str, pace_s: float) -> Iterator[Client]:
    """The stand-in and the daemon. No signal cuts their ending short."""
    with ExitStack() as stack:
        for number in _ENDING_SIGNALS:
            stack.callback(signal.signal, number, signal.signal(number, _leave))
        try:
            folder = Path(stack.enter_context(TemporaryDirectory(prefix="spinstop-demo-")))
            instruments = {}
            if link != Link.simulator:
                from spinstop.service.demo.standins import standin

                instruments[link.value] = stack.enter_context(
                    standin(link.value, sample, _SEED, folder, pace_s)
                )
            url = stack.enter_context(temporary_daemon(folder, instruments))
            yield stack.enter_context(Client(url))
        finally:
            _ignore_signals()


def _leave(number: int, frame: object) -> None:
    _ignore_signals()
    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


def _ignore_signals() -> None:
    for number in _ENDING_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
