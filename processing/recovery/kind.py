"""The kind `recovery`: T1 by inversion or saturation recovery."""

from spinstop.processing.recovery.models import FEWEST_DELAYS, RecoveryAcquisition, RecoveryResults
from spinstop.processing.recovery.presentation import PRESENTATION
from spinstop.processing.rule.kind import Kind
from spinstop.processing.rule.options import LineWidthOption


def _check_delays(acquisition: RecoveryAcquisition) -> None:
    delays_s, rows = acquisition.delays_s or (), acquisition.shape[0]
    if len(delays_s) != rows:
        raise ValueError(
            f"delays_s must give one delay for each of the {rows} rows, and gives {len(delays_s)}"
        )
    if (distinct := len({round(delay_s, 9) for delay_s in delays_s})) < FEWEST_DELAYS:
        raise ValueError(f"T1 needs at least {FEWEST_DELAYS} different delays, and delays_s has {distinct}")


KINDS = (
    Kind(
        name="recovery",
        title="T1 recovery",
        axes=("delays", "points"),
        estimator="spinstop.processing.recovery.estimator:make_estimator",
        acquisition=RecoveryAcquisition,
        options=LineWidthOption,
        results=RecoveryResults,
        presentation=PRESENTATION,
        required=("delays_s",),
        fewest_points=1,
        check_layout=_check_delays,
    ),
)
