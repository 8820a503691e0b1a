"""`spinstop doctor`, and what `spinstop kea-bridge` says to its operator."""

import asyncio
import re
import socket
import subprocess
from contextlib import closing

import numpy as np
import pytest

from spinstop.drivers.folder.driver import FolderDriver
from spinstop.drivers.formats import read_recording
from spinstop.drivers.kea2.bridge import BridgeConfig, run_bridge
from spinstop.drivers.kea2.spool import Spool
from spinstop.drivers.wire.sender import Sender
from spinstop.processing import Acquisition
from spinstop.service.doctor.signal_quality import ScanAnalysis
from spinstop.service.doctor.steps import scan_quality
from spinstop.simulator.band import SAMPLES
from support.command import spinstop
from support.daemon import SPINSTOP, toml, wait_for
from support.folder import save_block
from support.instruments import background, driver_for, order, prospa, read
from support.ports import free_port

FID = Acquisition(shape=(1024,), dwell_s=1e-4, spectrometer_mhz=2.15, full_scale=1000)
TIME_S = np.arange(1024) * 1e-4


def doctor(folder, *flags, **table):
    """The exit status, each step's outcome, and all that was printed."""
    (config := folder / "spinstop.toml").write_text(f"instruments.kea = {toml({'driver': 'kea2', **table})}")
    status, out, _ = spinstop("doctor", "--config", str(config), *flags)
    return status, {step: outcome for outcome, step in re.findall(r"^(\w+) +([\w ]+):", out, re.M)}, out


def serving(folder, send=None, **settings):
    return run_bridge(BridgeConfig(spool=folder, listen="tcp://127.0.0.1:0", **settings), send)


@pytest.mark.process
def test_real_scans_pass_and_a_mirrored_spectrum_does_not(tmp_path, data):
    with serving(tmp_path) as address, prospa(tmp_path, "--play", data / "kea-phase-cycle", "--pace-s=0"):
        status, steps, _ = doctor(tmp_path, "--line-hz=-6900", address=address)
        assert (status, " ".join(steps)) == (
            0,
            "link version phase cycle signal sign noise drift phase offset ringing",
        )
        assert set(steps.values()) == {"ok"}
        status, steps, out = doctor(tmp_path, "--line-hz=-6900", address=address, conjugate=True)
        assert (status, steps["sign"], "`conjugate`" in out) == (1, "failed", True)
        assert doctor(tmp_path, address=address)[1]["sign"] == "skipped"


@pytest.mark.process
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


@pytest.mark.process
@pytest.mark.parametrize(("flags", "sign"), [([], "ok"), (["--mirror", "--loop=older"], "failed")])
def test_the_first_days_sign_check_can_be_rehearsed(tmp_path, flags, sign):
    with serving(tmp_path) as address, prospa(tmp_path, "--sample=doped-water", "--pace-s=0.02", *flags):
        _, steps, out = doctor(tmp_path, "--line-hz=500", "--scans=10", address=address)
    assert (steps["sign"], "12 fid scans" in out) == (sign, True)


@pytest.mark.process
def test_a_misplaced_relay_line_fails_the_stop(tmp_path):
    with serving(tmp_path) as address, prospa(tmp_path, "--loop=misplaced", "--pace-s=0.2"):
        _, steps, out = doctor(tmp_path, "--scans=4", address=address)
    assert (steps["stop"], "went on after" in " ".join(out.split())) == ("failed", True)


@pytest.mark.parametrize(
    ("follows", "conjugate", "outcome", "words"),
    [(1, False, "ok", "by -"), (1, True, "failed", "`conjugate`"), (0, False, "failed", "`retune`")],
    ids=["sound", "mirrored", "retune does nothing"],
)
def test_retuning_is_tried_before_a_run_relies_on_it(tmp_path, follows, conjugate, outcome, words):
    sample = SAMPLES["doped-water"]
    source, acquisition = sample.tuned_source(1), sample.acquisition
    sender = Sender("tcp://127.0.0.1:0", acquisition, retune=lambda mhz: None, retune_range_hz=5000)

    def script(_):
        for run in sender.runs():
            for scan in run:
                run.send(source(scan, follows * run.carrier_offset_hz))

    with background(script), sender:
        table = {
            "driver": "stream",
            "address": sender.address,
            "conjugate": conjugate,
            "retune_range_hz": 800,
        }
        _, steps, out = doctor(tmp_path, "--scans=4", **table)
    assert (steps["retuning"], words in out) == (outcome, True)


def test_each_early_step_can_fail(tmp_path):
    status, steps, out = doctor(tmp_path, address=f"tcp://127.0.0.1:{free_port()}")
    assert (status, steps, "Connection refused" in out) == (1, {"link": "failed"}, True)
    with serving(tmp_path) as address:
        assert doctor(tmp_path, address=address, secret="x" * 16)[1]["access"] == "failed"
        status, steps, out = doctor(tmp_path, "--wait-s=3", address=address)
        assert (steps["phase cycle"], "did not begin within 3 s" in out) == ("failed", True)
        wait_for(lambda: not (tmp_path / "offer.lst").exists())


@pytest.mark.process
async def test_a_run_under_way_is_left_alone(tmp_path):
    with serving(tmp_path) as address, prospa(tmp_path):
        async with driver_for(address) as driver:
            await driver.start(order())
            assert (await asyncio.to_thread(doctor, tmp_path, address=address))[1]["idle"] == "failed"
            assert not list(tmp_path.glob("*/stop"))
            await driver.stop()
            await read(driver)


async def test_a_folder_in_a_run_keeps_its_journal_and_gets_no_stop_file(tmp_path):
    def examine():
        return doctor(tmp_path, "--wait-s=1", driver="folder", path=folder)

    save_block("bruker", (folder := tmp_path / "console") / "1", 1000 * scans())
    driver = FolderDriver(FolderDriver.Config(path=folder, include_existing=True, settle_s=0.01))
    acquisition = await driver.start(order())
    assert (await asyncio.to_thread(examine))[1] == {"link": "ok", "idle": "failed"}
    assert (await driver.rejoin(order()), driver.busy) == (acquisition, True)
    await driver.stop()
    _, steps, out = await asyncio.to_thread(examine)
    assert ("idle" in steps, "the console's script" in out) == (False, True)


def scans(amplitude=20.0, phases=(1, 1, 1, 1)):
    noise = np.random.default_rng(1).normal(size=(4, 2048)).view(complex) * 2**-0.5
    return noise + amplitude * np.outer(phases, np.exp((2j * np.pi * 700 - 150) * TIME_S))


def test_the_line_and_the_noise_are_measured():
    analysis = ScanAnalysis(scans() + 50, FID)
    assert analysis.line_hz == pytest.approx(700, abs=5)
    assert float(analysis.noise().text.split()[0]) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("points", [64, 256, 512])
def test_the_noise_of_a_short_record_is_not_understated(points):
    noise = np.random.default_rng(1).normal(size=(128, 2 * points)).view(complex) * 2**-0.5
    analysis = ScanAnalysis(noise, FID.model_copy(update={"shape": (points,)}))
    assert float(analysis.noise().text.split()[0]) == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("amplitude", [0.25, 0.5, 1.0])
def test_the_noise_of_many_scans_is_not_taken_for_an_unsteady_phase(amplitude):
    rng = np.random.default_rng(2)
    noise, fid = rng.normal(size=(32, 2048)).view(complex), np.exp((2j * np.pi * 700 - 90) * TIME_S)
    assert ScanAnalysis(noise + amplitude * fid, FID).line_hz == pytest.approx(700, abs=10)
    phases = np.exp(1j * rng.normal(size=(32, 1)))
    assert "changes its phase" in ScanAnalysis(noise + 3 * amplitude * phases * fid, FID).signal().text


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


def quality(faulty, repetition_s=2.0, **facts):
    acquisition = FID.model_copy(update=facts)
    results = scan_quality(faulty, acquisition, ScanAnalysis(faulty, acquisition), repetition_s)
    return {result.step: result for result in results}


def sixteen(hz=0.0, degrees=0.0, extra=0.0, seed=1):
    """Scans of a Gaussian line at +700 Hz, each off by its `hz` and `degrees`, with `extra` added."""
    noise = np.random.default_rng(seed).normal(size=(16, 2048)).view(complex) * 2**-0.5
    turns = np.reshape(700 + hz, (-1, 1)) * TIME_S + np.reshape(degrees, (-1, 1)) / 360
    return noise + extra + 20 * np.exp(2j * np.pi * turns - (TIME_S / 0.008) ** 2)


def first_number(result):
    return float(re.search(r"[-+]?\d+\.?\d*", result.text)[0])


def test_a_sound_instrument_is_seldom_warned_of():
    results = [each for seed in range(25) for each in quality(sixteen(seed=seed)).values()]
    assert {result.outcome for result in results} <= {"ok", "warning"}
    assert sum(result.outcome == "warning" for result in results) <= 1


def test_the_drift_rate_and_the_time_left_in_the_band():
    """300 Hz a minute from about +700 Hz reaches the edge at 2,500 Hz in 6 minutes."""
    drifting = sixteen(hz=10.0 * np.arange(-8, 8))
    drift = quality(drifting, bandwidth_hz=5000)["drift"]
    assert (drift.outcome, first_number(drift), "band in 6" in drift.advice) == ("warning", 300, True)
    assert quality(drifting, repetition_s=600, retune_range_hz=5000)["drift"].outcome == "ok"
    assert quality(scans(0.5))["drift"].outcome == "skipped"


@pytest.mark.parametrize(("name", "total_hz"), [("1", -43), ("2", -45), ("5", -31)])
def test_the_drift_of_a_real_magnet(data, name, total_hz):
    recording = read_recording(data / "kea-single-scans" / name)
    drift = quality(np.array(recording.transients), **dict(recording.acquisition))
    assert first_number(drift["drift"]) == pytest.approx(total_hz / 3.75, rel=0.2)


def test_phase_scatter_is_measured_with_what_it_costs():
    phase = quality(sixteen(degrees=np.tile([29.0, -29.0], 8)))["phase"]
    assert (phase.outcome, first_number(phase), "13 %" in phase.advice) == ("warning", 30, True)


def test_an_offset_is_harmless_only_if_the_phase_cycle_cancels_it():
    turning = quality(sixteen(extra=3 * 1j ** np.arange(16)[:, None]))["offset"]
    steady = quality(sixteen(extra=3))["offset"]
    assert (turning.outcome, steady.outcome) == ("ok", "warning")
    assert [first_number(turning), first_number(steady)] == pytest.approx([3, 3], abs=0.1)


def test_ringing_is_measured_with_the_delay_that_avoids_it():
    """60·exp(−n / 2) falls below a tenth of the line after 7 points."""
    ringing = quality(sixteen(extra=60 * np.exp((2j - 0.5) * np.arange(1024))))["ringing"]
    assert (ringing.outcome, "Wait 700 µs" in ringing.advice) == ("warning", True)
    assert first_number(ringing) == pytest.approx(60, rel=0.05)


def test_the_bridge_writes_its_macro_and_the_line_that_calls_it(tmp_path):
    status, out, _ = spinstop(
        "kea-bridge", "--spool", str(tmp_path / "s"), "--write-macro", str(tmp_path / "m")
    )
    assert (status, f'check = spinstop:relay("{tmp_path / "s"}", data,' in out) == (0, True)
    assert b"\r\nprocedure(relay, spool, data," in (tmp_path / "m" / "spinstop.mac").read_bytes()


@pytest.mark.process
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
