import numpy as np
import pytest

from spinstop.drivers.formats import prospa
from support.files import fid, prospa_bytes, prospa_folder, read, refusal, tallest_hz

CYCLED = {"usePhaseCycle": '"yes"', "accumulate": '"no"'}


@pytest.mark.parametrize("version", [b"0.1V", b"1.1V"])
@pytest.mark.parametrize("code", range(500, 505))
def test_every_type_under_both_headers(code, version):
    values = fid() if code in (501, 504) else fid().real
    decoded = prospa.decode_binary(prospa_bytes(code, values, version))
    np.testing.assert_allclose(decoded.values, values, rtol=1e-6)
    assert (decoded.axis is not None) == (code > 502)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data[:20], "truncated"),
        (lambda data: data[:-1], "truncated"),
        (lambda data: data + b"\0", "too long"),
        (lambda data: data.replace(b"1.1V", b"2.1V"), "V1.2"),
        (lambda data: data[:12] + b"\x63\0\0\0" + data[16:], "type 99"),
        (lambda data: data[:16] + b"\xff" * 4 + data[20:], "damaged"),
        (lambda data: b"\x89PNG" + data, "not a Prospa"),
        (lambda data: b"", "empty"),
    ],
)
def test_a_spoiled_file_names_its_fault(tmp_path, spoil, cause):
    path = prospa_folder(tmp_path, fid()) / "data.1d"
    path.write_bytes(spoil(path.read_bytes()))
    assert cause in refusal(tmp_path)


def test_the_sign_is_reversed_unless_the_user_says_otherwise(tmp_path):
    prospa_folder(tmp_path, fid(-310))
    assert tallest_hz(read(tmp_path)) == pytest.approx(310, abs=0.1)
    assert tallest_hz(read(tmp_path, conjugate=True)) == pytest.approx(-310, abs=0.1)


def test_the_receiver_phase_comes_before_the_conjugate_and_unfilled_rows_go(tmp_path):
    scans = np.zeros((8, 128), complex)
    scans[:6] = fid().conj() * (-1j) ** np.arange(6)[:, None]
    recording = read(prospa_folder(tmp_path, scans, nrScans=8, **CYCLED))
    np.testing.assert_allclose(recording.transients, [fid()] * 6, rtol=1e-5)


def test_scans_that_would_cancel_get_a_note_and_no_silent_change(tmp_path):
    recording = read(prospa_folder(tmp_path, np.array([fid()] * 4), nrScans=4, **CYCLED))
    assert "--receiver-phase applied" in recording.notes[0]
    assert np.abs(recording.transients.sum(axis=0)).max() < 1e-3


@pytest.mark.parametrize(
    ("parameters", "flag", "hints"),
    [
        ({"nrSteps": 6, "nrScans": 4}, "--kind fid", {"kind": "fid"}),
        ({"accumulate": '"yes"', "nrScans": 4}, "--receiver-phase", {"receiver_phase": "applied"}),
    ],
)
def test_rows_that_may_not_be_single_scans_name_the_flag(tmp_path, parameters, flag, hints):
    prospa_folder(tmp_path, np.array([fid().conj()] * 6), **(CYCLED | parameters))
    assert flag in refusal(tmp_path)
    np.testing.assert_allclose(read(tmp_path, **hints).transients, [fid()] * 6, rtol=1e-5)


@pytest.mark.parametrize("stored", [(4, 6, 8), (4, 48), (24, 8)])
def test_cpmg_scans_in_any_layout(tmp_path, stored):
    train = fid(points=48).reshape(6, 8)
    scans = np.array([-1, 1, -1, 1])[:, None, None] * train.conj()
    parameters = {"nrPnts": 8, "nrEchoes": 6, "echoTime": 500, "dummyEchoes": 1, "nrScans": 4}
    recording = read(prospa_folder(tmp_path, scans.reshape(stored), **parameters, **CYCLED))
    np.testing.assert_allclose(recording.transients, [train] * 4, rtol=1e-5)
    assert recording.acquisition.echo_spacing_s == 1e-3


@pytest.mark.parametrize("code", [500, 503, 504])
def test_integrated_echoes_are_a_plain_decay(tmp_path, code):
    prospa_folder(tmp_path, np.exp(-np.arange(50) / 9), code, nrEchoes=50, nrPnts=32, echoTime=100)
    assert read(tmp_path).transients.shape == (1, 50, 1)


def test_the_sum_of_all_echoes_is_no_train(tmp_path):
    assert "sum of all echoes" in refusal(prospa_folder(tmp_path, fid(), nrEchoes=50, echoTime=100))


@pytest.mark.parametrize("axis", [{"dwellTime": 200}, {"dwellTime": 0.2}, {"dwellTime": None}])
def test_spinsolve_gives_its_nucleus_and_its_ppm_axis(tmp_path, axis):
    parameters = {"b1Freq": None, "b1Freq1H": 80, "b1Freq13C": 20, "rxChannel": '"13C"', "bandwidth": 5}
    prospa_folder(tmp_path, fid(), 504, lowestFrequency=-500, **parameters, **axis)
    (tmp_path / "spectrum.1d").write_bytes(prospa_bytes(504, np.zeros(64)))
    acquisition = read(tmp_path / "spectrum.1d").acquisition
    assert (acquisition.points, acquisition.spectrometer_mhz) == (128, 20)
    assert acquisition.ppm(-2500) == pytest.approx(-500 / 20)


def test_a_missing_dwell_time_names_its_flag(tmp_path):
    prospa_folder(tmp_path, fid(), dwellTime=None)
    assert "--dwell" in refusal(tmp_path)
    assert read(tmp_path, dwell_s=1e-3).acquisition.dwell_s == 1e-3
    (tmp_path / "acqu.par").unlink()
    assert "acqu.par" in refusal(tmp_path / "data.1d")


def test_parameters_as_found_in_the_wild():
    text = (
        '90Amplitude = "factory"\nb1Freq = 1.964d\n\nacqTime =  1.64e+003\nposition = [960,180]\n'
        'folder = "C:\\new\\a = b & c\'s"\nname = ""\nautoPhase = "no"\nautoPhase = "yes"\n'
        "stray words\ngain = keaRun:convertTxGain(-9)\n"
    )
    assert prospa.parse_parameters(text) == {
        "90Amplitude": "factory",
        "b1Freq": 1.964,
        "acqTime": 1640,
        "position": "[960,180]",
        "folder": "C:\\new\\a = b & c's",
        "name": "",
        "autoPhase": "yes",
        "gain": "keaRun:convertTxGain(-9)",
    }


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_parameters_as_people_save_them(tmp_path, encoding):
    prospa_folder(tmp_path, fid())
    text = 'Müller 200 µs\r\n\r\nb1Freq = 14,855d\r\ndwellTime;200,0\r\nrepTime = "1000"\r\n'
    (tmp_path / "acqu.par").write_bytes(text.encode(encoding))
    acquisition = read(tmp_path).acquisition
    assert (acquisition.spectrometer_mhz, acquisition.dwell_s, acquisition.repetition_s) == (14.855, 2e-4, 1)


@pytest.mark.parametrize("dwell", ["200", "200.0"])
def test_a_comma_that_could_group_thousands_is_not_guessed(tmp_path, dwell):
    prospa_folder(tmp_path, fid(), b1Freq="14,855d", dwellTime=dwell)
    assert "--decimal comma" in refusal(tmp_path)
    assert read(tmp_path, decimal="comma").acquisition.spectrometer_mhz == 14.855


def test_a_word_in_place_of_a_number_is_named(tmp_path):
    assert "dwellTime must be a number" in refusal(prospa_folder(tmp_path, fid(), dwellTime='"enter"'))


def test_a_named_data_file_is_read_whatever_its_name(tmp_path):
    (prospa_folder(tmp_path, fid()) / "data.old").write_bytes(prospa_bytes(501, fid(points=64)))
    assert read(tmp_path / "data.old").acquisition.points == 64


def test_numbered_files_are_scans_in_their_order(tmp_path):
    (prospa_folder(tmp_path, fid(), nrScans=12, **CYCLED) / "data.1d").unlink()
    for number in range(12):
        (tmp_path / f"scan{number}.1d").write_bytes(prospa_bytes(501, fid().conj() * (-1j) ** number))
    np.testing.assert_allclose(read(tmp_path).transients, [fid()] * 12, rtol=1e-5)


@pytest.mark.parametrize("points", [32, 1024])
@pytest.mark.parametrize("name", ["curve.1d", "curve.csv"])
def test_a_curve_that_was_integrated_from_a_series_is_no_fid(tmp_path, name, points):
    delays_s = np.linspace(1e-3, 0.1, 32)
    curve = 1 - 2 * np.exp(-delays_s / 0.02)
    series = np.outer(curve, fid(points=points))
    prospa_folder(tmp_path, series, nrSteps=32, gradMax=500, bDelta=100)
    (tmp_path / "curve.1d").write_bytes(prospa_bytes(503, curve))
    np.savetxt(tmp_path / "curve.csv", np.c_[delays_s, curve], delimiter=",")
    assert "diffusion is not analysed" in refusal(tmp_path / name)
    prospa_folder(tmp_path, series, nrSteps=32)
    advised = {"delays_s": tuple(delays_s)} if name == "curve.1d" else {"kind": "recovery"}
    assert ("--delays" if name == "curve.1d" else "--kind recovery") in refusal(tmp_path / name)
    recording = read(tmp_path / name, **advised)
    assert recording.acquisition.delays_s == pytest.approx(delays_s)
    np.testing.assert_allclose(recording.transients.ravel(), curve, atol=1e-6)


def test_an_fid_with_as_many_points_as_a_leftover_count_of_steps_is_read(tmp_path):
    assert read(prospa_folder(tmp_path, fid(), nrSteps=128)).acquisition.shape == (128,)
