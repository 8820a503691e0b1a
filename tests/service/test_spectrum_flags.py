"""The processed spectrum on the command line and in the exports."""

import csv

import numpy as np
import pytest

from support.command import spinstop

SIZES = {-1710.0: 1.0, -430.0: 2.0, 655.0: 3.0, 1905.0: 1.5}


@pytest.fixture
def four_lines(tmp_path):
    """Lines 8 Hz wide at 100 MHz, recorded after a delay of 300 µs that the file does not declare."""
    time_s = 300e-6 + 2e-4 * np.arange(1024)
    fid = sum(a * np.exp(1j + (2j * np.pi * f - 8 * np.pi) * time_s) for f, a in SIZES.items())
    noise = np.random.default_rng(0).normal(0, 0.1, (8, 1024, 2)) @ [1, 1j]
    np.savez(tmp_path / "four.npz", transients=fid + noise, dwell_s=2e-4, spectrometer_mhz=100.0)
    return str(tmp_path / "four.npz")


def test_the_phased_spectrum_is_in_absorption_and_referenced(four_lines, tmp_path):
    flags = ["--shift-reference=6.5:7", "--line-broadening=2", "--integral-scale=2:3", "--fill-dead-time"]
    status, out, _ = spinstop("analyse", four_lines, "--phased", str(tmp_path / "out.csv"), *flags)
    with (tmp_path / "out.csv").open() as file:
        rows = list(csv.DictReader(file))
    hz, ppm, real = (np.array([float(row[name]) for row in rows]) for name in ("frequency_hz", "ppm", "real"))
    true = sum(a / 2e-4 * (1 / (10 * np.pi + 2j * np.pi * (hz - f))).real for f, a in SIZES.items())
    assert status == 0
    assert np.abs(real - true).max() < 0.02 * true.max()
    assert ppm[real.argmax()] == pytest.approx(7, abs=0.02)
    integrals = [float(line.split()[3]) for line in out.partition("Relative integral")[2].splitlines()[2:6]]
    assert integrals == pytest.approx([1.5, 3, 2, 1], rel=0.04)
    assert float(out.partition("a delay of ")[2].partition(" µs")[0]) == pytest.approx(300, abs=3)


@pytest.mark.parametrize(
    ("flag", "complaint"),
    [
        ("--line-broadening=-1", "--line-broadening"),
        ("--shift-reference=7", "SEEN:KNOWN"),
        ("--mode=upside", "--mode"),
        ("--integral-scale=1.5:1", "--integral-scale"),
    ],
)
def test_a_bad_flag_is_named(four_lines, flag, complaint):
    status, _, err = spinstop("analyse", four_lines, flag)
    assert status == 2
    assert complaint in err


def test_a_help_lists_only_the_flags_that_apply(four_lines):
    replay, analyse, calibrate = (spinstop(name, "--help")[1] for name in ("replay", "analyse", "calibrate"))
    assert "--block-size" in replay
    assert "--block-size" not in analyse
    assert all(
        flag in analyse and flag not in calibrate for flag in ("--compound", "--t1-rank", "--echo-spacing")
    )
    assert spinstop("analyse", four_lines, "--block-size=4")[0] == 0


def test_a_doubtful_integral_and_a_region_outside_the_spectrum_are_named(four_lines):
    flags = ["--integral=640:660", "--integral=1700:2100", "--integral=9000:9100"]
    whole, cut = (
        spinstop("analyse", four_lines, *flags)[1].partition("Relative integral")[2].splitlines()[2:4]
    )
    assert ("raised ends" in whole, "raised ends" in cut) == (False, True)
    assert "leaves out 1 region" in spinstop("analyse", four_lines, flags[2])[1]
