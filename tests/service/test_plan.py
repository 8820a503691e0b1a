"""`spinstop plan`, and the files that CPMG commands take."""

import json

import numpy as np
import pytest

from spinstop.service.cli import main
from support.bottle import Bottle, acquisition

STRANGER = """
name = "<b>stranger</b>"
exchanging_protons = 1
groups = [{name = "CH3", protons = 3, shift_ppm = 1.3}, {name = "CH", shift_ppm = 4.1}]
couplings = [{between = ["CH3", "CH"], j_hz = 9.5}]
"""


@pytest.fixture
def spinstop(capfd):
    """Runs a command, and gives its exit status, output and errors."""

    def call(*arguments):
        try:
            main([str(argument) for argument in arguments])
            status = 0
        except SystemExit as end:
            status = end.code or 0
        return status, *capfd.readouterr()

    return call


def save(path, fractions, count, noise=0.04, **how):
    transients = Bottle(fractions, acquisition(), 0, noise, **how).block(count).astype(np.complex64)
    np.savez(
        path,
        transients=transients,
        dwell_s=2e-4,
        spectrometer_mhz=2.15,
        echo_spacing_s=0.075,
        first_echo_s=0.016,
    )
    return path


def test_a_pilot_foretells_the_error_of_a_long_run(spinstop, tmp_path):
    pilot, long = (save(tmp_path / f"{n}.npz", {"ethanol": 0.1633}, n) for n in (16, 64))
    plan = json.loads(
        spinstop("plan", "--pilot", pilot, "--spacings=0.075:0.075", "--repetition=20", "--json")[1]
    )
    (found,) = json.loads(spinstop("analyse", long, "--json")[1])["compounds"]
    reached = found["mole_fraction_se"] / found["mole_fraction"]
    assert 1 / 1.5 < (plan["best"]["errors"]["ethanol"] / reached) ** 2 / 64 < 1.5


def test_time_goes_with_the_square_of_the_noise(spinstop):
    noisy, quiet = (
        json.loads(
            spinstop("plan", "--echo-snr", snr, "--repetition", 20, "--spacings=0.05:0.06", "--json")[1]
        )
        for snr in (2, 4)
    )
    assert noisy["best"]["time_s"] == 20 * noisy["best"]["transients"]
    assert noisy["best"]["time_s"] == pytest.approx(4 * quiet["best"]["time_s"], rel=0.01)
    assert noisy["best"]["transients"] == min(choice["transients"] for choice in noisy["choices"])


def test_the_repetition_time_follows_the_assumptions(spinstop):
    def best(*flags):
        return json.loads(
            spinstop("plan", "--spacings=0.075:0.075", "--echo-snr=20", "--precision=0.05", "--json", *flags)[
                1
            ]
        )["best"]

    def wait(choice):
        return choice["repetition_s"] - choice["echoes"] * choice["echo_spacing_s"]

    plain, corrected = best(), best("--water-t1=1.5", "--compound-t1=1.6")
    assert wait(plain) == pytest.approx(5 * 1.5, abs=0.15)
    assert 1.5 < wait(corrected) < wait(plain) and corrected["time_s"] < plain["time_s"]
    assert best("--water-decay=any")["transients"] > 3 * plain["transients"]


def test_folding_is_warned_of(spinstop):
    assert "folded into" in spinstop("plan", "--field-mt", 50, "--spacings=0.1:0.125")[1]
    assert "folded into" not in spinstop("plan", "--compound=isopropanol", "--spacings=0.02:0.04")[1]


def test_a_described_system_is_planned_plotted_and_measured(spinstop, tmp_path):
    system, page = tmp_path / "stranger.toml", tmp_path / "plan.html"
    system.write_text(STRANGER, encoding="utf-16", newline="\r\n")
    status, out, _ = spinstop("plan", "--spin-system", system, "--plot", page)
    assert status == 0 and out.startswith("Best echo spacing") and "#" * 20 + " best" in out
    assert "lt;b" in page.read_text(encoding="utf-8")[-20_000:]
    run = save(tmp_path / "run.npz", {"stranger": 0.05}, 16, noise=0.005)
    result = json.loads(spinstop("analyse", run, "--spin-system", system, "--reference", run, "--json")[1])
    assert result["compounds"][0]["mole_fraction"] == pytest.approx(0.05, rel=0.03)


def test_the_t2_distribution_is_exported_beside_the_decay(spinstop, tmp_path):
    times = 0.001 * np.arange(1, 501)
    decay = 3 * np.exp(-times / 0.01) + np.exp(-times / 0.1)
    noise = 0.002 * np.random.default_rng(0).standard_normal((500, 2)).view(complex)
    timing = {"dwell_s": 1e-5, "spectrometer_mhz": 2.0, "echo_spacing_s": 0.001, "first_echo_s": 0.001}
    np.savez(tmp_path / "rock.npz", transients=[decay[:, None] + noise], **timing)
    assert spinstop("analyse", tmp_path / "rock.npz", "--curves", tmp_path / "rock.csv")[0] == 0
    table = np.genfromtxt(tmp_path / "rock.csv", delimiter=",", names=True)
    assert table["train_fit"] == pytest.approx(decay, abs=0.01)
    t2_s, amplitudes = table["t2_grid_s"], table["t2_distribution"]
    assert [amplitudes[t2_s < 0.03].sum(), amplitudes[t2_s > 0.03].sum()] == pytest.approx([3, 1], rel=0.03)


def test_a_known_bottle_corrects_the_next_one(spinstop, tmp_path):
    """The spins have no time to recover, which makes every bottle read too strong."""
    known, other = (
        save(tmp_path / f"{name}.npz", {"ethanol": x}, 8, 0.002, t1_s=(12.0, 8.5))
        for name, x in (("known", 0.16334), ("other", 0.06))
    )
    stored = tmp_path / "whisky.json"
    assert spinstop("standard", known, "--abv", 40, "--write", stored)[0] == 0
    plain, corrected = (
        json.loads(spinstop("analyse", other, "--json", *flags)[1])["compounds"][0]
        for flags in ([], ["--calibration", stored])
    )
    assert plain["mole_fraction"] > 0.068
    assert corrected["mole_fraction"] == pytest.approx(0.06, abs=3 * corrected["mole_fraction_se"])
    assert 0.003 < corrected["mole_fraction_se"] / 0.06 < 0.01
    for arguments, cause in [
        (["standard", known, "--abv", 40, "--write", stored], "exists"),
        (["standard", other, "--abv", 70, "--write", tmp_path / "new.json"], "right bottle"),
        (["standard", known, "--write", tmp_path / "new.json"], "--abv or --mole-fraction"),
        (["analyse", other, "--calibration", stored, "--echo-spacing", 0.05], "echo_spacing_s = 0.075"),
        (["analyse", other, "--calibration", known], "known.npz"),
    ]:
        status, _, error = spinstop(*arguments)
        assert status == 2 and cause in error


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--compound", "gin"], "'gin' is not known"),
        (["--spacings", "50"], "LO:HI"),
        (["--spacings", "1e-4:2e-4"], "no J-modulation"),
        (["--spacings", "50:125", "--repetition", "20"], "repetition time"),
        (["--water-decay", "two"], "water_decay"),
        (["--water-t1", "2"], "or of neither"),
        (["--t2", "nan"], "t2_s"),
        (["--precision", "2"], "precision"),
        (["--field-mt", "50", "--spectrometer-mhz", "2"], "not both"),
        (["--plot", "plan.png"], ".html"),
        (["--pilot", "missing.npz"], "missing.npz"),
        (["--compound=ethanol", "--compound=AB", "--mole-fraction=0.6"], "more than 1"),
    ],
)
def test_bad_flags_get_one_line(spinstop, arguments, cause):
    status, _, error = spinstop("plan", *arguments)
    assert status == 2 and cause in error and error.count("\n") == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name = ", "TOML"),
        ('{"name": 1', "JSON"),
        (STRANGER.replace('["CH3", "CH"]', '["CH3", "OH"]'), "'OH'"),
        (STRANGER.replace("protons = 3", "protons = 16"), "limit of 16"),
    ],
)
def test_a_bad_spin_system_is_named_with_its_fault(spinstop, tmp_path, text, cause):
    (tmp_path / "bad.toml").write_text(text)
    status, _, error = spinstop("plan", "--spin-system", tmp_path / "bad.toml")
    assert status == 2 and "bad.toml" in error and cause in error and error.count("\n") == 1
