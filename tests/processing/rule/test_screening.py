import numpy as np
import pytest

from spinstop.processing.rule.checks.clipping import count_clipped
from spinstop.processing.rule.screening import Screen
from support.runs import acquisition, analyse, noise, replay, scans

LINE = [(100, 8, 1.0)]


def test_loud_and_dead_scans_are_rejected_and_no_others():
    block = noise(0, 64)
    block[5] *= 4
    block[20] = 0
    block[41, 100] = 300
    screen = Screen()
    kept = np.concatenate([screen.keep(block[start : start + 8]) for start in range(0, 64, 8)])
    assert np.array_equal(kept, np.delete(block, [5, 20, 41], axis=0))
    assert screen.rejected == 3


@pytest.mark.parametrize("gain", [0, 0.1, 0.5, 2, 10])
def test_a_lasting_change_of_gain_never_becomes_normal_and_fails_the_run(gain):
    sound = scans([(100, 8, 0.1)], 0, 24)
    verdict = replay(np.concatenate([sound, gain * scans([(100, 8, 0.1)], 1, 200)]), absent_amplitude=0.01)
    assert (verdict.stop, verdict.goal_met, verdict.transients, verdict.rejected) == (True, False, 56, 32)
    assert "receiver" in verdict.failure
    assert verdict.hidden_amplitude == pytest.approx(
        replay(sound, absent_amplitude=0.01).hidden_amplitude, rel=0.2
    )


@pytest.mark.parametrize("first", range(40, 48))
def test_a_few_loud_scans_are_not_taken_for_the_old_level_later_on(first):
    transients, screen = noise(0, 200), Screen()
    transients[first : first + 3] *= 1.6
    assert sum(len(screen.keep(block)) for block in transients.reshape(-1, 8, 256)) == 200
    assert screen.failure() is None


def test_a_spoiled_scan_does_not_reach_the_average():
    transients = scans(LINE, 1, 32)
    transients[11] += 200 * noise(2, 1)[0]
    screened, unscreened = analyse(transients), analyse(transients, reject_spoiled=False)
    assert (screened.rejected, screened.transients, unscreened.rejected) == (1, 32, 0)
    (without,) = analyse(np.delete(transients, 11, axis=0)).lines
    assert dict(screened.lines[0]) == pytest.approx(dict(without))
    assert not unscreened.lines


def test_clipping_is_seen_with_and_without_the_full_scale():
    sound = scans([(100, 8, 20.0)], 3, 8)
    clipped = sound.real.clip(-12, 12) + 1j * sound.imag.clip(-12, 12)
    assert [count_clipped(block, None) for block in (sound, clipped)] == [0, 8]
    assert count_clipped(sound, 100.0) == 0
    assert "clipped in 8" in analyse(clipped, acquisition(full_scale=12.0)).warnings[0]


def test_coarse_digitising_is_not_clipping():
    assert count_clipped(np.round(2 * noise(4, 64, 4096)), None) == 0
