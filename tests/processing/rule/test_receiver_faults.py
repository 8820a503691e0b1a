"""A receiver that dies, sticks or changes its gain, and sound runs that only look so."""

import numpy as np
import pytest

from spinstop.drivers.formats import read_recording
from spinstop.processing.rule.screening import FAILING_STREAK, Screen
from spinstop.processing.rule.screening.running_sums import RunningSums
from spinstop.simulator import faults
from spinstop.simulator.faults.fault import with_faults
from spinstop.simulator.noise import noise_source
from spinstop.simulator.presets import preset
from support.runs import analyse, in_blocks, noise, replay, scans, signal

LINE = [(100, 8, 1.0)]


def screened(transients, block_size=8):
    """The screen after the last block, and how many scans it has passed."""
    screen = Screen()
    kept = sum(len(screen.keep(block.astype(complex))) for block in in_blocks(transients, block_size))
    return screen, kept + len(screen.release())


@pytest.mark.parametrize("name", ["noise", "whisky", "vacsy"])
@pytest.mark.parametrize(
    ("fault", "code"),
    [
        (faults.DeadReceiver(3, 1e-4), "receiver_level"),
        (faults.DeadReceiver(10, 0.0), "receiver_dead"),
        (faults.StuckReceiver(5), "receiver_stuck"),
        (faults.GainStep(4, 2.0), "receiver_level"),
        (faults.GainStep(7, 0.6), "receiver_level"),
        (faults.GainStep(13, 1.5), "receiver_level"),
    ],
)
def test_no_scan_of_a_broken_receiver_is_passed(name, fault, code):
    sample = preset(name)
    source = with_faults(sample.source(0), [fault], sample.acquisition, 0)
    screen, kept = screened(np.array([source(number) for number in range(fault.start + FAILING_STREAK)]))
    assert kept == fault.start
    assert [check.code for check in screen.failed()] == [code]
    assert screen.failure().startswith(f"The last {FAILING_STREAK} scans")


@pytest.mark.parametrize("block_size", [1, 4, 64])
def test_a_step_is_found_whatever_the_size_of_a_block(block_size):
    transients = scans(LINE, 0, 64)
    transients[21:] *= 1.6
    assert screened(transients, block_size)[1] == 21


@pytest.mark.parametrize("start", [2, 10])
def test_a_dead_preamplifier_gives_no_absence_although_the_offset_stays(start):
    transients = scans([(100, 10, 0.12)], 1, 200)
    transients[start:] = 0.02 * noise(2, 200 - start)
    verdict = replay(transients + 0.05, absent_amplitude=0.04, line_width_hz=10, exclude_hz=[(-30, 30)])
    assert (verdict.goal_met, verdict.finding, verdict.failed_checks[0]) == (False, None, "receiver_level")
    assert "preamplifier" in verdict.failure


def test_the_result_of_a_failed_run_is_that_of_its_good_scans():
    transients = scans(LINE, 3, 80)
    good = replay(transients[:24], precision=0.001)
    transients[24:] *= 3
    failed = replay(transients, precision=0.001)
    assert failed.failure
    assert failed.lines[0].amplitude == pytest.approx(good.lines[0].amplitude, rel=1e-3)
    assert failed.evidence_threshold == good.evidence_threshold


def test_a_run_goes_on_when_the_receiver_comes_back():
    transients = scans(LINE, 4, 96)
    transients[20:40] *= 0.5
    screen, kept = screened(transients)
    assert (kept, screen.failure()) == (76, None)
    assert "20 of the scans were 6 dB quieter than those before" in screen.failed()[0].cause


def test_a_receiver_that_fades_slowly_gives_no_absence():
    fading = scans([(100, 10, 0.03)], 5, 800) * 0.992 ** np.arange(800)[:, None]
    verdict = replay(fading, absent_amplitude=0.02, line_width_hz=10)
    assert not verdict.goal_met
    assert verdict.failed_checks == ("noise_fell",)


CROWDED = signal([(frequency, 12, 3000 * 1j**frequency) for frequency in range(-480, 480, 31)])
NUMBER = np.arange(96)[:, None]


@pytest.mark.parametrize("spectrum", [signal([(100, 8, 50)]), CROWDED], ids=["one line", "crowded"])
@pytest.mark.parametrize(
    "course",
    [0.85**NUMBER, 0.99**NUMBER, 1 + 1.2 * 0.6**NUMBER, -np.expm1(-(NUMBER + 5) / 20)],
    ids=["hyperpolarised", "falling", "steady state", "building up"],
)
def test_a_strong_signal_that_changes_is_no_fault_of_the_receiver(spectrum, course):
    drift = np.exp(0.02j * NUMBER * np.arange(256))
    screen, kept = screened(spectrum * course * drift + noise(6, 96))
    assert kept >= 94
    assert screen.failure() is None
    assert "receiver_level" not in [check.code for check in screen.failed()]


def test_noise_that_rises_by_day_is_averaged_and_named_once_it_does_harm():
    slowly, kept = screened(noise(7, 400) * np.geomspace(1, 2, 400)[:, None])
    assert (kept, slowly.failed()) == (400, [])
    steeply, kept = screened(noise(7, 400) * np.geomspace(1, 6, 400)[:, None])
    assert (kept, [check.code for check in steeply.failed()]) == (400, ["noise_rose"])


@pytest.mark.parametrize("kind", ["white", "halbach"])
@pytest.mark.parametrize("start", [0, 50])
def test_noise_that_rises_quickly_is_no_step(kind, start):
    for seed in range(8):
        source = noise_source(kind, (256,), 1e-4, seed)
        screen, kept = screened(np.array([source(n) * 3 ** (max(n - start, 0) / 128) for n in range(128)]))
        assert kept >= 124
        assert screen.failure() is None


def test_the_noise_of_an_unshielded_scanner_fails_no_check():
    for seed in range(8):
        source = noise_source("halbach", (256,), 1e-4, seed)
        screen, kept = screened(np.array([source(number) for number in range(400)]))
        assert kept >= 392
        assert screen.failed() == []


@pytest.mark.parametrize(
    "path", ["kea-single-scans/1", "kea-single-scans/2", "kea-single-scans/5", "kea-phase-cycle", "brain-7t"]
)
def test_real_scans_all_pass(data, path):
    transients = np.array(list(read_recording(data / path).transients))
    assert screened(transients)[1] == len(transients)
    if len(transients) == 16:
        transients[9:] *= 0.5
        assert screened(transients)[1] == 9


@pytest.mark.parametrize("divisor", [1, np.arange(1, 33)[:, None]], ids=["sums", "means"])
def test_single_scans_are_recovered_from_running_sums(divisor):
    single = scans(LINE, 8, 32)
    verdict = analyse(np.cumsum(single, axis=0) / divisor)
    assert verdict.failed_checks == ("running_sums",)
    assert dict(verdict.lines[0]) == pytest.approx(dict(analyse(single).lines[0]))


@pytest.mark.parametrize("noise", [0.01, 0.1, 0.3])
@pytest.mark.parametrize("delays", [5, 8, 16])
def test_passes_of_one_value_a_delay_are_not_taken_for_running_sums(delays, noise):
    heights = 1 - 2 * np.exp(-np.geomspace(0.05, 5, delays))[:, None]
    for seed in range(30):
        single = heights + np.random.default_rng(seed).normal(0, noise, (8, delays, 2)).view(complex)
        assert np.array_equal(RunningSums().single_scans(single), single)


def test_scans_that_are_sent_twice_count_once():
    single = scans(LINE, 9, 16)
    verdict = analyse(np.repeat(single, 2, axis=0))
    assert (verdict.failed_checks, verdict.rejected) == (("receiver_stuck",), 16)
    assert verdict.lines[0].amplitude_se == pytest.approx(analyse(single).lines[0].amplitude_se, rel=0.02)
