import numpy as np
import pytest
from pydantic import ValidationError

from spinstop.processing.cpmg.compounds import spin_system
from spinstop.processing.cpmg.density_matrix import folded_share
from spinstop.processing.cpmg.models import SpinSystem
from spinstop.processing.types import SettingError
from spinstop.simulator import echo_train
from support import bottle


def chain(protons, shifts, j_hz=7.0):
    return SpinSystem(
        name="chain",
        groups=[
            {"name": str(i), "protons": n, "shift_ppm": ppm}
            for i, (n, ppm) in enumerate(zip(protons, shifts, strict=True))
        ],
        couplings=[{"between": (str(i), str(i + 1)), "j_hz": j_hz} for i in range(len(protons) - 1)],
    )


@pytest.mark.parametrize(
    ("name", "spacing", "values"),
    [
        ("ethanol", 0.075, [0.41865 + 0.00531j, 0.43003 + 0.00257j, 0.47696 - 0.00062j]),
        ("2-propanol", 0.05, [0.66059 - 0.00274j, 0.28647 + 0.00166j, 0.16428 - 0.00013j]),
        ("1,2-propanediol", 0.05, [0.57902 - 0.00124j, 0.04299 - 0.00013j, -0.31383 - 0.00089j]),
    ],
)
def test_check_values(name, spacing, values):
    train = echo_train(name, spectrometer_mhz=2.15, echo_spacing_s=spacing, echoes=128, first_echo_s=0.016)
    assert train[[9, 49, 127]] == pytest.approx(values, abs=1e-5)


@pytest.mark.parametrize("spacing", [0.005, 0.025, 0.05, 0.075, 0.21])
@pytest.mark.parametrize("mhz", [0.3, 2.15, 14.0])
def test_ab_pair_follows_its_closed_form(spacing, mhz):
    j, n = 7.0, np.arange(1, 1501)
    split = np.hypot(j, 3 * mhz)
    theta = np.arcsin(j / split * np.sin(np.pi * split * spacing))
    p = (1 - 2 * (j / split * np.sin(np.pi * split * spacing / 2)) ** 2) / np.cos(theta)
    inner, outer = np.pi * j * spacing - theta, np.pi * j * spacing + theta + np.pi
    expected = (1 + p) / 2 * np.cos(n * inner) + (1 - p) / 2 * np.cos(n * outer)
    assert echo_train("AB", mhz, spacing, len(n)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("name", "j", "a", "b"), [("ethanol", 7.0, 3, 2), ("2-propanol", 6.1, 6, 1)])
def test_weak_coupling_limit(name, j, a, b):
    c = np.cos(np.pi * j * (0.016 + 0.05 * np.arange(64)))
    assert echo_train(name, 1e6, 0.05, 64, 0.016) == pytest.approx((a * c**b + b * c**a) / (a + b), abs=1e-3)


def test_equivalent_protons_act_as_separate_ones():
    separate = SpinSystem(
        name="ethanol, proton by proton",
        groups=[{"name": key, "shift_ppm": 1.23 if key in "abc" else 3.7} for key in "abcde"],
        couplings=[{"between": (one, other), "j_hz": 7} for one in "abc" for other in "de"],
    )
    assert echo_train(separate, 2.15, 0.1, 99) == pytest.approx(
        echo_train("ethanol", 2.15, 0.1, 99), abs=1e-9
    )


def test_ten_protons():
    c = np.cos(np.pi * 7 * 0.04 * np.arange(1, 33))
    expected = (2 * 3 * c**2 + 2 * 2 * c**5) / 10
    assert echo_train(chain([3, 2, 2, 3], [0, 1, 3, 7]), 1e6, 0.04, 32) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(("name", "first"), [("water", 0.016), ("stranger", 0.016), ("stranger", 0.075)])
def test_imperfect_pulses_match_stepped_isochromats(name, first):
    acq = bottle.acquisition(echoes=40, points=1, first=first)
    system = chain([1], [4.7]) if name == "water" else chain([3, 1], [1.3, 4.1], 9.5)
    stepped = bottle.imperfect(name, acq, 0.1)[:, 0].real
    assert echo_train(system, 2.15, 0.075, 40, first, b1_spread=0.1).real == pytest.approx(stepped, abs=5e-3)
    assert np.abs(echo_train(system, 2.15, 0.075, 40, first).real - stepped).max() > 0.015


def test_j_refocusing_restores_a_weakly_coupled_pair():
    train = echo_train("AB", 1e5, 0.05, 9, j_refocused=True)
    assert train[1::2] == pytest.approx(1, abs=1e-3)
    assert train[::2] == pytest.approx(np.cos(np.pi * 7 * 0.05), abs=1e-3)
    assert echo_train("AB", 1e5, 0.05, 9, 0.0, j_refocused=True)[::2] == pytest.approx(1, abs=1e-3)


def test_a_weak_doublet_folds_once_the_spacing_passes_one_over_j():
    assert folded_share(spin_system("AB"), 1e4, 0.98 / 7) == pytest.approx(0, abs=1e-3)
    assert folded_share(spin_system("AB"), 1e4, 1.02 / 7) == pytest.approx(1, abs=1e-3)


def test_a_changed_result_does_not_spoil_the_cache():
    echo_train("ethanol", 2.15, 0.075, 8)[:] = 0
    assert echo_train(" Ethanol", 2.15, 0.075, 8).real.min() > 0.1


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"compound": "gin"}, "compounds"),
        ({"spectrometer_mhz": float("nan")}, "spectrometer_mhz"),
        ({"echo_spacing_s": 0}, "echo_spacing_s"),
        ({"first_echo_s": -1}, "first_echo_s"),
        ({"echoes": 0}, "echoes"),
        ({"echoes": 10**9}, "echoes"),
        ({"b1_spread": 10}, "b1_spread"),
        ({"b1_spread": 0.1, "compound": chain([3, 2, 2, 3], range(4))}, "b1_spread"),
    ],
)
def test_bad_settings_are_named(change, field):
    settings = {"compound": "ethanol", "spectrometer_mhz": 2.15, "echo_spacing_s": 0.05, "echoes": 8}
    with pytest.raises(SettingError) as caught:
        echo_train(**settings | change)
    assert caught.value.field == field


@pytest.mark.parametrize(("protons", "limit"), [([1] * 11, "1,024"), ([9, 9], "limit of 16")])
def test_a_system_over_the_limit_cannot_be_made(protons, limit):
    with pytest.raises(ValidationError, match=limit):
        chain(protons, range(len(protons)))
