"""The timing of a CPMG echo train."""

from pydantic import Field

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.bands import FrequencyAxis

MAX_ECHOES = 1 << 16
"""The longest train, chosen to bound the memory and the time of a fit."""


class CpmgAcquisition(BaseAcquisition):
    """The facts that only a CPMG train has."""

    echo_spacing_s: float | None = Field(default=None, gt=0)
    first_echo_s: float | None = Field(default=None, ge=0)


def check_layout(acquisition: CpmgAcquisition) -> None:
    """Raises ValueError for a train that is too long."""
    if acquisition.shape[0] > MAX_ECHOES:
        raise ValueError(f"{acquisition.shape[0]:,} echoes are over the limit of {MAX_ECHOES:,}")


def j_axis(acquisition: CpmgAcquisition) -> FrequencyAxis:
    """The axis of the J-spectrum. Echo tops are real, so each line stands at both +f and −f."""
    assert acquisition.echo_spacing_s is not None
    width_hz = 1 / acquisition.echo_spacing_s
    return FrequencyAxis(width_hz / 2, width_hz / acquisition.shape[0], symmetric=True)
