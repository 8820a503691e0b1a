"""The kind `fid`: one free induction decay in each transient."""

from spinstop.processing.fid.presentation import PRESENTATION
from spinstop.processing.rule.kind import Kind
from spinstop.processing.rule.options import EstimatorOption, LineWidthOption


class FidOptions(LineWidthOption, EstimatorOption):
    """The options of an FID run."""


KINDS = (
    Kind(
        name="fid",
        title="FID",
        axes=("points",),
        estimator="spinstop.processing.fid.estimator:FidEstimator",
        options=FidOptions,
        presentation=PRESENTATION,
    ),
)
