"""The fit, against a simulator that shares no code with it."""

import numpy as np
import pytest

from spinstop.processing import Options, StopRule
from spinstop.processing.cpmg.composition import abv_percent
from support.bottle import Bottle, Ethanol, Shimmed, acquisition

PAPER = acquisition()
WHISKY = {"ethanol": 0.1633}
TEN_PERCENT = {"ethanol": 0.033, "2-propanol": 0.0255, "1,2-propanediol": 0.0266}
STRANGER = {
    "name": "stranger",
    "groups": [{"name": "CH3", "protons": 3, "shift_ppm": 1.3}, {"name": "CH", "shift_ppm": 4.1}],
    "couplings": [{"between": ["CH3", "CH"], "j_hz": 9.5}],
    "exchanging_protons": 1,
}


def analyse(transients, acq=PAPER, **options):
    return StopRule(acq, Options(**options)).analyse([transients])


def assert_holds(verdict, fractions, within=0.05):
    assert [c.name for c in verdict.compounds if c.detected] == list(fractions)
    for found in verdict.compounds:
        assert found.mole_fraction == pytest.approx(fractions[found.name], abs=3.5 * found.mole_fraction_se)
        assert found.mole_fraction_se < within * found.mole_fraction


def test_error_bars_match_the_scatter_in_a_rough_room():
    scores = []
    for seed in range(40):
        found = analyse(Bottle(WHISKY, PAPER, seed, 0.02, rough=True).block(), compounds=["ethanol"])
        scores.append((found.compounds[0].mole_fraction - 0.1633) / found.compounds[0].mole_fraction_se)
    assert abs(np.mean(scores)) < 0.6
    assert 0.65 < np.std(scores) < 1.35


@pytest.mark.parametrize("spacing", [0.05, 0.06, 0.125])
@pytest.mark.parametrize("name", TEN_PERCENT)
def test_each_alcohol_is_told_apart_and_measured_without_bias(name, spacing):
    acq, truth = acquisition(points=32, spacing=spacing), {name: TEN_PERCENT[name]}
    for seed in range(2):
        sample = Bottle(truth, acq, seed, 2e-4)
        verdict = analyse(sample.block(), acq)
        assert_holds(verdict, truth, within=0.005)
        assert verdict.compounds[0].t2_s == pytest.approx(sample.t2_s[name], rel=0.01)
        assert {limit.name for limit in verdict.detection_limits} == set(TEN_PERCENT) - {name}


def test_a_mixture():
    truth = {"ethanol": 0.06, "2-propanol": 0.03, "1,2-propanediol": 0.04}
    assert_holds(analyse(Bottle(truth, PAPER, 0, 0.003).block(16)), truth)


def test_a_compound_that_is_not_yet_detected_is_not_taken_for_fast_water():
    truth, unassigned = {"ethanol": 0.06, "2-propanol": 0.03, "1,2-propanediol": 0.04}, 0
    t2_s = {"water": 2.0, "ethanol": 1.6, "2-propanol": 1.3, "1,2-propanediol": 1.0}
    for seed in range(6):
        verdict = analyse(Bottle(truth, PAPER, seed, 0.03, t2_s=t2_s).block(16))
        unassigned += len(verdict.compounds) < 3 and "cannot be assigned" in " ".join(verdict.warnings)
        assert not verdict.failed_checks and verdict.t2_s == pytest.approx(2, abs=3.5 * verdict.t2_s_se)
    assert unassigned


def test_b1_spread_is_fitted():
    verdict = analyse(Bottle(WHISKY, PAPER, 0, 0.01, spread=0.1).block(16))
    assert_holds(verdict, WHISKY, within=0.01)
    assert verdict.b1_spread == pytest.approx(0.1, abs=0.01)
    assert not verdict.warnings


@pytest.mark.parametrize(
    ("how", "spread"),
    [
        pytest.param(Shimmed(), 0.1, id="on resonance"),
        pytest.param(Shimmed("gaussian", offset_hz=43, phase=-1), 0.1, id="Gaussian, other phase"),
        pytest.param(Shimmed("equal", -0.05, offset_hz=2), 0.05 * 3**0.5, id="one flip angle"),
        pytest.param(Shimmed(offset_hz=10.1, exact_90=True, plain_water=True), 0.1, id="plain water"),
    ],
)
def test_b1_spread_is_fitted_on_a_narrow_line(how, spread):
    verdict = analyse(Bottle(WHISKY, PAPER, 0, 0.012, narrow=how).block(16))
    assert_holds(verdict, WHISKY, within=0.02)
    assert verdict.b1_spread == pytest.approx(spread, abs=0.015)
    assert not verdict.warnings


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda scans: scans * 1e-15, id="tiny"),
        pytest.param(lambda scans: scans * 1e20, id="huge"),
        pytest.param(np.conj, id="other sign"),
        pytest.param(lambda scans: np.roll(scans, 4, axis=-1), id="off centre"),
        pytest.param(lambda scans: scans + 0.02 - 0.03j, id="receiver offset"),
        pytest.param(lambda scans: scans * (np.arange(16) != 5)[:, None, None], id="empty scan"),
        pytest.param(
            lambda scans: scans + 9 * (np.arange(scans.size) == 9000).reshape(16, 128, 64), id="spike"
        ),
    ],
)
def test_faults_of_the_receiver_do_not_matter(spoil):
    assert_holds(analyse(spoil(Bottle(WHISKY, PAPER, 1, 0.02).block(16))), WHISKY)


def test_one_averaged_transient():
    verdict = analyse(Bottle(WHISKY, PAPER, 0, 0.003).block(1))
    assert_holds(verdict, WHISKY)
    assert "errors come from the residual" in verdict.warnings[0]


@pytest.mark.parametrize("acq", [acquisition(points=1), acquisition(mhz=20.0)], ids=["tops only", "20 MHz"])
def test_other_instruments(acq):
    assert_holds(analyse(Bottle(WHISKY, acq, 0, 0.002).block(), acq), WHISKY)


def test_drift_is_followed():
    times = (np.arange(64) - 32) * 2e-4
    drift = np.exp(1j * np.arange(16)[:, None, None] * (2 * np.pi * 10 * times + 0.3))
    scans = Bottle(WHISKY, PAPER, 0, 0.02).block(16) * drift
    aligned, plain = analyse(scans), analyse(scans, align=False)
    assert aligned.drift_hz == pytest.approx(150, abs=3)
    assert aligned.snr > 2 * plain.snr
    assert_holds(aligned, WHISKY)


def test_the_detection_limit_is_detected_and_a_fifth_of_it_is_not():
    limit = analyse(Bottle({}, PAPER, 0, 0.02, t2_s=1.5).block(32)).detection_limits[0]
    assert limit.name == "ethanol"

    def detections(share):
        fractions = {"ethanol": share * limit.mole_fraction}
        samples = (Bottle(fractions, PAPER, seed, 0.02, t2_s=1.5) for seed in range(10))
        return sum(bool(analyse(sample.block(32)).compounds) for sample in samples)

    assert detections(1.0) >= 8
    assert detections(0.2) <= 2


def test_a_named_compound_does_not_take_the_signal_of_another_that_is_too_faint_to_name():
    acq, scores = acquisition(points=32, spacing=0.05), []
    for seed in range(8):
        scans = Bottle({"2-propanol": 0.03}, acq, seed, 0.03, t2_s=0.9).block(16)
        ethanol = analyse(scans, acq, compounds=["ethanol"]).compounds[0]
        assert not ethanol.detected
        scores.append(ethanol.amplitude / ethanol.amplitude_se)
    assert abs(np.mean(scores)) < 1.2


def test_an_unknown_compound_is_flagged_until_it_is_described():
    scans = Bottle({"stranger": 0.05}, PAPER, 0, 0.02).block(32)
    unknown = analyse(scans)
    assert not unknown.compounds and unknown.misfit > 5
    assert "does not fit" in unknown.warnings[0] and "unknown compound" in unknown.sentence
    described = analyse(scans, spin_systems=[STRANGER])
    assert_holds(described, {"stranger": 0.05})
    assert not described.warnings


def test_couplings_and_shifts_that_differ_from_the_table_are_fitted():
    verdict = analyse(Bottle({Ethanol(2.42, 7.1): 0.1633}, PAPER, 0, 0.005).block(16))
    assert_holds(verdict, WHISKY, within=0.01)
    (found,) = verdict.compounds
    assert found.coupling_scale == pytest.approx(7.1 / 7, abs=3 * found.coupling_scale_se)
    assert found.shift_scale == pytest.approx(2.42 / 2.47, abs=3 * found.shift_scale_se)
    assert found.shift_scale_se < 0.002 and not verdict.warnings


def test_compounds_that_cannot_be_told_apart_are_flagged_and_not_claimed():
    twin = STRANGER | {"name": "twin", "couplings": [{"between": ["CH3", "CH"], "j_hz": 9.501}]}
    verdict = analyse(Bottle({"stranger": 0.05}, PAPER, 0, 0.02).block(16), spin_systems=[STRANGER, twin])
    assert not verdict.compounds and not verdict.goal_met
    assert any("stranger and twin can hardly be told apart" in warning for warning in verdict.warnings)


def test_d2o_needs_a_reference():
    scans = Bottle({"ethanol": 0.033}, PAPER, 0, 0.01, d2o=True).block()
    assert "water_amplitude" in analyse(scans).warnings[0]
    # A mole of this solution gives a signal of 1 from 6 × 0.033 moles of protons.
    volume_ml = 0.033 * 58.4 + 0.967 * 18.05
    verdict = analyse(scans, water_amplitude=2 * volume_ml / 18.05 / (6 * 0.033))
    assert_holds(verdict, {"ethanol": 0.033})
    assert not verdict.warnings


def test_clipping_is_reported():
    scans = Bottle(WHISKY, PAPER, 0, 0.01).block()
    clipped = scans.real.clip(-0.5, 0.5) + 1j * scans.imag.clip(-0.5, 0.5)
    assert any("clipped in 8 of the scans" in warning for warning in analyse(clipped).warnings)


@pytest.mark.parametrize(
    ("mass_percent", "by_volume"), [(0, 0), (8.01, 10), (33.30, 40), (62.39, 70), (100, 100)]
)
def test_alcohol_by_volume_matches_the_alcoholometric_tables(mass_percent, by_volume):
    ethanol, water = mass_percent / 46.069, (100 - mass_percent) / 18.015
    assert abv_percent(ethanol / (ethanol + water)) == pytest.approx(by_volume, abs=0.02)
