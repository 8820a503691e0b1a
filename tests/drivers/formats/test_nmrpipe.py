"""Files that nmrglue writes in NMRPipe's format."""

import nmrglue
import numpy as np
import pytest

from support.files import fid, read, refusal


def saved(path, values, rows=None, **header):
    axes = nmrglue.fileiobase.create_blank_udic(values.ndim)
    axes[values.ndim - 1].update(size=values.shape[-1], sw=5000, obs=400.13, car=4.7 * 400.13)
    if values.ndim == 2:
        axes[0].update(size=len(values), sw=4000, **rows)
    nmrglue.pipe.write(str(path), nmrglue.pipe.create_dic(axes) | header, values.astype(np.complex64))
    return path


def test_a_line_lies_where_nmrpipes_own_transform_puts_it(tmp_path):
    path = saved(tmp_path / "test.fid", fid(312.5))
    header, spectrum = nmrglue.pipe_proc.ft(*nmrglue.pipe.read(str(path)))
    theirs = nmrglue.pipe.make_uc(header, spectrum).ppm(np.abs(spectrum).argmax())
    for swap in (False, True):
        path.write_bytes(np.fromfile(path, np.float32).byteswap().tobytes() if swap else path.read_bytes())
        recording = read(path)
        np.testing.assert_allclose(recording.transients, [fid(312.5)], rtol=1e-6)
        assert recording.acquisition.ppm(312.5) == pytest.approx(theirs, abs=1e-4)


def test_a_recorded_filter_delay_is_removed(tmp_path):
    recording = read(saved(tmp_path / "test.fid", np.r_[np.zeros(12), fid()], FDDMXVAL=12.0))
    np.testing.assert_allclose(recording.transients, [fid()], rtol=1e-6)


def test_states_rows_are_2d_data_and_other_rows_are_not_taken_for_repeats(tmp_path):
    values = np.arange(1, 7)[:, None] * fid()
    recording = read(saved(tmp_path / "a.fid", values, {"complex": True, "encoding": "states"}))
    assert (recording.transients.shape, recording.acquisition.t1_dwell_s) == ((1, 3, 2, 128), 2.5e-4)
    path = saved(tmp_path / "b.fid", values, {"complex": False, "encoding": "magnitude"})
    assert "does not say what its rows are" in refusal(path)
    assert read(path, delays_s=range(6)).acquisition.kind == "recovery"
    assert read(path, echo_spacing_s=0.1, first_echo_s=0.1).transients.shape == (1, 6, 128)


def test_spectra_and_cut_files_are_refused(tmp_path):
    assert "spectrum" in refusal(saved(tmp_path / "a.ft", fid(), FDF2FTFLAG=1.0))
    path = saved(tmp_path / "a.fid", fid())
    path.write_bytes(path.read_bytes()[:-5])
    assert "truncated" in refusal(path)


def test_an_f1_of_another_nucleus_comes_with_its_own_scale(tmp_path):
    def scale(mhz, ppm):
        f1 = {"complex": True, "encoding": "states", "obs": mhz, "car": ppm * mhz}
        facts = read(saved(tmp_path / f"{mhz}.fid", np.arange(1, 7)[:, None] * fid(), f1)).acquisition
        return facts.f1_mhz, facts.f1_carrier_ppm

    assert scale(40.013, 118) == pytest.approx((40.013, 118))
    assert scale(400.13, 4.7) == (None, 0)
