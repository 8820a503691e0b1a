"""The `spinstop` command itself, apart from what each command does."""

import subprocess
import sys
from importlib.metadata import version

import pytest

from spinstop.service import cli
from support.command import spinstop


@pytest.mark.parametrize("command", cli._COMMANDS)
def test_every_command_loads_and_has_help(command):
    status, out, _ = spinstop(command, "--help")
    assert (status, out.split()[:3]) == (0, ["Usage:", "spinstop", command])


def test_help_has_headings_and_no_python_types():
    out = spinstop("analyse", "--help")[1]
    assert out.startswith("Usage: spinstop analyse [OPTIONS] PATH...\n")
    sections = dict(section.split(":\n", 1) for section in out.split("\n\n") if ":\n  -" in section)
    assert "--compound" in sections["Only for CPMG"] and "--dwell" in sections["Where the file does not say"]
    assert "[default: 1]" in out and "<" not in out


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        ("analyse", "--time-limit"),
        ("change", "--block-size"),
        ("resume", "--no-align"),
        ("upload", "--time-limit"),
    ],
)
def test_help_leaves_out_a_flag_that_does_not_apply(command, flag):
    assert flag not in spinstop(command, "--help")[1] and flag in spinstop("replay", "--help")[1]


def test_version():
    assert spinstop("--version") == (0, f"spinstop {version('spinstop')}\n", "")


@pytest.mark.process
def test_help_loads_no_command():
    command = [sys.executable, "-X", "importtime", "-m", "spinstop.service", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "kea-bridge" in done.stdout
    assert "typer" in loaded
    assert not loaded & {"numpy", "pydantic", "httpx", "fastapi"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["demo", "--sample", "whiskey"], "whisky"),
        (["run", "--parameter", "rxGain"], "NAME=NUMBER"),
        (["run", "--max-transients", "many"], "--max-transients"),
        (["replay"], "spinstop replay --help"),
        (["analyze"], "analyze"),
        (["run", "--window", "50"], "LO:HI"),
        (["runs", "--url", "8765"], "not a daemon's address"),
        (["runs", "--token", "é"], "ASCII"),
        (["serve", "--config", "missing\n.toml"], "missing .toml"),
    ],
)
def test_a_mistake_gets_one_line(arguments, cause):
    status, out, err = spinstop(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("spinstop: ")
    assert cause in err


def test_a_fault_of_the_program_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr(cli, "_load", lambda *_: lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cli.main(["runs"])
