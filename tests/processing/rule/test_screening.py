import numpy as np
import pytest

from spinstop.processing.rule.screening import Screen, count_clipped
from support.runs import acquisition, analyse, noise, scans

LINE = [(100, 8, 1.0)]


def test_loud_and_dead_scans_are_rejected_and_no_others():
    block = noise(0, 64)
    block[5] *= 4
    block[20] = 0
    block[41, 100] = 300
    screen = Screen()
    kept = np.concatenate([screen.keep(block[start : start + 8]) for start in range(0, 64, 8)])
    assert np.flatnonzero(~kept).tolist() == [5, 20, 41]
    assert screen.rejected == 3


def test_a_lasting_change_of_gain_becomes_the_new_normal():
    screen = Screen()
    for seed in range(10):
        screen.keep(noise(seed, 8))
    kept = [screen.keep(10 * noise(seed, 8)).all() for seed in range(10, 20)]
    assert not kept[0]
    assert all(kept[5:])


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
