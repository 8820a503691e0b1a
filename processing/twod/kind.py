"""The two-dimensional kinds of experiment: hypercomplex (States) and VACSY."""

import numpy as np

from spinstop.processing.rule.kind import Kind
from spinstop.processing.twod.models import (
    HypercomplexAcquisition,
    HypercomplexOptions,
    HypercomplexResults,
    TwoDOptions,
    VacsyAcquisition,
    VacsyResults,
)
from spinstop.processing.twod.presentation import HYPERCOMPLEX, VACSY
from spinstop.processing.types import ComplexArray


def _check_halves(acquisition: HypercomplexAcquisition) -> None:
    if acquisition.shape[1] != 2:
        raise ValueError(f"each increment needs both quadrature halves, and here has {acquisition.shape[1]}")


def _check_angles(acquisition: VacsyAcquisition) -> None:
    if len(acquisition.angles_deg or ()) != acquisition.shape[0]:
        raise ValueError(f"angles_deg must give one angle for each of the {acquisition.shape[0]} rows")


def _missing_half(scan: ComplexArray) -> str | None:
    """Without both halves a peak at +F1 cannot be told from one at −F1."""
    cosine, sine = scan[:, 0], scan[:, 1]
    if scan.any() and (not cosine.any() or not sine.any() or np.array_equal(cosine, sine)):
        return "a quadrature half is missing (one is all zeros, or a copy of the other)"
    return None


KINDS = (
    Kind(
        name="hypercomplex",
        title="hypercomplex 2D",
        axes=("increments", "quadrature halves", "points"),
        estimator="spinstop.processing.twod.hypercomplex_estimator:HypercomplexEstimator",
        acquisition=HypercomplexAcquisition,
        options=HypercomplexOptions,
        results=HypercomplexResults,
        presentation=HYPERCOMPLEX,
        required=("t1_dwell_s",),
        check_layout=_check_halves,
        scan_fault=_missing_half,
    ),
    Kind(
        name="vacsy",
        title="VACSY",
        axes=("angles", "points"),
        estimator="spinstop.processing.twod.vacsy_estimator:VacsyEstimator",
        acquisition=VacsyAcquisition,
        options=TwoDOptions,
        results=VacsyResults,
        presentation=VACSY,
        required=("angles_deg",),
        check_layout=_check_angles,
    ),
)
