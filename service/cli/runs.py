"""`spinstop run`, `watch`, `stop`, `resume` and `runs`: the commands that talk to a running daemon."""

from typing import Annotated, Any

import typer

from spinstop.processing.rule.wording import duration
from spinstop.service.cli.connection import Token, Url
from spinstop.service.cli.errors import CommandError, plain
from spinstop.service.cli.flags import analysis_flags
from spinstop.service.cli.progress import follow
from spinstop.service.cli.show import print_result, print_table, terminal
from spinstop.service.client.client import Client
from spinstop.service.models import Run

_Json = Annotated[bool, typer.Option("--json", help="Print one result a line, as JSON.")]
_Detach = Annotated[bool, typer.Option("--detach", help="Print the run's id, and do not follow it.")]


@analysis_flags
def run(
    *,
    instrument: Annotated[
        str | None, typer.Option(metavar="NAME", help="Needed if the daemon has more than the simulator.")
    ] = None,
    sample: Annotated[
        str | None, typer.Option(metavar="NAME", help="The simulator's preset; elsewhere only recorded.")
    ] = None,
    label: Annotated[str, typer.Option(metavar="TEXT", help="A note kept with the run.")] = "",
    kind: Annotated[
        str | None, typer.Option("--kind", metavar="KIND", help="The experiment, such as fid or cpmg.")
    ] = None,
    repetition: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The time from one transient to the next.")
    ] = None,
    parameter: Annotated[
        list[str] | None, typer.Option(metavar="NAME=NUMBER", help="A setting of the instrument. Repeatable.")
    ] = None,
    time_limit: Annotated[float | None, typer.Option(metavar="SECONDS", help="Never run longer.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="For the simulator's noise.")] = None,
    detach: _Detach = False,
    as_json: _Json = False,
    url: Url = None,
    token: Token = None,
    options: dict[str, Any],
) -> None:
    """Start a run on a daemon, and follow it. Ctrl-C ends only the following: the run goes on."""
    flags = {
        "sample": sample,
        "label": label,
        "kind": kind,
        "repetition_s": repetition,
        "parameters": dict(map(_parameter, parameter or ())),
        "time_limit_s": time_limit,
        "seed": seed,
    }
    settings = options | {name: value for name, value in flags.items() if value is not None}
    with Client(url, token) as client:
        started = client.start(_only_instrument(client) if instrument is None else instrument, **settings)
        _attend(client, started, detach, as_json)


def watch(
    run_id: Annotated[
        str | None, typer.Argument(metavar="[ID]", help="By default the run under way, or else the latest.")
    ] = None,
    as_json: _Json = False,
    url: Url = None,
    token: Token = None,
) -> None:
    """Follow a run until it ends, and show its result. Ctrl-C ends only the following."""
    with Client(url, token) as client:
        run_id = _under_way(client) if run_id is None else run_id
        found = client.list(limit=1) if run_id is None else [client.get(run_id)]
        if not found:
            raise CommandError(f"the daemon at {client.url} has no runs yet: `spinstop run` starts one")
        _attend(client, found[0], False, as_json)


def stop(
    run_id: Annotated[
        str | None, typer.Argument(metavar="[ID]", help="By default the run under way.")
    ] = None,
    as_json: _Json = False,
    url: Url = None,
    token: Token = None,
) -> None:
    """End a run and keep its data. This returns once the instrument has stopped."""
    with Client(url, token) as client:
        run_id = _under_way(client) if run_id is None else run_id
        if run_id is None:
            raise CommandError(f"no run is under way on the daemon at {client.url}")
        state = client.stop(run_id)
        _report(state if state.reason else follow(client, state), as_json)


def resume(
    run_id: Annotated[str, typer.Argument(metavar="ID", help="As `spinstop runs` shows it.")],
    detach: _Detach = False,
    as_json: _Json = False,
    url: Url = None,
    token: Token = None,
) -> None:
    """Add transients to a run that was stopped, interrupted or failed, and follow it."""
    with Client(url, token) as client:
        _attend(client, client.resume(run_id), detach, as_json)


def runs(
    limit: Annotated[int, typer.Option(metavar="N", min=1, help="The most to list.")] = 20,
    offset: Annotated[int, typer.Option(metavar="N", min=0, help="Pass over the newest N.")] = 0,
    as_json: _Json = False,
    url: Url = None,
    token: Token = None,
) -> None:
    """List a daemon's runs, newest first."""
    with Client(url, token) as client:
        found = client.list(limit, offset)
    if as_json:
        for each in found:
            print(each.model_dump_json(ensure_ascii=True))
    elif found:
        columns = ("<Id", "<Started", "<Instrument", "<State", "Scans", "<Label")
        print_table(terminal(), columns, map(_row, found))
    else:
        print("No runs.")


def _row(run: Run) -> tuple[str, ...]:
    started = f"{run.started_at.astimezone():%Y-%m-%d %H:%M}"
    label = run.label or run.settings.sample or ""
    return run.id, started, run.instrument, run.reason or run.state, f"{run.transients:,}", label


def _attend(client: Client, run: Run, detach: bool, as_json: bool) -> None:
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
    _report(run, as_json)


def _report(run: Run, as_json: bool) -> None:
    """Exit status 1 says that the run broke off. Whether it met its goal is in the result."""
    if as_json:
        print(run.model_dump_json(ensure_ascii=True))
    else:
        print_result(run, title=f"Run {run.id}: {run.label}" if run.label else f"Run {run.id}")
        if run.reason == "goal_met" and run.time_saved_s:
            print(f"Time saved, against the run's limit: {duration(run.time_saved_s)}.")
    if run.reason in ("failed", "interrupted"):
        raise typer.Exit(1)


def _only_instrument(client: Client) -> str:
    """Never a guess, so that simulated data cannot pass for a measurement."""
    names = [instrument.name for instrument in client.instruments()]
    if len(names) > 1:
        raise CommandError(f"choose one of this daemon's instruments with --instrument: {', '.join(names)}")
    return names[0]


def _under_way(client: Client) -> str | None:
    busy = {instrument.run_id: instrument.name for instrument in client.instruments() if instrument.run_id}
    if len(busy) > 1:
        choices = ", ".join(f"{run_id} on {name}" for run_id, name in busy.items())
        raise CommandError(f"several runs are under way, so give the id of one: {choices}")
    return next(iter(busy), None)


def _parameter(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise CommandError(f"--parameter takes NAME=NUMBER, such as rxGain=40, not '{text}'") from None
