"""What a receiver adds to an echo train, or seems to add: offsets, ringing and compression."""

import numpy as np
import pytest

from spinstop.processing import Options, StopRule
from support.bottle import Bottle, acquisition

SPACING_S = 0.02


def decay(seed, *, points, echoes=32, lifetimes=1.0, noise=0.1, width_hz=80.0, offset=0.0, jitter_hz=0.0):
    """The verdict on 64 scans of a plain decay that spans so many T2, and its distance from the truth."""
    acq = acquisition(echoes=echoes, points=points, spacing=SPACING_S, first=SPACING_S, dwell=0.0128 / points)
    rng, t2_s = np.random.default_rng(seed), echoes * SPACING_S / lifetimes
    times = (np.arange(points) - points // 2) * acq.dwell_s
    tops = np.exp(-SPACING_S * np.arange(1, echoes + 1) / t2_s)
    signal = np.outer(tops, np.exp(-np.pi * width_hz * np.abs(times)))
    rule = StopRule(acq, Options(t2_only=True, precision=1e-4))
    for _ in range(8):
        scans = signal * np.exp(2j * np.pi * jitter_hz * rng.normal(size=(8, echoes, 1)) * times) + offset
        verdict = rule.update(scans + noise * rng.normal(size=(*scans.shape, 2)).view(complex)[..., 0])
    return verdict, (verdict.t2_s - t2_s) / verdict.t2_s_se


@pytest.mark.parametrize(
    "sample",
    [
        {"points": 8, "echoes": 128, "lifetimes": 1.2, "noise": 0.2},
        {"points": 16, "echoes": 128, "lifetimes": 0.7, "noise": 0.12},
    ],
    ids=["a slow decay", "a slower decay"],
)
def test_the_noise_of_scans_that_barely_show_their_echo_is_no_background(sample):
    for seed in range(3):
        verdict, errors = decay(seed, **sample)
        assert not verdict.failed_checks and abs(errors) < 3.5


@pytest.mark.parametrize("offset", [0.3, 0.2 - 0.2j])
def test_an_offset_under_scans_too_weak_to_show_it_is_found_in_their_mean(offset):
    verdict, errors = decay(0, points=16, noise=0.4, offset=offset)
    assert verdict.failed_checks == ("receiver_offset",) and abs(errors) < 3.5


@pytest.mark.parametrize(
    "sample",
    [{"points": 8, "noise": 0.01, "offset": 0.004}, {"points": 1, "noise": 0.03, "offset": 0.02 + 0.015j}],
    ids=["whole echoes", "tops alone"],
)
def test_the_error_of_t2_covers_an_offset_that_is_likely_but_not_sure(sample):
    """The data show each of these offsets at about four standard errors."""
    errors = [decay(seed, lifetimes=1.5, **sample)[1] for seed in range(6)]
    assert np.sqrt(np.mean(np.square(errors))) < 2


def test_a_field_that_ripples_from_echo_to_echo_does_not_shorten_t2():
    sample = {"points": 64, "echoes": 128, "lifetimes": 4.8, "noise": 0.03, "width_hz": 50.0}
    for seed in range(3):
        verdict, errors = decay(seed, jitter_hz=15.0, **sample)
        assert not verdict.failed_checks and abs(errors) < 3.5


def test_a_compression_too_slight_for_its_check_is_in_the_error_of_a_concentration():
    acq, unnamed = acquisition(points=16, dwell=8e-4), []
    for seed in range(12):
        scans = Bottle({"ethanol": 0.1633}, acq, seed, 0.006).block(8)
        verdict = StopRule(acq, Options(compounds=["ethanol"])).analyse(
            [scans / (1 + 0.02 * np.abs(scans) ** 2)]
        )
        (ethanol,) = verdict.compounds
        if not verdict.failed_checks:
            unnamed.append(abs(ethanol.mole_fraction - 0.1633) / ethanol.mole_fraction_se)
    assert len(unnamed) > 3 and np.median(unnamed) < 2
