"""How the user wants a one-dimensional spectrum to be processed."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field

from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.options import BandList
from spinstop.processing.types import Model

# The line that `reference_ppm` names lies within this distance of the shift that is given for it.
_NEAR_PPM = 0.2

_Shift = Annotated[float, Field(ge=-1e9, le=1e9)]


class SpectrumSettings(Model):
    """The processing of the spectrum that is drawn and exported. The analysis does not depend on it."""

    phase0_deg: float | None = Field(default=None, ge=-1e6, le=1e6)
    """The phase that is taken off at the carrier. It is automatic by default."""
    phase1_deg: float | None = Field(default=None, ge=-1e6, le=1e6)
    """Its rise across the spectrum: 360 for each dwell time of delay. It is automatic by default."""
    line_broadening_hz: float = Field(default=0.0, ge=0, le=1e12)
    """The width that exponential multiplication adds to every line."""
    reference_ppm: tuple[_Shift, _Shift] | None = None
    """The shift at which a line is seen, and the shift that it is known to have."""
    fill_dead_time: bool = False
    """Predict the points that were lost before the first, which flattens a rolling baseline."""
    extend: bool = False
    """Predict a truncated FID to twice its length, which removes the wiggles beside its lines."""
    mode: Literal["real", "magnitude", "absorption"] = "real"
    """The phased real part, the magnitude, or the lines of linear prediction, each in pure absorption."""
    integrals_ppm: BandList = ()
    """The regions to integrate, on the referenced scale. By default there is one around each multiplet."""
    integrals_hz: BandList = ()
    integral_scale: tuple[Annotated[int, Field(ge=1)], Annotated[float, Field(gt=0, le=1e9)]] | None = None
    """The number of a region, counted from the left, and its value. By default the first is 1."""

    @property
    def uses_prediction(self) -> bool:
        """Whether linear prediction is needed, which can take seconds."""
        return self.fill_dead_time or self.extend or self.mode == "absorption"

    def referencing_ppm(self, lines: Sequence[Line], acquisition: BaseAcquisition) -> float:
        """What is added to every shift. The line nearest to the shift that was seen is the reference."""
        if self.reference_ppm is None:
            return 0.0
        seen, known = self.reference_ppm
        shifts = (acquisition.ppm(line.frequency_hz) for line in lines)
        nearest = min(shifts, key=lambda ppm: abs(ppm - seen), default=seen)
        return known - (nearest if abs(nearest - seen) <= _NEAR_PPM else seen)
