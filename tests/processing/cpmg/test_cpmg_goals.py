import numpy as np
import pytest

from spinstop.processing import Options, StopRule
from spinstop.processing.types import SettingError
from support.bottle import Bottle, Shimmed, acquisition

PAPER = acquisition()
PLAIN = acquisition(echoes=500, points=1, spacing=1e-4, first=1e-4)
WINE = {"ethanol": 0.0473}


def run(fractions, noise=0.02, blocks=12, spread=0.0, **options):
    sample, rule = Bottle(fractions, PAPER, 0, noise, spread=spread), StopRule(PAPER, Options(**options))
    verdicts = []
    while len(verdicts) < blocks and not (verdicts and verdicts[-1].stop):
        verdicts.append(rule.update(sample.block()))
    return verdicts


@pytest.mark.parametrize("compounds", [[], ["Ethanol"]])
def test_precision_stops_at_the_first_block_that_reaches_it(compounds):
    *_, before, last = run(WINE, precision=0.02, compounds=compounds)
    errors = [v.compounds[0].mole_fraction_se / v.compounds[0].mole_fraction for v in (before, last)]
    assert last.stop and errors[0] > 0.02 >= errors[1]


def test_the_forecast_comes_true():
    verdicts = run(WINE, precision=0.015, blocks=20)
    assert 16 + verdicts[1].forecast.transients == pytest.approx(verdicts[-1].transients, rel=0.3)


def test_a_named_compound_that_is_absent_holds_the_run():
    last = run(WINE, blocks=4, precision=0.1, compounds=["ethanol", "isopropanol"])[-1]
    assert not last.stop and "no sign of 2-propanol" in last.sentence
    assert [(c.name, c.detected) for c in last.compounds] == [("ethanol", True), ("2-propanol", False)]


@pytest.mark.parametrize("estimator", ["hsvd", "lpsvd"])
def test_the_gap_opens_on_modulation_and_is_confirmed(estimator):
    first, last = run(WINE, noise=0.005, estimator=estimator)
    assert "has yet to hold" in first.sentence and last.stop
    assert any(line.frequency_hz == pytest.approx(4.4, abs=0.15) for line in last.lines)


@pytest.mark.parametrize("spread", [0.0, 0.1])
@pytest.mark.parametrize("goal", [{}, {"precision": 0.02}])
def test_water_meets_no_goal(goal, spread):
    verdicts = run({}, noise=0.005, blocks=5, spread=spread, **goal)
    assert verdicts[-1].snr > 1000
    assert not any(verdict.stop or verdict.compounds or verdict.lines for verdict in verdicts)


def test_the_ripple_of_water_on_a_narrow_line_is_no_compound():
    scans = Bottle({}, PAPER, 0, 0.005, narrow=Shimmed("equal", 0.1, offset_hz=4)).block(16)
    verdict = StopRule(PAPER, Options()).analyse([scans])
    assert not (verdict.goal_met or verdict.compounds or verdict.lines or verdict.warnings)


def test_windows_and_excluded_bands_act_on_the_j_spectrum():
    assert run(WINE, noise=0.005, blocks=2, windows_hz=[(-5, -4)])[-1].stop
    last = run(WINE, noise=0.005, blocks=2, windows_hz=[(4, 5)], exclude_hz=[(3.5, 4.99)])[-1]
    assert not last.stop and "no line yet from 4 to 5 Hz" in last.sentence


def test_absence_ends_when_the_compound_is_ruled_out_or_seen():
    first, *_, last = run({}, absent_amplitude=0.02, compounds=["ethanol"])
    assert last.stop and first.hidden_amplitude > 0.02 >= last.hidden_amplitude
    assert run(WINE, absent_amplitude=1e-4, compounds=["ethanol"])[-1].finding == "present"


def test_the_signal_to_noise_ratio_leaves_out_excluded_bands():
    whole, sides = (run(WINE, 0.005, blocks=1, exclude_hz=bands)[0].snr for bands in ([], [(-1, 1)]))
    assert 5 < sides < whole / 20


def test_snr_and_count():
    *_, before, last = run(WINE, target_snr=3000)
    assert last.stop and before.snr < 3000 <= last.snr
    assert run({}, count=16)[-1].transients == 16


@pytest.mark.parametrize("level", [0.0, 1.0], ids=["zeros", "noise"])
@pytest.mark.parametrize("shape", [(128, 64), (128, 2), (4, 1), (30, 3)])
def test_no_signal_gives_no_result(shape, level):
    rng, rule = np.random.default_rng(0), StopRule(acquisition(*shape), Options(precision=0.5))
    for _ in range(3):
        verdict = rule.update(level * rng.standard_normal((8, *shape, 2)).view(complex)[..., 0])
        assert not verdict.stop and not verdict.compounds and verdict.t2_s is None
    assert all(np.isfinite(values).all() for values in rule.view().values())


@pytest.mark.parametrize(
    ("acq", "options", "field"),
    [
        (PAPER, {"compounds": ["gin"]}, "compounds"),
        (PAPER, {"precision": 0.001}, "precision"),
        (PAPER, {"windows_ppm": [(1, 2)]}, "windows_ppm"),
        (PAPER, {"windows_hz": [(100, 200)]}, "windows_hz"),
        (PAPER, {"reference_train": [1, 2]}, "reference_train"),
        (PAPER, {"compounds": ["AB"], "water_amplitude": 1}, "water_amplitude"),
        (PLAIN, {"compounds": ["ethanol"]}, "compounds"),
        (PLAIN, {"absent_amplitude": 1}, "goal"),
        (PAPER, {"line_width_hz": 2}, "line_width_hz"),
        (PAPER, {"form": "rows"}, "form"),
        (PAPER, {"axial_reject_hz": 0}, "axial_reject_hz"),
        (PAPER, {"precision": 0.02, "windows_hz": [(4, 5)]}, "windows_hz"),
        (PAPER, {"target_snr": 100, "min_lines": 2}, "min_lines"),
        (PLAIN, {"windows_hz": [(4, 5)]}, "windows_hz"),
        (PLAIN, {"exclude_hz": [(4, 5)]}, "exclude_hz"),
        (PAPER.model_copy(update={"mixing_time_s": 0.1}), {}, "mixing_time_s"),
        (acquisition(echoes=3), {}, "echoes"),
    ],
)
def test_what_cannot_be_answered_is_refused(acq, options, field):
    with pytest.raises(SettingError) as caught:
        StopRule(acq, Options(**options))
    assert caught.value.field == field


def test_looking_at_the_view_changes_no_verdict():
    sample, rules = Bottle(WINE, PAPER, 0, 0.02, rough=True), [StopRule(PAPER, Options()) for _ in range(2)]
    for block in (sample.block() for _ in range(3)):
        rules[0].view()
        assert rules[0].update(block) == rules[1].update(block)
