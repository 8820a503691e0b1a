"""The stop rule on two-dimensional runs, in which one pass is one transient."""

import numpy as np
import pytest

from spinstop.processing import Options, StopRule
from spinstop.processing.rule.passes.average import pass_average
from spinstop.processing.rule.passes.search import evidence_of
from spinstop.processing.rule.subaverages import SubAverages
from spinstop.processing.twod.spectra import noise_density
from support.hankel import noise
from support.planes import (
    RATE_PER_S,
    TENSORS_HZ,
    analysed,
    eldor,
    nitroxide,
    passes,
    plane,
    powder,
    spinning,
    states,
)
from support.runs import in_blocks, replay, verdicts

STATES, SPINNING = states(16, 32), spinning(15, 32)
SIGNALS = {
    "hypercomplex": (STATES, plane(STATES, [(120, -200, 30, 30, 1.0)])),
    "vacsy": (SPINNING, powder(SPINNING, TENSORS_HZ[:1], 150)),
}
KINDS = pytest.mark.parametrize(("facts", "signal"), SIGNALS.values(), ids=SIGNALS)


@pytest.mark.parametrize("halves", [1, 2])
def test_the_evidence_of_noise_is_a_unit_exponential(halves):
    ratio = np.sum(np.abs(noise((halves, 200_000))) ** 2, axis=0)
    variance = np.random.default_rng(1).gamma(6, 1 / 6, len(ratio))
    evidence = evidence_of(ratio / variance, 6.0, halves)
    assert [np.mean(evidence > level) for level in (1, 3, 5)] == pytest.approx(np.exp([-1, -3, -5]), rel=0.1)


@pytest.mark.parametrize("count", [1, 2, 16, 100])
def test_the_scatter_gives_the_variance_of_the_average(count):
    sums, data = SubAverages(states(), 11), passes(plane(states(), [(120, -200, 30, 30, 1.0)]), 0.5, count)
    sums.add(data)
    average = pass_average(sums, noise_density)
    np.testing.assert_allclose(average.mean * average.scale, data.mean(axis=0))
    variance = np.sum(np.abs(average.deviations) ** 2, axis=0).mean() * average.scale**2
    assert variance == pytest.approx(0.25 / count, rel=0.15)


@KINDS
def test_noise_with_interference_that_runs_through_all_rows_does_not_stop_a_run(facts, signal):
    tone = np.exp(0.9j * np.arange(signal.size)).reshape(signal.shape)
    for seed in range(10):
        phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(48))
        last = replay(noise((48, *facts.shape), seed) + seed % 2 * np.multiply.outer(phases, tone), facts)
        assert (last.transients, last.stop, last.peaks, last.sites) == (48, False, (), ())


@KINDS
def test_a_weak_signal_stops_the_run_once_it_is_confirmed(facts, signal):
    found = verdicts(passes(signal, 12.0 if facts is STATES else 3.0, 400), facts)
    assert found[0].sentence.startswith(("Go on: no peak yet", "Go on: no site yet"))
    assert "has yet to hold" in found[-2].sentence
    assert found[-1].stop
    (hz,) = [peak.f2_hz for peak in found[-1].peaks] + [site.isotropic_hz for site in found[-1].sites]
    assert hz == pytest.approx(-200 if facts is STATES else -5500 / 3, rel=0.1)


@KINDS
def test_what_is_said_to_be_ruled_out_would_have_been_seen(facts, signal):
    width_hz = 30 if facts is STATES else 150
    empty = replay(noise((400, *facts.shape)), facts, absent_amplitude=0.25, line_width_hz=width_hz)
    assert empty.stop
    assert empty.hidden_amplitude <= 0.25
    seen = {
        share: sum(
            analysed(facts, passes(share * empty.hidden_amplitude * signal, 1, empty.transients, seed))[
                0
            ].goal_met
            for seed in range(1, 11)
        )
        for share in (1, 0.4)
    }
    assert seen[1] >= 9
    assert seen[0.4] <= 5


@KINDS
def test_the_snr_goal_is_met_as_the_root_of_the_passes_grows(facts, signal):
    data = passes(signal, 0.3, 64)
    first = analysed(facts, data[:8])[0].snr
    assert 24 <= replay(data, facts, target_snr=2 * first).transients <= 48


def test_a_run_stops_on_the_precision_of_the_exchange_rate():
    facts = eldor(32, 64)
    found = verdicts(passes(plane(facts, nitroxide()), 0.3, 96), facts, precision=0.01)
    errors = [each.exchange_rate_per_s_se / each.exchange_rate_per_s for each in found]
    assert min(errors[:-1]) > 0.01 >= errors[-1]
    assert found[-1].exchange_rate_per_s == pytest.approx(RATE_PER_S, rel=0.03)
    assert 8 + found[0].forecast.transients == pytest.approx(found[-1].transients, rel=0.35)


@KINDS
def test_without_a_mixing_time_precision_is_that_of_a_volume_or_an_anisotropy(facts, signal):
    last = replay(passes(signal, 0.4, 200), facts, precision=0.02)
    errors = [p.volume_se / p.volume for p in last.peaks] + [
        s.anisotropy_hz_se / s.anisotropy_hz for s in last.sites
    ]
    assert last.stop
    assert 0.013 < max(errors) <= 0.02


@KINDS
def test_a_spoiled_pass_is_left_out_and_viewing_changes_nothing(facts, signal):
    data = passes(signal, 0.3, 16)
    data[10] += 100 * noise(facts.shape, 1)
    viewed = StopRule(facts, Options())
    for block, expected in zip(in_blocks(data), verdicts(data, facts), strict=True):
        assert viewed.update(block) == expected
        assert all(np.isfinite(values).all() for values in viewed.view().values())
    assert expected.rejected == 1
    np.testing.assert_allclose(viewed.view()["fid"], np.delete(data, 10, axis=0).mean(axis=0))


@KINDS
def test_zeros_give_nothing(facts, signal):
    verdict, view = analysed(facts, passes(0 * signal, 0), reject_spoiled=False)
    assert (verdict.goal_met, verdict.snr) == (False, 0)
    assert not view()["spectrum"].any()
