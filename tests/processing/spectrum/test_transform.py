"""The processed spectrum, against the closed form of a Lorentzian and on real spectra."""

import numpy as np
import pytest

from spinstop.drivers.formats import Hints, read_recording
from spinstop.processing import Acquisition, Line
from spinstop.processing.linalg.prediction import noise_variance
from spinstop.processing.spectrum.settings import SpectrumSettings
from spinstop.processing.spectrum.transform import process

FOUR = {-1710.0: 1.0, -430.0: 2.0, 655.0: 3.0, 1905.0: 1.5}
WIDTH_HZ = 4.0


def spectrum_of(sizes, delay_s=0.0, zero_rad=0.7, *, noise=1e-3, seed=0, facts=None, **settings):
    """Lines of these amplitudes at the pulse. The acquisition does not declare the delay."""
    facts = {"shape": (4096,), "dwell_s": 2e-4, "spectrometer_mhz": 100.0} | (facts or {})
    acquisition = Acquisition(**facts)
    time_s = delay_s + acquisition.dwell_s * np.arange(acquisition.points)
    each = {
        f: a * np.exp(1j * zero_rad + (2j * np.pi * f - np.pi * WIDTH_HZ) * time_s) for f, a in sizes.items()
    }
    lines = [
        Line(frequency_hz=f, width_hz=WIDTH_HZ, amplitude=abs(x[0]), phase_deg=np.angle(x[0], deg=True))
        for f, x in each.items()
    ]
    fid = sum(each.values()) + noise * np.random.default_rng(seed).normal(size=(len(time_s), 2)) @ [1, 1j]
    sigma = np.full(len(fid), noise * np.sqrt(len(fid)))
    return process(fid, acquisition, SpectrumSettings(**settings), lines, sigma)


def misfit(spectrum, sizes, width_hz=WIDTH_HZ, dwell_s=2e-4):
    """The largest distance from pure absorption lines, over the tallest of them."""
    hz = spectrum.frequency_hz
    true = sum(a / dwell_s * (1 / (np.pi * width_hz + 2j * np.pi * (hz - f))).real for f, a in sizes.items())
    return np.abs(spectrum.curve - true).max() / np.abs(true).max()


def test_four_lines_with_an_undeclared_delay_come_out_in_absorption():
    spectrum = spectrum_of(FOUR, 300e-6)
    assert spectrum.delay_s == pytest.approx(300e-6, abs=1e-6)
    assert spectrum.phase0_deg == pytest.approx(np.degrees(0.7), abs=0.5)
    assert misfit(spectrum, FOUR) < 0.02


@pytest.mark.parametrize("dwell_s", [1e-3, 2e-4, 2e-5])
def test_any_four_noisy_lines_are_phased(dwell_s):
    rng, worst = np.random.default_rng(1), []
    for seed in range(15):
        hz, zero = rng.uniform(-0.45, 0.45, 4) / dwell_s, rng.uniform(-np.pi, np.pi)
        sizes = dict(zip(hz, rng.uniform(1, 3, 4), strict=True))
        facts = {"dwell_s": dwell_s, "shape": (min(round(0.8 / dwell_s), 8192),)}
        found = spectrum_of(sizes, 300e-6, zero, noise=0.003 / dwell_s**0.5, seed=seed, facts=facts)
        left = np.radians(found.phase0_deg) - zero + 2 * np.pi * hz * (found.delay_s - 300e-6)
        worst.append(np.abs(np.angle(np.exp(1j * left), deg=True)).max())
    assert np.median(worst) < 5
    assert max(worst) < 15


def test_close_neighbours_do_not_bring_in_a_long_delay():
    """They turn each other's phases by a few degrees, which a delay of many milliseconds may fit better."""
    facts = {"dwell_s": 1e-3, "shape": (2048,)}
    for hz in range(-400, -250, 5):
        spectrum = spectrum_of({hz: 2.4, hz + 14: 1.4, 127: 1.4, 175: 2.7}, 300e-6, facts=facts)
        assert spectrum.delay_s == pytest.approx(300e-6, abs=50e-6)


def test_an_inverted_line_stays_inverted_however_tall():
    sizes = FOUR | {100.0: -8.0}
    assert misfit(spectrum_of(sizes, 300e-6), sizes) < 0.02


def test_a_line_of_any_phase_does_not_turn_the_others():
    assert spectrum_of(FOUR | {100.0: 8j}, 300e-6).delay_s == pytest.approx(300e-6, abs=3e-6)


def test_a_declared_delay_is_kept_where_the_lines_agree_with_it():
    sizes = {-500.0: 1.0, 500.0: 1.0}
    assert spectrum_of(sizes, 1.1e-3, facts={"dead_time_s": 1.1e-3}).delay_s == 1.1e-3


def test_each_phase_can_be_set_by_hand():
    turned = spectrum_of(FOUR, 300e-6, phase0_deg=np.degrees(0.7) + 180)
    assert misfit(turned, {f: -a for f, a in FOUR.items()}) < 0.02
    assert spectrum_of(FOUR, 300e-6, phase1_deg=540).phase0_deg == pytest.approx(np.degrees(0.7), abs=0.5)
    assert misfit(spectrum_of(FOUR, 300e-6, phase1_deg=0), FOUR) > 0.3


def test_broadening_adds_to_the_width_and_lowers_the_noise():
    spectrum = spectrum_of(FOUR, noise=0.01, line_broadening_hz=6)
    assert misfit(spectrum, FOUR, WIDTH_HZ + 6) < 0.01
    quiet = spectrum_of({0.0: 0.0}, noise=0.01, line_broadening_hz=6)
    assert quiet.curve.std() == pytest.approx(quiet.noise.mean(), rel=0.1)


def test_filling_the_dead_time_flattens_the_baseline():
    rolling, filled = (spectrum_of(FOUR, 2.06e-3, fill_dead_time=fill) for fill in (False, True))
    assert filled.filled_points == 10
    assert misfit(filled, FOUR) < 0.004 < 0.02 < misfit(rolling, FOUR)


def test_extension_takes_the_wiggles_off_a_truncated_fid():
    cut, extended = (spectrum_of(FOUR, facts={"shape": (768,)}, extend=on) for on in (False, True))
    assert misfit(extended, FOUR) < 0.03 < misfit(cut, FOUR) / 3


def test_pure_absorption_needs_no_common_phase():
    sizes = {-430.0: 2j, 655.0: -3.0}
    spectrum = spectrum_of(sizes, mode="absorption", phase1_deg=0, line_broadening_hz=2)
    assert misfit(spectrum, {f: abs(a) for f, a in sizes.items()}, WIDTH_HZ + 2) < 0.01


def test_integrals_keep_their_ratios_and_their_errors_hold():
    runs = [spectrum_of(FOUR, 300e-6, noise=0.1, seed=seed).integrals for seed in range(40)]
    values = np.array([[each.value for each in run] for run in runs])
    assert values.mean(axis=0) == pytest.approx(0.95 * np.array([*FOUR.values()][::-1]), rel=0.02)
    assert values.std(axis=0).mean() == pytest.approx(runs[0][0].error, rel=0.2)


def test_the_few_integrals_that_noise_has_raised_are_not_listed():
    equal = dict.fromkeys(np.linspace(-2000, 2000, 12), 1.0)
    counts = [len(spectrum_of(equal, noise=noise).integrals) for noise in (0.1, 0.9, 1.0, 1.1, 1.2, 1.3, 5)]
    assert (counts[0], counts[-1]) == (12, 0)
    assert not [count for count in counts if 0 < count < 6]


def test_regions_in_ppm_are_on_the_referenced_scale():
    [found] = spectrum_of(FOUR, reference_ppm=(6.5, 7.26), integrals_ppm=[(6.26, 8.26), (90, 99)]).integrals
    assert found.band_hz == pytest.approx((555, 755))
    assert found.value == pytest.approx(3, rel=0.03)


def test_real_samples_show_only_positive_frequencies():
    sizes = {655.0: 3.0, 1905.0: 1.5}
    mirrored = {f: a * np.exp(0.7j) for f, a in sizes.items()} | {
        -f: a * np.exp(-0.7j) for f, a in sizes.items()
    }
    spectrum = spectrum_of(mirrored, 300e-6, 0, facts={"real_samples": True})
    assert spectrum.frequency_hz[0] == 0
    assert misfit(spectrum, sizes) < 0.02


@pytest.mark.parametrize("name", ["bruker-aspirin", "carbon-coumarin/fid.npz", "carbon-coumarin/13c.fid.dx"])
@pytest.mark.parametrize("lost", [0, 3])
def test_real_spectra_are_in_absorption(data, name, lost):
    """Lines that are out of phase dip under the baseline. Lost points roll the baseline itself a little."""
    recording = read_recording(data / name, Hints())
    fid = recording.transients.mean(axis=0)[lost:]
    acquisition = recording.acquisition.model_copy(update={"shape": fid.shape})
    noise = np.full(len(fid), np.sqrt(noise_variance(fid) * len(fid) / 2))
    spectrum = process(fid, acquisition, SpectrumSettings(line_broadening_hz=1), [], noise)
    inner = np.abs(spectrum.frequency_hz) < 0.45 / acquisition.dwell_s  # The filter bends the edges.

    def dip(error_deg):
        curve = (spectrum.phased * np.exp(1j * np.radians(error_deg))).real[inner]
        return -(curve + 4 * spectrum.noise[inner]).min() / curve.max()

    assert dip(0) < (0.01 if lost else 0.003) < min(dip(-20), dip(20))
    assert spectrum.phase1_deg == pytest.approx(360 * lost, abs=30)


def test_a_real_spectrum_shows_a_digital_filter_that_was_not_declared(data):
    recording = read_recording(data / "bruker-aspirin", Hints())
    fid = np.r_[np.zeros(70), recording.transients[0]]
    acquisition = recording.acquisition.model_copy(update={"shape": fid.shape})
    noise = np.full(len(fid), np.sqrt(noise_variance(fid) * len(fid) / 2))
    assert process(fid, acquisition, SpectrumSettings(), [], noise).phase1_deg == pytest.approx(
        -25200, abs=30
    )


@pytest.mark.parametrize("points", [16, 17, 300])
@pytest.mark.parametrize("signal", ["zeros", "constant", "spike", "noise", "growing", "tiny", "huge"])
def test_odd_signals_give_finite_spectra(points, signal):
    steps, noise = np.arange(points), np.random.default_rng(0).normal(size=(points, 2)) @ [1, 1j]
    line = np.exp((0.5j - 0.02) * steps)
    fid = {
        "zeros": 0 * line,
        "constant": 0 * line + 1,
        "spike": (steps == 5) + 0j,
        "noise": noise,
        "growing": 1 / line,
        "tiny": 1e-28 * line,
        "huge": 1e28 * line,
    }[signal]
    acquisition = Acquisition(shape=(points,), dwell_s=1e-3, spectrometer_mhz=2, dead_time_s=3e-3)
    lines = [
        Line(frequency_hz=hz, width_hz=width, amplitude=1, phase_deg=0) for hz, width in ((80, 0), (499, -3))
    ]
    everything = {"fill_dead_time": True, "extend": True, "mode": "absorption", "line_broadening_hz": 1e12}
    for settings in ({}, everything, {"phase1_deg": -1e6, "integrals_hz": [(-1e9, 1e9), (0, 1e-9)]}):
        spectrum = process(fid, acquisition, SpectrumSettings(**settings), lines, np.zeros(points))
        assert np.isfinite(
            [*spectrum.curve, spectrum.delay_s, *(each.value for each in spectrum.integrals)]
        ).all()


def test_noise_on_the_flanks_of_unlisted_lines_invents_no_delay():
    time_s, noise = 5e-5 * np.arange(1 << 17), np.random.default_rng(0).normal(0, 0.1, (1 << 17, 2)) @ [1, 1j]
    fid = sum(np.exp((2j * np.pi * hz - 24) * time_s) for hz in np.linspace(-8000, 7000, 12)) + noise
    acquisition = Acquisition(shape=fid.shape, dwell_s=5e-5, spectrometer_mhz=100)
    spectrum = process(fid, acquisition, SpectrumSettings(), [], np.full(len(fid), 0.1 * len(fid) ** 0.5))
    assert (spectrum.phase0_deg, spectrum.phase1_deg) == pytest.approx((0, 0), abs=5)


@pytest.mark.parametrize("neighbour_hz", [85, 100, 110, 130, 160, 220])
@pytest.mark.parametrize("size", [1, 10, 100])
def test_a_neighbour_is_not_taken_for_baseline(size, neighbour_hz):
    phases = {"phase0_deg": np.degrees(0.7), "phase1_deg": 0}
    [found] = spectrum_of({0: 1, neighbour_hz: size}, integrals_hz=[(-80, 80)], **phases).integrals
    assert found.value > 0.75
    assert found.value == pytest.approx(1, abs=2 * found.whole_error)
    assert found.has_raised_ends or found.whole_error < 0.065


def test_a_region_that_cuts_its_line_says_so_and_a_rolling_baseline_is_subtracted():
    assert spectrum_of({0: 1}, integrals_hz=[(-4, 4)]).integrals[0].has_raised_ends
    rolling = spectrum_of(FOUR, 1e-3).integrals
    assert [each.value / 0.95 for each in rolling] == pytest.approx([*FOUR.values()][::-1], rel=0.02)
    assert not any(each.has_raised_ends for each in rolling)


def test_the_extension_of_a_long_real_fid_draws_no_false_spike(data):
    recording = read_recording(data / "carbon-coumarin/fid.npz", Hints())
    fid = recording.transients.mean(axis=0)
    noise = np.full(len(fid), np.sqrt(noise_variance(fid) * len(fid) / 2))
    curve = process(fid, recording.acquisition, SpectrumSettings(extend=True), [], noise).curve
    assert curve.min() > -0.03 * curve.max()


def test_a_long_clean_fid_is_extended_in_full():
    facts = {"shape": (4096,), "dwell_s": 4e-5}
    cut, extended = (spectrum_of(FOUR, facts=facts, extend=on) for on in (False, True))
    assert misfit(extended, FOUR, dwell_s=4e-5) < 0.03 < misfit(cut, FOUR, dwell_s=4e-5) / 3
