"""The daemon with real instruments' drivers: every part is a process, and every link a real one."""

import io
import time
import zipfile
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from spinstop.drivers.formats import read_recording
from spinstop.simulator.presets import preset
from support.daemon import SEEDED, Daemon, wait_for
from support.instruments import Cutter, Program, bridge, console, prospa
from support.ports import free_port

pytestmark = pytest.mark.process

SAMPLE = ["--sample=halbach", "--pace-s=0.02"]
# At this pace, even a busy computer passes an order on to the console before the next scan ends.
SLOW_SAMPLE = ["--sample=halbach", "--pace-s=0.4"]
CYCLE = 4
# Where only the link is under test, the analysis is kept to one large block, with no alignment.
ENDLESS = {"advice_only": True, "block_size": 256, "align": False}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A Kea2 whose bridge needs a secret, a stream, a serial console, and spare addresses."""
    folder = tmp_path_factory.mktemp("lab")
    secret, spool, spare = folder / "secret.txt", folder / "spool", f"tcp://127.0.0.1:{free_port()}"
    secret.write_text("sixteen letters or more\r\n", encoding="utf-16")
    with ExitStack() as stack:
        settings = folder / "bridge.toml"
        settings.write_text('secret_file = "secret.txt"')
        kea = stack.enter_context(bridge(spool, "--config", settings))
        cutter = stack.enter_context(Cutter(kea.address))
        stream, serial = (stack.enter_context(console(*SAMPLE, *more)) for more in ([], ["--serial"]))
        slow = {
            name: stack.enter_context(console(*SLOW_SAMPLE, *more))
            for name, more in (("slow-stream", []), ("slow-serial", ["--serial"]))
        }
        instruments = {
            **{name: {"driver": "stream", "address": each.address} for name, each in slow.items()},
            "kea2": {"driver": "kea2", "address": cutter.address, "secret_file": secret},
            "stream": {"driver": "stream", "address": stream.address},
            "serial": {"driver": "stream", "address": serial.address},
            "spare": {"driver": "stream", "address": spare},
            "impatient": {"driver": "kea2", "address": f"tcp://127.0.0.1:{free_port()}", "timeout_s": 4},
        }
        daemon = stack.enter_context(Daemon(folder, instruments, worker={"silence_timeout_s": 120}))
        yield SimpleNamespace(**locals())


@pytest.fixture(params=["kea2", "stream", "serial"])
def instrument(request, lab):
    """Its name, and its stand-in console."""
    with ExitStack() as stack:
        name = request.param
        yield name, stack.enter_context(prospa(lab.spool, *SAMPLE)) if name == "kea2" else getattr(lab, name)


@pytest.fixture(params=["kea2", "slow-stream", "slow-serial"])
def slow_instrument(request, lab):
    with ExitStack() as stack:
        name = request.param
        yield name, lab.slow.get(name) or stack.enter_context(prospa(lab.spool, *SLOW_SAMPLE))


def stored(daemon, run_id):
    return np.load(io.BytesIO(daemon.http.get(f"/runs/{run_id}/export").content))["transients"]


def played(count, sample="halbach"):
    source = preset(sample).source(1)
    return np.array([source(number) for number in range(count)])


def listed(daemon, name):
    return next(each for each in daemon.get("/instruments") if each["name"] == name)


def begun(daemon, name, transients=5, **settings):
    wait_for(lambda: listed(daemon, name)["connected"])
    run_id = daemon.start_run(instrument=name, **ENDLESS, **settings)
    daemon.wait(run_id, lambda run: run["transients"] >= transients)
    return run_id


def test_every_way_of_ending_stops_the_console_with_all_its_scans_stored(lab, instrument):
    (name, standin), daemon = instrument, lab.daemon
    for reason, settings in [
        ("goal_met", {}),
        ("max_transients", {"max_transients": 10, **ENDLESS}),
        ("time_limit", {"time_limit_s": 0.3, **ENDLESS}),
        ("stopped", None),
    ]:
        if settings is None:
            daemon.http.post(f"/runs/{(run_id := begun(daemon, name))}/stop")
        else:
            run_id = daemon.start_run(instrument=name, **settings)
        run, scans = daemon.wait(run_id), standin.scans()
        assert (run["reason"], run["error"], scans % CYCLE) == (reason, None, 0)
        assert np.array_equal(stored(daemon, run_id), played(10 if reason == "max_transients" else scans))
        assert listed(daemon, name)["detail"].endswith("idle")


def test_the_console_stops_within_one_phase_cycle_of_the_verdict(lab, slow_instrument):
    """The worker, and then the console, are held still, so that the machine's load does not come into it."""
    (name, standin), daemon = slow_instrument, lab.daemon
    worker = psutil.Process(daemon.worker_pid())
    worker.suspend()
    try:
        run_id = daemon.start_run(instrument=name, count=CYCLE, block_size=CYCLE)
        daemon.wait(run_id, lambda run: run["transients"] > CYCLE)
        with standin.frozen():
            worker.resume()
            daemon.wait(run_id, lambda run: run["state"] == "stopping")
            if name == "kea2":
                wait_for(lambda: listed(daemon, name)["detail"].endswith("stopping"))
            at_verdict = None
            while at_verdict != (at_verdict := daemon.run(run_id)["transients"]):
                time.sleep(1)  # For the scans that were on their way.
    finally:
        worker.resume()
    assert daemon.wait(run_id)["reason"] == "goal_met"
    scans = standin.scans()
    # One scan may have been under way as the console was held.
    assert scans % CYCLE == 0 and at_verdict <= scans <= at_verdict + 1 + CYCLE


@pytest.mark.parametrize(
    "name", ["kea-single-scans/1", "kea-single-scans/2", "kea-single-scans/5", "kea-phase-cycle"]
)
def test_real_kea_scans_are_stored_exactly_as_the_file_reader_gives_them(lab, data, name):
    with prospa(lab.spool, "--play", data / name, "--pace-s=0"):
        run = lab.daemon.wait(lab.daemon.start_run(instrument="kea2", **ENDLESS))
    recording = read_recording(data / name)
    assert run["reason"] == "source_ended"
    assert run["acquisition"] == recording.acquisition.model_dump(mode="json")
    assert np.array_equal(stored(lab.daemon, run["id"]), recording.transients)


def test_the_stand_in_plays_our_own_export_unchanged(lab, tmp_path):
    first = lab.daemon.wait(lab.daemon.start_run(sample="doped-water", max_transients=8, **ENDLESS))["id"]
    exported = lab.daemon.http.get(f"/runs/{first}/export", params={"format": "prospa"}).content
    zipfile.ZipFile(io.BytesIO(exported)).extractall(tmp_path)
    with prospa(lab.spool, "--play", next(tmp_path.rglob("acqu.par")).parent, "--pace-s=0"):
        run = lab.daemon.wait(lab.daemon.start_run(instrument="kea2", **ENDLESS))
    assert run["acquisition"]["phase_cycle"] == CYCLE
    assert np.array_equal(stored(lab.daemon, run["id"]), stored(lab.daemon, first))


@pytest.mark.parametrize("names", ["old", "expert"])
def test_echo_trains_with_dummy_scans_in_either_generation(lab, names):
    with prospa(
        lab.spool, "--sample=whisky", "--pace-s=0.02", "--dummies=2", "--scans=4", f"--names={names}"
    ):
        run = lab.daemon.wait(lab.daemon.start_run(instrument="kea2", kind="cpmg", **ENDLESS))
    truth = preset("whisky").acquisition.model_dump(mode="json") | {
        "phase_cycle": CYCLE,
        "repetition_s": 0.02,
    }
    assert run["acquisition"].pop("shape") == truth.pop("shape")
    assert run["acquisition"] == pytest.approx(truth)
    assert np.array_equal(stored(lab.daemon, run["id"]), played(4, "whisky"))


def test_a_link_cut_a_hundred_times_loses_and_doubles_no_transient(lab):
    daemon = lab.daemon
    with prospa(lab.spool, *SAMPLE) as standin:
        run_id = begun(daemon, "kea2")
        lab.cutter.cuts_left = 100
        wait_for(lambda: not lab.cutter.cuts_left)
        daemon.http.post(f"/runs/{run_id}/stop")
        run, scans = daemon.wait(run_id), standin.scans()
    assert (run["reason"], run["error"]) == ("stopped", None)
    assert np.array_equal(stored(daemon, run_id), played(scans))


def assert_failed_with_data_kept(daemon, run_id, cause):
    run = daemon.wait(run_id, timeout=60)
    assert run["reason"] == "failed" and cause in run["error"], run["error"]
    assert run["transients"] >= 5
    assert np.array_equal(stored(daemon, run_id), played(run["transients"]))
    return run


def test_a_silent_prospa_fails_the_run_and_stops_when_it_wakes(lab, tmp_path):
    (settings := tmp_path / "bridge.toml").write_text("patience_s = 3")
    address = lab.instruments["impatient"]["address"]
    with bridge(tmp_path, "--config", settings, listen=address), prospa(tmp_path, *SAMPLE) as standin:
        run_id = begun(lab.daemon, "impatient")
        with standin.frozen():
            run = assert_failed_with_data_kept(lab.daemon, run_id, "passed on no scan for 3.06 s")
        assert standin.scans() <= run["transients"] + 1 + CYCLE


def test_a_killed_bridge_fails_the_run_and_its_successor_hands_over_the_scans(lab, tmp_path):
    daemon, address = lab.daemon, lab.instruments["impatient"]["address"]
    with prospa(tmp_path, *SAMPLE) as standin:
        with bridge(tmp_path, listen=address):
            run_id = begun(daemon, "impatient")
        run = assert_failed_with_data_kept(daemon, run_id, "has been silent for 4 s")
        assert "may still be running" in run["error"]
        with bridge(tmp_path, listen=address) as successor:
            before = standin.scans()
            wait_for(lambda: listed(daemon, "impatient")["connected"])
            assert daemon.http.post(f"/runs/{run_id}/resume").is_success
            daemon.wait(run_id, lambda run: run["transients"] > before)
            successor.process.terminate()
            run, after = daemon.wait(run_id), standin.scans()
            assert successor.process.wait() == 0
    assert (run["reason"], "it was shut down" in run["error"]) == ("failed", True)
    assert np.array_equal(stored(daemon, run_id), np.concatenate([played(before), played(after)]))


def test_a_frozen_console_fails_the_run_and_is_stopped_when_it_wakes(lab):
    port = lab.instruments["impatient"]["address"].rpartition(":")[2]
    with console(*SAMPLE, "--port", port) as standin:
        run_id = begun(lab.daemon, "impatient")
        with standin.frozen():
            assert_failed_with_data_kept(lab.daemon, run_id, "has been silent for 4 s")
        assert standin.scans() % CYCLE == 0


def test_the_console_stops_when_the_daemon_is_killed_or_shut_down(tmp_path):
    with (
        bridge(tmp_path / "spool", "--abandon-s=4") as kea,
        prospa(tmp_path / "spool", *SAMPLE) as standin,
        Daemon(tmp_path, {"kea2": {"driver": "kea2", "address": kea.address}}) as daemon,
    ):
        run_id = begun(daemon, "kea2")
        daemon.kill()
        before = standin.scans()
        daemon.start()
        assert daemon.http.post(f"/runs/{run_id}/resume").json()["transients"] == before
        daemon.wait(run_id, lambda run: run["transients"] > before)
        assert np.array_equal(stored(daemon, run_id)[: before + 1], [*played(before), *played(1)])
        daemon.stop()
        assert standin.scans() % CYCLE == 0


def test_the_example_script_runs_to_its_goal(lab):
    with Program(*SEEDED, Path(__file__).parents[2] / "docs" / "examples" / "console_script.py", lab.spare):
        run = lab.daemon.wait(lab.daemon.start_run(instrument="spare", false_stop_rate=1e-6))
    tallest = max(run["lines"], key=lambda line: line["amplitude"])
    assert run["reason"] == "goal_met"
    assert tallest["frequency_hz"] == pytest.approx(400, abs=40)
