"""The kind `fid`: one free induction decay in each transient."""

from spinstop.processing.fid.presentation import PRESENTATION
from spinstop.processing.rule.kind import Kind
from spinstop.processing.rule.options import EstimatorOption, LineWidthOption
from spinstop.processing.rule.verdict import Results


class FidOptions(LineWidthOption, EstimatorOption):
    """The options of an FID run."""


class FidResults(Results):
    """The results of an FID run."""

    drift_hz_per_transient: float | None = None
    """How fast the lines have been moving lately. It is null until there is a line to follow."""


KINDS = (
    Kind(
        name="fid",
        title="FID",
        axes=("points",),
        estimator="spinstop.processing.fid.estimator:FidEstimator",
        options=FidOptions,
        results=FidResults,
        presentation=PRESENTATION,
    ),
)
