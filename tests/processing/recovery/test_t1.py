"""T1 against the closed form that made the data, on steady and on faulty instruments."""

import re

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.optimize import curve_fit

from spinstop.drivers.formats import read_recording
from spinstop.processing import Options, SettingError, StopRule
from support.hankel import noise
from support.recoveries import DELAYS_S, SHAPES, T1_S, facts, line, run
from support.runs import analyse, replay, verdicts

FACTS = facts()
LINE = line(FACTS)
TIME = np.arange(FACTS.points)
RINGING = 5 * np.exp((0.9j - 1 / 3) * TIME) + 0.5j


def assert_right(verdict, t1_s=T1_S, within=0.03):
    assert verdict.t1_s_se < within * t1_s
    assert abs(verdict.t1_s - t1_s) < 3.5 * verdict.t1_s_se


def walk(step, count, seed=1):
    return np.random.default_rng(seed).normal(0, step, count * len(DELAYS_S)).cumsum().reshape(count, -1)


@pytest.mark.parametrize("inversion", [1.0, 0.7, 0.0])
@pytest.mark.parametrize("shape", SHAPES)
def test_t1_is_exact_for_any_shape_and_any_inversion(shape, inversion):
    verdict = analyse(run(line(FACTS, shape=shape, inversion=inversion, width_hz=30), 1e-3, 4), FACTS)
    assert_right(verdict, within=0.001)
    assert (verdict.goal_met, verdict.warnings, len(verdict.recoveries)) == (True, (), 1)
    assert verdict.recoveries[0].start == pytest.approx(-inversion, abs=0.02)


@pytest.mark.parametrize("wait", [lambda delay: 0.3, lambda delay: 3.1 - delay], ids=["wait", "repetition"])
def test_a_short_repetition_time_does_not_move_t1(wait):
    def relaxed(start, time_s):
        return 1 + (start - 1) * np.exp(-time_s / 1.5)

    heights = [relaxed(-0.9 * relaxed(0, wait(delay)), delay) for delay in DELAYS_S]
    assert_right(analyse(run(np.outer(heights, LINE[-1]), 0.02, 4), FACTS), 1.5)


@pytest.mark.parametrize("damping", [0.005, 0.02, 0.05])
def test_the_error_covers_a_width_that_depends_on_the_magnetisation(damping):
    """Radiation damping broadens an upright line, and narrows an inverted one."""
    heights = 1 - 1.9 * np.exp(-np.array(DELAYS_S) / T1_S)
    damped = line(FACTS, shape="lorentzian") * np.exp(-damping * np.outer(heights + 1, TIME))
    assert_right(analyse(run(damped, 1e-4, 8), FACTS), within=0.04)


def test_delays_may_be_zero_repeated_and_in_any_order():
    shuffled = facts([1.0, 0.0, 3.0, 0.1, 1.0, 0.3])
    rule = StopRule(shuffled, Options())
    assert_right(rule.analyse([run(line(shuffled), 0.05, 8)]))
    view = rule.view()
    assert list(view["delay_s"]) == [0, 0.1, 0.3, 1, 1, 3]
    np.testing.assert_allclose(view["height"], 1 - 1.9 * np.exp(-view["delay_s"] / T1_S), atol=0.15)


def test_stops_on_precision_scatter_as_their_errors_say_and_are_forecast():
    runs = [verdicts(run(LINE, 0.6, 64, seed), FACTS, precision=0.03) for seed in range(25)]
    pulls = [(each[-1].t1_s - T1_S) / each[-1].t1_s_se for each in runs]
    assert all(each[-1].goal_met for each in runs)
    assert 0.7 < np.sqrt(np.mean(np.square(pulls))) < 1.35
    forecasts = [(8 + each[0].forecast.transients) / each[-1].transients for each in runs]
    assert np.median(forecasts) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("rms", "count", "drift"),
    [
        (1.0, 96, {"hz": np.arange(96 * 8).reshape(-1, 8) * 0.4}),
        (0.2, 16, {"hz": walk(16, 16)}),
        (0.05, 1, {"hz": walk(10, 1), "phase": walk(0.4, 1, 2)}),
    ],
    ids=["steady", "a width from row to row", "a single pass"],
)
def test_drift_is_followed(rms, count, drift):
    verdict = analyse(run(LINE, rms, count, **drift) + 0.3, FACTS, precision=0.035)
    assert_right(verdict, within=0.035)
    # The steady drift takes the line from 120 to 427 Hz, past the flat part of the spectrum.
    assert (verdict.goal_met, verdict.failed_checks) == (True, ("left_band",) * (count == 96))


@pytest.mark.parametrize(
    ("phase", "codes"),
    [
        (np.random.default_rng(3).uniform(0, 7, (16, 1)), ("phase_unstable",)),
        (np.random.default_rng(3).uniform(0, 7, (16, 8)), ("row_phase", "phase_unstable")),
        (np.pi * np.arange(8), ("row_phase",)),
        (np.pi / 2 * np.arange(8), ("row_phase",)),
    ],
    ids=["random passes", "random rows", "two-step cycle", "four-step cycle"],
)
def test_a_phase_that_jumps_is_corrected_and_named(phase, codes):
    verdict = analyse(run(LINE, 0.3, 16, phase=phase), FACTS)
    assert_right(verdict)
    assert verdict.failed_checks == codes


def test_a_sample_that_warms_up_gives_the_mean_t1_and_a_warning():
    warming = np.array([line(FACTS, t1_s) for t1_s in np.linspace(0.45, 0.55, 16)])
    verdict = analyse(warming + 0.05 * noise(warming.shape), FACTS)
    assert_right(verdict)
    assert verdict.failed_checks == ("t1_changed",)
    # ln(0.55 / 0.45) is 0.2.
    assert float(re.search(r"rose by about (\d+) %", verdict.warnings[0])[1]) == pytest.approx(20, abs=4)


@pytest.mark.parametrize(
    ("gain", "words"), [(1.4, "dB at FID 6"), (0.0, "3 of the 8 FIDs of a pass hold no noise, from number 6")]
)
def test_rows_with_another_gain_withhold_t1(gain, words):
    data = run(LINE, 0.4, 16)
    data[:, 5:] *= gain
    verdict = analyse(data, FACTS, precision=0.9)
    assert (verdict.goal_met, verdict.failed_checks[0]) == (False, "uneven_rows")
    assert words in verdict.warnings[0]


def test_a_receiver_that_dies_fails_the_run_and_leaves_the_t1_of_the_good_passes():
    data = run(LINE, 0.3, 40)
    data[8:] = 0.01 * noise(data[8:].shape, 1)
    verdict = replay(data, FACTS, precision=0.005)
    assert_right(verdict, within=0.04)
    assert (verdict.stop, verdict.goal_met, verdict.failed_checks) == (True, False, ("receiver_level",))


def test_drift_that_is_left_uncorrected_gives_no_wrong_answer():
    assert_right(analyse(run(LINE, 0.02, 1, hz=walk(10, 1)), FACTS, align=False))
    verdict = analyse(run(LINE, 0.02, 1, hz=walk(40, 1)), FACTS, precision=0.1, align=False)
    assert "shape_changes" in verdict.failed_checks
    assert not verdict.goal_met


def test_offset_and_ringing_neither_move_t1_nor_pass_for_a_line():
    assert_right(analyse(run(LINE, 0.3, 16) + RINGING, FACTS))
    blank = replay(run(0 * LINE, 0.3, 32) + RINGING, FACTS)
    assert (blank.goal_met, blank.recoveries, blank.warnings) == (False, (), ())


def test_interference_is_not_aligned_into_a_signal():
    for seed in range(3):
        phases = np.random.default_rng(seed).uniform(0, 7, (32, 8))
        tones = run(np.exp(0.7j * TIME) * np.ones((8, 1)), 0, 32, phase=phases) * noise((32, 8, 1), seed + 9)
        assert not replay(tones + noise(tones.shape, seed), FACTS).goal_met


def test_windows_choose_among_lines_of_different_t1():
    data = run(LINE + 5 * line(FACTS, 0.1, -20, shape="lorentzian"), 0.1, 8)
    assert_right(analyse(data, FACTS, windows_hz=[(80, 160)]))
    assert_right(analyse(data, FACTS, exclude_hz=[(-80, 40)]))
    both = analyse(data, FACTS)
    assert_right(both, 0.1)
    assert [each.t1_s for each in both.recoveries] == pytest.approx([0.1, T1_S], rel=0.03)
    assert both.failed_checks == ("several_t1",)
    assert "T1 at 120 Hz" in analyse(data, FACTS, windows_hz=[(80, 160), (-50, 0)], precision=0.1).sentence


@pytest.mark.parametrize(
    ("signal", "rms", "code", "words"),
    [
        (LINE + line(FACTS, 0.08), 0.3, "not_exponential", "only an average"),
        (line(FACTS, 20.0), 0.005, "delays_miss_t1", "too short"),
        (line(FACTS, 0.003, inversion=1e3), 0.002, "delays_miss_t1", "too long"),
        (line(FACTS, 1e-4), 0.3, "delays_miss_t1", "does not change"),
    ],
)
def test_a_t1_that_cannot_be_trusted_is_withheld(signal, rms, code, words):
    verdict = replay(run(signal, rms, 8), FACTS, precision=0.3)
    assert (verdict.goal_met, verdict.failed_checks) == (False, (code,))
    assert words in verdict.warnings[0]


def test_a_line_that_does_not_recover_is_not_called_absent():
    assert not replay(run(line(FACTS, 1e-4), 0.3, 8), FACTS, absent_amplitude=0.5).goal_met


@pytest.mark.parametrize("magnitudes", [False, True])
def test_a_table_of_heights_gives_what_scipy_gives(magnitudes):
    delays_s = np.linspace(0, 2.5, 20)
    heights = 1 - 1.8 * np.exp(-delays_s / T1_S) + np.random.default_rng(0).normal(0, 0.01, 20)
    best, covariance = curve_fit(lambda x, a, b, t1: a - b * np.exp(-x / t1), delays_s, heights)
    table = (np.abs(heights) if magnitudes else heights).reshape(1, -1, 1) + 0j
    verdict = analyse(table, facts(delays_s, 1, real_samples=True), precision=0.03)
    assert verdict.goal_met
    assert verdict.t1_s == pytest.approx(best[2], rel=1e-5)
    # Student's t at 17 degrees of freedom is 2.110 where the normal distribution has 1.960.
    assert verdict.t1_s_se == pytest.approx(np.sqrt(covariance[2, 2]) * 2.110 / 1.960, rel=1e-3)


def test_a_table_of_noise_gives_no_t1_and_takes_no_window():
    table = facts(points=1)
    assert not any(replay(noise((32, 8, 1), seed), table).t1_s for seed in range(10))
    with pytest.raises(SettingError, match="has no spectrum"):
        StopRule(table, Options(windows_hz=[(0, 10)]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"delays_s": None}, "needs delays_s"),
        ({"delays_s": DELAYS_S[1:]}, "each of the 8 rows, and gives 7"),
        ({"delays_s": (1, 2) * 4}, "at least 3 different delays"),
        ({"delays_s": (-1, *DELAYS_S[1:])}, "greater than or equal to 0"),
    ],
)
def test_impossible_delays_are_named(change, message):
    with pytest.raises(ValidationError, match=message):
        type(FACTS)(**dict(FACTS) | change)


def test_the_real_bruker_set_gives_its_known_t1(data):
    """Its line has two tops, and changes its shape and its phase from delay to delay."""
    recording = read_recording(data / "bruker-inversion-recovery")
    verdict = analyse(np.array(recording.transients), recording.acquisition, precision=0.03)
    assert verdict.t1_s == pytest.approx(2.2, abs=0.1)
    assert (verdict.goal_met, verdict.failed_checks, len(verdict.recoveries)) == (True, (), 1)


def test_the_sentence_gives_t1_with_its_error():
    verdict = analyse(run(LINE, 0.2, 8), FACTS)
    t1_s, error_s = re.match(
        r"Stop: found 1 line, at .* Hz, with a T1 of (\S+) ± (\S+) s\. ", verdict.sentence
    ).groups()
    assert float(t1_s) == pytest.approx(verdict.t1_s, abs=0.06 * verdict.t1_s_se)
    assert float(error_s) == pytest.approx(verdict.t1_s_se, rel=0.06)


def test_a_table_of_heights_is_confirmed_although_its_t1_changes():
    table = FACTS.model_copy(update={"shape": (len(DELAYS_S), 1)})
    last = verdicts(run(LINE[:, :1], 0.1, 64), table)[-1]
    assert last.goal_met_at == 16
    assert last.sentence.startswith("Stop: found a recovery, with a T1 of ")
