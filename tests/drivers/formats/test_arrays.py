"""Transient files and bare NumPy arrays."""

import numpy as np
import pytest

from spinstop.drivers.formats import npy
from support.files import fid, noisy_scans, read, refusal, save_scans


@pytest.mark.parametrize(
    ("shape", "facts", "kind", "transients"),
    [
        ((32,), {}, "fid", 1),
        ((3, 32), {}, "fid", 3),
        ((3, 5, 8), {"echo_spacing_s": 0.1, "first_echo_s": 0.0}, "cpmg", 3),
        ((3, 5, 2, 32), {"t1_dwell_s": 1e-3}, "hypercomplex", 3),
        ((5, 2, 32), {"t1_dwell_s": 1e-3}, "hypercomplex", 1),
        ((2, 32), {"angles_deg": [30.0, 60.0]}, "vacsy", 1),
    ],
)
def test_the_kind_follows_from_the_keys_and_the_shape(tmp_path, shape, facts, kind, transients):
    recording = read(save_scans(tmp_path / "a.npz", np.ones(shape, complex), **facts))
    assert (recording.acquisition.kind, len(recording.transients)) == (kind, transients)


def test_compressed_big_endian_and_fortran_order(tmp_path):
    scans = noisy_scans(3)
    stored = np.asfortranarray(scans).astype(">c8")
    np.savez_compressed(tmp_path / "a.npz", transients=stored, dwell_s=[1e-3], spectrometer_mhz=2, mine=[{}])
    np.testing.assert_array_equal(read(tmp_path / "a.npz").transients, scans)


def test_a_large_file_is_mapped_and_its_checksum_still_tested(tmp_path, monkeypatch):
    monkeypatch.setattr(npy, "MAP_ABOVE_BYTES", 1000)
    path = save_scans(tmp_path / "a.npz", noisy_scans(9))
    transients = read(path).transients
    assert isinstance(transients.base, np.memmap)
    np.testing.assert_array_equal(transients, noisy_scans(9))
    damaged = bytearray(path.read_bytes())
    damaged[9000] ^= 1
    (tmp_path / "b.npz").write_bytes(damaged)
    assert "damaged" in refusal(tmp_path / "b.npz")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"transients": None}, "no array 'transients'"),
        ({"dwell_s": None}, "(dwell_s): add --dwell"),
        ({"spectrometer_mhz": None}, "(spectrometer_mhz)"),
        ({"dwell_s": -1.0}, "dwell_s"),
        ({"dwell_s": np.nan}, "dwell_s"),
        ({"dwell_s": [1, 2]}, "one value"),
        ({"transients": np.array([{}], object)}, "pickled"),
        ({"transients": np.ones((2, 4, 2, 32)), "t1_dwell_s": 1}, "must be complex"),
        ({"transients": np.ones((0, 32), complex)}, "no transients"),
        ({"transients": np.ones((2, 4), complex)}, "too few"),
        ({"transients": np.ones((2, 4, 8), complex)}, "--echo-spacing"),
        ({"transients": np.ones((2, 4, 1, 32), complex), "t1_dwell_s": 1}, "quadrature halves"),
        ({"format_version": 2}, "newer spinstop"),
        ({"settings": "[1"}, "settings"),
    ],
)
def test_a_bad_transient_file_names_its_fault(tmp_path, keys, cause):
    keys = {"transients": [fid()], "dwell_s": 1e-3, "spectrometer_mhz": 2, **keys}
    np.savez(tmp_path / "a.npz", **{name: value for name, value in keys.items() if value is not None})
    assert cause in refusal(tmp_path / "a.npz")


def test_a_bare_array_needs_its_dwell_time(tmp_path):
    np.save(tmp_path / "a.npy", noisy_scans(3))
    assert "--dwell" in refusal(tmp_path / "a.npy")
    assert not read(tmp_path / "a.npy", dwell_s=1e-3).has_field
    recording = read(tmp_path / "a.npy", dwell_s=1e-3, spectrometer_mhz=2)
    assert recording.has_field
    np.testing.assert_array_equal(recording.transients, noisy_scans(3))


def test_pairs_of_real_numbers_are_complex_ones(tmp_path):
    scans = noisy_scans(3)
    np.save(tmp_path / "a.npy", np.stack([scans.real, scans.imag], axis=-1))
    np.testing.assert_array_equal(read(tmp_path / "a.npy", dwell_s=1e-3).transients, scans)
