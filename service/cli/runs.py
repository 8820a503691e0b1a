"""`spinstop runs`, `stop` and `watch`.

These are typed often and in a hurry, so they work on the daemon's plain JSON. The records and the analysis,
which take a second to load, are imported only to follow a run that has not ended.
"""

import json
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from typing import Annotated, Any

import typer

from spinstop.service.cli.connection import Json, Token, Url
from spinstop.service.cli.errors import CommandError, plain
from spinstop.service.client.errors import ClientError
from spinstop.service.client.transport import JsonTransport, run_route

_PAGE = 100
_COLUMNS = ("<Id", "<Started", "<Instrument", "<State", "Transients", "<Label", "<Result")


def watch(
    run_id: Annotated[
        str | None, typer.Argument(metavar="[ID]", help="By default the run under way, or else the latest.")
    ] = None,
    as_json: Json = False,
    url: Url = None,
    token: Token = None,
) -> None:
    """Follow a run until it ends, and show its result. Ctrl-C ends only the following."""
    with _daemon(url, token) as daemon:
        run_id = _under_way(daemon) if run_id is None else run_id
        found = (
            daemon.call("GET", "/runs", limit=1)["runs"]
            if run_id is None
            else [daemon.call("GET", run_route(run_id))]
        )
        if not found:
            raise CommandError(f"the daemon at {daemon.url} has no runs yet: `spinstop run` starts one")
        is_shown = _show_if_ended(daemon, found[0], as_json)
    if not is_shown:
        _attend(found[0]["id"], as_json, url, token)


def stop(
    run_id: Annotated[
        str | None, typer.Argument(metavar="[ID]", help="By default the run under way.")
    ] = None,
    as_json: Json = False,
    url: Url = None,
    token: Token = None,
) -> None:
    """End a run and keep its data, or cancel a queued one. This returns once the instrument has stopped."""
    with _daemon(url, token) as daemon:
        run_id = _under_way(daemon) if run_id is None else run_id
        if run_id is None:
            raise CommandError(f"no run is under way on the daemon at {daemon.url}")
        is_shown = _show_if_ended(daemon, daemon.call("POST", f"{run_route(run_id)}/stop"), as_json)
    if not is_shown:
        _attend(run_id, as_json, url, token)


def runs(
    words: Annotated[
        list[str] | None, typer.Argument(metavar="[WORD]...", help="To look for in label, sample and notes.")
    ] = None,
    instrument: Annotated[str | None, typer.Option(metavar="NAME", help="Only the runs on this one.")] = None,
    since: Annotated[
        str | None, typer.Option(metavar="DATE", help="Such as 2026-03-01, or with 14:30.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="DATE", help="That day is included.")] = None,
    series: Annotated[
        str | None, typer.Option(metavar="ID", help="Only the series with this first run.")
    ] = None,
    limit: Annotated[int, typer.Option(metavar="N", min=1, help="The most to list.")] = 20,
    offset: Annotated[int, typer.Option(metavar="N", min=0, help="Pass over the newest N.")] = 0,
    as_json: Json = False,
    url: Url = None,
    token: Token = None,
) -> None:
    """List a daemon's runs with their results, newest first."""
    wanted = {"q": " ".join(words) if words else None, "instrument": instrument, "series": series}
    wanted |= {"since": _local_time("--since", since), "until": _local_time("--until", until)}
    found: dict[str, Any] = {}  # A run that starts meanwhile shifts the pages by one.
    summaries: dict[str, str] = {}
    with _daemon(url, token) as daemon:
        while len(found) < limit:
            page = daemon.call("GET", "/runs", limit=min(limit - len(found), _PAGE), offset=offset, **wanted)
            found |= {run["id"]: run for run in page["runs"]}
            summaries |= page.get("summaries", {})
            offset += len(page["runs"])
            if not page["runs"] or offset >= page["total"]:
                break
        rows = [(*_row(run), summaries.get(run_id, "")) for run_id, run in found.items()]
    if as_json:
        for run in found.values():
            _print_json(run)
    elif rows:
        print_columns(_COLUMNS, rows)
    else:
        print("No runs.")


def print_columns(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Prints one line a row, as grep needs. A heading that starts with `<` sets its column left."""
    lines = [
        [heading.removeprefix("<") for heading in headings],
        *([plain(cell) for cell in row] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = zip(line, widths, headings, strict=True)
        print("  ".join(c.ljust(width) if h[0] == "<" else c.rjust(width) for c, width, h in cells).rstrip())


@contextmanager
def _daemon(url: str | None, token: str | None) -> Iterator[JsonTransport]:
    with JsonTransport(url, token) as daemon:
        try:
            yield daemon
        except (KeyError, TypeError):
            raise CommandError(f"{daemon.url} does not answer as a spinstop daemon") from None


def _row(run: dict[str, Any]) -> tuple[str, ...]:
    started = f"{datetime.fromisoformat(run['started_at']).astimezone():%Y-%m-%d %H:%M}"
    state = run["reason"] or run["state"]  # Scripts search the table for these codes.
    if state == "goal_met" and run["settings"]["goal"] == "absence":
        state = run.get("finding") or "answered"  # Release 0.1 stored no finding.
    label = run["label"] or run["settings"]["sample"] or ""
    if run.get("parent"):
        label = f"{label} (analysed again)".lstrip()
    return run["id"], started, run["instrument"], state, f"{run['transients']:,}", label


def _local_time(flag: str, text: str | None) -> str | None:
    if text is None:
        return None
    try:
        time = datetime.fromisoformat(text.strip())
        if flag == "--until" and len(text.strip()) <= len("2026-03-01"):
            time += timedelta(days=1, microseconds=-1)
        return time.astimezone().isoformat()
    except (ValueError, OverflowError, OSError):
        raise CommandError(
            f"{flag} takes a date such as 2026-03-01 or '2026-03-01 14:30', not '{text}'"
        ) from None


def _print_json(run: dict[str, Any]) -> None:
    print(json.dumps(run, separators=(",", ":")))


def _show_if_ended(daemon: JsonTransport, run: dict[str, Any], as_json: bool) -> bool:
    """Prints the result of an ended run as the daemon words it. False if that is left to `_attend`."""
    if run["reason"] is None:
        return False
    if as_json:
        _print_json(run)
    elif not _print_worded(daemon, run["id"]):
        return False
    if run["reason"] in ("failed", "interrupted"):
        raise typer.Exit(1)
    return True


def _print_worded(daemon: JsonTransport, run_id: str) -> bool:
    """False if the daemon is of an earlier release, or the terminal lacks the characters of its tables."""
    is_terminal = sys.stdout.isatty()
    width = min(max(shutil.get_terminal_size().columns, 10), 2000) if is_terminal else 200
    with suppress(ClientError, UnicodeEncodeError):
        text = daemon.call("GET", f"{run_route(run_id)}/terminal", width=width, colour=is_terminal)
        text.encode(sys.stdout.encoding or "utf-8")
        if is_terminal:
            from rich.console import Console
            from rich.text import Text

            Console(soft_wrap=True).print(Text.from_ansi(text.rstrip("\n")))
        else:
            print(*map(plain, text.splitlines()), sep="\n")
        return True
    return False


def _attend(run_id: str, as_json: bool, url: str | None, token: str | None) -> None:
    from spinstop.service.cli.result import attend
    from spinstop.service.client.client import Client

    with Client(url, token) as client:
        attend(client, client.get(run_id), False, as_json)


def _under_way(daemon: JsonTransport) -> str | None:
    busy = {each["run_id"]: each["name"] for each in daemon.call("GET", "/instruments") if each["run_id"]}
    if len(busy) > 1:
        choices = ", ".join(f"{run_id} on {name}" for run_id, name in busy.items())
        raise CommandError(f"several runs are under way, so give the id of one: {choices}")
    return next(iter(busy), None)
