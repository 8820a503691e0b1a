import numpy as np
import pytest
from pydantic import ValidationError

from spinstop.processing import Acquisition, Options
from support.runs import acquisition


@pytest.mark.parametrize(
    ("given", "goal"),
    [
        ({}, "gap"),
        ({"precision": 0.1}, "precision"),
        ({"absent_amplitude": 1}, "absence"),
        ({"count": 8}, "count"),
    ],
)
def test_a_target_chooses_its_goal(given, goal):
    assert Options(**given).goal == goal


@pytest.mark.parametrize(
    ("given", "field"),
    [
        ({"goal": "snr"}, "target_snr"),
        ({"precision": 0.1, "count": 8}, "count"),
        ({"precision": 2}, "precision"),
        ({"windows_hz": [(5, 5)]}, "windows_hz"),
        ({"windows_hz": [(0, float("nan"))]}, "windows_hz"),
        ({"widows_hz": []}, "widows_hz"),
    ],
)
def test_a_bad_option_is_named(given, field):
    with pytest.raises(ValidationError) as error:
        Options(**given)
    assert error.value.errors()[0]["loc"][0] == field


def test_windows_in_ppm_may_fall_and_come_out_in_hz():
    assert Options(windows_ppm=[(6, 5)]).windows(acquisition(carrier_ppm=4)) == [(100, 200)]


@pytest.mark.parametrize(
    ("facts", "cause"),
    [
        ({"shape": (4,)}, "too few"),
        ({"shape": (1 << 20,)}, "over the limit"),
        ({"shape": (8, 64), "kind": "cpmg"}, "needs echo_spacing_s"),
        ({"shape": (8, 1, 64), "kind": "hypercomplex", "t1_dwell_s": 1}, "both quadrature halves"),
    ],
)
def test_an_impossible_acquisition_is_refused(facts, cause):
    with pytest.raises(ValidationError, match=cause):
        Acquisition(dwell_s=1, spectrometer_mhz=1, **facts)


@pytest.mark.parametrize("kind", [np.complex64, np.complex128])
@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (np.inf, "infinity"), (1e35, "over 1e+30")])
def test_an_unusable_transient_has_a_cause(value, cause, kind):
    transient = np.full(256, 1e25, kind)
    assert acquisition().fault(transient) is None
    transient[7] = value
    assert cause in acquisition().fault(transient)
