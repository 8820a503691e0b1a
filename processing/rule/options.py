"""What the user asks of a run."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from spinstop.processing.cpmg.models import CpmgOptions
from spinstop.processing.rule.acquisition import Acquisition
from spinstop.processing.twod.models import TwoDOptions

Goal = Literal["gap", "precision", "absence", "snr", "count"]

MAX_WINDOWS = 256
MAX_TRANSIENTS = 100_000_000

# The option that holds each goal's target. Giving one of them chooses its goal.
_TARGETS = {"precision": "precision", "absence": "absent_amplitude", "snr": "target_snr", "count": "count"}


def _rising(band: tuple[float, float]) -> tuple[float, float]:
    if band[0] == band[1]:
        raise ValueError("a band needs two different edges")
    return min(band), max(band)


_Edge = Annotated[float, Field(ge=-1e12, le=1e12)]
Bands = Annotated[
    tuple[Annotated[tuple[_Edge, _Edge], AfterValidator(_rising)], ...], Field(max_length=MAX_WINDOWS)
]


class Options(CpmgOptions, TwoDOptions):
    """The goal and the analysis. The same transients and options always give the same verdicts."""

    goal: Goal = "gap"
    """When to stop. If left out, it follows from the target that is given, and is otherwise `gap`."""
    precision: float | None = Field(default=None, ge=1e-6, lt=1, validate_default=True)
    """Goal `precision`: one standard error over the value, such as 0.02."""
    absent_amplitude: float | None = Field(default=None, ge=1e-30, le=1e30, validate_default=True)
    """Goal `absence`: the amplitude, in one transient, of the line that must not be missed."""
    target_snr: float | None = Field(default=None, gt=0, le=1e9, validate_default=True)
    """Goal `snr`: the signal-to-noise ratio to reach."""
    count: int | None = Field(default=None, ge=1, le=MAX_TRANSIENTS, validate_default=True)
    """Goal `count`: the number of transients."""
    windows_hz: Bands = ()
    """Bands that must each show a line. With none, the whole spectrum is searched."""
    windows_ppm: Bands = ()
    exclude_hz: Bands = ()
    """Bands in which nothing counts as a line."""
    exclude_ppm: Bands = ()
    min_lines: int = Field(default=1, ge=1, le=200)
    line_width_hz: float | None = Field(default=None, gt=0, le=1e12)
    """Width of the line that could be hiding. By default, that of the lines found. A line this
    broad is never taken for baseline."""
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
    """Leave scans with far more or far less power than their neighbours out of the average."""
    estimator: Literal["hsvd", "lpsvd"] = "hsvd"
    """The harmonic inversion that proposes lines."""

    @model_validator(mode="before")
    @classmethod
    def _goal_from_target(cls, data: Any) -> Any:
        if isinstance(data, dict) and "goal" not in data:
            for goal, target in _TARGETS.items():
                if data.get(target) is not None:
                    return {**data, "goal": goal}
        return data

    @field_validator(*_TARGETS.values())
    @classmethod
    def _target_fits_goal(cls, value: float | None, info: ValidationInfo) -> float | None:
        goal = info.data.get("goal")
        wanted = _TARGETS.get(goal or "") == info.field_name
        if wanted and value is None:
            raise ValueError(f"the goal '{goal}' needs this value")
        if goal and not wanted and value is not None:
            raise ValueError(f"the goal '{goal}' does not use this value")
        return value

    def windows(self, acquisition: Acquisition) -> list[tuple[float, float]]:
        """All named windows, in Hz."""
        return _in_hz(self.windows_hz, self.windows_ppm, acquisition)

    def excluded(self, acquisition: Acquisition) -> list[tuple[float, float]]:
        """All excluded bands, in Hz."""
        return _in_hz(self.exclude_hz, self.exclude_ppm, acquisition)


def _in_hz(hz: Bands, ppm: Bands, acquisition: Acquisition) -> list[tuple[float, float]]:
    return [*hz, *((acquisition.hz(low), acquisition.hz(high)) for low, high in ppm)]
