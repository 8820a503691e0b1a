"""A run's progress on standard error: a line for each block, and in a terminal a live status under them."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress

from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

from spinstop.processing import Verdict
from spinstop.processing.rule.wording import duration
from spinstop.service.cli.errors import plain
from spinstop.service.cli.show import COLOURS, terminal
from spinstop.service.client.client import Client, ClientError
from spinstop.service.models import Run
from spinstop.service.present.outcomes import outcome
from spinstop.service.present.summary import signal_to_noise
from spinstop.service.present.words import counted


def follow(client: Client, run: Run, on_lost: Callable[[], object] | None = None) -> Run:
    """Shows the run from its latest block until it ends, and gives it as it ended."""
    console = terminal(stderr=True)
    spinner = Spinner("line")

    def lost() -> None:
        if on_lost:
            on_lost()
        console.print(f"Lost the daemon at {client.url}. Waiting for it to come back.", style="yellow")
        spinner.update(text=Text("no connection", style="yellow"))

    shown, told = max(run.block - 1, 0), set[str]()
    live = Live(spinner, console=console, transient=True, refresh_per_second=5, redirect_stdout=False)
    with live if console.is_interactive else nullcontext():
        for state in client.watch(run, on_lost=lost):
            spinner.update(text=Text(plain(_status(state))))
            if state.block > shown:
                for verdict in _skipped(client, state, shown):
                    console.print(_block_line(verdict, verdict.transients, state))
                console.print(_block_line(state, state.analysed, state))
                for code, sentence in zip(state.failed_checks, state.warnings, strict=False):
                    if code not in told:
                        console.print(plain(f"Failed check: {sentence}"), style=COLOURS["bad"])
                        told.add(code)
                shown = state.block
    if cleared := sorted(told - set(state.failed_checks)):
        console.print(plain(f"These checks failed earlier, and have since cleared: {', '.join(cleared)}."))
    return state


def _skipped(client: Client, run: Run, shown: int) -> Sequence[Verdict]:
    """The verdicts that came between two updates. If the daemon has just gone, `watch` will say so."""
    if run.block > shown + 1:
        with suppress(ClientError):
            return [verdict for verdict in client.verdicts(run, shown) if verdict.block < run.block]
    return ()


def _block_line(verdict: Verdict, transients: int, run: Run) -> Text:
    snr = signal_to_noise(verdict, run.acquisition) or "-"
    figures = f"block {verdict.block:>3} {transients:>6,} transients  S/N {snr:>6}  "
    return Text.assemble(
        (figures, "dim"),
        (plain(verdict.sentence), COLOURS[outcome(verdict).tone] if verdict.goal_met else ""),
    )


def _status(run: Run) -> str:
    if run.state == "queued":
        return "waiting in the instrument's queue"
    if run.state == "starting":
        return "waiting for the instrument to start"
    parts = [f"{run.state}: {counted(run.transients, 'transient')} in {duration(run.elapsed_s)}"]
    if run.behind:
        parts.append(f"the analysis is {run.behind:,} behind")
    if run.set_aside:
        parts.append(f"{run.set_aside:,} set aside")
    return "; ".join([*parts, *run.warnings])
