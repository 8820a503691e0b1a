import pytest
from hypothesis import given
from hypothesis import strategies as st

from spinstop.drivers.formats import FormatError
from spinstop.service.cli import main
from spinstop.service.daemon.config import create_drivers, load_config
from spinstop.service.daemon.config_file import ConfigError

CLEAN = """port = 9000
allowed_hosts = ["a;b", "1,5"]

[instruments."Gerät"]
driver = "replay"
path = 'scans; new'
repetition_s = 0.25
"""


@pytest.fixture(autouse=True)
def _no_settings_from_outside(monkeypatch):
    monkeypatch.delenv("SPINSTOP_TOKEN", raising=False)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "spinstop.toml"


def load(file, text, encoding="utf-8", **flags):
    file.write_bytes(text.encode(encoding))
    config = load_config(file, **flags)
    create_drivers(config)
    return config


def test_with_no_file_it_is_the_simulator_on_loopback():
    config = load_config()
    assert (config.host, config.token, list(create_drivers(config))) == ("127.0.0.1", None, ["simulator"])


def test_flags_beat_the_environment_which_beats_the_file(file, monkeypatch):
    monkeypatch.setenv("SPINSTOP_TOKEN", "outer")
    monkeypatch.setenv("SPINSTOP_LOG_FORMAT", "text")
    config = load(file, 'token = "inner"\nport = 1\nhost = "::1"', port=2, host=None, log_format="json")
    assert (config.port, config.host, config.log_format) == (2, "::1", "json")
    assert config.token.get_secret_value() == "outer"


def test_paths_start_from_the_folder_of_the_file(file):
    config = load(file, f'data = "store"\n{CLEAN}')
    assert config.data == file.parent / "store"
    assert config.instruments["Gerät"]["path"] == str(file.parent / "scans; new")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN, "utf-16"),
        (CLEAN, "utf-16-le"),
        (CLEAN, "cp1252"),
        (CLEAN.replace("\n", "\r\n\r\n"), "utf-8"),
        (CLEAN.replace("0.25", "0,25  # s"), "utf-8"),
        (CLEAN.replace("0.25", "0,25").replace("\n", ";\n"), "utf-8"),
        (f"Scanner in room 2\nSet up in May\n\n; port = 1\n{CLEAN}", "utf-8"),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(file, text, encoding):
    assert load(file, text, encoding) == load(file, CLEAN)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("prot = 1", "prot: there is no such setting"),
        ("port 9000", "line 1"),
        ("port = 1\nsome words", "line 2"),
        ("port = 1; host = 'x'", "line 1"),
        ("port = 8,765", "8,765 in line 1 is ambiguous: write 8765 or 8.765"),
        ("port = 70000", "port: Input should be less than"),
        ("host = localhost", "text goes between quotes"),
        ("host = “localhost”", "use straight quotes"),
        (r'data = "C:\Users\nmr"', "single quotes"),
        (r'data = "C:\temp"', "single quotes"),
        ('host = "0.0.0.0"', "needs a token"),
        ('feed = "tcp://*:5555"', "needs a token"),
        ('[worker]\nlisten = "tcp://127.0.0.1:5556"', "spinstop keygen"),
        ('[instruments.a]\ndriver = "kea3"', "[instruments.a] driver must be one of"),
        ('[instruments.a]\ndriver = "replay"', "[instruments.a] path: Field required"),
        ("instruments = 3", "instruments: "),
    ],
)
def test_a_mistake_is_one_line_that_names_it(file, text, message):
    with pytest.raises(ConfigError) as refusal:
        load(file, text)
    assert message in str(refusal.value)
    assert "\n" not in str(refusal.value)


def test_a_refusal_never_quotes_the_token(file):
    with pytest.raises(ConfigError, match="token") as refusal:
        load(file, 'token = "open sesame"')
    assert "sesame" not in str(refusal.value)


def test_serve_names_a_missing_file(file, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["serve", "--config", str(file)])
    assert file.name in capsys.readouterr().err


@given(
    place=st.integers(0, len(CLEAN)),
    cut=st.integers(0, 12),
    typed=st.text("\"'\\[]{}=,.;#\n 01a\x00ä", max_size=8),
)
def test_any_slip_of_the_hand_is_read_or_refused(tmp_path_factory, place, cut, typed):
    try:
        config = load(
            tmp_path_factory.getbasetemp() / "slip.toml", CLEAN[:place] + typed + CLEAN[place + cut :]
        )
    except (ConfigError, FormatError) as error:
        assert "\n" not in str(error)
    else:
        assert config.host == "127.0.0.1"
