"""The records that the API takes and gives."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, Literal, TypeVar

from pydantic import Field, ValidationError, ValidationInfo, field_validator
from pydantic_core import PydanticSerializationError, to_json

from spinstop.drivers.driver import Experiment, InstrumentStatus
from spinstop.processing import Acquisition, Options, Verdict
from spinstop.processing.types import Model, SettingError

Reason = Literal[
    "goal_met", "max_transients", "time_limit", "source_ended", "stopped", "failed", "interrupted"
]
State = Literal["queued", "starting", "running", "stopping", "ended"]

REFERENCES = {"blank_run": "blank", "shape_run": "shape_reference"}
"""Each field of a request that names another run, and the argument of `StopRule` that takes its scans."""


_Model = TypeVar("_Model", bound=Model)


def validated(model: type[_Model], fields: Mapping[str, Any]) -> _Model:
    """The model with these fields. Raises `SettingError`, which names the first that is wrong."""
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        fault = error.errors()[0]
        field = str(fault["loc"][0]) if fault["loc"] else "goal"
        raise SettingError(field, fault["msg"].removeprefix("Value error, ")) from None


class Request(Model):
    """The checks that the body of every request gets."""

    @field_validator("*", mode="before")
    @classmethod
    def _no_truth_for_a_number(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool) and cls.model_fields[str(info.field_name)].annotation not in (
            bool,
            bool | None,
        ):
            raise ValueError("this takes neither true nor false")
        return value

    @field_validator("*")
    @classmethod
    def _storable(cls, value: Any) -> Any:
        """JSON can spell half a surrogate pair, which no file or answer could then hold."""
        try:
            to_json(value)
        except (PydanticSerializationError, UnicodeError):
            raise ValueError("this is not valid Unicode text") from None
        return value


class RunRequest(Request, Experiment, Options):
    """The settings of a run."""

    instrument: str = Field(default="simulator", max_length=100)
    """One of those that `GET /instruments` lists."""
    label: str = Field(default="", max_length=200)
    """Any text by which to know the run."""
    blank_run: str | None = Field(default=None, max_length=100)
    """The id of an ended run with no sample. What it shows is not a line."""
    shape_run: str | None = Field(default=None, max_length=100)
    """The id of an ended run of one strong line, which shows the magnet's line shape."""

    def options(self) -> Options:
        return Options(**{name: getattr(self, name) for name in Options.model_fields})

    def experiment(self) -> Experiment:
        return Experiment(**{name: getattr(self, name) for name in Experiment.model_fields})


class Repeat(Model):
    """Makes a run the first of a series."""

    count: int = Field(ge=1, le=1000)
    """The number of runs in all."""
    interval_s: float = Field(default=0.0, ge=0, le=1e7)
    """From the start of one run to the start of the next. A run that takes longer delays the rest."""


class Result(Verdict):
    """The latest verdict, and how the run ended."""

    reason: Reason | None = None
    """Null while running."""
    set_aside: int = 0
    """Transients with NaN, infinity or the wrong shape. They do not count in `transients`."""


class Change(Model):
    """One change of a run's settings, made while it was under way or when it went on."""

    at: datetime
    block: int = Field(ge=0)
    """The latest verdict that the user could have seen, or 0 if there was none."""
    transients: int | None = Field(ge=0)
    """So many are judged under the earlier settings, and no verdict on them ends the run. It is null if the
    instrument had not begun."""
    before: dict[str, Any]
    """The earlier value of each setting that changed."""
    after: dict[str, Any]


class Run(Result):
    """One run. `transients` is how many are safely stored."""

    id: str
    instrument: str
    label: str
    notes: str = ""
    state: State
    error: str | None = None
    """The cause, where the run failed or was interrupted."""
    analysed: int = 0
    """The transients behind the latest verdict."""
    behind: int = 0
    """The transients that wait for the worker. It is 0 while the worker keeps up."""
    view_block: int = 0
    """The latest block whose spectra are stored."""
    elapsed_s: float = 0.0
    """Time spent acquiring, up to the last transient."""
    started_at: datetime
    """While the run is queued, this is when it was asked for."""
    ended_at: datetime | None = None
    time_saved_s: float | None = None
    """Where the goal was met: the time that was left until `max_transients` or `time_limit_s`."""
    settings: RunRequest
    """As they are now. `changes` leads back to the first."""
    changes: tuple[Change, ...] = ()
    acquisition: Acquisition | None = None
    version: str
    """The spinstop that started the run."""
    parent: str | None = None
    """The run whose transients this one analyses again. It may since have been deleted."""
    stored_only: bool = False
    """The run analyses stored or uploaded transients, and uses no instrument."""
    all_scans: bool = False
    """All transients are judged at once, as `spinstop analyse` does, and not block by block."""
    remarks: tuple[str, ...] = ()
    """Those of the `warnings` that concern where the transients came from, and so hold for every block."""
    series: str | None = None
    """For a run of a series: the id of its first run."""
    series_index: int | None = None
    """The run's place in its series, from 0."""
    interval_s: float | None = None
    """The time from the start of one run of the series to that of the next."""
    not_before: datetime | None = None
    """When a queued run of a series is due, once that is known."""


class RunFilter(Model):
    """Which runs of the history are wanted. A run must meet every condition."""

    q: str = Field(default="", max_length=200)
    """Words that must each occur in the label, the sample, the notes or the id, in any case."""
    instrument: str | None = Field(default=None, max_length=100)
    since: datetime | None = None
    """The earliest start. A time with no zone is in UTC."""
    until: datetime | None = None
    """The latest start. A date alone includes that whole day."""
    series: str | None = Field(default=None, max_length=100)
    parent: str | None = Field(default=None, max_length=100)

    @field_validator("until", mode="before")
    @classmethod
    def _end_of_day(cls, value: Any) -> Any:
        is_date = isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value)
        return f"{value}T23:59:59.999999" if is_date else value

    @field_validator("since", "until")
    @classmethod
    def _in_utc(cls, value: datetime | None) -> datetime | None:
        return value.replace(tzinfo=UTC) if value and value.tzinfo is None else value


class RunPage(Model):
    """A page of the history, newest first."""

    runs: tuple[Run, ...]
    total: int
    limit: int
    offset: int
    summaries: dict[str, str] = Field(default_factory=dict)
    """Each run's result in a few words, by its id."""


class Queue(Model):
    """The runs that wait for one instrument, in the order in which they will start."""

    instrument: str
    paused: str | None = None
    """Why nothing is started, or null while the queue goes on."""
    runs: tuple[Run, ...] = ()


class Recipe(Model):
    """Settings that are saved under a name."""

    name: str
    settings: dict[str, Any]
    """Fields of `POST /runs`."""


class Instrument(InstrumentStatus):
    name: str
    driver: str
    run_id: str | None = None
    """The run that keeps it busy."""


class WorkerHealth(Model):
    state: Literal["starting", "ready", "waiting"]
    """`waiting` is for a worker on another host to connect."""
    pid: int | None = None
    """The first of `pids`."""
    pids: tuple[int, ...] = ()
    """All workers, with those that are analysing a run first."""
    restarts: int = 0
    remote: bool = False
    address: str | None = None
    """Where a remote worker connects."""


class DiskHealth(Model):
    free_bytes: int
    """On the disk that holds the store."""
    lasts_s: float | None = None
    """How long that lasts at the present rate of acquisition. Null while nothing is acquired."""
    warning: str | None = None
    """A sentence, if the disk is nearly full or the runs under way will soon fill it."""


class Health(Model):
    status: Literal["ok", "degraded"]
    """`degraded` while a worker is lost or the store cannot be written."""
    version: str
    worker: WorkerHealth
    store_error: str | None = None
    """Why the latest write failed, if it did."""
    feed: str
    """The address of the ZeroMQ PUB feed."""
    active_runs: int
    viewers: int
    disk: DiskHealth | None = None
    max_upload_bytes: int | None = None
    """The largest file that `POST /runs/upload` takes."""


class Problem(Model):
    """The body of every refusal but 422."""

    detail: str


EventType = Literal["snapshot", "scan", "verdict", "view", "state"]


class Event(Model):
    """One WebSocket message. Each carries the whole present state, so a lost one loses nothing."""

    type: EventType
    run: Run
    dropped: int = 0
    """Messages that this viewer has missed since the last one."""
