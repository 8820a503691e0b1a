"""Echo trains in a field so uneven that the pulses do not cover the line, as on a single-sided magnet."""

import numpy as np
import pytest

from spinstop.processing import Options, StopRule
from support.hankel import noise
from support.stray_field import SPACING_S, STRAY_FIELD, stray_field_train

T2_S = 0.02


def analyse(train, rms, count=1):
    return StopRule(STRAY_FIELD, Options()).analyse([train + rms * noise((count, *train.shape), 0)])


@pytest.mark.parametrize("rms", [1e-3, 0.01, 0.05])
def test_the_low_first_and_the_high_second_echo_are_left_out(rms):
    verdict = analyse(stray_field_train(T2_S, T2_S), rms)
    assert verdict.t2_s == pytest.approx(T2_S, abs=3.5 * verdict.t2_s_se) and len(verdict.decays) == 1
    assert verdict.t2_log_mean_s == pytest.approx(T2_S, rel=0.05)
    assert not verdict.failed_checks and "Both are left out" in verdict.warnings[0]


@pytest.mark.parametrize(("rms", "count"), [(2e-3, 1), (5e-3, 1), (0.02, 16)])
@pytest.mark.parametrize("t1_s", [0.06, 0.4])
def test_an_echo_that_narrows_is_named_and_not_blamed_on_the_receiver(t1_s, rms, count):
    train = stray_field_train(T2_S, t1_s)
    slope = np.polyfit(SPACING_S * np.arange(4, 200), np.log(train[4:200, 8].real), 1)[0]
    verdict = analyse(train, rms, count)
    assert set(verdict.failed_checks) - {"misfit"} == {"narrowing"}
    assert verdict.t2_s == pytest.approx(-1 / slope, rel=0.07)


def test_compression_is_still_blamed_on_the_receiver():
    train = stray_field_train(T2_S, T2_S)
    verdict = analyse(train * (1 - 0.1 * np.abs(train) ** 2), 2e-3)
    assert "compression" in verdict.failed_checks and "narrowing" not in verdict.failed_checks


def test_a_phase_that_turns_slowly_is_not_taken_for_noise():
    train = stray_field_train(T2_S, T2_S) * np.exp(0.1j * np.linspace(0, 1, 300))[:, None]
    assert analyse(train, 1e-3).misfit == pytest.approx(1, abs=0.4)
