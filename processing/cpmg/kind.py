"""CPMG echo trains as a kind of experiment."""

from spinstop.processing.cpmg.acquisition import CpmgAcquisition, check_layout, j_axis
from spinstop.processing.cpmg.models import CpmgOptions, CpmgResults
from spinstop.processing.cpmg.presentation import PRESENTATION
from spinstop.processing.rule.kind import Kind

_NO_SHIFTS = "a J-spectrum has no chemical shifts: give the band in Hz"

KINDS = (
    Kind(
        name="cpmg",
        title="CPMG",
        axes=("echoes", "points"),
        estimator="spinstop.processing.cpmg.estimator:CpmgEstimator",
        acquisition=CpmgAcquisition,
        options=CpmgOptions,
        results=CpmgResults,
        presentation=PRESENTATION,
        required=("echo_spacing_s", "first_echo_s"),
        fewest_points=1,
        refused={"windows_ppm": _NO_SHIFTS, "exclude_ppm": _NO_SHIFTS},
        check_layout=check_layout,
        frequency_axis=j_axis,
    ),
)
