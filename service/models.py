"""The records that the API takes and gives."""

from datetime import datetime
from typing import Any, Literal

from pydantic import Field, ValidationInfo, field_validator
from pydantic_core import PydanticSerializationError, to_json

from spinstop.drivers.driver import Experiment, InstrumentStatus
from spinstop.processing import Acquisition, Options, Verdict
from spinstop.processing.types import Model

Reason = Literal[
    "goal_met", "max_transients", "time_limit", "source_ended", "stopped", "failed", "interrupted"
]
State = Literal["starting", "running", "stopping", "ended"]


class RunRequest(Experiment, Options):
    """The body of `POST /runs`."""

    instrument: str = Field(default="simulator", max_length=100)
    """One of those that `GET /instruments` lists."""
    label: str = Field(default="", max_length=200)
    """Any text by which to know the run."""

    @field_validator("*", mode="before")
    @classmethod
    def _no_truth_for_a_number(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool) and cls.model_fields[str(info.field_name)].annotation is not bool:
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

    def options(self) -> Options:
        return Options(**{name: getattr(self, name) for name in Options.model_fields})

    def experiment(self) -> Experiment:
        return Experiment(**{name: getattr(self, name) for name in Experiment.model_fields})


class Result(Verdict):
    """The latest verdict, and how the run ended."""

    reason: Reason | None = None
    """Null while running."""
    set_aside: int = 0
    """Transients with NaN, infinity or the wrong shape. They do not count in `transients`."""


class Run(Result):
    """One run. `transients` is how many are safely stored."""

    id: str
    instrument: str
    label: str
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
    ended_at: datetime | None = None
    time_saved_s: float | None = None
    """Where the goal was met: the time that was left until `max_transients` or `time_limit_s`."""
    settings: RunRequest
    acquisition: Acquisition | None = None
    version: str
    """The spinstop that started the run."""


class RunPage(Model):
    """A page of the history, newest first."""

    runs: tuple[Run, ...]
    total: int
    limit: int
    offset: int


class Instrument(InstrumentStatus):
    name: str
    driver: str
    run_id: str | None = None
    """The run that keeps it busy."""


class WorkerHealth(Model):
    state: Literal["starting", "ready", "waiting"]
    """`waiting` is for a worker on another host to connect."""
    pid: int | None = None
    restarts: int = 0
    remote: bool = False
    address: str | None = None
    """Where a remote worker connects."""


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
