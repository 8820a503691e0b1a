"""What the user asks of a run. Goals add their targets, and kinds of experiment their own options."""

from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, Field

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.types import Model

MAX_WINDOWS = 256
MAX_TRANSIENTS = 100_000_000

Band = tuple[float, float]
"""The lower and the upper edge of a stretch of the spectrum."""


def _rising(band: Band) -> Band:
    if band[0] == band[1]:
        raise ValueError("a band needs two different edges")
    return min(band), max(band)


_Edge = Annotated[float, Field(ge=-1e12, le=1e12)]
BandList = Annotated[
    tuple[Annotated[tuple[_Edge, _Edge], AfterValidator(_rising)], ...], Field(max_length=MAX_WINDOWS)
]


class BaseOptions(Model):
    """The options of every kind of experiment."""

    target_names: ClassVar[dict[str, str]] = {}
    """For each goal that has a target, the name of the option that holds it."""

    goal: str = "gap"
    windows_hz: BandList = ()
    """Bands that must each show a line. With none, the whole spectrum is searched."""
    windows_ppm: BandList = ()
    exclude_hz: BandList = ()
    """Bands in which nothing counts as a line."""
    exclude_ppm: BandList = ()
    min_lines: int = Field(default=1, ge=1, le=200)
    """The run waits for at least this many lines."""
    false_stop_rate: float = Field(default=0.01, ge=1e-9, le=0.2)
    """The chance, over the whole run, that noise is taken for a line."""
    min_transients: int = Field(default=0, ge=0, le=MAX_TRANSIENTS)
    max_transients: int | None = Field(default=None, ge=1, le=MAX_TRANSIENTS)
    time_limit_s: float | None = Field(default=None, gt=0, le=1e9)
    advice_only: bool = False
    """Report when the run would have stopped, and keep acquiring."""
    block_size: int = Field(default=8, ge=1, le=1024)
    """Transients between verdicts. It is rounded up to whole phase cycles."""
    align: bool = True
    """Follow frequency and phase drift wherever that is safe."""
    reject_spoiled: bool = True
    """Leave scans out of the average if their level shows a burst of interference or a failing receiver."""

    def target_of(self, goal: str) -> float | None:
        """The target of the run if it has this goal, and otherwise None."""
        return getattr(self, self.target_names[goal]) if goal in self.target_names else None

    def is_given(self, name: str) -> bool:
        """Whether the option `name` differs from its default."""
        return bool(getattr(self, name) != type(self).model_fields[name].default)

    def windows(self, acquisition: BaseAcquisition) -> list[Band]:
        """All named windows, in Hz."""
        return _in_hz(self.windows_hz, self.windows_ppm, acquisition)

    def excluded(self, acquisition: BaseAcquisition) -> list[Band]:
        """All excluded bands, in Hz."""
        return _in_hz(self.exclude_hz, self.exclude_ppm, acquisition)


class LineWidthOption(BaseOptions):
    """For the kinds that search for lines of any width."""

    line_width_hz: float | None = Field(default=None, gt=0, le=1e12)
    """Width of the line that could be hiding. By default, that of the lines found. A line this
    broad is never taken for baseline."""


class EstimatorOption(BaseOptions):
    """For the kinds that find lines by harmonic inversion."""

    estimator: Literal["hsvd", "lpsvd"] = "hsvd"
    """The harmonic inversion that proposes lines."""


def _in_hz(hz: BandList, ppm: BandList, acquisition: BaseAcquisition) -> list[Band]:
    return [*hz, *((acquisition.hz(low), acquisition.hz(high)) for low, high in ppm)]
