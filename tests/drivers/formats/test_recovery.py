"""T1 experiments, as each console and a spreadsheet save them."""

import struct

import numpy as np
import pytest

from spinstop.drivers.formats import npz
from spinstop.service.exports import prospa
from spinstop.service.offline.recordings import analyse_recording
from support.files import (
    bruker_folder,
    fid,
    jcamp_text,
    prospa_folder,
    read,
    refusal,
    save_scans,
    tecmag_bytes,
    varian_folder,
)

DELAYS_S = (0.001, 0.01, 0.1, 1.0, 10.0)
VDLIST = "1000u\n10m\n100.0m\n1s\n10\n"
ROWS = (1 - 1.8 * np.exp(-np.array(DELAYS_S) / 0.3))[:, None] * fid()
PROSPA = {"minDelay": 1, "maxDelay": 10_000, "nrSteps": 5, "nrScans": 4, "usePhaseCycle": '"yes"'}


def check(recording, passes=1):
    assert recording.acquisition.kind == "recovery"
    assert recording.acquisition.delays_s == pytest.approx(DELAYS_S)
    np.testing.assert_allclose(recording.transients, [ROWS] * passes, atol=1)


def bruker(folder, rows=ROWS, vdlist=VDLIST, program="<t1ir>"):
    (bruker_folder(folder, rows, PULPROG=program) / "vdlist").write_text(vdlist, newline="\r\n")
    return folder


def test_a_transient_file_comes_back_from_its_export(tmp_path):
    recording = read(save_scans(tmp_path / "a.npz", [ROWS] * 2, delays_s=DELAYS_S))
    check(recording, 2)
    (tmp_path / "b.npz").write_bytes(b"".join(npz.encode(recording.acquisition, 2, [recording.transients])))
    assert read(tmp_path / "b.npz").acquisition == recording.acquisition


def test_a_bare_array_takes_its_delays_from_the_user(tmp_path):
    np.save(tmp_path / "a.npy", ROWS)
    assert "--delays" in refusal(tmp_path / "a.npy", kind="recovery", dwell_s=2e-4)
    check(read(tmp_path / "a.npy", dwell_s=2e-4, delays_s="0.001,0.01,0.1,1,10"))


@pytest.mark.parametrize("vdlist", [VDLIST, "; T1\n0,001\n\n10 ms\n0.1\n1\n1e1s"])
def test_a_vdlist_in_any_of_its_units(tmp_path, vdlist):
    recording = read(bruker(tmp_path, vdlist=vdlist))
    check(recording)
    assert not recording.notes


def test_a_vdlist_that_was_run_through_twice_or_not_to_its_end(tmp_path):
    recording = read(bruker(tmp_path, np.concatenate([ROWS, ROWS, ROWS[:2]])))
    check(recording, 2)
    assert "last 2 rows" in recording.notes[0]
    recording = read(bruker(tmp_path, np.concatenate([ROWS[:4], 0 * ROWS[:1]])))
    assert recording.acquisition.delays_s == DELAYS_S[:4]
    assert "first 4 of its 5" in recording.notes[0]


def test_a_vdlist_that_may_be_another_experiments_or_is_damaged(tmp_path):
    assert "taken for those of a T1" in read(bruker(tmp_path, program="<hahnecho>")).notes[0]
    assert "missing or empty" in refusal(bruker(tmp_path, vdlist="", program="<mine>"))
    (tmp_path / "vdlist").unlink()
    (tmp_path / "pulseprogram").write_text("  vd\n  d11 wr #0 if #0 ivd\n")
    assert "missing or empty" in refusal(tmp_path)
    check(read(tmp_path, delays_s=DELAYS_S))
    assert "line 2 of vdlist" in refusal(bruker(tmp_path, vdlist="1m\nten\n1\n2\n3\n"))


def test_prospas_delays_are_in_milliseconds_and_its_rows_are_finished_averages(tmp_path):
    check(read(prospa_folder(tmp_path, ROWS.conj(), delaySpacing='"log"', **PROSPA)))
    linear = read(prospa_folder(tmp_path, ROWS.conj(), delaySpacing='"lin"', **PROSPA))
    assert linear.acquisition.delays_s == pytest.approx(np.linspace(0.001, 10, 5))
    assert "--delays" in refusal(prospa_folder(tmp_path, ROWS.conj(), **PROSPA))
    check(read(tmp_path, delays_s=DELAYS_S))


def test_a_varian_d2_array_is_t1_in_the_two_pulse_sequence_and_otherwise_on_request(tmp_path):
    check(read(varian_folder(tmp_path, ROWS.conj(), array="d2", d2=DELAYS_S, seqfil="s2pul", p1=[20])))
    assert "--kind recovery" in refusal(varian_folder(tmp_path, ROWS.conj(), array="d2", d2=DELAYS_S))
    check(read(tmp_path, kind="recovery"))


def test_the_delays_of_a_tecmag_table_and_of_jcamp_pages(tmp_path):
    name, values = struct.pack("<i", 5) + b"de6:2", VDLIST.encode()
    tables = name + bytes(8) + name + struct.pack("<i", len(values)) + values
    (tmp_path / "a.tnt").write_bytes(tecmag_bytes(ROWS.conj(), tables=tables))
    text = jcamp_text(ROWS, first="10")
    for delay_s in np.repeat(DELAYS_S, 2):
        text = text.replace("PAGE= N=1", f"PAGE= T1={delay_s}", 1)
    (tmp_path / "a.jdx").write_text(text)
    for path in (tmp_path / "a.tnt", tmp_path / "a.jdx"):
        assert "--kind recovery" in refusal(path)
        check(read(path, kind="recovery"))


@pytest.mark.parametrize("depth", [1, 1.9, -1])
@pytest.mark.parametrize("spacing", [np.geomspace, np.linspace])
def test_a_recovery_curve_in_two_columns_is_no_cpmg_decay(tmp_path, depth, spacing):
    delays_ms = spacing(5, 2000, 24)
    curve = np.sign(depth) * (1 - abs(depth) * np.exp(-delays_ms / 300))
    curve += 0.003 * np.random.default_rng(0).normal(size=24)
    np.savetxt(tmp_path / "a.csv", np.c_[curve, delays_ms], "%.5f", ",", header="signal,delay (ms)")
    result = analyse_recording("a", read(tmp_path / "a.csv"), {}).result
    assert result.t1_s == pytest.approx(0.3, rel=0.03)
    assert any("taken for a T1 recovery curve" in warning for warning in result.warnings)


def test_the_measured_inversion_recovery(data):
    recording = read(data / "bruker-inversion-recovery")
    assert recording.acquisition.delays_s[::7] == (0.02, 30)
    (starts,) = recording.transients[..., 2:50].mean(axis=-1)
    assert np.sign((starts / starts[-1]).real)[[0, 3, 5]].tolist() == [-1, -1, 1]
    assert np.abs(starts).argmin() == 4  # The null is at T1 · ln 2, which is 1.5 s.


@pytest.mark.parametrize(("scans", "facts"), [([ROWS] * 2, {"delays_s": DELAYS_S}), ([fid().real] * 2, {})])
def test_t1_series_and_real_samples_come_back_from_a_prospa_export(tmp_path, scans, facts):
    recording = read(save_scans(tmp_path / "a.npz", scans, **facts))
    (tmp_path / "a.zip").write_bytes(b"".join(prospa.write(analyse_recording("a", recording, {}))))
    again = read(tmp_path / "a.zip")
    np.testing.assert_allclose(again.transients, recording.transients, rtol=1e-6)
    for name in ("kind", "delays_s", "real_samples"):
        assert getattr(again.acquisition, name) == getattr(recording.acquisition, name)
