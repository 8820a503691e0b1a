"""The kind `fid`: one free induction decay in each transient."""

from typing import Literal

from spinstop.processing.fid.presentation import PRESENTATION
from spinstop.processing.rule.kind import Kind
from spinstop.processing.rule.options import EstimatorOption, LineWidthOption


class FidOptions(LineWidthOption, EstimatorOption):
    """The options of an FID run."""

    line_shape: Literal["any", "lorentzian"] = "any"
    """With `any`, error bars hold whatever the shape of the lines. `lorentzian` reaches a precision sooner,
    but its amplitudes are too high for a weak line of another shape."""


KINDS = (
    Kind(
        name="fid",
        title="FID",
        axes=("points",),
        estimator="spinstop.processing.fid.estimator:FidEstimator",
        options=FidOptions,
        background="spinstop.processing.fid.background:FidBackground",
        presentation=PRESENTATION,
    ),
)
