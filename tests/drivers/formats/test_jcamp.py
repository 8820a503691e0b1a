import re
from itertools import groupby

import nmrglue
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spinstop.drivers.formats import FormatError
from spinstop.drivers.formats.jcamp_pages import decode_page
from support.files import fid, jcamp_text, read, refusal, tallest_hz


def jcamp(folder, *arguments, encoding="utf-8", **keywords):
    path = folder / "fid.jdx"
    path.write_text(jcamp_text(*arguments, **keywords), encoding, newline="\r\n")
    return path


@pytest.mark.parametrize(
    ("header", "hz", "carrier_ppm"),
    [
        ("##$SF= 49.99975", 310, 5),
        ("##.SHIFT REFERENCE= (INTERNAL, CDCl3, 1, 55)", 310, 5),
        ("##.SHIFT REFERENCE= INTERNAL, TMS, 65, 5", 310, 5),
        ("##$OFFSET= 55\n##$REVERSE= yes", -310, 5),
        ("$$ Magritek Spinsolve\n##$REFERENCE_POINT= 2250", -310, 5),
    ],
)
def test_jcamp_sign_and_reference_of_several_makers(tmp_path, header, hz, carrier_ppm):
    recording = read(jcamp(tmp_path, fid(), header, encoding="utf-16"))
    assert tallest_hz(recording) == pytest.approx(hz, abs=0.1)
    assert recording.acquisition.carrier_ppm == pytest.approx(carrier_ppm, abs=1e-3)
    assert recording.transients[0, 0] == 1500


def test_jcamp_pages_are_transients_unless_a_time_runs_along_them(tmp_path):
    recording = read(jcamp(tmp_path, [fid(), 2 * fid()]))
    assert recording.transients[:, 0].tolist() == [1500, 3000]
    assert "--carrier-ppm" in recording.notes[0]
    assert "second time axis" in refusal(jcamp(tmp_path, [fid(), fid()], first="0.1"))


def test_the_fid_of_a_compound_file_is_found_and_a_spectrum_alone_is_not(tmp_path):
    spectrum = "##TITLE= S\n##DATA TYPE= NMR SPECTRUM\n##.OBSERVE FREQUENCY= 1\n##END=\n"
    embedded = "##TITLE= Parameter file\n##$TD= 256\n##END=\n##$TD= 2\n##END="
    path = tmp_path / "both.dx"
    path.write_text(f"##TITLE= Both\n##DATA TYPE= LINK\n{spectrum}{jcamp_text(fid(), embedded)}##END=\n")
    assert read(path).acquisition.spectrometer_mhz == 50
    path.write_text(spectrum)
    assert "NMR SPECTRUM" in refusal(path)


@pytest.mark.parametrize(
    ("title", "header", "hz", "note"),
    [
        ("like Spinsolve", "##ORIGIN= Bruker BioSpin GmbH", 310, None),
        ("like Spinsolve", "", 310, "add --conjugate"),
        ("Test", "##ORIGIN= Spinsolve lab\n##SPECTROMETER/DATA SYSTEM= ECZ400", 310, "add --conjugate"),
        ("Test", "##ORIGIN= JEOL\n$$ Spinsolve gave the same", 310, "add --conjugate"),
        ("Test", "##ORIGIN= Magritek", -310, "reversed"),
        ("Test", "##SPECTROMETER/DATA SYSTEM= Spinsolve 60", -310, "reversed"),
    ],
)
def test_free_text_never_decides_the_sign_in_silence(tmp_path, title, header, hz, note):
    path = tmp_path / "fid.jdx"
    path.write_text(jcamp_text(fid(), header).replace("Test", title))
    recording = read(path, carrier_ppm=0)
    assert tallest_hz(recording) == pytest.approx(hz, abs=0.1)
    assert [note in each for each in recording.notes] == [True] * bool(note)


def test_decimal_commas_in_the_data_and_in_the_header(tmp_path):
    text = jcamp_text(fid(), "##.SHIFT REFERENCE= INTERNAL, TMS, 1, 55.5").replace("2e-4", "0.0002")
    text = re.sub(r"(?m)^(\d+) (-?\d+)$", r"\1.0 \2.25", text)
    (tmp_path / "point.jdx").write_text(text)
    (tmp_path / "comma.jdx").write_text(re.sub(r"(?<=\d)\.(?=\d)", ",", text))
    point, comma = read(tmp_path / "point.jdx"), read(tmp_path / "comma.jdx")
    assert comma.acquisition == point.acquisition
    assert (comma.acquisition.dwell_s, comma.acquisition.carrier_ppm) == pytest.approx((2e-4, 5.5))
    np.testing.assert_array_equal(comma.transients, point.transients)
    (tmp_path / "comma.jdx").write_text(re.sub("##LAST=.*", "##LAST= 0,0254,0,0,0", text))
    assert "decimal commas" in refusal(tmp_path / "comma.jdx")


def test_an_axis_that_is_no_time_is_not_taken_for_seconds(tmp_path):
    (tmp_path / "a.dx").write_text(jcamp_text(fid()).replace("SECONDS", "POINTS"))
    assert "'POINTS'" in refusal(tmp_path / "a.dx")


@pytest.mark.parametrize(
    "lines",
    [
        "0 1 2 3 3 2 1 0 -1 -2 -3",
        "0.0E+00 1.0E+00,2e0;3 30E-1\n4 2 1 0 -1 -2 -3",
        "0+1+2+3+3+2+1+0-1-2-3",
        "0ABCCBA@abc",
        "0ABCTBA@abc",
        "0AJJ%jjjjjj",
        "0AJT%jX",
        "0AJT%\n3CjX\n9c",
        "1.0E+00AJT%\n3BjW",
    ],
)
def test_every_form_of_a_page_gives_the_same_values(lines):
    assert decode_page("(X++(R..R))\n" + lines, 10).tolist() == [1, 2, 3, 3, 2, 1, 0, -1, -2, -3]


def compressed(values, width):
    """The DIFDUP form, with `width` differences in a line."""

    def word(number, zero, positive, negative):
        letter = (zero + (negative if number < 0 else positive))[int(str(abs(number))[0])]
        return letter + str(abs(number))[1:]

    lines = []
    for start in range(0, len(values), width):
        line = f"{start}{word(values[start], '@', 'ABCDEFGHI', 'abcdefghi')}"
        for step, run in groupby(np.diff(values[start : start + width + 1]).tolist()):
            times = len(list(run))
            line += word(step, "%", "JKLMNOPQR", "jklmnopqr") + word(times, " ", "STUVWXYZs", "") * (
                times > 1
            )
        lines.append(line)
    return "(X++(R..R))\n" + "\n".join(lines)


@given(
    st.lists(st.integers(-2, 2) | st.integers(-(2**40), 2**40), min_size=2, max_size=60), st.integers(2, 20)
)
def test_any_values_come_back_from_the_compressed_form(values, width):
    assert decode_page(compressed(values, width), len(values)).tolist() == values


def test_a_changed_digit_is_caught_by_the_next_lines_check():
    page = compressed(list(range(0, 3000, 111)), 5)
    with pytest.raises(FormatError, match="line 2 of a page"):
        decode_page(page.replace("J11", "J17", 1), 28)


@pytest.mark.filterwarnings("ignore")
def test_a_measured_page_is_decoded_as_nmrglue_decodes_it(data):
    text = (data / "carbon-coumarin" / "13c.fid.dx").read_text(encoding="latin-1")
    page = text.split("##DATA TABLE=")[1].split("##")[0].split("$$")[0].strip()
    theirs = nmrglue.jcampdx.getdataarray({"XYDATA": [page]})
    np.testing.assert_array_equal(decode_page(page, len(theirs)), theirs)
