"""Daemons that are killed, told to end, or short of a sound store."""

import random
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress

import httpx
import numpy as np
import psutil
import pytest

from spinstop.service.store.schema import FORMAT_VERSION
from spinstop.service.store.store import Store
from support.daemon import Daemon, wait_for
from support.rigged import Rig, expected_verdicts, scans
from support.scripted import WEAK

pytestmark = pytest.mark.process


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def refusal(daemon):
    """The one line with which `serve` declines to start."""
    ended = subprocess.run(daemon.command, capture_output=True, text=True, env=daemon.env, timeout=120)
    assert (ended.returncode, ended.stdout) == (2, "")
    (line,) = ended.stderr.splitlines()
    return line


def test_killed_at_random_moments_it_keeps_all_that_it_reported(tmp_path):
    chance, goal = random.Random(8), {"min_transients": 600}
    with Rig(tmp_path) as daemon:
        with daemon.worker_held(block=75):  # Else a slow test could miss the run.
            run_id = daemon.play({"amplitude": WEAK, "batch": 3}, repetition_s=0.01, **goal)
            for _ in range(3):
                worker, before = psutil.Process(daemon.worker_pid()), daemon.run(run_id)["transients"]
                daemon.wait(run_id, lambda run, before=before: run["transients"] > before)
                time.sleep(chance.uniform(0, 0.4))
                reported = daemon.run(run_id)
                daemon.kill()
                wait_for(lambda worker=worker: is_gone(worker))
                assert daemon.journal()[-1] == "start"

                run = daemon.start().run(run_id)
                assert (run["reason"], run["state"]) == ("interrupted", "ended")
                assert run["transients"] >= reported["transients"]
                assert run["block"] >= reported["block"]
                assert np.array_equal(daemon.stored(run_id), scans(run["transients"], WEAK))
                wait_for(lambda: daemon.journal()[-1] == "stop")
                daemon.post(run_id, "resume")
        assert daemon.wait(run_id)["reason"] == "goal_met"
        assert daemon.verdicts(run_id) == expected_verdicts(WEAK, **goal)
        assert "Traceback" not in daemon.log()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM that a process can handle")
def test_sigterm_stops_the_instrument_tells_the_viewers_and_loses_nothing(tmp_path):
    with Rig(tmp_path) as daemon:
        worker = psutil.Process(daemon.worker_pid())
        finished = daemon.wait(daemon.play(max_transients=16, label="Überlänge"))
        run_id = daemon.play({"pause_at": 10, "under_way": 2})
        daemon.wait(run_id, lambda run: run["transients"] == 10)
        with daemon.events(run_id) as viewer:
            viewer.recv(60)
            assert daemon.stop() == 0
            assert '"reason":"interrupted"' in list(viewer)[-1]
        assert is_gone(worker)
        assert daemon.journal()[-1] == "stop"
        assert "Traceback" not in daemon.log()

        run = daemon.start().run(run_id)
        assert (run["reason"], run["transients"]) == ("interrupted", 12)
        assert run["error"] == "the daemon was shut down; the run can be resumed"
        assert np.array_equal(daemon.stored(run_id), scans(12))
        assert daemon.run(finished["id"]) == finished
        assert daemon.verdicts(finished["id"]) == expected_verdicts(0.0, most=16, max_transients=16)


@pytest.mark.skipif(sys.platform != "linux", reason="the disk is filled by a limit that only Linux can set")
def test_a_full_disk_stops_the_instrument_and_the_run_resumes_once_there_is_room(tmp_path):
    with Rig(tmp_path) as daemon:
        process = psutil.Process(daemon.process.pid)
        unlimited = process.rlimit(psutil.RLIMIT_FSIZE)
        process.rlimit(psutil.RLIMIT_FSIZE, (1 << 20, unlimited[1]))
        run = daemon.wait(daemon.play(max_transients=200))
        assert run["reason"] == "failed"
        assert "is full" in run["error"]
        assert 0 < run["transients"] < 200
        assert daemon.journal()[-1] == "stop"
        assert np.array_equal(daemon.stored(run["id"]), scans(run["transients"]))
        assert daemon.get("/runs")["runs"] == [run]

        process.rlimit(psutil.RLIMIT_FSIZE, (1 << 16, unlimited[1]))
        refused = daemon.http.post("/runs", json={"instrument": "bench"})
        assert (refused.status_code, daemon.journal().count("start")) == (503, 1)
        assert daemon.get("/health")["status"] == "degraded"

        process.rlimit(psutil.RLIMIT_FSIZE, unlimited)
        daemon.post(run["id"], "resume")
        assert daemon.wait(run["id"])["reason"] == "max_transients"
        assert np.array_equal(daemon.stored(run["id"]), scans(200))
        assert daemon.get("/health")["status"] == "ok"
        assert "Traceback" not in daemon.log()


def test_a_second_daemon_leaves_the_first_and_its_run_alone(rig, tmp_path):
    run_id = rig.play({"pause_at": 4})
    rig.wait(run_id, lambda run: run["transients"] == 4)
    second = Daemon(tmp_path)
    second.data = rig.data
    assert refusal(second) == f"spinstop: another spinstop daemon is already using the data folder {rig.data}"
    assert rig.run(run_id)["state"] == "running"


def test_a_port_in_use(rig, tmp_path):
    second = Daemon(tmp_path)
    second.port = rig.port
    assert refusal(second).startswith(f"spinstop: cannot listen on 127.0.0.1, port {rig.port}")


def from_the_future(file):
    with closing(sqlite3.connect(file)) as store:
        store.execute(f"PRAGMA user_version = {FORMAT_VERSION + 1}")


def cut_short(file):
    file.write_bytes(file.read_bytes()[:6000])


@pytest.mark.parametrize(
    ("harm", "message"), [(from_the_future, "newer spinstop"), (cut_short, "is damaged")]
)
def test_a_store_that_cannot_be_used_is_refused_and_left_as_it_is(tmp_path, harm, message):
    daemon = Daemon(tmp_path)
    Store(daemon.data).close()
    harm(file := daemon.data / "spinstop.sqlite")
    before = file.read_bytes()
    assert message in refusal(daemon)
    assert file.read_bytes() == before


def test_a_damaged_transient_is_never_exported_or_analysed(rig):
    run_id = rig.play({"points": 4096, "batch": 40, "end_at": 40}, block_size=40)
    rig.wait(run_id)
    with closing(sqlite3.connect(rig.data / "spinstop.sqlite", timeout=60)) as store, store:
        spoil = "UPDATE transients SET data = zeroblob(length(data)) WHERE run = ? AND number = 39"
        store.execute(spoil, [run_id])
    with pytest.raises(httpx.RemoteProtocolError):
        rig.stored(run_id)
    rig.wait_for_log("An export broke off")
    rig.post(run_id, "resume")
    run = rig.wait(run_id)
    assert run["reason"] == "failed"
    assert "is damaged" in run["error"]
    assert rig.journal()[-1] == "stop"
