"""Takes the passes of a recovery experiment, aligns their rows, and hands their average to the analysis."""

from spinstop.processing.recovery.analysis import RecoveryAnalysis
from spinstop.processing.recovery.curve import Delays
from spinstop.processing.recovery.history import PassHistory
from spinstop.processing.recovery.models import RecoveryAcquisition
from spinstop.processing.recovery.row_alignment import row_corrections
from spinstop.processing.recovery.tabulated import TabulatedEstimator
from spinstop.processing.rule.acquisition import MIN_POINTS
from spinstop.processing.rule.evidence import ErrorBudget
from spinstop.processing.rule.findings import Findings
from spinstop.processing.rule.passes.analysis import PassEstimator
from spinstop.processing.types import ComplexArray


class RecoveryEstimator(PassEstimator):
    """Averages the passes of a recovery experiment.

    Its view has the average `fid` and the `magnitude` spectrum over `spectrum_hz`. For the strongest line in
    the windows it has `height` and `height_se` over `delay_s`, and `fit` over `fit_delay_s`.
    """

    analysis = RecoveryAnalysis
    measures_amplitudes = False
    _analysis: RecoveryAnalysis

    def __init__(self, acquisition: RecoveryAcquisition) -> None:
        super().__init__(acquisition)
        self._delays = Delays(acquisition.delays_s or ())
        self._history = PassHistory(acquisition.shape[0])

    def estimate(self, budget: ErrorBudget) -> Findings:
        self._analysis.history = self._history
        return super().estimate(budget)

    def _aligned(self, scan: ComplexArray) -> ComplexArray:
        if found := row_corrections(scan, self._delays):
            scan = (scan - found.offset) * found.factors
            self._history.add_corrections(found)
        return super()._aligned(scan)

    def _keep(self, scan: ComplexArray) -> None:
        super()._keep(scan)
        self._history.add(scan)


def make_estimator(acquisition: RecoveryAcquisition) -> RecoveryEstimator | TabulatedEstimator:
    """The estimator for FIDs or, where the rows are too short to have a spectrum, for a table of heights."""
    return (RecoveryEstimator if acquisition.points >= MIN_POINTS else TabulatedEstimator)(acquisition)
