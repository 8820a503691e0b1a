"""The Driver protocol: all that the controller knows of an instrument."""

from typing import Protocol, runtime_checkable

from pydantic import Field

from spinstop.processing import Acquisition
from spinstop.processing.records import KindName
from spinstop.processing.types import ComplexArray, Model


class InstrumentError(Exception):
    """The instrument or its link failed. The message is for the operator, and names the cause."""


class Experiment(Model):
    """The part of a request that the instrument acts on."""

    sample: str | None = Field(default=None, max_length=200)
    """On the simulator, the preset. On other instruments, a name that is only recorded."""
    kind: KindName | None = None
    """The experiment to run, on an instrument that offers several."""
    repetition_s: float | None = Field(default=None, ge=0, le=86_400)
    parameters: dict[str, float] = Field(default_factory=dict, max_length=64)
    """Numeric settings of the instrument, from those that it lists."""
    seed: int | None = Field(default=None, ge=0, lt=2**53)
    """For the simulator. The daemon draws one if none is given, and stores it with the run."""


class Order(Model):
    """One run, as the driver sees it."""

    run_id: str
    experiment: Experiment
    max_transients: int | None = None
    """The most that the whole run can want, those already delivered included."""
    delivered: int = 0
    """For a resumed run: the transients already stored or set aside."""
    carrier_offset_hz: float = 0.0
    """For a resumed run: how far the carrier had been retuned at its last stored transient."""
    acquisition: Acquisition | None = None
    """For a resumed run: that of its earlier transients."""


class Sample(Model):
    name: str
    description: str
    kind: KindName
    repetition_s: float | None = None
    """What a real instrument would take."""


class InstrumentStatus(Model):
    connected: bool | None = None
    """None where that cannot be known between runs."""
    detail: str = ""
    samples: tuple[Sample, ...] = ()
    parameters: tuple[str, ...] = ()
    """The names that `Experiment.parameters` may hold."""


class Driver(Protocol):
    """Built once, as `Driver(config)`, with no I/O. It serves one run at a time.

    A run is `plan`, `stop`, `start`, then `read` until it gives nothing, then `stop`. Every method may
    be cancelled, none blocks the event loop, and a failure is an `InstrumentError`.
    """

    async def status(self) -> InstrumentStatus:
        """Answers within two seconds, and never disturbs a run."""

    async def plan(self, experiment: Experiment) -> Acquisition | None:
        """Checks a request and starts nothing. Raises `SettingError`, which names the field.

        Gives the acquisition if that is known before the start.
        """

    async def start(self, order: Order) -> Acquisition:
        """Begins acquiring. An armed instrument returns only once the operator has pressed Run."""

    async def read(self) -> list[ComplexArray]:
        """Waits for transients, and gives those that have come. An empty list says that no more will.

        They are in spinstop's sign, with the receiver phase applied, and are not checked. Calling
        again says that the earlier ones are safely stored.
        """

    async def stop(self) -> None:
        """Makes sure that the instrument is stopped. Safe at any time, also during `read`, and to repeat.

        `read` goes on to give the transients that were under way, and then the empty list.
        """

    async def close(self) -> None:
        """Releases sockets, ports and tasks when the daemon ends."""


@runtime_checkable
class Rejoinable(Protocol):
    """A driver whose instrument goes on acquiring, and holds its transients, while the daemon is away."""

    @property
    def busy(self) -> bool:
        """Whether the instrument last said that it is acquiring."""

    async def rejoin(self, order: Order) -> Acquisition | None:
        """Takes the place of `stop` and `start` for a run that the instrument still knows. It starts nothing.

        `read` then gives the held transients from `order.delivered` on, and further ones while the instrument
        runs. The result is None if the instrument knows nothing of this run.
        """


@runtime_checkable
class HoldsTransients(Rejoinable, Protocol):
    """A driver whose instrument knows to which run each held transient belongs, and forgets them at a start.

    The daemon rejoins a run that was cut short before it starts the next. Files in a folder are not of this
    sort: they stay, and those that came after the run's end may be of another sample.
    """

    holds_transients: bool


@runtime_checkable
class RefusesToResume(Protocol):
    """A driver whose new transients may not add up with those from before a break."""

    @property
    def resume_refusal(self) -> str | None:
        """Why a run that has transients cannot go on, or None if it can."""


@runtime_checkable
class HasNotes(Protocol):
    """A driver that may have had to assume something, or to pass something over."""

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences about the present run, which are shown among its warnings."""
