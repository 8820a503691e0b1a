"""The kinds other than the FID warn of a line that leaves the band. The signals are closed forms."""

import re

import numpy as np
import pytest

from spinstop.drivers.retuning import times_s
from support import bottle, planes, recoveries, runs
from support.hankel import noise

BANDWIDTH_HZ = 600.0


def recovery():
    facts = recoveries.facts(points=64)
    return facts, recoveries.line(facts, hz=100)


def hypercomplex():
    facts = planes.states(8, 32)
    return facts, planes.plane(facts, [(120, 100, 30, 30, 1.0)])


def cpmg():
    facts = bottle.acquisition(echoes=32, points=32, dwell=1e-3)
    echo = np.exp(2j * np.pi * 100 * times_s(facts) - (times_s(facts) / 6e-3) ** 2)
    return facts, np.outer(np.exp(-np.arange(32) / 12), echo)


def verdicts(sample, hz_per_scan, count, **more):
    """The line begins at +100 Hz, which is 200 Hz from the upper edge of the band."""
    facts, signal = sample()
    drift = np.exp(2j * np.pi * hz_per_scan * np.outer(np.arange(count), times_s(facts)))
    scans = np.einsum("...t,nt->n...t", signal, drift) + 0.02 * noise((count, *facts.shape), 1)
    facts = facts.model_copy(update={"bandwidth_hz": BANDWIDTH_HZ, **more})
    return runs.verdicts(scans, facts, advice_only=True)


def band_codes(verdict):
    return [code for code in verdict.failed_checks if code.endswith("_band")]


@pytest.mark.parametrize("sample", [recovery, hypercomplex, cpmg])
def test_the_warning_gives_the_rate_and_comes_before_the_edge(sample):
    """At 5.5 Hz a scan the edge is reached in scan 38."""
    found = verdicts(sample, 5.5, 40)
    assert list(map(band_codes, found)) == [[], [], ["leaving_band"], ["leaving_band"], ["left_band"]]
    assert found[2].drift_hz_per_transient == pytest.approx(5.5, rel=0.05)
    assert re.search(r"leave the bandwidth of the pulse in about 1[34] transients", str(found[2].warnings))


@pytest.mark.parametrize("sample", [recovery, hypercomplex, cpmg])
def test_a_slow_drift_is_not_warned_of(sample):
    assert not any(map(band_codes, verdicts(sample, 1.0, 24)))


def test_the_scatter_of_short_weak_echoes_is_not_taken_for_drift():
    """Four points, 1 µs apart, give each scan's frequency to about 10 kHz, in a band of 50 kHz."""
    facts = bottle.acquisition(echoes=16, points=4, spacing=2e-4, first=2e-4, dwell=1e-6)
    scans = 3.3 * np.exp(-np.arange(16) / 6)[:, None] + noise((64, *facts.shape), 1)
    found = runs.verdicts(scans, facts.model_copy(update={"bandwidth_hz": 5e4}), advice_only=True)
    assert np.std([each.drift_hz for each in found]) > 3000
    assert not any(map(band_codes, found))


def test_a_retuned_echo_train_is_followed_past_the_edge_of_the_spectrum():
    """A drift that wrapped round at 500 Hz would send the carrier the wrong way."""
    found = verdicts(cpmg, 25.0, 32, retune_range_hz=5000.0)
    assert [each.drift_hz for each in found] == pytest.approx([175, 375, 575, 775], abs=3)
    assert found[-1].resonance_hz == pytest.approx(875, abs=3)
    assert not any(map(band_codes, found))
