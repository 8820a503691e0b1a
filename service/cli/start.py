"""`spinstop run`, `change`, `resume`, `reanalyse` and `upload`: the commands that give a daemon settings."""

from pathlib import Path
from typing import Annotated, Any

import typer

from spinstop.processing.rule.pipeline import FIXED_OPTIONS
from spinstop.service.cli.connection import Json, Token, Url
from spinstop.service.cli.errors import CommandError, plain
from spinstop.service.cli.flags import analysis_flags, analysis_flags_without, file_flags
from spinstop.service.cli.result import attend
from spinstop.service.client.client import Client, ClientError
from spinstop.service.models import Run

_Id = Annotated[str, typer.Argument(metavar="ID", help="As `spinstop runs` shows it.")]
_Detach = Annotated[bool, typer.Option("--detach", help="Print the run's id, and do not follow it.")]
_Label = Annotated[str | None, typer.Option(metavar="TEXT", help="A name by which to know the run.")]
_Notes = Annotated[str | None, typer.Option(metavar="TEXT", help="Any text. `spinstop runs` can search it.")]
_Blank = Annotated[
    str | None, typer.Option(metavar="ID", help="A run with no sample. Its signals do not count.")
]
_Shape = Annotated[
    str | None, typer.Option(metavar="ID", help="A run of one strong line, for the line shape.")
]
_Lift = Annotated[bool, typer.Option("--no-limits", help="Lift the limits on transients and on time.")]
_NO_LIMITS = {"max_transients": None, "time_limit_s": None}


@analysis_flags
def run(
    *,
    instrument: Annotated[
        str | None, typer.Option(metavar="NAME", help="Needed if the daemon has more than the simulator.")
    ] = None,
    sample: Annotated[
        str | None, typer.Option(metavar="NAME", help="The simulator's preset; elsewhere only recorded.")
    ] = None,
    label: _Label = None,
    notes: _Notes = None,
    kind: Annotated[
        str | None, typer.Option("--kind", metavar="KIND", help="The experiment, such as fid or cpmg.")
    ] = None,
    repetition: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The time from one transient to the next.")
    ] = None,
    parameter: Annotated[
        list[str] | None, typer.Option(metavar="NAME=NUMBER", help="A setting of the instrument. Repeatable.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="For the simulator's noise.")] = None,
    blank: _Blank = None,
    shape_reference: _Shape = None,
    queue: Annotated[bool, typer.Option("--queue", help="Wait for the instrument if it is busy.")] = False,
    repeat: Annotated[int | None, typer.Option(metavar="N", help="Make a series of so many runs.")] = None,
    interval: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="In a series: from one start to the next.")
    ] = None,
    recipe: Annotated[
        str | None, typer.Option(metavar="NAME", help="Start from these saved settings.")
    ] = None,
    save_recipe: Annotated[
        str | None, typer.Option(metavar="NAME", help="Save the settings under this name, and start nothing.")
    ] = None,
    detach: _Detach = False,
    as_json: Json = False,
    url: Url = None,
    token: Token = None,
    options: dict[str, Any],
) -> None:
    """Start a run on a daemon, and follow it. Ctrl-C ends only the following: the run goes on."""
    if interval is not None and repeat is None:
        raise CommandError("--interval needs --repeat N, the number of runs in the series")
    settings = options | _given(
        sample=sample,
        label=label,
        notes=notes,
        kind=kind,
        repetition_s=repetition,
        parameters=dict(map(_parameter, parameter or ())) or None,
        seed=seed,
        blank_run=blank,
        shape_run=shape_reference,
        queue=queue or None,
        repeat=None if repeat is None else {"count": repeat, "interval_s": interval or 0},
        recipe=recipe,
    )
    with Client(url, token) as client:
        instrument = _implied_instrument(client, recipe) if instrument is None else instrument
        if save_recipe is None:
            attend(client, _start(client, instrument, settings), detach, as_json)
        else:
            saved = client.save_recipe(save_recipe, instrument=instrument, **settings)
            print(
                saved.model_dump_json(ensure_ascii=True)
                if as_json
                else plain(f"Saved the recipe {saved.name}.")
            )


@analysis_flags_without(*FIXED_OPTIONS)
def change(
    run_id: _Id,
    label: _Label = None,
    notes: _Notes = None,
    no_limits: _Lift = False,
    as_json: Json = False,
    url: Url = None,
    token: Token = None,
    *,
    options: dict[str, Any],
) -> None:
    """Set the label or notes of any run, or the goal, windows or limits of one that has not ended."""
    settings = (_NO_LIMITS if no_limits else {}) | options | _given(label=label, notes=notes)
    if not settings:
        raise CommandError("give a flag for what is to change (see `spinstop change --help`)")
    with Client(url, token) as client:
        changed = client.change(run_id, **settings)
    print(changed.model_dump_json(ensure_ascii=True) if as_json else f"Changed run {changed.id}.")


@analysis_flags_without(*FIXED_OPTIONS)
def resume(
    run_id: _Id,
    no_limits: _Lift = False,
    detach: _Detach = False,
    as_json: Json = False,
    url: Url = None,
    token: Token = None,
    *,
    options: dict[str, Any],
) -> None:
    """Add transients to a run that has ended, and follow it. The flags give it a new goal or limit."""
    with Client(url, token) as client:
        attend(client, client.resume(run_id, **(_NO_LIMITS if no_limits else {}) | options), detach, as_json)


@analysis_flags
def reanalyse(
    run_id: _Id,
    all_scans: Annotated[
        bool, typer.Option("--all-scans", help="Judge all scans at once, with those after the stop.")
    ] = False,
    label: _Label = None,
    notes: _Notes = None,
    blank: _Blank = None,
    shape_reference: _Shape = None,
    detach: _Detach = False,
    as_json: Json = False,
    url: Url = None,
    token: Token = None,
    *,
    options: dict[str, Any],
) -> None:
    """Judge a run's scans again under the settings that the flags change. The result joins the history."""
    settings = options | _given(label=label, notes=notes, blank_run=blank, shape_run=shape_reference)
    with Client(url, token) as client:
        attend(client, client.reanalyse(run_id, all_scans=all_scans, **settings), detach, as_json)


@file_flags
@analysis_flags_without("time_limit_s")
def upload(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A file, or an experiment's folder.")],
    by_block: Annotated[
        bool, typer.Option("--by-block", help="Judge block by block as `replay` does, not all at once.")
    ] = False,
    label: _Label = None,
    notes: _Notes = None,
    blank: _Blank = None,
    shape_reference: _Shape = None,
    detach: _Detach = False,
    as_json: Json = False,
    url: Url = None,
    token: Token = None,
    *,
    options: dict[str, Any],
    hints: dict[str, Any],
) -> None:
    """Send a recording to a daemon, which analyses it and keeps it in its history."""
    settings = options | _given(label=label, notes=notes, blank_run=blank, shape_run=shape_reference)
    with Client(url, token) as client:
        attend(client, client.upload(path, hints, all_scans=not by_block, **settings), detach, as_json)


def _start(client: Client, instrument: str, settings: dict[str, Any]) -> Run:
    try:
        return client.start(instrument, **settings)
    except ClientError as error:
        if error.status == 409 and "is busy" in str(error):
            raise CommandError(f"{error}: add --queue to wait for it") from None
        raise


def _given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def _implied_instrument(client: Client, recipe: str | None) -> str:
    """The recipe's, or the daemon's only one. A guess could pass simulated data for a measurement."""
    if recipe is not None:
        recipes = {each.name: each.settings for each in client.recipes()}
        if recipe not in recipes:
            raise CommandError(f"there is no recipe '{recipe}': `spinstop recipes` lists them")
        if "instrument" in recipes[recipe]:
            return recipes[recipe]["instrument"]
    names = [instrument.name for instrument in client.instruments()]
    if len(names) > 1:
        raise CommandError(f"choose one of this daemon's instruments with --instrument: {', '.join(names)}")
    return names[0]


def _parameter(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise CommandError(f"--parameter takes NAME=NUMBER, such as rxGain=40, not '{text}'") from None
