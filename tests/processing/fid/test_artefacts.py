"""What every scan holds although it is no line: ringing, offset, spurs, and the misfit of strong lines."""

import numpy as np
import pytest

from support.runs import DWELL_S, analyse, frequencies, noise, replay, scans, signal

POINTS = np.arange(256)


def ringing(size, decay_points, turns=0.1):
    return size * np.exp((2j * np.pi * turns - 1 / decay_points) * POINTS)


@pytest.mark.parametrize("size", [0.7, 5, 500])
@pytest.mark.parametrize("decay_points", [0.3, 1.5, 4])
def test_ringing_never_stops_a_run(size, decay_points):
    verdict = replay(ringing(size, decay_points) + noise(0, 96), align=False)
    assert (verdict.stop, verdict.lines) == (False, ())
    assert "ringing" in verdict.failed_checks


@pytest.mark.parametrize("size", [0.05, 1j, -300])
def test_an_offset_never_stops_a_run(size):
    verdict = replay(size + noise(0, 96), align=False)
    assert (verdict.stop, verdict.lines, verdict.failed_checks) == (False, (), ("receiver_offset",))


@pytest.mark.parametrize("artefact", [0.5, ringing(50, 1.5), signal([(137, 0, 0.5)])])
def test_an_artefact_is_no_signal_for_the_goal_snr(artefact):
    assert not replay(artefact + noise(0, 32), target_snr=10).stop


def test_a_spur_does_not_lend_its_height_to_a_weak_line():
    alone, beside = (analyse(scans([(-200, 10, 0.3), (137, 0, size)], 0, 64)).snr for size in (0, 2))
    assert beside == pytest.approx(alone, rel=0.1)


@pytest.mark.parametrize("frequency_hz", [0, 100])
def test_a_line_keeps_its_amplitude_under_ringing_and_an_offset_and_needs_no_warning(frequency_hz):
    verdict = analyse(scans([(frequency_hz, 10, 2)], 0, 64) + ringing(30, 1.5) + 0.8j)
    (line,) = verdict.lines
    assert line.amplitude == pytest.approx(2, abs=3 * line.amplitude_se)
    assert line.amplitude_se < 0.1 * line.amplitude
    assert verdict.warnings == ()


@pytest.mark.parametrize(
    "envelope",
    [np.exp(-((POINTS / 100) ** 2)), np.sinc(POINTS / 90) * np.exp(-POINTS / 90), (1 - 0.02j * POINTS) ** -3],
    ids=["gaussian", "flat-topped", "lopsided"],
)
@pytest.mark.parametrize("offset", [0.3j, -0.5, 1 + 1j])
def test_an_offset_does_not_change_a_line_of_any_shape_at_the_carrier(envelope, offset):
    fid = 2 * envelope * np.exp(0.005j * POINTS) + noise(0, 128)
    (plain,), (line,) = (analyse(each, align=False).lines for each in (fid, fid + offset))
    assert line.amplitude == pytest.approx(2, abs=3 * line.amplitude_se)
    assert line.amplitude_se < 2 * plain.amplitude_se


@pytest.mark.parametrize("frequency_hz", [0, 137])
def test_a_line_under_a_strong_offset_or_spur_is_not_declared_absent(frequency_hz):
    def verdict(amplitude, seed):
        lines = [(frequency_hz, 0, 3), (frequency_hz + 0.5, 4, amplitude * 1j**seed)]
        return replay(scans(lines, seed, 400), absent_amplitude=0.14, line_width_hz=4, align=False)

    for seed in range(4):
        there, absent = verdict(0.16, seed), verdict(0, seed)
        assert not there.stop or any(not line.undamped for line in there.lines)
        assert absent.goal_met


def test_the_user_is_told_when_an_offset_limits_the_precision():
    verdict = analyse(10 * np.exp(-((POINTS / 170) ** 2)) + 8j + noise(0, 128), align=False)
    (line,) = verdict.lines
    assert line.amplitude == pytest.approx(10, abs=3 * line.amplitude_se)
    assert "receiver_offset" in verdict.failed_checks


def test_an_offset_is_not_smeared_into_a_line_that_drifts_away_from_the_carrier():
    turns = np.exp(2j * np.pi * np.outer(np.linspace(0, -12, 128), POINTS * DWELL_S))
    fid = signal([(-2, 5, 8)]) * turns + noise(0, 128)
    (plain,), (line,) = (analyse(each).lines for each in (fid, fid + 0.6))
    assert line.amplitude == pytest.approx(plain.amplitude, abs=plain.amplitude_se)


@pytest.mark.parametrize("end", [0, 0.3, -0.5])
def test_a_sloping_baseline_is_never_listed_unnamed(end):
    verdict = replay(0.6j * np.linspace(1, end, 256) + noise(0, 64))
    assert "sloping_baseline" in verdict.failed_checks or not verdict.stop


def test_a_weak_line_on_resonance_is_not_called_a_baseline():
    verdicts = [replay(scans([(0, 4, 0.15)], seed, 128)) for seed in range(8)]
    assert all(verdict.stop for verdict in verdicts)
    assert sum("sloping_baseline" in verdict.failed_checks for verdict in verdicts) <= 1


def test_ringing_costs_a_lopsided_line_little_precision():
    times = np.arange(512)
    fid = 4 * np.exp(0.3j * times) / (1 - 0.02j * times) ** 2 + noise(0, 32, 512)
    rung = fid + 100 * np.exp((-0.6j - 1 / 1.5) * times)
    (plain,), (line,) = (analyse(each, align=False).lines for each in (fid, rung))
    assert line.amplitude == pytest.approx(4, abs=3 * line.amplitude_se)
    assert line.amplitude_se < 2 * plain.amplitude_se


def test_a_weak_line_that_lasts_the_record_is_found_soon_and_a_spur_never_passes_unnamed():
    def stops(width_hz, amplitude):
        runs = (scans([(137, width_hz, amplitude)], seed, 96) for seed in range(10))
        return [last for last in (replay(each, align=False) for each in runs) if last.stop]

    # Both have a power ratio of 0.5 in one scan, so that about 32 scans find them.
    assert len(stops(1 / (np.pi * 0.256), 0.067)) >= 8
    spurs = stops(0, 0.044)
    assert len(spurs) <= 4
    assert all("slow_decay" in last.failed_checks for last in spurs)


def test_a_spur_is_marked_and_meets_no_goal_unless_such_a_line_is_expected():
    transients = scans([(137, 0, 0.3)], 0, 64)
    verdict = replay(transients)
    assert (verdict.stop, verdict.failed_checks) == (False, ("undamped_signal",))
    assert [(round(line.frequency_hz), line.undamped) for line in verdict.lines] == [(137, True)]
    assert replay(transients, line_width_hz=0.1).stop


def test_a_spur_on_a_line_is_not_added_to_it():
    verdict = analyse(scans([(100, 20, 3), (104, 0, 0.5)], 0, 64))
    (line,) = [each for each in verdict.lines if not each.undamped]
    assert len(verdict.lines) == 2
    assert line.amplitude == pytest.approx(3, abs=3 * line.amplitude_se)


def test_absence_is_not_declared_while_the_line_could_be_what_was_taken_for_the_offset():
    verdict = replay(scans([(0, 0.05, 0.5)], 0, 32), absent_amplitude=0.4, line_width_hz=0.05)
    assert verdict.finding != "absent"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("smoothing", [1, 8, 40])
def test_phase_noise_on_strong_lines_is_not_listed_and_a_satellite_is(seed, smoothing):
    true = [(-200, 0.6, 400), (-196, 0.6, 400), (-140, 0.6, 2), (100, 0.9, 160)]
    white = np.random.default_rng(seed).normal(size=4096 + smoothing - 1)
    phase = 2e-3 * np.convolve(white, np.ones(smoothing), "valid") / smoothing**0.5
    fid = signal(true, 4096) * np.exp(1j * phase) + 0.15 * noise(seed, 1, 4096)
    assert frequencies(analyse(fid)) == pytest.approx([hz for hz, _, _ in true], abs=0.1)


def test_one_weak_line_of_another_phase_beside_a_clean_one_is_listed():
    assert frequencies(analyse(scans([(0, 2, 100), (40, 2, -0.1j)], 0, 64, 2048))) == pytest.approx(
        [0, 40], abs=0.5
    )


@pytest.mark.parametrize(("omega", "seed"), [(0, 2), (0.012, 1)])
def test_the_user_is_told_of_such_an_offset_under_a_line_whose_horns_were_joined(omega, seed):
    fid = 2 * np.sinc(POINTS / 120) * np.exp(1j * omega * POINTS)
    assert "receiver_offset" in analyse(fid + 8j + noise(seed, 64), align=False).failed_checks
