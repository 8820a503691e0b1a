"""Lines that are not Lorentzian, and lines that are close. Every signal here is a closed form."""

import numpy as np
import pytest

from spinstop.drivers.formats import read_recording
from spinstop.processing import Options, SettingError, StopRule
from support.runs import DWELL_S, acquisition, analyse, frequencies, noise, replay, scans, signal

TIME = np.arange(256) * DWELL_S


def line(shape, frequency_hz=100.0, width_hz=10.0):
    x = np.pi * width_hz * TIME
    return (
        np.exp(2j * np.pi * frequency_hz * TIME)
        * {
            "lorentzian": np.exp(-x),
            "gaussian": np.exp(-(x**2) / (4 * np.log(2))),
            "lopsided": np.exp(-0.2 * x) / (1 - 0.8j * x),
            "flat-topped": np.sinc(width_hz * TIME) * np.exp(-0.15 * x),
        }[shape]
    )


def lines_of(fid, seed=0, **options):
    return analyse(fid + noise(seed, 8), align=False, **options).lines


@pytest.mark.parametrize("size", [2, 12])
@pytest.mark.parametrize("shape", ["lorentzian", "gaussian", "lopsided", "flat-topped"])
def test_the_amplitude_is_within_its_error_for_any_shape(shape, size):
    found = [lines_of(size * line(shape), seed) for seed in range(16)]
    errors = [(lines[0].amplitude - size) / lines[0].amplitude_se for lines in found if len(lines) == 1]
    assert len(errors) >= 15
    assert abs(np.mean(errors)) < 0.9
    assert 0.5 < np.std(errors) < 1.5


def test_a_gaussian_has_its_own_width_and_frequency():
    (found,) = lines_of(30 * line("gaussian"))
    assert found.width_hz == pytest.approx(10, abs=4 * found.width_hz_se)
    assert found.frequency_hz == pytest.approx(100, abs=4 * found.frequency_hz_se)
    assert found.width_hz_se < 0.1
    assert not found.unresolved


@pytest.mark.parametrize("width_hz", [3, 4, 5])
def test_a_gaussian_that_lasts_the_record_has_its_width_within_its_error(width_hz):
    found = [lines_of(3 * line("gaussian", width_hz=width_hz), seed)[0] for seed in range(8)]
    errors = [(each.width_hz - width_hz) / each.width_hz_se for each in found]
    assert abs(np.mean(errors)) < 1.5
    assert np.abs(errors).max() < 3.5


def test_the_horns_of_a_flat_topped_line_are_not_two_lines():
    fid = sum(size * line("flat-topped", hz, 6) for hz, size in [(-25, 2.9), (50, 1), (176, 0.3)])
    assert {len(lines_of(fid, seed)) for seed in range(12)} <= {2, 3}


@pytest.mark.parametrize(("phase", "is_marked"), [(1, False), (1j, True)])
def test_a_horn_of_another_phase_on_a_broad_line_is_marked(phase, is_marked):
    fid = signal([(100, 40, 20), (115, 3, 1.5 * phase)])
    assert [each.unresolved for each in lines_of(fid)] == [is_marked] * 2


def test_a_free_shape_costs_a_lorentzian_under_twice_the_transients():
    transients = scans([(100, 10, 1)], 0, 200)
    free, lorentzian = (
        replay(transients, precision=0.03, line_shape=shape) for shape in ("any", "lorentzian")
    )
    assert free.stop
    assert lorentzian.transients < free.transients <= 2 * lorentzian.transients


def test_a_shape_that_contradicts_the_option_is_named_and_fitted_all_the_same():
    verdict = analyse(5 * line("gaussian") + noise(0, 8), line_shape="lorentzian")
    assert verdict.failed_checks == ("line_shape",)
    assert verdict.lines[0].amplitude == pytest.approx(5, abs=3 * verdict.lines[0].amplitude_se)


def test_a_weak_line_takes_its_shape_from_a_strong_one():
    weak = 2 * line("gaussian", -200)
    (alone,), (helped, _) = lines_of(weak), lines_of(weak + 40 * line("gaussian", 200))
    assert helped.amplitude_se < 0.6 * alone.amplitude_se
    assert helped.amplitude == pytest.approx(2, abs=3 * helped.amplitude_se)


def test_lines_of_different_shapes_do_not_share_one():
    found = lines_of(8 * line("gaussian", -200) + 40 * line("lorentzian", 200))
    assert [
        abs(each.amplitude - true) < 3 * each.amplitude_se for each, true in zip(found, (8, 40), strict=True)
    ] == [True] * 2


@pytest.mark.parametrize(("shape", "checks"), [("gaussian", ()), ("lorentzian", ("reference_shape",))])
def test_a_reference_run_supplies_the_shape_unless_the_data_refuse_it(shape, checks):
    transients, reference = 3 * line("gaussian") + noise(0, 8), 100 * line(shape, -50) + noise(1, 8)
    verdict = StopRule(acquisition(), Options(), shape_reference=reference).analyse([transients])
    (found,), (alone,) = verdict.lines, analyse(transients).lines
    assert verdict.failed_checks == checks
    assert found.amplitude == pytest.approx(3, abs=3 * found.amplitude_se)
    assert (found.amplitude_se < 0.6 * alone.amplitude_se) == (not checks)


def test_a_reference_with_no_line_is_refused():
    with pytest.raises(SettingError, match="shape_run: the reference run shows no line"):
        StopRule(acquisition(), Options(), shape_reference=noise(0, 8))


@pytest.mark.parametrize("shape", ["lorentzian", "gaussian"])
def test_overlapping_lines_get_their_own_amplitudes(shape):
    found = lines_of(20 * line(shape, 100) + 30 * line(shape, 116))
    assert [each.frequency_hz for each in found] == pytest.approx([100, 116], abs=0.5)
    assert [each.amplitude for each in found] == pytest.approx([20, 30], abs=3 * found[0].amplitude_se)


@pytest.mark.parametrize("shape", ["lorentzian", "gaussian"])
def test_a_shoulder_is_a_line(shape):
    found = lines_of(60 * line(shape, 100) + 12 * line(shape, 112))
    assert [each.frequency_hz for each in found] == pytest.approx([100, 112], abs=2)


@pytest.mark.parametrize("size", [2, 20, 2000])
def test_three_close_lines_in_one_entry_are_marked(size):
    (found,) = lines_of(size * sum(line("lorentzian", hz) for hz in (95, 100, 105)))
    assert found.unresolved
    assert found.amplitude == pytest.approx(3 * size, abs=4 * found.amplitude_se)


def test_in_a_crowded_clean_spectrum_each_entry_is_one_line_or_is_marked():
    rng = np.random.default_rng(3)
    true = [
        (hz, width, 1.0)
        for hz, width in zip(np.sort(rng.uniform(0, 350, 14)), rng.uniform(2, 25, 14), strict=True)
    ]
    found = analyse(signal(true, 128)[None]).lines
    assert len(found) >= 10
    assert all(each.unresolved or each.amplitude == pytest.approx(1, rel=0.05) for each in found)
    assert not all(each.unresolved for each in found)


def test_the_two_lines_of_a_real_magnet_share_its_odd_shape(data):

    recording = read_recording(data / "kea-fid")
    verdict = analyse(np.array(list(recording.transients)), recording.acquisition)
    resonances = [
        hz for hz, each in zip(frequencies(verdict), verdict.lines, strict=True) if not each.undamped
    ]
    assert resonances == pytest.approx([-29, 41], abs=2)


@pytest.mark.parametrize("spacing_hz", [6, 7.5, 9])
@pytest.mark.parametrize("size", [3, 20])
def test_three_gaussians_under_a_width_apart_are_listed_or_marked(spacing_hz, size):
    parts = zip((0, 1, 2.1), (1, 1.3, 0.9), strict=True)
    fid = size * sum(share * line("gaussian", 100 + place * spacing_hz) for place, share in parts)
    for seed in range(4):
        found = lines_of(fid, seed)
        assert len(found) == 3 or any(each.unresolved for each in found)


@pytest.mark.parametrize("width_hz", [3.8, 4.4, 8])
@pytest.mark.parametrize("size", [2, 15])
def test_the_frequency_of_a_lopsided_line_holds_its_top(width_hz, size):
    # The gamma distribution x·exp(−x) has its top at x = 1, and is 2.446 wide.
    scaled = 2j * np.pi * width_hz * TIME / 2.446
    fid = size * np.exp(2j * np.pi * 100 * TIME - scaled) / (1 - scaled) ** 2
    found = [lines_of(fid, seed)[0] for seed in range(12)]
    assert sum(abs(each.frequency_hz - 100) < 1.96 * each.frequency_hz_se for each in found) >= 10


@pytest.mark.parametrize("width_hz", [4.1, 4.4])
def test_a_flat_top_that_the_record_cuts_off_has_its_width_within_its_error(width_hz):
    fid = 12 * np.sinc(width_hz * TIME) * np.exp(2j * np.pi * 100 * TIME)
    found = [lines_of(fid, seed)[0] for seed in range(12)]
    assert sum(abs(each.width_hz - width_hz) < 1.96 * each.width_hz_se for each in found) >= 10


@pytest.mark.parametrize("seed", range(3))
def test_the_humps_of_a_very_uneven_field_are_one_line_and_a_satellite_is_another(seed):
    time, place = np.arange(2048) * DWELL_S, np.linspace(-1, 1, 400)
    # A third-order gradient has a horn at each of its two turning points.
    field_hz = 100 + 60 * (place**3 - 0.9 * place) + 9 * place**2
    fid = 10 * np.exp(2j * np.pi * np.outer(time, field_hz) - 2 * np.pi * time[:, None]).mean(axis=1)
    fid += signal([(200, 3, 1)], 2048)
    whole, satellite = analyse(fid + noise(seed, 8, 2048), align=False).lines
    assert whole.unresolved
    assert whole.amplitude == pytest.approx(10, abs=3 * whole.amplitude_se)
    assert satellite.frequency_hz == pytest.approx(200, abs=1)
