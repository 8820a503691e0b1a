import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from spinstop.drivers.formats import FormatError
from spinstop.drivers.formats.table import parse_table
from spinstop.drivers.formats.text import decode, read_settings
from support.files import fid, prospa_folder, read, refusal

TIME_S = 2e-4 * np.arange(128)
ROWS = [f"{t:.4f},{x.real:.4f},{x.imag:.4f}" for t, x in zip(TIME_S, fid(), strict=True)]
CLEAN = "\n".join(["time (s),real,imag", *ROWS, ""])
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def saved(folder, text, encoding="utf-8", name="signal.csv"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def each_row(form, heading=""):
    return heading + "".join(form(*row.split(",")) + "\n" for row in ROWS)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", "),
        CLEAN.replace(",", "   "),
        CLEAN.replace("-", "−"),
        GERMAN,
        GERMAN.replace(";", " "),
        "sep=;\nProbe 5, 20 °C;;\n2024\n;;\n" + GERMAN + ";;\nEnde;;\n",
        "# " + CLEAN,
        "Run 12 2024\n" * 200 + CLEAN,
        each_row(lambda *cells: ",".join(f'"{cell.replace(".", ",")}"' for cell in cells)),
        each_row(lambda t, re, im: f"{im},{re},{float(t) * 1e3:.1f}", "Im,Re,Time [ms]\n"),
        each_row(lambda t, re, im: f"{float(t) * 1e6:.0f},{re},{im}", "time,real,imag\nµs,V,V\n"),
        each_row(lambda t, re, im: f"{round(float(t) / 2e-4)},{t},{re},{im}", ",time_s,real,imag\n"),
        each_row(lambda t, re, im: f"water,{t},{re},{im},checked", "Sample,t/s,real,imag,Remarks\n"),
        each_row(lambda t, re, im: f",{t},{re},{im},,"),
        each_row(lambda t, re, im: f"{t} {re} {im} {np.hypot(float(re), float(im)):.3f}"),
        each_row(lambda t, re, im: f"{t}\t({float(re):e}{float(im):+e}j)"),
        each_row(lambda t, re, im: f"{re},{im}", "# dwell_s = 0.0002\n"),
    ],
    ids=range(21),
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_way_of_saving_reads_like_the_clean_file(tmp_path, text, encoding):
    recording = read(saved(tmp_path, text, encoding))
    np.testing.assert_allclose(recording.transients, [fid()], atol=1e-3)
    assert recording.acquisition.dwell_s == pytest.approx(2e-4)
    assert not recording.has_field


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_decoding(encoding):
    assert decode("Zeit (µs) ±5 €\r\n1\r2\n".encode(encoding)) == "Zeit (µs) ±5 €\n1\n2\n"


@pytest.mark.parametrize(
    ("name", "encoding"), [("Данные", "cp1251"), ("数据", "gbk"), ("表データ", "cp932"), ("자료", "cp949")]
)
def test_settings_in_another_code_page_are_refused_and_not_garbled(tmp_path, name, encoding):
    comment = f"# {name}\nport = 1\n"
    assert "\nport = 1\n" in read_settings(saved(tmp_path, comment, encoding))
    for whole in ("utf-8", "utf-16"):
        assert f"'{name}'" in read_settings(saved(tmp_path, f"data = '{name}'", whole))
    with pytest.raises(FormatError, match=r"line 3 .* UTF-8"):
        read_settings(saved(tmp_path, f"{comment}data = '{name}'", encoding))


def test_settings_copied_from_a_page(tmp_path):
    copied = saved(tmp_path, "```toml\n\xa0name\xa0=\xa0'Größe\xa05'\n```\n", "cp1252")
    assert read_settings(copied) == "\n name = 'Größe\xa05'\n\n"


def test_another_code_page_can_be_named():
    assert decode("время".encode("cp1251"), "cp1251") == "время"


@pytest.mark.parametrize(
    ("text", "flag", "hints"),
    [
        (each_row(lambda t, re, im: f"{re},{im}"), "--dwell", {"dwell_s": 2e-4}),
        (each_row(lambda t, re, im: f"{float(t) * 1e3:.1f},{re},{im}"), "--time-unit", {"time_unit": "ms"}),
        (each_row(lambda t, re, im: f"{t},{re},{im},7"), "--columns", {"columns": "time,real,imag"}),
    ],
    ids=range(3),
)
def test_what_is_not_known_names_the_flag_that_settles_it(tmp_path, text, flag, hints):
    path = saved(tmp_path, text)
    assert flag in refusal(path)
    recording = read(path, **hints)
    np.testing.assert_allclose(recording.transients, [fid()], atol=1e-3)
    assert recording.acquisition.dwell_s == pytest.approx(2e-4)


def test_a_comma_that_could_group_thousands_is_not_guessed(tmp_path):
    path = saved(tmp_path, "t (ms);echo\n" + "".join(f"{k};1,{900 - k}\n" for k in range(1, 40)))
    assert "'1,899' may have a decimal comma" in refusal(path)
    assert read(path, decimal="comma").transients[0, 0, 0] == 1.899
    assert read(path, decimal="point").transients[0, 0, 0] == 1899


def test_one_column_with_decimal_commas_is_not_taken_for_two(tmp_path):
    path = saved(tmp_path, "".join(f"{9 * 0.9**k:.5f}\n".replace(".", ",") for k in range(40)))
    assert "--decimal" in refusal(path, dwell_s=1e-3)
    assert read(path, decimal="comma", echo_spacing_s=1e-3).transients[0, 1, 0] == 8.1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace(ROWS[0], "n/a,1,2"), "line 2: 'n/a'"),
        (CLEAN.replace(ROWS[0], "#DIV/0!,1,2"), "line 2: '#DIV/0!'"),
        (CLEAN.replace(ROWS[9], "0.0018,,2"), "line 11: ''"),
        (CLEAN.replace(ROWS[9], "second part"), "line 11: 'second part'"),
        (CLEAN.replace(ROWS[9], ""), "a row is missing"),
        (CLEAN[: CLEAN.rindex(",")], "line 129 has 2 of 3 columns"),
        (CLEAN.replace("time (s)", "Frequency (Hz)"), "spectrum"),
        (CLEAN.replace(ROWS[9], ROWS[9] + "\n" + ROWS[9]), "row 11 of its table: a row is repeated"),
        (each_row(lambda t, re, im: f"{t},"), "none of signal"),
        ("time,real,imag\n", "without a table"),
        (CLEAN.replace(ROWS[9], "NaN,1,2"), "row 10 of its table is nan"),
        (each_row(lambda t, re, im: f"{t},{re}" if float(t) else "0,"), "has 1 of 2 columns"),
    ],
    ids=range(12),
)
def test_a_damaged_table_is_never_read_short(tmp_path, text, cause):
    assert cause in refusal(saved(tmp_path, text))


def test_a_real_decay_is_a_cpmg_train(tmp_path):
    text = "Time (ms)\tAmplitude\n" + "".join(f"{0.25 + 0.5 * k}\t{0.9**k}\n" for k in range(50))
    recording = read(saved(tmp_path, text))
    assert recording.transients.shape == (1, 50, 1)
    assert (recording.acquisition.first_echo_s, recording.acquisition.echo_spacing_s) == (2.5e-4, 5e-4)


@pytest.mark.parametrize("complex_", [True, False])
def test_a_matrix_of_echoes_beside_acqu_par(tmp_path, complex_):
    train = fid(points=40 * 6).reshape(40, 6)
    prospa_folder(tmp_path, train, nrEchoes=40, echoTime=200)
    np.savetxt(tmp_path / "data2.csv", train.view(float) if complex_ else train.real, delimiter=",")
    np.testing.assert_allclose(
        read(tmp_path / "data2.csv").transients, [train.conj() if complex_ else train.real]
    )


def test_pairs_of_columns_are_scans(tmp_path):
    path = saved(tmp_path, each_row(lambda t, re, im: f"{t},{re},{im},{im},{re}"))
    np.testing.assert_allclose(read(path).transients, [fid(), 1j * fid().conj()], atol=1e-3)


def test_beside_acqu_par_the_sign_is_prospas_and_its_rounded_axis_is_ignored(tmp_path):
    prospa_folder(tmp_path, fid())
    text = each_row(lambda t, re, im: f"{float(t) * 1.00098e6:.6g},{re},{im}")
    recording = read(saved(tmp_path, text, name="data.csv"))
    assert recording.acquisition.dwell_s == 2e-4
    np.testing.assert_allclose(recording.transients, [fid().conj()], atol=1e-3)


@given(
    arrays(float, st.tuples(st.integers(3, 12), st.integers(2, 5)), elements=st.floats(-1e9, 1e9)),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    st.sampled_from(["", "Title\n", "# 5 mM, 3 K\n\n", "a;b\n"]),
)
def test_any_table_comes_back(values, marks, title):
    rows = (marks[0].join(f"{value:.17e}".replace(".", marks[1]) for value in row) for row in values)
    np.testing.assert_array_equal(parse_table(title + "\n".join(rows)).values, values)


def test_an_old_excel_file_is_to_be_saved_as_csv(tmp_path):
    (tmp_path / "t1.xls").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(504))
    assert "save the sheet as CSV" in refusal(tmp_path / "t1.xls")
