"""The history and the queues in brief, for which the page asks every few seconds."""

from contextlib import suppress

from pydantic import Field

from spinstop.service.dashboard.archive import Archive
from spinstop.service.models import Run, RunFilter
from spinstop.service.present.outcomes import outcome
from spinstop.service.present.summary import run_name, summary

# The page lists so many runs of a queue. It hears of so many of the newest runs, and of a run's notes.
_QUEUE_ROWS, _NEWEST, _NOTES = 50, 8, 200


class OverviewQuery(RunFilter):
    """The page of the history that is wanted."""

    limit: int = Field(default=8, ge=1, le=100)
    offset: int = Field(default=0, ge=0, lt=2**53)
    watch: list[str] = Field(default=[], max_length=200)
    """The runs that were under way when the page last asked, so that it learns how they ended."""


def overview(archive: Archive, query: OverviewQuery) -> dict[str, object]:
    """A page of the history, the queues, the busy instruments, the run to follow and those to notify of."""
    page = archive.runs(query.limit, query.offset, query)
    active, queues = archive.active_runs(), [queue for queue in archive.queues() if queue.runs]
    watched = [*archive.runs(_NEWEST, 0, RunFilter()).runs, *archive.latest_on_instruments(), *active]
    for run_id in query.watch:
        with suppress(LookupError):
            watched.append(archive.run(run_id))
    begun = {run.id: run for run in watched if run.state != "queued"}
    newest = max(begun.values(), key=lambda run: run.started_at, default=None)
    busy = {queue.instrument: queue.runs[0].id for queue in queues}
    return {
        "page": {"rows": [_row(run) for run in page.runs], "total": page.total, "offset": page.offset},
        "queues": [
            {
                "instrument": queue.instrument,
                "paused": queue.paused,
                "total": len(queue.runs),
                "rows": [*map(_row, queue.runs[:_QUEUE_ROWS])],
            }
            for queue in queues
        ],
        "busy": busy | {run.instrument: run.id for run in active if not run.stored_only},
        "newest": newest and newest.id,
        "watched": [_row(begun[run_id]) for run_id in sorted(begun)],
    }


def _row(run: Run) -> dict[str, object]:
    place = "" if run.series_index is None else f" ({run.series_index + 1})"
    return {
        **run.model_dump(
            include={"id", "state", "started_at", "ended_at", "not_before", "transients", "error"}
        ),
        **outcome(run)._asdict(),
        "name": run_name(run) + place,
        "origin": "analysed again" if run.parent else run.instrument,
        "result": summary(run),
        "notes": run.notes[:_NOTES],
        "failed_checks": dict(zip(run.failed_checks, run.warnings, strict=False)),
    }
