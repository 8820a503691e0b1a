"""Whatever the bytes, a reader gives a recording or one line, soon and in little memory."""

import json
import os
import shutil
import struct
import subprocess
import sys
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from spinstop.drivers.formats import FormatError, limits, npy, prospa, text, varian
from spinstop.drivers.formats.records import iter_records
from spinstop.drivers.formats.table import parse_table
from support.files import (
    bruker_folder,
    fid,
    jcamp_text,
    jeol_bytes,
    noisy_scans,
    prospa_folder,
    read,
    refusal,
    save_scans,
    tecmag_bytes,
    varian_folder,
)

SPOILED = [
    "prospa/data.2d", "prospa/acqu.par", "cpmg/data.csv", "cpmg/acqu.par", "bruker/acqus", "bruker/acqu2s",
    "bruker/ser", "varian/fid", "varian/procpar", "a.dx", "a.csv", "a.npz", "a.npy", "a.zip",
    "a.tnt", "a.jdf",
]  # fmt: skip
PIECES = [
    b"",
    b"0",
    b"-",
    b"9e999",
    b"nan",
    b"1e-320",
    b",",
    b";",
    b'"',
    b"\n",
    b"##",
    b"\xff\xff\xff\x7f",
    b"Z9",
]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    scans = np.array([fid(points=32)] * 4)
    prospa_folder(folder / "prospa", scans, usePhaseCycle='"yes"', lowestFrequency=-5, bandwidth=5)
    (prospa_folder(folder / "cpmg", fid(), nrEchoes=20, echoTime=68) / "data.1d").unlink()
    (folder / "cpmg" / "data.csv").write_text("".join(f"{68 * k},{0.9**k:.3f}\n" for k in range(1, 21)))
    bruker_folder(folder / "bruker", scans, indirect={"FnMODE": 5}, GRPDLY=2.5)
    varian_folder(folder / "varian", scans, array="phase", phase=[1, 2], ni=[2], sw1=[100])
    (folder / "a.dx").write_text(jcamp_text(scans[0, :16], "##.SHIFT REFERENCE= INTERNAL, TMS, 1, 5"))
    (folder / "a.csv").write_text("t (ms);re;im\n" + "".join(f"{k};{9 - k},5;2\n" for k in range(20)))
    save_scans(folder / "a.npz", noisy_scans(1, points=16), settings="{}")
    (folder / "a.tnt").write_bytes(tecmag_bytes(scans))
    (folder / "a.jdf").write_bytes(jeol_bytes(fid(), digital_filter="TRUE", orders="1 10", factors="2"))
    np.save(folder / "a.npy", scans[0])
    shutil.make_archive(folder / "a", "zip", folder / "prospa")
    return folder


@pytest.mark.parametrize("name", SPOILED)
@given(
    edits=st.lists(
        st.tuples(st.integers(0, 999), st.integers(0, 6), st.sampled_from(PIECES) | st.binary(max_size=4)),
        max_size=3,
    ),
    cut=st.none() | st.integers(0, 999),
    overwrite=st.booleans(),
)
@example(edits=[], cut=None, overwrite=False)
def test_a_spoiled_file_gives_a_recording_or_one_line(samples, name, edits, cut, overwrite):
    path = samples / name
    whole = path.read_bytes()
    data = bytearray(whole)
    for place, length, piece in edits:
        start = place * len(data) // 1000
        data[start : start + (len(piece) if overwrite else length)] = piece
    path.write_bytes(data if cut is None else data[: cut * len(data) // 1000])
    try:
        recording = read(path, **({"dwell_s": 1e-3} if name == "a.npy" else {}))
        assert recording.transients.shape[1:] == recording.acquisition.shape
    except FormatError as error:
        assert edits or cut is not None
        assert len(str(error).splitlines()) == 1
    finally:
        path.write_bytes(whole)


@given(st.text('0123456789.,;eEjid+-−"#$=() \t\nxµ') | st.text())
def test_text_parsers_take_any_text(anything):
    assert all(isinstance(value, float | str) for value in prospa.parse_parameters(anything).values())
    assert all(label == label.upper() for label, _ in iter_records(anything))
    assert all(isinstance(values, list) for values in varian.parse_procpar(anything).values())
    with suppress(FormatError):
        assert parse_table(anything).values.ndim == 2


@given(st.binary())
def test_any_bytes_decode_or_are_refused(data):
    with suppress(FormatError):
        assert "\r" not in text.decode(data)


@given(st.floats(allow_nan=False))
def test_a_number_reads_the_same_with_either_mark(value):
    assert (
        text.parse_number(repr(value)) == text.parse_number(repr(value).replace(".", ","), "comma") == value
    )


@given(st.text())
def test_no_label_breaks_out_of_its_parameter(label):
    parameters = prospa.parse_parameters(prospa.format_parameters({"expName": label, "nrPnts": 5}).decode())
    assert list(parameters) == ["expName", "nrPnts"]
    assert len(parameters["expName"]) == len(label)


def test_foreign_files_and_folders(tmp_path):
    assert "no time-domain data" in refusal(tmp_path)
    assert "No such file" in refusal(tmp_path / "missing.npz")
    for name, content, cause in [
        ("a.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "no known format"),
        ("a.html", b"<html>404</html>", "without a table"),
        ("a.npz", b"<html>404</html>", "archive"),
        ("fid", bytes(range(64)), "acqus"),
    ]:
        (tmp_path / name).write_bytes(content)
        assert cause in refusal(tmp_path / name)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as book:
        book.writestr("[Content_Types].xml", "")
    assert "CSV" in refusal(tmp_path / "a.xlsx")
    os.mkfifo(tmp_path / "pipe")
    assert "not an ordinary file" in refusal(tmp_path / "pipe")


def test_an_archive_is_unpacked_only_in_its_own_folder(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(f"../../../..{tmp_path}/escaped.md", "text")
    refusal(tmp_path / "a.zip")
    assert not (tmp_path / "escaped.md").exists()


def sparse(path, head, size):
    with path.open("wb") as stream:
        stream.write(head)
        stream.truncate(size)
    return path


def oversized(folder):
    """Files over a limit, and small ones that promise much."""
    huge = 3000 * limits.MIB
    yield sparse(folder / "a.2d", b"SORPATAD1.1V", huge), "limit"
    yield (
        sparse(folder / "b.2d", b"SORPATAD1.1V" + struct.pack("<5i", 501, *[2**31 - 1] * 4), 99),
        "truncated",
    )
    yield sparse(folder / "a.csv", b"1,2\n" * 2000, huge), "limit"
    yield sparse(folder / "a.dx", b"##TITLE=", huge), "limit"
    yield sparse(folder / "a.npy", npy.encode_header((10**9, 1024), complex), 999), "truncated"
    yield sparse(bruker_folder(folder / "bruker", fid()) / "ser", b"", huge), "limit"
    yield sparse(varian_folder(folder / "varian", fid()) / "fid", b"", huge), "limit"
    yield sparse(prospa_folder(folder / "prospa", fid()) / "acqu.par", b"", huge), "limit"
    yield save_scans(folder / "points.npz", np.zeros((1, 2**19 + 1), np.complex64)), "limit"
    for name, content in {
        "lines.txt": "1 2\n" * (limits.MAX_LINES + 1),
        "columns.txt": "1," * (limits.MAX_COLUMNS + 1),
        "records.dx": "##TITLE=\n" * (limits.MAX_RECORDS + 1),
    }.items():
        (folder / name).write_text(content)
        yield folder / name, "limit"
    (folder / "repeats.dx").write_text(jcamp_text(fid()).replace("\n0 3000\n", "\n0AZ999999999\n"))
    yield folder / "repeats.dx", "far more"
    with zipfile.ZipFile(folder / "bomb.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("transients.npy", npy.encode_header((5000, 1024), complex) + bytes(5000 * 1024 * 16))
    yield folder / "bomb.npz", "limit"


@pytest.mark.process
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_limits_are_enforced_under_caps_on_memory_and_processor_time(tmp_path):
    paths, causes = zip(*oversized(tmp_path), strict=True)
    capped = (
        "import resource as r; r.setrlimit(r.RLIMIT_AS, (768 << 20,) * 2);"
        "r.setrlimit(r.RLIMIT_CPU, (30, 30));"
        "from spinstop.service.cli import main; main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", capped, "analyse", "--json", *paths], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert len(done.stderr.splitlines()) == len(paths), done.stderr
    for line, cause in zip(done.stdout.splitlines(), causes, strict=True):
        assert cause in json.loads(line)["error"]
