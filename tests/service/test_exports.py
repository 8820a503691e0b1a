import csv
import io
import json
import re
import tracemalloc
import zipfile
from dataclasses import dataclass, field
from datetime import UTC, datetime

import nmrglue
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spinstop.processing import Acquisition, Line, Verdict
from spinstop.processing.cpmg.models import Compound, Decay
from spinstop.processing.types import SettingError
from spinstop.service.exports import FORMATS, export, formats_for
from spinstop.service.models import Run, RunRequest
from support.files import fid, read

AXIS = {"dwell_s": 2e-4, "spectrometer_mhz": 50.0, "carrier_ppm": 4.7}
KINDS = {
    "fid": Acquisition(shape=(128,), phase_cycle=4, dead_time_s=5e-5, repetition_s=2, **AXIS),
    "cpmg": Acquisition(kind="cpmg", shape=(5, 128), echo_spacing_s=0.075, first_echo_s=0.016, **AXIS),
    "hypercomplex": Acquisition(kind="hypercomplex", shape=(3, 2, 128), t1_dwell_s=1e-3, **AXIS),
    "vacsy": Acquisition(kind="vacsy", shape=(2, 128), angles_deg=(30, 60), **AXIS),
}


@dataclass
class Source:
    run: Run
    scans: np.ndarray
    arrays: dict = field(default_factory=dict)

    def verdicts(self):
        return (Verdict(block=block) for block in range(1, self.run.block + 1))

    def view(self):
        return self.arrays

    def references(self):
        return {}

    def transients(self):
        return (self.scans[first : first + 3] for first in range(0, len(self.scans), 3))


def source(kind="fid", label="water", count=8, **results):
    acquisition = KINDS.get(kind)
    shape = (count, *(acquisition.shape if acquisition else [128]))
    scans = fid() * np.random.default_rng(0).uniform(1, 2, (*shape[:-1], 1))
    settings = RunRequest(label=label, min_lines=3)
    run = Run(
        id="a1",
        instrument="simulator",
        label=label,
        state="ended",
        reason="stopped",
        started_at=datetime(2026, 1, 2, tzinfo=UTC),
        settings=settings,
        acquisition=acquisition,
        version="1",
        transients=count,
        **results,
    )
    return Source(run, scans.astype(np.complex64))


def saved(folder, format, source):
    name, _, pieces = export(format, source)
    (folder / name).write_bytes(b"".join(pieces))
    return folder / name


def table(format, source):
    text = b"".join(export(format, source)[2]).decode("utf-8-sig")
    return list(csv.DictReader(io.StringIO(text, newline="")))


@pytest.mark.parametrize("kind", KINDS)
def test_a_transient_file_keeps_everything(tmp_path, kind):
    run = source(kind)
    path = saved(tmp_path, "npz", run)
    with np.load(path) as plain:
        np.testing.assert_array_equal(plain["transients"], run.scans)
        assert plain["dwell_s"] == 2e-4
    recording = read(path)
    assert (recording.acquisition, recording.options["min_lines"]) == (KINDS[kind], 3)


@pytest.mark.parametrize("kind", ["fid", "cpmg", "hypercomplex"])
def test_a_prospa_export_reads_back_equal(tmp_path, kind):
    run = source(kind)
    recording = read(saved(tmp_path, "prospa", run))
    np.testing.assert_array_equal(recording.transients, run.scans)
    assert recording.acquisition == KINDS[kind]
    assert not recording.notes


def test_a_prospa_export_reads_back_equal_in_nmrglue(tmp_path):
    run = source(label='a "b" = $c$\nd')
    run.arrays = {"fid": 2 * fid(), "denoised_fid": 3 * fid()}
    with zipfile.ZipFile(saved(tmp_path, "prospa", run)) as archive:
        archive.extractall(tmp_path)
    for name, expected in (
        ("aligned.1d", 2 * fid()),
        ("denoised.1d", 3 * fid()),
        (None, run.scans.mean(axis=0)),
    ):
        header, values = nmrglue.spinsolve.read(str(tmp_path), name)
        np.testing.assert_allclose(values.conj(), expected, rtol=1e-5)
    axis = nmrglue.spinsolve.guess_udic(header, values)[0]
    assert (axis["sw"], axis["obs"], axis["car"]) == pytest.approx((5000, 50, 4.7 * 50))


@pytest.mark.parametrize("kind", KINDS)
def test_an_nmrpipe_export_reads_back_equal_with_its_line_in_place(tmp_path, kind):
    run = source(kind)
    header, values = nmrglue.pipe.read(str(saved(tmp_path, "nmrpipe", run)))
    np.testing.assert_allclose(values, run.scans.mean(axis=0).reshape(-1, 128).squeeze(), rtol=1e-5)
    if kind != "fid":
        assert nmrglue.pipe.guess_udic(header, values)[0]["complex"] == (kind == "hypercomplex")
    header, spectrum = nmrglue.pipe_proc.ft(*nmrglue.pipe_proc.zf(header, values, size=4096))
    tallest = np.abs(np.atleast_2d(spectrum)[0]).argmax()
    assert nmrglue.pipe.make_uc(header, spectrum).ppm(tallest) == pytest.approx(4.7 + 310 / 50, abs=0.03)


def test_the_aligned_nmrpipe_export_is_the_analysed_average(tmp_path):
    run = source(view_block=1)
    run.arrays = {"fid": fid(100)}
    np.testing.assert_allclose(
        nmrglue.pipe.read(str(saved(tmp_path, "nmrpipe-aligned", run)))[1], fid(100), rtol=1e-5
    )


@pytest.mark.parametrize("blocks", [0, 3])
def test_json_has_the_run_and_every_verdict(blocks):
    run = source(label="<b>5 %</b>", block=blocks)
    record = json.loads(b"".join(export("json", run)[2]))
    assert [verdict["block"] for verdict in record.pop("verdicts")] == list(range(1, blocks + 1))
    assert record.pop("format_version") == 1
    assert Run.model_validate(record) == run.run


def test_csv_has_a_row_for_each_result_and_numbers_stay_numbers():
    line = Line(frequency_hz=-12.5, width_hz=1, amplitude=0.1, phase_deg=0)
    compound = Compound(name="=ethanol", mole_fraction=0.1, mole_fraction_se=0.01)
    decay = Decay(amplitude=2, amplitude_se=0.1, t2_s=1, t2_s_se=0.1)
    rows = table("csv", source(label="Müller, 5 µl", lines=[line], compounds=[compound], decays=[decay]))
    assert [row["item"] for row in rows] == ["line", "compound", "decay"]
    assert (rows[0]["frequency_hz"], rows[0]["ppm"], rows[1]["name"]) == ("-12.5", "", "'=ethanol")
    assert {row["label"] for row in rows} == {"Müller, 5 µl"}


@pytest.mark.parametrize(
    ("label", "cell", "name"),
    [
        ("<b>5 %</b>", "<b>5 %</b>", "spinstop-b-5-b-a1.csv"),
        ("=1+1", "'=1+1", "spinstop-1-1-a1.csv"),
        (" @SUM(1)", "' @SUM(1)", "spinstop-SUM-1-a1.csv"),
        ("a;=1", "a;'=1", "spinstop-a-1-a1.csv"),
        ('../é"\r\nX: y', '../é"\r\nX: y', "spinstop-e-X-y-a1.csv"),
    ],
)
def test_a_label_stays_text_in_the_csv_and_the_file_name(label, cell, name):
    assert table("csv", source(label=label))[0]["label"] == cell
    assert export("csv", source(label=label))[0] == name


@given(st.text("=+-@;,\t\r\n\" a'é/\\\0", max_size=12))
def test_no_label_makes_a_formula_a_column_or_a_path(label):
    run = source(label=label, count=0)
    (row,) = table("csv", run)
    assert None not in row
    assert not any(re.match(r"\s*[=+@-]", cell) for cell in re.split("[;\t\r\n]", row["label"]))
    assert re.fullmatch(r"spinstop[-A-Za-z0-9]+\.csv", export("csv", run)[0])


def test_the_spectrum_has_a_row_for_each_point():
    run = source(view_block=1)
    run.arrays = {"frequency_hz": np.array([-50.0, 0]), "average": np.array([1 + 2j, 3])}
    first = {"frequency_hz": "-50.0", "ppm": "3.7", "average_real": "1.0", "average_imag": "2.0"}
    assert table("spectrum", run)[0] == first
    run.arrays = {
        "f1_hz": np.arange(2),
        "f2_hz": np.arange(3),
        "spectrum": np.eye(2, 3, 1),
        "plain": np.eye(2, 3),
    }
    tops = [(row["f1_hz"], row["f2_hz"]) for row in table("spectrum", run) if float(row["spectrum"])]
    assert tops == [("0.0", "1.0"), ("1.0", "2.0")]


@pytest.mark.parametrize(("kind", "offered"), [(None, set()), ("fid", {"npz"})])
def test_a_run_without_data_offers_what_it_can_and_refuses_the_rest(kind, offered):
    run = source(kind, count=0)
    assert set(formats_for(run.run)) == {"html", "json", "csv", *offered}
    for format in (*FORMATS, "xlsx"):
        if format in formats_for(run.run):
            assert b"".join(export(format, run)[2])
        else:
            with pytest.raises(SettingError, match="format"):
                export(format, run)


@pytest.mark.parametrize("format", ["npz", "prospa", "nmrpipe", "json"])
def test_exports_stream(format):
    list(export(format, source())[2])
    run = source(count=6000, block=3000)
    tracemalloc.start()
    try:
        size = sum(map(len, export(format, run)[2]))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < max(size, run.scans.nbytes * (format != "json")) / 5
