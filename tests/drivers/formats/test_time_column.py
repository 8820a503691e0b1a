"""Times that are uneven, rounded or faulty, and what the advice on them leads to."""

import numpy as np
import pytest

from spinstop.service.offline.recordings import analyse_recording
from support.files import fid, prospa_folder, read, refusal

ECHOES_MS = 3 * (1.021 ** np.arange(1, 257) - 1)
DECAY = 90 * np.exp(-ECHOES_MS / 20) + 0.2 * np.random.default_rng(0).normal(size=(256, 2)) @ [1, 1j]


def table(path, *columns, heading="", form="%.6f"):
    np.savetxt(path, np.transpose(columns), form, "\t", header=heading, comments="")
    return path


def test_uneven_echoes_of_a_minispec_give_their_t2(tmp_path):
    table(tmp_path / "a.dps", np.arange(256), ECHOES_MS, DECAY.real, DECAY.imag)
    result = analyse_recording("a", read(tmp_path), {}).result
    assert [decay.t2_s for decay in result.decays] == pytest.approx([0.02], rel=0.01)
    assert any("milliseconds" in warning for warning in result.warnings)


def test_uneven_echoes_need_their_unit_and_take_no_single_spacing(tmp_path):
    path = table(tmp_path / "a.txt", ECHOES_MS, DECAY.real)
    assert refusal(path).endswith("add --time-unit s, ms or us")
    assert "wrong T2" in refusal(path, echo_spacing_s=1e-3)
    assert "evenly spaced" in refusal(path, kind="fid", dwell_s=1e-3)
    assert read(path, time_unit="ms").acquisition.echo_times_s == pytest.approx(ECHOES_MS / 1e3, abs=1e-9)


def test_a_spacing_that_doubles_late_in_the_train_is_no_missing_row(tmp_path):
    times = np.cumsum([1.0] * 95 + [2.0] * 5)
    path = table(tmp_path / "a.txt", times, np.exp(-times / 40), heading="t (ms)\techo")
    assert read(path).acquisition.echo_times_s[-1] == pytest.approx(0.105)


def test_uneven_echoes_beside_acqu_par(tmp_path):
    prospa_folder(tmp_path, fid(), nrEchoes=256, echoTime=60)
    path = table(tmp_path / "data.csv", ECHOES_MS, DECAY.real, heading="t (ms)\techo")
    assert read(path).acquisition.echo_times_s == pytest.approx(ECHOES_MS / 1e3, abs=1e-9)


@pytest.mark.parametrize("hints", [{}, {"dwell_s": 2e-4}])
def test_no_flag_hides_a_missing_row(tmp_path, hints):
    kept = np.delete(np.arange(128), [60, 90])
    cause = refusal(table(tmp_path / "a.txt", 2e-4 * kept, fid().real[kept], fid().imag[kept]), **hints)
    assert "a row is missing" in cause and "after row 60" in cause and "--" not in cause


@pytest.mark.parametrize("dwell_s", [4e-5, 1.3e-4])
def test_the_advice_on_rounded_times_gives_the_right_axis(tmp_path, dwell_s):
    path = table(tmp_path / "a.txt", dwell_s * np.arange(128), fid().real, fid().imag, form="%.4f")
    assert refusal(path).endswith("rounded too coarsely to give their step: add --dwell SECONDS")
    np.testing.assert_allclose(read(path, dwell_s=dwell_s).transients, [fid()], atol=1e-3)


@pytest.mark.parametrize(
    ("heading", "dwell_s"),
    [
        ("Time (uS) - Plot 0", 2e-4),
        ("time in us", 2e-4),
        ("t/µs", 2e-4),
        ("time of Ann's run", None),
        ("time for us", None),
    ],
)
def test_a_word_in_a_sentence_is_no_unit(tmp_path, heading, dwell_s):
    columns = 200 * np.arange(128), fid().real, fid().imag
    path = table(tmp_path / "a.txt", *columns, heading=f"{heading}\treal\timag")
    assert read(path).acquisition.dwell_s == dwell_s if dwell_s else "--time-unit" in refusal(path)


def test_a_name_that_decides_the_kind_is_said(tmp_path):
    times = 1e-3 * np.arange(1, 65)
    columns = times, np.exp(-times / 0.02), 0 * times
    assert read(table(tmp_path / "a.txt", *columns)).acquisition.kind == "fid"
    recording = read(table(tmp_path / "after the echo.txt", *columns))
    assert recording.acquisition.kind == "cpmg"
    assert "has 'echo'" in recording.notes[0]


def test_the_time_may_be_repeated_for_each_trace(tmp_path):
    times = 2e-4 * np.arange(128)
    path = table(tmp_path / "a.txt", times, fid().real, times, fid().imag, heading="t (s)\treal\tt (s)\timag")
    np.testing.assert_allclose(read(path).transients, [fid()], atol=1e-3)
