import numpy as np
import pytest
from pydantic import ValidationError

from spinstop.drivers.formats import read_recording
from spinstop.processing import Acquisition, SettingError
from spinstop.processing.linalg import prediction
from support.hankel import difference
from support.planes import analysed, depth, eldor, nitroxide, ordered, passes, plane, states, table

PEAKS = [(-200, -200, 9, 12, 1.0), (150, 150, 14, 8, 0.8), (150, -200, 14, 12, 0.3), (-330, 150, 20, 8, 0.2)]
AXIAL = [(0, -200, 0, 12, 2.0), (0, 150, 0, 8, 0.5)]
LATE = states(dead_time_s=6.3e-3, t1_dead_time_s=4.6e-3)
# Two doublets, whose cross peaks are in antiphase.
COSY = [
    (f1 + 20 * s1, f2 + 20 * s2, 8, 8, 1 if f1 == f2 else s1 * s2)
    for f1 in (-200, 150)
    for f2 in (-200, 150)
    for s1 in (1, -1)
    for s2 in (1, -1)
]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("ranks", [{}, {"t2_rank": 2, "t1_rank": 2}])
@pytest.mark.parametrize("form", ["shared", "rows"])
def test_noise_free_peaks_are_exact_through_both_dead_times(form, ranks):
    verdict, _ = analysed(LATE, plane(LATE, PEAKS), form=form, **ranks)
    np.testing.assert_allclose(table(verdict.peaks), ordered(PEAKS), rtol=1e-5)
    assert [peak.volume for peak in verdict.peaks] == pytest.approx([1, 0.8, 0.3, 0.2])


def test_the_spectrum_is_a_sum_of_absorption_lorentzians():
    """The lines are over two points of either axis wide: narrower ones are drawn widened."""
    peaks = [(f1, f2, 2 * width1, 2 * width2, volume) for f1, f2, width1, width2, volume in PEAKS]
    view = analysed(LATE, passes(plane(LATE, peaks), 0.002))[1]()

    def lorentzian(hz, centre, width):
        return 1 / (np.pi * width * 1e-3) / (1 + (2 * (hz - centre) / width) ** 2)

    truth = sum(
        volume * np.outer(lorentzian(view["f1_hz"], f1, width1), lorentzian(view["f2_hz"], f2, width2))
        for f1, f2, width1, width2, volume in peaks
    )
    assert depth(view["plain"]) > 0.1
    assert difference(view["spectrum"], truth) < 0.01


def test_both_forms_agree_on_128_by_256_points_and_shared_takes_n_plus_1_decompositions(monkeypatch):
    facts, calls, solve = eldor(128, 256), [], prediction.prediction_poles
    monkeypatch.setattr(prediction, "prediction_poles", lambda *given: calls.append(1) or solve(*given))
    data = passes(plane(facts, nitroxide()), 0.01, count=2)
    shared = table(analysed(facts, data, form="shared")[0].peaks)
    assert len(calls) == 3 + 1
    rows = table(analysed(facts, data, form="rows")[0].peaks)
    assert len(calls) > 2 * 128 + 128
    np.testing.assert_allclose(rows, shared, rtol=1e-3)
    np.testing.assert_allclose(shared, ordered(nitroxide()), rtol=0.02)


def test_volumes_scatter_as_their_errors_say():
    pulls = []
    for seed in range(20):
        peaks = analysed(LATE, passes(plane(LATE, PEAKS), 0.1, seed=seed))[0].peaks
        pulls += [(p.volume - true[4]) / p.volume_se for p, true in zip(peaks, PEAKS, strict=True)]
    assert 0.7 < rms(pulls) < 1.3


@pytest.mark.parametrize(
    ("reject_hz", "expected"), [(None, PEAKS), (0, PEAKS + AXIAL), (170, [PEAKS[0], PEAKS[3]])]
)
def test_axial_peaks_are_rejected(reject_hz, expected):
    verdict, view = analysed(LATE, passes(plane(LATE, PEAKS + AXIAL), 0.002), axial_reject_hz=reject_hz)
    np.testing.assert_allclose(table(verdict.peaks), ordered(expected), rtol=0.01, atol=0.1)
    along_f1, f1_hz = view()["f1_projection"], view()["f1_hz"]
    assert (along_f1[f1_hz == 0] > 0.01 * along_f1.max()) == (reject_hz == 0)


def test_a_line_on_resonance_is_not_taken_for_axial():
    peaks = [(0, 0, 10, 10, 1.0), (0, 150, 10, 8, 0.4), (150, 150, 8, 8, 1.0)]
    verdict, _ = analysed(LATE, passes(plane(LATE, peaks), 0.002))
    np.testing.assert_allclose(table(verdict.peaks), ordered(peaks), atol=0.1)
    assert "may include axial peaks" in verdict.warnings[0]


def test_windows_and_excluded_bands_lie_along_f2():
    data = passes(plane(LATE, PEAKS), 0.02)
    for options in ({"windows_hz": [(100, 200)]}, {"exclude_hz": [(-260, -140)]}):
        assert [round(peak.f2_hz) for peak in analysed(LATE, data, **options)[0].peaks] == [150, 150]
    verdict, _ = analysed(LATE, data, windows_hz=[(300, 400)])
    assert not verdict.goal_met
    assert "no peak yet from 300 to 400 Hz" in verdict.sentence


def test_the_fourier_form_keeps_signs_and_picks_no_noise():
    facts = states(48, 96)
    found = table(analysed(facts, passes(plane(facts, COSY), 0.05), form="fourier")[0].peaks)
    tall = found[np.abs(found[:, 4]) > 0.05]
    np.testing.assert_allclose(tall[:, :2], ordered(COSY)[:, :2], atol=1.5)
    np.testing.assert_allclose(tall[:, 4], ordered(COSY)[:, 4], rtol=0.4)
    assert len(found) <= len(COSY) + 2


def test_extension_in_t1_gives_the_spectrum_of_a_longer_measurement():
    short, long = states(16), states(48)
    truth = analysed(long, plane(long, PEAKS), form="fourier", t1_points=48)[1]()["plain"]
    view = analysed(short, passes(plane(short, PEAKS), 0.003), form="fourier", t1_points=48)[1]()
    assert difference(view["spectrum"], truth) < 0.01
    assert difference(view["plain"], truth) > 0.3


def test_half_of_the_real_tocsy_extends_to_near_the_whole(data):
    """The truth is numpy's transform of all increments. Only 128 points along t2 are used, for speed."""
    recording = read_recording(data / "varian-tocsy")
    rows = np.array(recording.transients)[0, :, :, :128]
    facts = recording.acquisition.model_copy(update={"shape": (100, 2, 128)})
    verdict, view = analysed(facts, rows[:100])
    assert "too crowded" in verdict.warnings[-1]

    def transform(values, axis):
        points = values.shape[axis]
        window = np.cos(np.pi / 2 * np.arange(points) / points) ** 2 * np.r_[0.5, np.ones(points - 1)]
        spectra = np.fft.fft(np.moveaxis(values, axis, -1) * window, 2 * points)
        return np.moveaxis(np.fft.fftshift(spectra, -1), -1, axis)

    def quadrants(values):
        halves = transform(values, 2)
        planes = [transform(part[:, 0] + 1j * part[:, 1], 0) for part in (halves.real, halves.imag)]
        return np.array([part.ravel() for each in planes for part in (each.real, each.imag)]).T

    whole, extended = quadrants(rows), view()["spectrum"].ravel()
    phasing = np.linalg.lstsq(whole, extended)[0]
    assert np.linalg.norm(phasing) == pytest.approx(1, abs=0.02)
    zero_filled = quadrants(rows * (np.arange(200) < 100)[:, None, None]) @ phasing
    assert rms(extended - whole @ phasing) < rms(zero_filled - whole @ phasing) / 2


def test_gaussian_lines_give_their_true_volumes():
    facts = states()
    gaussian = np.exp(-((np.arange(64) / 20) ** 2))
    verdict, _ = analysed(facts, passes(plane(facts, PEAKS[:2]) * gaussian, 0.001), form="shared")
    assert [peak.volume for peak in verdict.peaks] == pytest.approx([1.0, 0.8], rel=0.01)


@pytest.mark.parametrize("sine", [0, 1])
def test_a_missing_quadrature_half_is_refused_or_under_noise_pointed_out(sine):
    data = plane(LATE, PEAKS)
    data[:, 1] = sine * data[:, 0]
    assert "a quadrature half is missing" in analysed(LATE, data)[0].failure
    assert "mirror image" in analysed(LATE, passes(data, 0.01))[0].warnings[0]
    with pytest.raises(ValidationError, match="needs both quadrature halves"):
        Acquisition(**{**dict(LATE), "shape": (32, 1, 64)})


@pytest.mark.parametrize(
    ("facts", "options", "message"),
    [
        (states(7), {}, "7 are too few: at least 8"),
        (states(), {"t1_rank": 17}, "32 increments allow a rank of at most 16, not 17"),
        (states(), {"t2_rank": 33}, "64 points allow a rank of at most 32, not 33"),
        (states(), {"t1_points": 16}, "at least the 32 increments"),
        (states(), {"compounds": ["ethanol"]}, "does not apply to hypercomplex"),
        (states(), {"exclude_hz": [(-600, 600)]}, "excluded bands"),
        (eldor(), {"form": "fourier", "precision": 0.01}, "needs the form `shared` or `rows`"),
    ],
)
def test_impossible_settings_are_named(facts, options, message):
    with pytest.raises(SettingError, match=message):
        analysed(facts, plane(facts, PEAKS), **options)
