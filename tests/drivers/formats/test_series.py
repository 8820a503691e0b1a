"""Rows and folders that look like repeats of one scan, and are not."""

import struct

import numpy as np
import pytest

from support.files import (
    bruker_folder,
    fid,
    jeol_bytes,
    prospa_folder,
    read,
    refusal,
    tecmag_bytes,
    varian_folder,
)

ROWS = np.array([fid()] * 3)
DELAYS_S = np.geomspace(0.01, 1, 6)


def varian_with_delay(folder, rows, name, values, **parameters):
    """The parameter of this `name` has the subtype that VnmrJ gives to a delay."""
    procpar = varian_folder(folder, rows, **{name: values}, **parameters) / "procpar"
    procpar.write_text(procpar.read_text().replace(f"{name} 1 1 ", f"{name} 3 1 "))
    return folder


def jeol_folder(folder, pulse_us):
    folder.parent.joinpath(f"{folder.name}.jdf").write_bytes(jeol_bytes(fid(), x_pulse=(pulse_us, 28)))


@pytest.mark.parametrize(
    ("save", "name"),
    [
        (lambda folder, value: bruker_folder(folder, fid(), P=f"(0..2)\n0 10\n{value}"), "P2"),
        (lambda folder, value: bruker_folder(folder, fid(), GPZ=f"(0..1)\n0 {value}"), "GPZ1"),
        (lambda folder, value: varian_with_delay(folder, fid(), "mix", [value]), "mix"),
        (lambda folder, value: prospa_folder(folder, fid(), **{"90Amplitude": -value}), "90Amplitude"),
        (jeol_folder, "x_pulse"),
    ],
)
def test_experiments_are_repeats_only_while_their_pulses_and_delays_stay_close(tmp_path, save, name):
    for number, value in enumerate([100, 101, 99]):
        save(tmp_path / str(number), value)
    assert len(read(tmp_path).transients) == 3
    save(tmp_path / "3", 50)
    assert f"({name}): name one of them" in refusal(tmp_path)


def test_the_refusal_of_a_folder_names_what_differs(tmp_path):
    bruker_folder(tmp_path / "1", fid())
    bruker_folder(tmp_path / "2", fid(), SW_h=1000)
    assert "differ in their dwell_s" in refusal(tmp_path)
    for name in "12":
        bruker_folder(tmp_path / name, ROWS)
    assert "is a series itself" in refusal(tmp_path)


def test_the_steps_of_one_experiment_in_folders_of_their_own_beside_their_delays(tmp_path):
    for number in range(3):
        prospa_folder(tmp_path / f"{number:04}", fid(), tauSteps=3)
    np.savetxt(tmp_path / "delays.dat", DELAYS_S)
    assert "steps of one experiment (tauSteps)" in refusal(tmp_path)


def test_a_list_of_delays_is_no_decay_and_a_recovery_curve_needs_its_delays(tmp_path):
    np.savetxt(tmp_path / "a.dat", 1 - 2 * np.exp(-DELAYS_S / 0.2))
    assert "--delays" in refusal(tmp_path / "a.dat", echo_spacing_s=1e-3)
    assert read(tmp_path / "a.dat", delays_s=tuple(DELAYS_S)).acquisition.kind == "recovery"


def test_numbers_in_quotes_still_count_scans_and_steps(tmp_path):
    assert read(prospa_folder(tmp_path, fid(), nrScans='"8"')).accumulation.scans == 8
    assert "nrSteps is 3" in refusal(prospa_folder(tmp_path, ROWS, nrSteps='"3"'))


def test_an_average_is_not_offered_where_it_gives_no_true_number(tmp_path):
    trains = prospa_folder(tmp_path / "trains", ROWS, nrEchoes=128, nrPnts=4, echoTime=100, tauSteps=3)
    sweep = bruker_folder(tmp_path / "sweep", ROWS)
    (sweep / "fq1list").write_text("-1000\n0\n1000\n")
    offsets = varian_folder(tmp_path / "offsets", ROWS, array="tof", tof=[-1000, 0, 1000])
    for folder in (trains, sweep, offsets):
        assert "not repeats" in refusal(folder)
        assert "--kind" not in refusal(folder)
    assert "decay times mean little" in read(trains, kind="cpmg").notes[0]
    assert "frequencies mean little" in read(sweep, kind="fid").notes[0]


def test_any_arrayed_varian_delay_is_a_series_even_in_whole_seconds(tmp_path):
    varian_with_delay(tmp_path, ROWS, "tau", [1, 2, 3], array="tau")
    assert "--kind recovery" in refusal(tmp_path)
    assert read(tmp_path, kind="recovery").acquisition.delays_s == (1, 2, 3)


def test_a_varian_parameter_that_is_taken_for_a_counter_is_named(tmp_path):
    assert "count repeats" in read(varian_folder(tmp_path, ROWS, array="scan", scan=[1, 2, 3])).notes[0]
    assert "tpwr is arrayed" in refusal(varian_folder(tmp_path, ROWS, array="tpwr", tpwr=[1, 2, 3]))


def test_a_tecmag_phase_table_of_the_second_dimension_steps_through_the_rows(tmp_path):
    name = struct.pack("<i", 5) + b"ph0:2"
    tables = name + bytes(8) + name + struct.pack("<i", 5) + b"0 1 2"
    (tmp_path / "a.tnt").write_bytes(tecmag_bytes(ROWS, tables=tables))
    assert "table ph0:2" in refusal(tmp_path / "a.tnt")


@pytest.mark.parametrize(
    ("program", "curve", "notes"),
    [
        ("<hahn_first>", np.exp(-DELAYS_S / 0.3), ["dies away", "taken for those of a T1"]),
        ("<t1ir>", np.exp(-DELAYS_S / 0.3), ["dies away"]),
        ("<t1ir>", 1 - 2 * np.exp(-DELAYS_S / 0.9), []),
        ("<satrec>", 1 - np.exp(-DELAYS_S / 0.3), []),
    ],
)
def test_a_decay_does_not_pass_for_a_recovery_whatever_the_programs_name(tmp_path, program, curve, notes):
    np.savetxt(bruker_folder(tmp_path, curve[:, None] * fid(), PULPROG=program) / "vdlist", DELAYS_S)
    for words, note in zip(notes, read(tmp_path).notes, strict=True):
        assert words in note
