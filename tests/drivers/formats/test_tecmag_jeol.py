import struct

import nmrglue
import numpy as np
import pytest

from support.files import fid, jeol_bytes, read, refusal, tallest_hz, tecmag_bytes


def saved(folder, name, content):
    (folder / name).write_bytes(content)
    return folder / name


def table(name, values, in_use=True):
    named = struct.pack("<i", len(name)) + name
    return named * in_use + bytes(20) + named + struct.pack("<i", len(values)) + values


def test_tecmag_sign_and_reference(tmp_path):
    path = saved(tmp_path, "a.tnt", tecmag_bytes([fid(-310)] * 2, zero_hz=150))
    recording = read(tmp_path)
    np.testing.assert_allclose(recording.transients, [fid(310)] * 2, rtol=1e-6)
    assert recording.acquisition.ppm(310) == pytest.approx((310 - 150) / 15)
    np.testing.assert_array_equal(recording.transients.conj(), nmrglue.tecmag.read(path)[1][..., 0, 0].T)


def test_only_a_table_that_is_in_use_forbids_averaging_tecmag_rows(tmp_path):
    idle = table(b"de5:2", b"6u\r\n7u", in_use=False) + table(b"ph0", b"0\r\n2")
    assert len(read(saved(tmp_path, "a.tnt", tecmag_bytes([fid()] * 2, tables=idle))).transients) == 2
    stepped = tecmag_bytes([fid()] * 2, tables=idle + table(b"rfamp", b"10\r\n20"))
    assert "table rfamp" in refusal(saved(tmp_path, "a.tnt", stepped))


def test_several_windows_in_a_tecmag_row_are_echoes(tmp_path):
    path = saved(tmp_path, "a.tnt", tecmag_bytes(fid(), window=8))
    assert "--echo-spacing" in refusal(path)
    assert read(path, echo_spacing_s=1e-3, first_echo_s=1e-3).transients.shape == (1, 16, 8)


@pytest.mark.parametrize("layout", ["<f8", ">f8", "<f4"])
@pytest.mark.parametrize("offset", [(5.0, 26), (2000.0, 13)])
def test_jeol_sign_and_reference(tmp_path, layout, offset):
    recording = read(saved(tmp_path, "a.jdf", jeol_bytes(fid(-310), layout[0], layout[1:], x_offset=offset)))
    np.testing.assert_allclose(recording.transients, [fid(310)], rtol=1e-6)
    assert recording.acquisition.dwell_s == pytest.approx(2e-4)
    assert recording.acquisition.ppm(400) == pytest.approx(6)


def test_the_delay_of_jeols_filters_is_removed(tmp_path):
    def signal(points):
        return np.exp(2j * np.pi * 0.3 * points - ((points - 150) / 30) ** 2)

    delayed = signal(np.arange(512) - 26.5 / 16 - 36 / 2).conj()
    content = jeol_bytes(delayed, digital_filter="TRUE", orders="2 54 73", factors="8 2")
    (found,) = read(saved(tmp_path, "a.jdf", content)).transients
    np.testing.assert_allclose(found, signal(np.arange(len(found))), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.tnt", tecmag_bytes(fid(), transformed=True), "spectrum"),
        ("a.tnt", tecmag_bytes(fid())[:1500], "truncated"),
        ("a.jdf", jeol_bytes(fid(), unit=26), "spectrum"),
        ("a.jdf", jeol_bytes(fid())[:-8], "truncated"),
    ],
    ids=range(4),
)
def test_a_file_that_cannot_be_used_names_its_fault(tmp_path, name, content, cause):
    assert cause in refusal(saved(tmp_path, name, content))


def test_the_measured_tecmag_file(data):
    recording = read(data / "tecmag")
    spectra = np.abs(np.fft.fft(recording.transients, 1 << 17))
    found = np.fft.fftfreq(1 << 17, recording.acquisition.dwell_s)[spectra.argmax(axis=1)]
    assert found == pytest.approx([-116.6, -115.4, -112.3], abs=0.2)
    assert recording.acquisition.spectrometer_mhz == pytest.approx(14.95, abs=0.01)


def test_the_measured_jeol_file(data):
    recording = read(data / "jeol")
    assert tallest_hz(recording) == pytest.approx(4608.6, abs=0.3)
    assert recording.acquisition.ppm(4608.6) == pytest.approx(7.679, abs=0.001)
    _, theirs = nmrglue.jeol.read(data / "jeol" / "chloroform.jdf")
    np.testing.assert_array_equal(recording.transients[0], theirs.ravel()[17:])
    assert np.abs(theirs.ravel()[:17]).max() < 0.1 * np.abs(theirs.ravel()[17])
