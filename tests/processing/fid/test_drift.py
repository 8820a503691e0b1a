import re

import numpy as np
import pytest

from spinstop.processing import Options, StopRule
from spinstop.service.worker.checkpoint import dump_rule, load_rule
from spinstop.simulator.fid import SAMPLES
from support.runs import DWELL_S, acquisition, analyse, in_blocks, noise, replay, scans, signal, verdicts

TIME = np.arange(256) * DWELL_S


def moved(lines, shifts_hz, phases=0.0):
    turn = np.exp(2j * np.pi * np.outer(shifts_hz, TIME) + 1j * np.reshape(phases, (-1, 1)))
    return signal(lines) * turn + noise(0, len(shifts_hz))


def test_jitter_of_a_strong_line_is_taken_out_scan_by_scan():
    rng = np.random.default_rng(1)
    shifts_hz, phases = rng.normal(0, 8, 64), rng.normal(0, 0.4, 64)
    transients = moved([(100, 5, 3), (-150, 5, 0.3)], shifts_hz, phases)
    weak, strong = analyse(transients).lines
    assert (strong.frequency_hz, strong.width_hz) == pytest.approx((100 + shifts_hz.mean(), 5), abs=0.3)
    assert (strong.amplitude, weak.amplitude) == pytest.approx((3, 0.3), abs=0.08)
    assert max(line.width_hz for line in analyse(transients, align=False).lines) > 10


@pytest.mark.parametrize("share", [0.06, 0.25])
def test_pulses_that_fail_now_and_then_are_counted(share):
    fired = np.random.default_rng(1).uniform(size=(256, 1)) > share
    verdict = analyse(fired * signal([(100, 5, 3)]) + noise(0, 256))
    (warning,) = (each for each in verdict.warnings if "missing from" in each)
    assert int(re.search(r"about (\d+) of", warning)[1]) == pytest.approx((~fired).sum(), abs=3)
    assert verdict.goal_met == (share < 0.1)


def test_jitter_well_over_the_line_width_loses_no_height():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        (line,) = analyse(moved([(100, 5, 6)], rng.normal(0, 8, 64), rng.normal(0, 0.4, 64))).lines
        assert (line.amplitude, line.width_hz) == pytest.approx((6, 5), rel=0.03)


def test_a_line_too_weak_for_one_scan_is_followed_by_a_predicted_track():
    shifts_hz = np.linspace(0, 25, 1200)
    transients = moved([(100, 5, 0.25)], shifts_hz)
    verdict = analyse(transients)
    (line,) = verdict.lines
    assert line.width_hz < 6.5
    assert line.amplitude == pytest.approx(0.25, rel=0.1)
    assert line.frequency_hz == pytest.approx(100 + shifts_hz.mean(), abs=1)
    assert abs(verdict.drift_hz - 25) < line.width_hz
    assert verdict.snr > 2 * analyse(transients, align=False).snr


@pytest.mark.parametrize("size", [0, 0.1, 0.8, 10])
def test_steady_scans_are_left_alone(size):
    assert {v.drift_hz for v in verdicts(scans([(100, 5, size)], 2, 240), advice_only=True)} == {0}


@pytest.mark.parametrize("seed", [800014, 800016])
def test_a_triplet_is_not_shifted_by_its_splitting(seed):
    """With these seeds the first block shows only two of the solvent's three lines."""
    sample = SAMPLES["strychnine"]
    transients = np.array(list(map(sample.source(seed), range(32))))
    assert {v.drift_hz for v in verdicts(transients, sample.acquisition, advice_only=True)} == {0}


def test_a_sudden_step_is_followed():
    shifts_hz = 40.0 * (np.arange(160) > 40)
    (line,) = analyse(moved([(100, 5, 1.5)], shifts_hz)).lines
    assert (line.amplitude, line.width_hz) == pytest.approx((1.5, 5), rel=0.1)


def test_interference_is_not_aligned_into_a_line():
    hum = signal([(112, 0, 1.5)]) * np.exp(2j * np.pi * np.random.default_rng(3).random((240, 1)))
    assert not any(verdict.lines for verdict in verdicts(noise(3, 240) + hum))
    for size in (1, 3):
        transients = scans([(100, 5, size)], 3, 240) + hum
        (line,) = analyse(transients).lines
        assert line == analyse(transients, align=False).lines[0]


@pytest.mark.parametrize("seed", [4, 5, 6])
def test_a_line_in_a_quiet_stretch_is_not_traded_for_loud_noise_elsewhere(seed):
    loud = np.where(np.abs(np.fft.fftfreq(256)) < 0.2, 8, 1)
    verdict = analyse(np.fft.ifft(np.fft.fft(noise(seed, 96)) * loud) + signal([(400, 5, 0.9)]))
    (line,) = verdict.lines
    assert line.frequency_hz == pytest.approx(400, abs=0.5)
    assert (verdict.drift_hz, verdict.failed_checks) == (0, ())


def assert_is(line, frequency_hz, width_hz, amplitude):
    """Each within 3.5 of its standard errors."""
    assert line.frequency_hz == pytest.approx(frequency_hz, abs=3.5 * line.frequency_hz_se)
    assert line.width_hz == pytest.approx(width_hz, abs=3.5 * line.width_hz_se)
    assert line.amplitude == pytest.approx(amplitude, abs=3.5 * line.amplitude_se)


def test_thirty_widths_in_sixteen_uneven_steps_are_aligned():
    shifts_hz = np.cumsum(np.random.default_rng(2).gamma(2, 5, 16))
    verdict = analyse(moved([(-100, 5, 0.8)], shifts_hz))
    (line,) = verdict.lines
    assert_is(line, shifts_hz.mean() - 100, 5, 0.8)
    assert line.amplitude_se < 0.1 and not verdict.failed_checks
    assert verdict.drift_hz == pytest.approx(shifts_hz[-1] - shifts_hz[0], abs=5)


def test_a_line_that_has_drifted_far_is_not_taken_for_ringing():
    """Its plain sum dies within a few points. Those must be aligned like the rest."""
    shifts_hz = np.linspace(0, 300, 256)
    transients = moved([(-200, 5, 1)], shifts_hz)
    rule = StopRule(acquisition(), Options())
    (line,) = rule.analyse(in_blocks(transients)).lines
    assert_is(line, -50, 5, 1)
    assert np.abs(rule.view()["fid"][:16]) == pytest.approx(np.abs(signal([(0, 5, 1)]))[:16], abs=0.2)


def test_ringing_takes_up_no_part_of_a_line_that_has_drifted_far():
    """The line is 7 Hz wide, and settles 150 Hz away, beside ringing of 35 times its amplitude."""
    shifts_hz, errors = -150 * np.expm1(-np.arange(400) / 200), []
    drifted = signal([(42, 7, 0.2)]) * np.exp(2j * np.pi * np.outer(shifts_hz, TIME))
    for seed in range(12):
        rule = StopRule(acquisition(), Options())
        (line,) = rule.analyse(in_blocks(drifted + signal([(-90, 210, 7j)]) + noise(seed, 400))).lines
        errors.append((line.amplitude - 0.2) / line.amplitude_se)
    assert np.sqrt(np.mean(np.square(errors))) < 1.5


@pytest.mark.parametrize("seed", range(4))
def test_many_drifting_lines_that_start_in_phase_are_not_taken_for_ringing(seed):
    """Their sum falls within three points, as ringing does. Together they move by 40 Hz."""
    rng, shifts_hz = np.random.default_rng(seed), np.linspace(-20, 20, 64)
    lines = [
        (f + rng.uniform(-35, 35), rng.uniform(3, 12), rng.uniform(6, 30)) for f in range(-350, 400, 100)
    ]
    verdict = analyse(moved(lines, shifts_hz))
    assert set(verdict.failed_checks) <= {"leaving_band", "left_band"}
    for line, (_, _, amplitude) in zip(verdict.lines, lines, strict=True):
        assert line.amplitude == pytest.approx(amplitude, abs=min(4.5 * line.amplitude_se, 1))


@pytest.mark.parametrize("track", [np.arange(384) / 128, np.expm1(-np.arange(384) / 100) / np.expm1(-1.28)])
def test_a_line_that_shows_in_no_scan_is_found_along_its_track(track):
    """It drifts by 10 widths in the first 128 scans. A steady one is found after about 110."""
    transients = moved([(-200, 10, 0.1)], 100 * track)
    verdict = replay(transients)
    (line,) = verdict.lines
    assert verdict.stop and verdict.transients <= 240 and not verdict.failed_checks
    assert_is(line, 100 * track[: verdict.transients].mean() - 200, 10, 0.1)
    assert replay(transients, absent_amplitude=0.1, line_width_hz=10).finding == "present"
    assert not analyse(transients[: verdict.transients], align=False).lines


def test_absence_says_which_drift_it_covers():
    searched, plain = (
        replay(noise(1, 256), absent_amplitude=0.2, line_width_hz=10, align=on) for on in (True, False)
    )
    assert searched.finding == plain.finding == "absent"
    covered = re.search(r"drift of up to (\d+) Hz in all", searched.sentence)
    assert int(covered[1]) > 100 * searched.transients / 128
    assert "drift of up to" not in plain.sentence and searched.transients > plain.transients


@pytest.mark.parametrize("count", [1, 2, 3])
def test_too_few_scans_to_search_for_drift_have_the_detection_limit_of_a_steady_line(count):
    searched, plain = (analyse(noise(1, count), align=on).hidden_amplitude for on in (True, False))
    assert searched == pytest.approx(plain, rel=0.03)


def test_a_random_phase_is_corrected_and_named():
    verdict = replay(moved([(50, 10, 3)], np.zeros(32), np.random.default_rng(0).uniform(0, 7, 32)))
    (line,) = verdict.lines
    assert_is(line, 50, 10, 3)
    assert verdict.stop and verdict.failed_checks == ("random_phase",)


def test_a_random_phase_too_faint_to_correct_is_no_absence():
    transients = moved([(50, 10, 0.4)], np.zeros(96), np.random.default_rng(0).uniform(0, 7, 96))
    verdict = replay(transients, absent_amplitude=0.4, line_width_hz=10)
    assert not verdict.goal_met and verdict.failed_checks == ("unsteady_signal",)


@pytest.mark.parametrize(
    ("quarters", "amplitude", "count"),
    [("0123", 6, 4), ("0321", 6, 16), ("02", 0.3, 64), ("02201331", 0.3, 64), ("0123", 0.1, 320)],
)
def test_an_unapplied_cycle_is_undone_and_named(quarters, amplitude, count):
    phases = np.pi / 2 * np.resize(list(map(int, quarters)), count)
    verdict = analyse(moved([(50, 10, amplitude)], np.zeros(count), phases) + 0.8)
    (line,) = verdict.lines
    assert_is(line, 50, 10, amplitude)
    assert verdict.failed_checks == ("phase_cycle",)


@pytest.mark.parametrize(
    "fixed", [2 + 1j, signal([(130, 0, 1)]), signal([(-360, 210, 40)])], ids=["offset", "spur", "ringing"]
)
def test_what_the_receiver_adds_is_not_aligned_on_and_holds_no_line_back(fixed):
    assert not any(verdict.stop or verdict.drift_hz for verdict in verdicts(noise(5, 64) + fixed))
    shifts_hz = np.linspace(0, 60, 24)
    (line,) = (each for each in analyse(moved([(-100, 5, 1)], shifts_hz) + fixed).lines if not each.undamped)
    assert_is(line, -70, 5, 1)


def test_the_warning_comes_before_the_line_leaves_the_band():
    """The line shows in no single scan, and reaches the edge of the pulse's band at scan 400."""
    facts = acquisition(bandwidth_hz=400)
    every = verdicts(moved([(0, 10, 0.2)], 0.5 * np.arange(440)), facts, advice_only=True)
    warned = [verdict for verdict in every if "leaving_band" in verdict.failed_checks]
    assert 150 < warned[0].transients < 260
    assert warned[0].drift_hz_per_transient == pytest.approx(0.5, rel=0.25)
    assert "left_band" in every[-1].failed_checks


@pytest.mark.parametrize(("amplitude", "drift_hz", "before"), [(0.15, 100, 48), (1, 200, 24), (0.3, 50, 160)])
def test_a_checkpoint_keeps_the_search_and_the_alignment(amplitude, drift_hz, before):
    blocks = in_blocks(moved([(-100, 10, amplitude)], np.linspace(0, drift_hz, 2 * before + 16)))
    rule = StopRule(acquisition(), Options())
    rule.analyse(blocks[: before // 8])
    restored = load_rule(dump_rule(rule))
    for block in blocks[before // 8 :][:8]:
        assert (verdict := restored.update(block)) == rule.update(block)
    assert verdict.drift_hz


def test_the_state_does_not_grow_with_the_run():
    rule, sizes = StopRule(acquisition(64), Options()), []
    for count in 256, 768:  # At 256 and at 1,024 scans, the history is full.
        rule.analyse(in_blocks(scans([(100, 20, 0.2)], count, count, 64)))
        sizes.append(len(dump_rule(rule)))
    assert sizes[1] < 1.1 * sizes[0]


def test_a_cycle_that_only_the_first_scans_showed_does_not_hide_the_line_for_good():
    transients = scans([(100, 10, 0.1)], 0, 256)
    transients[:16] += signal([(-200, 10, 0.6)]) * 1j ** np.arange(16)[:, None]
    found = verdicts(transients, count=256)
    assert "phase_cycle" in found[1].failed_checks
    assert [round(line.frequency_hz, -1) for line in found[-1].lines] == [100]
    assert "phase_cycle" not in found[-1].failed_checks


def test_ringing_does_not_hide_a_weak_line_under_an_unapplied_cycle():
    turns = 1j ** np.arange(96)[:, None]
    verdict = replay(signal([(90, 5, 0.25), (-300, 150, 40)]) * turns + noise(0, 96))
    assert "phase_cycle" in verdict.failed_checks
    assert [round(line.frequency_hz, -1) for line in verdict.lines] == [90]


def test_ringing_that_an_applied_cycle_cancels_is_not_turned_into_a_line():
    turns = 1j ** np.arange(96)[:, None]
    for seed in range(4):
        assert not replay(signal([(-300, 150, 40)]) * turns + noise(seed, 96)).stop


@pytest.mark.parametrize("seed", range(3))
def test_a_receiver_offset_does_not_hide_a_weak_line_on_resonance_under_an_unapplied_cycle(seed):
    transients = signal([(1, 8, 0.2)]) * 1j ** np.arange(160)[:, None] + 1.5 + noise(seed, 160)
    verdict = replay(transients, absent_amplitude=0.2, line_width_hz=8)
    assert verdict.finding == "present"
    assert "phase_cycle" in verdict.failed_checks


@pytest.mark.parametrize(("quarters", "amplitude"), [("0123", 0.12), ("0220", 0.13)])
def test_a_weak_line_that_drifts_under_an_unapplied_cycle_is_not_called_absent(quarters, amplitude):
    phases = np.pi / 2 * np.resize(list(map(int, quarters)), 320)
    transients = moved([(50, 8, amplitude)], 0.6 * np.arange(320), phases)
    verdict = replay(transients, absent_amplitude=amplitude, line_width_hz=8)
    (line,) = verdict.lines
    assert verdict.finding == "present"
    assert "phase_cycle" in verdict.failed_checks
    assert line.amplitude == pytest.approx(amplitude, abs=3 * line.amplitude_se)
