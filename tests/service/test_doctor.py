"""`spinstop doctor`, and what `spinstop kea-bridge` says to its operator."""

import asyncio
import re
import socket
import subprocess
from contextlib import closing

import numpy as np
import pytest

from spinstop.drivers.formats import read_recording
from spinstop.drivers.kea2.bridge import BridgeConfig, run_bridge
from spinstop.drivers.kea2.spool import Spool
from spinstop.processing import Acquisition
from spinstop.service.doctor.signal_quality import ScanAnalysis
from support.command import spinstop
from support.daemon import SPINSTOP, toml, wait_for
from support.instruments import driver_for, free_port, order, prospa, read

FID = Acquisition(shape=(1024,), dwell_s=1e-4, spectrometer_mhz=2.15, full_scale=1000)
TIME_S = np.arange(1024) * 1e-4


def doctor(folder, *flags, **table):
    """The exit status, each step's outcome, and all that was printed."""
    (config := folder / "spinstop.toml").write_text(f"instruments.kea = {toml({'driver': 'kea2', **table})}")
    status, out, _ = spinstop("doctor", "--config", str(config), *flags)
    return status, {step: outcome for outcome, step in re.findall(r"^(\w+) +([\w ]+):", out, re.M)}, out


def serving(folder, send=None, **settings):
    return run_bridge(BridgeConfig(spool=folder, listen="tcp://127.0.0.1:0", **settings), send)


def test_real_scans_pass_and_a_mirrored_spectrum_does_not(tmp_path, data):
    with serving(tmp_path) as address, prospa(tmp_path, "--play", data / "kea-phase-cycle", "--pace-s=0"):
        status, steps, _ = doctor(tmp_path, "--line-hz=-6900", address=address)
        assert (status, list(steps)) == (0, ["link", "version", "phase cycle", "signal", "sign", "noise"])
        assert set(steps.values()) == {"ok"}
        status, steps, out = doctor(tmp_path, "--line-hz=-6900", address=address, conjugate=True)
        assert (status, steps["sign"], "`conjugate`" in out) == (1, "failed", True)
        assert doctor(tmp_path, address=address)[1]["sign"] == "skipped"


def test_a_remote_kea_is_retuned_to_find_its_sign(tmp_path):
    pulses = {"b1Freq": 2.15, "90Amplitude": -18, "180Amplitude": -12, "pulseLength": 100, "repTime": 20_000}
    echoes = {"nrPnts": 64, "dwellTime": 200, "echoTime": 75_000, "nrEchoes": 128, "dummyEchoes": 0}
    remote = {"max_amplitude_db": -9, "cpmg": {"experiment": "CPMG", "parameters": pulses | echoes}}

    def launch(command):
        standin.scans()

    with (
        prospa(tmp_path, "--sample=whisky", "--pace-s=0.01") as standin,
        serving(tmp_path, launch, remote=remote) as address,
    ):
        assert doctor(tmp_path, address=address)[1]["sign"] == "ok"
        assert doctor(tmp_path, address=address, conjugate=True)[1]["sign"] == "failed"


def test_each_early_step_can_fail(tmp_path):
    status, steps, out = doctor(tmp_path, address=f"tcp://127.0.0.1:{free_port()}")
    assert (status, steps, "Connection refused" in out) == (1, {"link": "failed"}, True)
    with serving(tmp_path) as address:
        assert doctor(tmp_path, address=address, secret="x" * 16)[1]["access"] == "failed"
        status, steps, out = doctor(tmp_path, "--wait-s=3", address=address)
        assert (steps["phase cycle"], "did not begin within 3 s" in out) == ("failed", True)
        wait_for(lambda: not (tmp_path / "offer.lst").exists())


async def test_a_run_under_way_is_left_alone(tmp_path):
    with serving(tmp_path) as address, prospa(tmp_path):
        async with driver_for(address) as driver:
            await driver.start(order())
            assert (await asyncio.to_thread(doctor, tmp_path, address=address))[1]["idle"] == "failed"
            assert not list(tmp_path.glob("*/stop"))
            await driver.stop()
            await read(driver)


def scans(amplitude=20.0, phases=(1, 1, 1, 1)):
    noise = np.random.default_rng(1).normal(size=(4, 2048)).view(complex) * 2**-0.5
    return noise + amplitude * np.outer(phases, np.exp((2j * np.pi * 700 - 150) * TIME_S))


def test_the_line_and_the_noise_are_measured():
    analysis = ScanAnalysis(scans() + 50, FID)
    assert analysis.line_hz == pytest.approx(700, abs=5)
    assert float(analysis.noise().text.split()[0]) == pytest.approx(1, rel=0.1)


_HUM = 2 * np.outer([1, 1j, 1j, -1], np.exp(-2j * np.pi * 2500 * TIME_S))


@pytest.mark.parametrize(
    ("faulty", "check", "outcome", "words"),
    [
        (scans(0), "signal", "warning", "no line"),
        (scans(phases=(1, 1j, -1, -1j)), "signal", "failed", "turns by 90°"),
        (scans(phases=(1, 1, 1j, -1)), "signal", "warning", "changes its phase"),
        (scans(2000), "signal", "failed", "receiver's limit"),
        (scans()[[0, 1, 1, 2]], "noise", "failed", "the same"),
        (scans() * 0, "noise", "failed", "the same"),
        (scans(0) * [[1], [1], [5], [1]], "noise", "warning", "ten times"),
        (scans() + _HUM, "noise", "warning", "near -2500 Hz"),
    ],
)
def test_faults_in_the_scans(faulty, check, outcome, words):
    result = getattr(ScanAnalysis(faulty, FID), check)()
    assert (result.outcome, words in result.text, bool(result.advice)) == (outcome, True, True)


@pytest.mark.parametrize("name", ["1", "2", "5"])
def test_a_drifting_magnet_is_not_taken_for_a_wrong_phase_cycle(data, name):
    recording = read_recording(data / "kea-single-scans" / name)
    for cycle in np.split(recording.transients, 4):
        assert ScanAnalysis(cycle, recording.acquisition).signal().outcome == "ok"


def test_the_bridge_writes_its_macro_and_the_line_that_calls_it(tmp_path):
    status, out, _ = spinstop(
        "kea-bridge", "--spool", str(tmp_path / "s"), "--write-macro", str(tmp_path / "m")
    )
    assert (status, f'check = spinstop:relay("{tmp_path / "s"}", data,' in out) == (0, True)
    assert b"\r\nprocedure(relay, spool, data," in (tmp_path / "m" / "spinstop.mac").read_bytes()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ('listen = "tcp://0.0.0.0:0"', "needs a shared secret"),
        ('secret_file = "absent.txt"', "absent.txt"),
        ("abandon = 3", "abandon: there is no such setting"),
        ("[remote]\nmax_amplitude_db = -6", "[remote.fid]"),
        ('listen = "tcp://127.0.0.1:{port}"', "cannot listen"),
    ],
)
def test_the_bridge_refuses_in_one_line(tmp_path, settings, cause):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        text = settings.format(port=taken.getsockname()[1])
        (config := tmp_path / "bridge.toml").write_text(f'spool = "spool"\n{text}')
        command = [*SPINSTOP, "kea-bridge", "--config", config]
        ending = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert (ending.returncode, ending.stderr.count("\n")) == (2, 1)
    assert cause in ending.stderr


def test_a_spool_folder_serves_one_bridge(tmp_path):
    with closing(Spool(tmp_path)), pytest.raises(OSError, match="another bridge has it"):
        Spool(tmp_path)
