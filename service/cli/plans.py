"""`spinstop queue`, `recipes` and `delete`."""

import sys
from typing import Annotated

import typer

from spinstop.service.cli.connection import Json, Token, Url
from spinstop.service.cli.errors import CommandError, plain
from spinstop.service.cli.runs import print_columns
from spinstop.service.client.client import Client
from spinstop.service.models import Queue
from spinstop.service.present.records import recipe_text
from spinstop.service.present.words import counted


def queue(
    instrument: Annotated[
        str | None, typer.Option(metavar="NAME", help="Needed for a change, if runs wait for several.")
    ] = None,
    first: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Move this run to the front. Repeatable.")
    ] = None,
    paused: Annotated[
        bool | None,
        typer.Option(
            "--pause/--go-on", help="Hold back the waiting runs, or let them start.", show_default=False
        ),
    ] = None,
    clear: Annotated[bool, typer.Option("--clear", help="Delete the waiting runs.")] = False,
    series: Annotated[str | None, typer.Option(metavar="ID", help="With --clear: only this series.")] = None,
    as_json: Json = False,
    url: Url = None,
    token: Token = None,
) -> None:
    """Show the runs that wait for each instrument, after any change. `spinstop stop ID` cancels one."""
    if series is not None and not clear:
        raise CommandError("--series goes with --clear")
    with Client(url, token) as client:
        if first or clear or paused is not None:
            name = _only_queue(client.queues()) if instrument is None else instrument
            if clear:
                client.clear_queue(name, series)
            if first or paused is not None:
                client.arrange_queue(name, first or (), paused)
        queues = [each for each in client.queues() if instrument in (None, each.instrument)]
    if not queues:
        raise CommandError(f"there is no instrument '{instrument}'")
    for each in queues:
        if as_json:
            print(each.model_dump_json(ensure_ascii=True))
        else:
            _print_queue(each)


def recipes(
    delete: Annotated[str | None, typer.Option(metavar="NAME", help="Delete this recipe first.")] = None,
    as_json: Json = False,
    url: Url = None,
    token: Token = None,
) -> None:
    """List the saved settings. `spinstop run --save-recipe NAME` saves some, for `run --recipe NAME`."""
    with Client(url, token) as client:
        if delete is not None:
            client.delete_recipe(delete)
        found = client.recipes()
    if as_json:
        for recipe in found:
            print(recipe.model_dump_json(ensure_ascii=True))
    elif found:
        rows = [(each.name, recipe_text(each.settings)) for each in found]
        print_columns(("<Name", "<Settings"), rows)
    else:
        print("No recipes.")


def delete(
    run_ids: Annotated[list[str], typer.Argument(metavar="ID...", help="As `spinstop runs` shows them.")],
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
    url: Url = None,
    token: Token = None,
) -> None:
    """Delete runs for good, and give back their space. Runs that were derived from them stay whole."""
    with Client(url, token) as client:
        for run in [client.get(run_id) for run_id in dict.fromkeys(run_ids)]:
            what = plain(f"run {run.id} ({run.label or 'no label'}, {counted(run.transients, 'transient')})")
            if not yes and not sys.stdin.isatty():
                raise CommandError(f"add --yes to delete {what}: there is no terminal in which to ask")
            if yes or _confirmed(f"Delete {what} for good? [y/N] "):
                client.delete(run)
                print(f"Deleted {what}.")


def _confirmed(question: str) -> bool:
    try:
        return input(question).strip().lower() in ("y", "yes")
    except EOFError:
        return False


def _only_queue(queues: list[Queue]) -> str:
    names = [each.instrument for each in queues if each.runs or each.paused] or [
        each.instrument for each in queues
    ]
    if len(names) > 1:
        raise CommandError(f"choose a queue with --instrument: {', '.join(names)}")
    return names[0]


def _print_queue(queue: Queue) -> None:
    pause = f" It is paused: {queue.paused}. `spinstop queue --go-on` ends that." if queue.paused else ""
    print(plain(f"The queue of {queue.instrument} has {counted(len(queue.runs), 'run')}.{pause}"))
    rows = [
        (
            run.id,
            f"{run.not_before.astimezone():%Y-%m-%d %H:%M:%S}" if run.not_before else "",
            f"{run.series} ({(run.series_index or 0) + 1})" if run.series else "",
            run.label or run.settings.sample or "",
        )
        for run in queue.runs
    ]
    if rows:
        print_columns(("<Id", "<Not before", "<Series", "<Label"), rows)
