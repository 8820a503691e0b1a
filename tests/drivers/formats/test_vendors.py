"""Bruker and Varian."""

import shutil

import nmrglue
import numpy as np
import pytest

from spinstop.drivers.formats.digital_filter import bruker_delay
from support.files import (
    bruker_folder,
    bruker_parameters,
    fid,
    read,
    refusal,
    varian_folder,
)


def states_rows(increments=6):
    """A peak at F1 = 700 Hz, with increments of 0.25 ms."""
    angles = 2 * np.pi * 700 * 2.5e-4 * np.arange(increments)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)[..., None] * fid(points=100)


@pytest.mark.parametrize("dtype", ["<i4", ">i4", "<f8"])
@pytest.mark.parametrize("rows", [1, 5])
def test_bruker_rows_are_transients_without_their_padding(tmp_path, dtype, rows):
    scans = fid(points=100) * np.arange(1, rows + 1)[:, None]
    recording = read(bruker_folder(tmp_path, scans, dtype))
    np.testing.assert_allclose(recording.transients, scans, atol=1)
    assert recording.acquisition.carrier_ppm == pytest.approx(5)
    _, theirs = nmrglue.bruker.read_binary(
        next(tmp_path.glob("???")), (rows, -1), True, dtype[0] == ">", "f" in dtype
    )
    np.testing.assert_array_equal(recording.transients, theirs[:, :100])


@pytest.mark.parametrize(
    ("parameters", "delay"),
    [
        ({"GRPDLY": 67.98, "DSPFVS": 20}, 67.98),
        ({"GRPDLY": 76, "DSPFVS": 21}, 76),
        ({"GRPDLY": -1, "DSPFVS": 10, "DECIM": 8}, 68.5625),
        ({"DIGMOD": 0, "DSPFVS": 10, "DECIM": 8}, 0),
    ],
)
def test_the_group_delay_goes_with_its_fraction(tmp_path, parameters, delay):
    def signal(points):
        return 1e6 * np.exp(2j * np.pi * 0.3 * points - ((points - 150) / 30) ** 2)

    found = read(bruker_folder(tmp_path, signal(np.arange(512) - delay), **parameters)).transients[0]
    np.testing.assert_allclose(found, signal(np.arange(len(found))), atol=3)


def test_bruker_calibration_is_used_whichever_part_is_named(tmp_path):
    bruker_parameters(bruker_folder(tmp_path, fid()) / "pdata" / "1" / "procs", SF=400.0004)
    for part in ("", "acqus", "pdata", "pdata/1", "pdata/1/procs"):
        assert read(tmp_path / part).acquisition.carrier_ppm == pytest.approx(4, abs=1e-4)


@pytest.mark.parametrize("mode", [4, 5])
def test_bruker_states_and_states_tppi(tmp_path, mode):
    signs = (-1.0 if mode == 5 else 1.0) ** np.arange(6)[:, None, None]
    rows = np.concatenate([(signs * states_rows()).reshape(12, -1), np.ones((1, 100)), np.zeros((3, 100))])
    recording = read(bruker_folder(tmp_path, rows, indirect={"FnMODE": mode}))
    assert recording.acquisition.t1_dwell_s == 2.5e-4
    np.testing.assert_allclose(recording.transients, [states_rows()], atol=1)
    mirrored = read(tmp_path, conjugate=True).transients[0]
    np.testing.assert_allclose(mirrored[:, 1], -states_rows()[:, 1].conj(), atol=1)


@pytest.mark.parametrize(
    ("rows", "mode", "parameters", "cause"),
    [
        (5, 4, {}, "quadrature half is missing"),
        (4, 1, {"PULPROG": "<cosygpqf>"}, "quadrature half is missing"),
        (4, 6, {}, "echo-antiecho"),
        (4, 1, {"AQ_mod": 2}, "qseq"),
        (4, 1, {"DSPFVS": 10, "DECIM": 7}, "group delay"),
        (4, 1, {"TD": 10**9}, "over the limit"),
    ],
)
def test_bruker_data_that_cannot_be_used(tmp_path, rows, mode, parameters, cause):
    bruker_folder(tmp_path, np.array([fid()] * rows), indirect={"FnMODE": mode}, **parameters)
    assert cause in refusal(tmp_path)


def test_rows_that_follow_a_list_are_averaged_only_on_request_and_with_a_note(tmp_path):
    (bruker_folder(tmp_path, np.array([fid()] * 3)) / "vclist").write_text("2\n20\n200\n")
    assert "vclist" in refusal(tmp_path)
    recording = read(tmp_path, kind="fid")
    assert len(recording.transients) == 3
    assert "averaged although they differ" in recording.notes[0]


def test_the_delays_of_old_firmware_are_those_that_nmrglue_lists():
    for firmware, delays in nmrglue.bruker.bruker_dsp_table.items():
        for decimation, delay in delays.items():
            assert bruker_delay({"$DSPFVS": str(firmware), "$DECIM": str(decimation)}) == pytest.approx(delay)


def test_a_kind_that_a_pulse_programs_name_decides_is_said(tmp_path):
    bruker_folder(tmp_path, states_rows().reshape(12, -1), indirect={"FnMODE": 0}, PULPROG="<noesytp>")
    bruker_parameters(tmp_path / "pdata" / "1" / "proc2s", MC2=3)
    recording = read(tmp_path)
    assert recording.acquisition.kind == "hypercomplex"
    assert "pulse program's name" in recording.notes[0]


def test_a_series_of_sums_gives_the_mean_of_a_scan_whatever_its_count_and_scaling(tmp_path):
    for number, (scans, exponent) in enumerate([(8, 0), (8, -2), (4, 1)]):
        bruker_folder(tmp_path / str(number), scans * fid() / 2.0**exponent, NS=scans, NC=exponent)
    recording = read(tmp_path)
    np.testing.assert_allclose(recording.transients, [fid()] * 3, atol=1)
    assert recording.acquisition.scans_per_transient == 4
    for number in range(3):
        bruker_folder(tmp_path / str(number), fid(), NS=8 * (number + 1))
    assert "growing sum" in refusal(tmp_path)


@pytest.mark.parametrize("in_headers", [True, False])
def test_a_varian_array_of_unequal_nt_is_one_sum_and_no_repeats(tmp_path, in_headers):
    counts = np.array([1, 4, 16])
    rows = counts[:, None] * fid().conj()
    recording = read(varian_folder(tmp_path, rows, scans=counts if in_headers else 1, array="nt", nt=counts))
    np.testing.assert_allclose(recording.transients, [21 * fid()], atol=3)
    assert "not equal repeats" in recording.notes[0]
    assert recording.accumulation.to_mean == 1 / 21


def test_the_row_at_which_a_varian_array_was_stopped_is_left_out(tmp_path):
    counts = np.array([8, 8, 8, 3])
    recording = read(
        varian_folder(tmp_path, counts[:, None] * fid().conj(), scans=counts, array="nt", nt=[8] * 4)
    )
    np.testing.assert_allclose(recording.transients, [8 * fid()] * 3, atol=1)
    assert "3 of 8 scans" in recording.notes[0]


def test_numbered_experiments_are_a_series_also_in_a_zip(tmp_path):
    for number in (10, 9, 11):
        bruker_folder(tmp_path / "sample" / str(number), number * fid())
    for path in (tmp_path / "sample", shutil.make_archive(tmp_path / "all", "zip", tmp_path, "sample")):
        recording = read(path)
        assert recording.transients[:, 0].real.tolist() == [13_500, 15_000, 16_500]
        assert "3 recordings" in recording.notes[0]
    bruker_folder(tmp_path / "sample" / "12", fid(), SW_h=1000)
    assert "name one of them" in refusal(tmp_path / "sample")


@pytest.mark.parametrize(("dtype", "scale"), [(">f4", 0), (">i4", 0), (">i2", 2)])
def test_varian_sign_scale_and_reference(tmp_path, dtype, scale):
    recording = read(
        varian_folder(tmp_path, fid().conj(), dtype, scale, rfp=[400], text='say \\"5\\"\nagain')
    )
    np.testing.assert_allclose(recording.transients, [fid()], atol=3)
    assert recording.acquisition.ppm(-2500 + 500) == pytest.approx(1)


@pytest.mark.parametrize(("name", "values"), [("nt", [1, 1, 1]), ("pad", [0, 60, 60]), ("scan", [1, 2, 3])])
def test_varian_repeats_are_transients_and_the_user_is_told_so(tmp_path, name, values):
    recording = read(varian_folder(tmp_path, np.array([fid()] * 3), array=name, **{name: values}))
    assert len(recording.transients) == 3
    (note,) = recording.notes
    assert f"arrayed parameter {name} " in note and "time course" in note


def test_a_varian_series_is_no_repeat(tmp_path):
    assert "d2 is arrayed" in refusal(
        varian_folder(tmp_path, np.array([fid()] * 3), array="d2", d2=[1, 2, 3])
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_varian_states_follow_f1coef(tmp_path, sign):
    rows = (states_rows() * [[1], [sign]]).conj().reshape(12, -1)
    plane = {"array": "phase", "phase": [1, 2], "ni": [6], "sw1": [4000]}
    recording = read(varian_folder(tmp_path, rows, f1coef=f"1 0 0 0 0 0 {sign} 0", **plane))
    np.testing.assert_allclose(recording.transients, [states_rows()], atol=1)
    assert "States" in refusal(varian_folder(tmp_path, rows, f1coef="1 0 -1 0 0 -1 0 -1", **plane))


PLANE = {"array": "phase", "phase": [1, 2], "ni": [6], "sw1": [4000]}


@pytest.mark.parametrize("kind", [None, "hypercomplex"])
@pytest.mark.parametrize("switch", [{"sampling": "sparse"}, {"SPARSE": "y"}])
def test_sparse_varian_increments_are_not_taken_for_even_ones(tmp_path, switch, kind):
    rows = states_rows(12)[[0, 1, 3, 4, 8, 11]].reshape(12, -1)
    assert "non-uniformly" in refusal(varian_folder(tmp_path, rows, **PLANE, **switch), kind=kind)
    assert len(read(varian_folder(tmp_path, fid(), **switch)).transients) == 1


def test_a_varian_schedule_counts_only_where_increments_are_missing(tmp_path):
    (tmp_path / "sampling.sch").write_text("0\n1\n3\n4\n8\n11\n")
    rows = states_rows().reshape(12, -1)
    assert read(varian_folder(tmp_path, rows, **PLANE, sampling="s")).acquisition.kind == "hypercomplex"
    assert "non-uniformly" in refusal(varian_folder(tmp_path, rows, **PLANE | {"ni": [12]}))


def test_either_fntype_or_a_nuslist_shows_sparse_bruker_increments(tmp_path):
    def plane(**parameters):
        return bruker_folder(tmp_path, states_rows().reshape(12, -1), indirect={"FnMODE": 4}, **parameters)

    assert "non-uniformly" in refusal(plane(FnTYPE=2))
    (tmp_path / "nuslist").write_text("0\n1\n3\n4\n8\n11\n")
    assert "non-uniformly" in refusal(plane())
    assert read(plane(FnTYPE=0)).acquisition.kind == "hypercomplex"


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"f1coef": "1 0 -1 0 0 -1 0 -1"}, "echo-antiecho"),
        ({"ni2": [2]}, "ni2"),
        ({"array": "mix,phase", "mix": [0.1, 0.2]}, "mix is arrayed"),
        ({"array": "", "phase": [1]}, "without both quadrature halves"),
    ],
)
def test_varian_planes_that_are_not_read_are_refused_with_their_own_cause(tmp_path, parameters, cause):
    assert cause in refusal(varian_folder(tmp_path, states_rows().reshape(12, -1), **PLANE | parameters))


@pytest.mark.parametrize("source", [{"refsource1": "dfrq"}, {"axis": "pd"}])
def test_a_varian_f1_of_another_nucleus_comes_with_its_own_scale(tmp_path, source):
    """The carriers are at 5 ppm of 400 MHz and at 70 ppm of 100 MHz."""
    rows, f1 = states_rows().reshape(12, -1), {"dfrq": [100], "rfl1": [-5000]}
    facts = read(varian_folder(tmp_path, rows, **PLANE, **f1, **source)).acquisition
    assert (facts.f1_mhz, facts.f1_carrier_ppm) == pytest.approx((100, 70))
    assert not read(
        varian_folder(tmp_path, rows, **PLANE, dfrq=[100], axis="pp", rfl1=[10])
    ).acquisition.f1_mhz


@pytest.mark.parametrize(
    ("f1", "scale", "note"),
    [
        ({"SFO1": 100.007, "BF1": 100}, (100.007, 70), ""),
        ({"SFO1": 100.007}, (100.007, 0), "no reference for F1"),
        ({"SFO1": 400.0008, "BF1": 400}, (400.0008, 2), ""),
        ({"SFO1": 400.002, "BF1": 400}, (None, 0), ""),
    ],
)
def test_a_bruker_f1_of_another_nucleus_or_carrier_comes_with_its_own_scale(tmp_path, f1, scale, note):
    found = read(bruker_folder(tmp_path, states_rows().reshape(12, -1), indirect={"FnMODE": 4, **f1}))
    assert (found.acquisition.f1_mhz, found.acquisition.f1_carrier_ppm) == pytest.approx(scale)
    assert note in found.notes[0] if note else not found.notes


@pytest.mark.parametrize("mhz", [1e-9, 1e12])
def test_an_impossible_frequency_of_f1_is_refused_by_name(tmp_path, mhz):
    folder = bruker_folder(tmp_path, states_rows().reshape(12, -1), indirect={"FnMODE": 4, "SFO1": mhz})
    assert "f1_mhz" in refusal(folder)


def pseudo_2d(folder, before="", after="", **parameters):
    """Three rows, from a pulse program with these statements before the scan and after it."""
    bruker_folder(folder, np.array([fid()] * 3), indirect={"FnMODE": 1}, **parameters)
    lines = ['# 1 "/pp/go/iu1"', "1 ze", f"2 d1 {before}", "p1 ph1", "go=2 ph31", after, "exit"]
    (folder / "pulseprogram").write_text("\n".join(lines))
    return folder


@pytest.mark.parametrize(
    ("after", "step"),
    [
        ("d11 wr #0 if #0 zd iu5", "iu5"),
        ("d11 id0\nd11 wr #0 if #0", "id0"),
        ("d11 wr #0 if #0\n1m ipu1", "ipu1"),
        ("d11 wr #0 if #0 ivc", "ivc"),
        ("d11 wr #0 if #0 igrad ramp", "igrad"),
        ("d11 wr #0 if #0 power.inc", "power.inc"),
        ("d1 mc #0 to 2 F1QF(calgrad(ramp))", "calgrad"),
    ],
)
def test_rows_between_which_a_bruker_pulse_program_steps_something_are_no_repeats(tmp_path, after, step):
    assert f"between them with {step})" in refusal(pseudo_2d(tmp_path, after=after))
    assert "averaged although they differ" in read(tmp_path, kind="fid").notes[0]
    assert read(tmp_path, delays_s=(1, 2, 3)).acquisition.kind == "recovery"


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", "d11 wr #0 if #0 ipp1 ip2 phases.inc"),
        ("", "d11 wr #0 if #0 ; id1"),
        ("ru1 iu1", "d11 wr #0 if #0"),
        ("", "d11 wr #0 if #0 id0"),
    ],
)
def test_phase_steps_comments_and_increments_of_zero_leave_bruker_rows_repeats(tmp_path, before, after):
    recording = read(pseudo_2d(tmp_path, before, after, IN="(0..1)\n0 0.001"))
    assert (len(recording.transients), recording.notes) == (3, ())


def test_a_bruker_diffusion_series_is_known_without_its_pulse_program_and_its_list(tmp_path):
    assert "diffusion" in refusal(bruker_folder(tmp_path, np.array([fid()] * 3), PULPROG="<ledbpgp2s>"))
