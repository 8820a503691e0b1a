import numpy as np
import pytest
from scipy import stats

from spinstop.processing.rule.evidence import evidence, power_ratio, ratio_evidence, spent, threshold
from support.runs import noise


@pytest.mark.parametrize("count", [3, 8, 200])
def test_evidence_is_the_tail_of_the_f_test(count):
    values = 7 * noise(count, count, 50) + np.linspace(0, 9, 50)
    power = np.abs(values.mean(axis=0)) ** 2
    scatter = np.sum(np.abs(values - values.mean(axis=0)) ** 2, axis=0)
    tail = stats.f.logsf(count * power / (scatter / (count - 1)), 2, 2 * (count - 1))
    assert evidence(power, scatter, count) == pytest.approx(-tail, rel=1e-6)


def test_power_ratio_and_evidence_are_inverses():
    assert ratio_evidence(power_ratio(17.0, 8), 8) == pytest.approx(17.0)


def test_no_run_is_long_enough_to_spend_the_whole_rate():
    shares = [spent(count) for count in (0, 8, 1000, 10**6, 10**8)]
    assert shares[0] == 0
    assert shares == sorted(set(shares))
    assert shares[-1] < 1


def test_one_filter_watched_over_many_looks_keeps_its_rate():
    runs, rate = 10_000, 0.05
    values = noise(0, 400, runs)
    counts = np.arange(8, 401, 8)
    sums, squares = np.cumsum(values, axis=0)[counts - 1], np.cumsum(np.abs(values) ** 2, axis=0)[counts - 1]
    crossed = np.zeros(runs, bool)
    for count, total, square in zip(counts.tolist(), sums, squares, strict=True):
        power = np.abs(total / count) ** 2
        crossed |= evidence(power, square - count * power, count) > threshold(
            rate, count - 8, count, lambda _: 1
        )
    assert rate / 5 < crossed.mean() < rate
