"""The timing of a CPMG echo train."""

from typing import Any

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError, model_validator

from spinstop.processing.rule.acquisition import BaseAcquisition, omitted_if
from spinstop.processing.rule.bands import FrequencyAxis
from spinstop.processing.types import RealArray

MAX_ECHOES = 1 << 16
"""The longest train, chosen to bound the memory and the time of a fit."""

# Times that lie within this share of a spacing from an even grid are that grid, rounded in a text file.
_ROUNDING = 0.02
_TIMES = TypeAdapter(tuple[float, ...])


class CpmgAcquisition(BaseAcquisition):
    """The facts that only a CPMG train has."""

    echo_spacing_s: float | None = Field(default=None, gt=0)
    """CPMG: the time from one echo to the next."""
    first_echo_s: float | None = Field(default=None, ge=0)
    """CPMG: the time from the excitation to the first echo."""
    echo_times_s: tuple[float, ...] | None = omitted_if(None, max_length=MAX_ECHOES)
    """CPMG: the time from the excitation to each echo, where the echoes are unevenly spaced. It sets
    `first_echo_s`, and `echo_spacing_s` to the mean spacing. Such a train gives T2, and no compounds."""

    @model_validator(mode="before")
    @classmethod
    def _timing_from_times(cls, data: Any) -> Any:
        if not isinstance(data, dict) or data.get("echo_times_s") is None:
            return data
        try:
            times = _TIMES.validate_python(data["echo_times_s"])
        except ValidationError:
            return data  # The field's own validation names the fault.
        if len(times) < 2 or not (times[0] >= 0 and np.isfinite(times).all() and (np.diff(times) > 0).all()):
            raise ValueError("echo_times_s must hold two or more finite times that rise from zero or above")
        spacing_s = (times[-1] - times[0]) / (len(times) - 1)
        return {**data, "echo_times_s": times, "first_echo_s": times[0], "echo_spacing_s": spacing_s}


def echo_times(acquisition: CpmgAcquisition) -> RealArray:
    """Seconds from the excitation to each echo."""
    return _even_times(acquisition) if is_evenly_spaced(acquisition) else np.array(acquisition.echo_times_s)


def is_evenly_spaced(acquisition: CpmgAcquisition) -> bool:
    """Whether the echoes keep one spacing, as a J-spectrum needs."""
    if acquisition.echo_times_s is None:
        return True
    assert acquisition.echo_spacing_s is not None
    distances = np.abs(acquisition.echo_times_s - _even_times(acquisition))
    return bool(distances.max() <= _ROUNDING * acquisition.echo_spacing_s)


def _even_times(acquisition: CpmgAcquisition) -> RealArray:
    assert acquisition.first_echo_s is not None and acquisition.echo_spacing_s is not None
    return acquisition.first_echo_s + np.arange(acquisition.shape[0]) * acquisition.echo_spacing_s


def check_layout(acquisition: CpmgAcquisition) -> None:
    """Raises ValueError for a train that is too long, or whose times do not match its echoes."""
    echoes, times = acquisition.shape[0], acquisition.echo_times_s
    if echoes > MAX_ECHOES:
        raise ValueError(f"{echoes:,} echoes are over the limit of {MAX_ECHOES:,}")
    if times is not None and len(times) != echoes:
        raise ValueError(f"echo_times_s has {len(times):,} times, and the train has {echoes:,} echoes")


def j_axis(acquisition: CpmgAcquisition) -> FrequencyAxis:
    """The axis of the J-spectrum. Echo tops are real, so each line stands at both +f and −f."""
    assert acquisition.echo_spacing_s is not None
    width_hz = 1 / acquisition.echo_spacing_s
    return FrequencyAxis(width_hz / 2, width_hz / acquisition.shape[0], symmetric=True)
