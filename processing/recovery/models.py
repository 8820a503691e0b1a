"""The facts and the results of a recovery experiment."""

from typing import Annotated

from pydantic import Field

from spinstop.processing.rule.acquisition import BaseAcquisition, omitted_if
from spinstop.processing.rule.verdict import Results
from spinstop.processing.types import Model

FEWEST_DELAYS = 3
"""The recovery curve has three parameters."""
MAX_DELAYS = 4096
"""Far more than any console's list holds. It bounds the cost of a fit."""


class RecoveryAcquisition(BaseAcquisition):
    """One transient is a pass over all delays, with one FID for each."""

    delays_s: tuple[Annotated[float, Field(ge=0, le=1e6)], ...] | None = omitted_if(
        None, max_length=MAX_DELAYS
    )
    """Recovery: the delay after inversion or saturation for each row, in the order of acquisition."""


class Recovery(Model):
    """The recovery of one line."""

    frequency_hz: float
    width_hz: float
    """The full width at half height, approximately."""
    amplitude: float
    """In one transient, at the first point, once fully recovered.

    It is approximate, and serves to compare lines.
    """
    t1_s: float | None = None
    """It is None while the data leave T1 open."""
    t1_s_se: float | None = None
    start: float | None = None
    """The signal at zero delay over the recovered one: −1 for a perfect inversion, and 0 for saturation."""


class RecoveryResults(Results):
    t1_s: float | None = None
    """Recovery: T1 of the strongest line in the windows."""
    t1_s_se: float | None = None
    recoveries: tuple[Recovery, ...] = ()
    """Recovery: each line in the windows, the strongest first."""
