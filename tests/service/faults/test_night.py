"""What can befall an unattended daemon, with a console in a process of its own."""

import json
import os
import re
import shutil
import socket
import sys
import time
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Event, Thread
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from spinstop.simulator.presets import preset
from support.daemon import wait_for
from support.instruments import Cutter, background, console
from support.rigged import Rig

pytestmark = [pytest.mark.process, pytest.mark.skipif(sys.platform == "win32", reason="they need signals")]

TIMEOUT_S = 4
ENDLESS = {"instrument": "console", "advice_only": True, "block_size": 64}
SHORT = {"parameters": {"batch": 8}, "max_transients": 8}


class Hook(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.messages.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.server.answering.wait(120)
        self.send_response(204)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def _lab(tmp_path_factory):
    with ExitStack() as stack:
        hook = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Hook))
        hook.messages, hook.answering = [], Event()
        hook.answering.set()
        Thread(target=hook.serve_forever, daemon=True).start()
        stack.callback(hook.shutdown)
        standin = stack.enter_context(console("--sample=noise", "--pace-s=0.05"))
        cutter = stack.enter_context(Cutter(standin.address))
        source = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        bare = {
            "driver": "stream",
            "address": f"tcp://127.0.0.1:{source.getsockname()[1]}",
            "samples": {"type": "float32", "receiver_phases_deg": [0, 180]},
            "acquisition": {"shape": [16], "dwell_s": 1e-4, "spectrometer_mhz": 2.15},
        }
        daemon = Rig(
            tmp_path_factory.mktemp("night"),
            {
                "console": {"driver": "stream", "address": cutter.address, "timeout_s": TIMEOUT_S},
                "bare": bare,
            },
            token="a-token-for-the-night",
            webhook=f"http://127.0.0.1:{hook.server_port}/a-secret-path",
            max_upload_mb=0.01,
            disk={"warn_free_mb": 1e12},
        )
        daemon.data.mkdir()
        shutil.copyfile(
            Path(__file__).parents[2] / "fixtures" / "store-v1.sqlite", daemon.data / "spinstop.sqlite"
        )
        (daemon.data / "spinstop.sqlite").chmod(0o644)
        stack.enter_context(daemon)
        yield SimpleNamespace(daemon=daemon, standin=standin, cutter=cutter, hook=hook, source=source)


@pytest.fixture
def lab(_lab):
    yield _lab
    _lab.daemon.stop_all()


def begun(daemon):
    run_id = daemon.start_run(**ENDLESS)
    daemon.wait(run_id, lambda run: run["transients"] >= 5)
    return run_id


def assert_has_every_scan(lab, run_id):
    source = preset("noise").source(1)
    assert np.array_equal(
        lab.daemon.stored(run_id), [source(number) for number in range(lab.standin.scans())]
    )


def told(lab, event, run_id=None):
    def find():
        messages = (each for each in lab.hook.messages if each["event"] == event)
        return next((each for each in messages if run_id is None or each["run"]["id"] == run_id), None)

    return wait_for(find)


def queue(daemon, instrument):
    return next(each for each in daemon.get("/queue") if each["instrument"] == instrument)


def test_a_token_makes_an_old_store_private_and_guards_uploads(lab):
    daemon = lab.daemon
    modes = [file.stat().st_mode & 0o077 for file in daemon.data.glob("spinstop.sqlite*")]
    assert modes == [0, 0, 0]
    assert daemon.http.post("/runs/upload", content=b"1", headers={"Authorization": ""}).status_code == 401
    for content in (bytes(10_001), iter([bytes(6000)] * 2)):
        answer = daemon.http.post("/runs/upload", content=content)
        assert (answer.status_code, "10,000 bytes" in answer.text) == (413, True)


def test_free_space_and_the_time_that_it_lasts_are_reported(lab):
    daemon = lab.daemon
    assert daemon.get("/health")["disk"]["lasts_s"] is None
    run_id = daemon.start_run(sample="noise", repetition_s=10)
    daemon.wait(run_id, lambda run: run["transients"])
    disk, bytes_per_s = daemon.get("/health")["disk"], daemon.stored(run_id)[0].nbytes / 10
    assert disk["free_bytes"] == pytest.approx(shutil.disk_usage(daemon.data).free, rel=0.1)
    assert disk["lasts_s"] == pytest.approx(disk["free_bytes"] / bytes_per_s)
    metrics = daemon.http.get(f"{daemon.url}/metrics").text
    for name, key in (("free_bytes", "free_bytes"), ("lasts_seconds", "lasts_s")):
        value = float(re.search(rf"^spinstop_disk_{name} (\S+)", metrics, re.M)[1])
        assert value == pytest.approx(disk[key], rel=0.1)
    assert "lasts about" in disk["warning"] and "MB free" in told(lab, "disk_low")["text"]


def test_the_webhook_hears_of_checks_and_endings_and_a_dead_one_delays_nothing(lab):
    daemon = lab.daemon
    lab.hook.answering.clear()
    try:
        run = daemon.wait(daemon.play({"dead_from": 8, "batch": 8}, max_transients=24, label='"quoted"'))
        following = daemon.wait(daemon.play(**SHORT))
        assert not any(each["run"] and each["run"]["id"] == following["id"] for each in lab.hook.messages)
    finally:
        lab.hook.answering.set()
    assert told(lab, "check_failed", run["id"])["check"] == "receiver_dead"
    assert told(lab, "run_ended", run["id"])["run"] == run
    assert [each["event"] for each in lab.hook.messages].count("check_failed") == 1
    absent = daemon.wait(daemon.start_run(sample="noise", absent_amplitude=100, repetition_s=0.001))
    assert ": Absent after" in told(lab, "run_ended", absent["id"])["text"]
    assert "a-secret-path" not in daemon.log()


def test_a_bare_source_is_not_resumed_in_mid_cycle(lab):
    def send_three(done):
        with lab.source.accept()[0] as link:
            link.sendall(np.random.default_rng(0).standard_normal(3 * 32).astype("<f4").tobytes())

    with background(send_three):
        run = lab.daemon.wait(lab.daemon.start_run(instrument="bare"))
    answer = lab.daemon.http.post(f"/runs/{run['id']}/resume")
    assert (run["transients"], answer.status_code) == (3, 409)
    assert "could cancel" in answer.text and lab.daemon.run(run["id"]) == run


def test_a_pause_of_the_daemon_and_its_workers_fails_nothing(lab):
    daemon, run_id = lab.daemon, begun(lab.daemon)
    processes = [psutil.Process(daemon.process.pid), psutil.Process(daemon.worker_pid())]
    before = daemon.run(run_id)["transients"]
    try:
        for process in processes:
            process.suspend()
        time.sleep(1.5 * TIMEOUT_S)
    finally:
        for process in processes:
            process.resume()
    daemon.wait(run_id, lambda run: run["transients"] > before + 130)
    daemon.post(run_id, "stop")
    run = daemon.wait(run_id)
    assert (run["reason"], run["error"], daemon.worker_pid()) == ("stopped", None, processes[1].pid)
    assert_has_every_scan(lab, run_id)


def test_scans_held_through_a_failed_link_are_collected_before_the_next_run(lab):
    daemon, run_id = lab.daemon, begun(lab.daemon)
    waiting = daemon.start_run(**ENDLESS, queue=True, max_transients=4)
    lab.cutter.blocked = True
    failed = daemon.wait(run_id)
    assert failed["reason"] == "failed" and told(lab, "queue_paused")["instrument"] == "console"
    daemon.http.patch("/queue/console", json={"paused": False})
    assert "could not be started" in wait_for(lambda: queue(daemon, "console")["paused"])
    lab.cutter.blocked = False
    wait_for(
        lambda: next(each for each in daemon.get("/instruments") if each["name"] == "console")["connected"]
    )
    daemon.http.patch("/queue/console", json={"paused": False})
    assert daemon.wait(waiting)["reason"] == "max_transients"
    assert daemon.run(run_id)["transients"] > failed["transients"]
    assert_has_every_scan(lab, run_id)
    lab.standin.scans()


def test_after_a_crash_the_run_goes_on_although_nobody_reads_standard_error(lab):
    daemon, run_id = lab.daemon, begun(lab.daemon)
    daemon.patch(run_id, windows_hz=[[0, 100]])
    follower = daemon.start_run(**ENDLESS, queue=True, max_transients=4)
    cut_short = daemon.play({"pause_at": 1})
    waiting = [daemon.play(queue=True, max_transients=8) for _ in range(2)]
    daemon.http.patch("/queue/bench", json={"order": waiting[::-1]})
    daemon.wait(cut_short, lambda run: run["transients"])
    daemon.kill()
    starts = daemon.journal().count("start")

    unread, stderr = os.pipe()
    os.set_blocking(stderr, False)
    with suppress(BlockingIOError):
        while True:
            os.write(stderr, bytes(1024))
    os.set_blocking(stderr, True)
    try:
        daemon.start(stderr)
        held = daemon.wait(run_id, lambda run: run["state"] == "running")["transients"]
        daemon.wait(run_id, lambda run: run["transients"] > max(held + 20, 64))
        daemon.wait(run_id, lambda run: run["block"] and not run["behind"])  # A stop waits for no backlog.
        daemon.post(run_id, "stop")
        run = daemon.wait(run_id)
        assert (run["reason"], run["error"], len(run["changes"])) == ("stopped", None, 1)
        assert_has_every_scan(lab, run_id)
        daemon.check_replay(run_id)
        assert daemon.wait(follower)["reason"] == "max_transients"
        lab.standin.scans()

        bench = queue(daemon, "bench")
        assert [run["id"] for run in bench["runs"]] == waiting[::-1] and cut_short in bench["paused"]
        assert daemon.journal().count("start") == starts
    finally:
        os.close(unread)
        os.close(stderr)


def test_the_operator_can_have_a_restart_stop_the_console_and_still_loses_no_scan(lab):
    daemon, run_id = lab.daemon, begun(lab.daemon)
    waiting = daemon.start_run(**ENDLESS, queue=True)
    daemon.kill()
    daemon.config.write_text(f'after_crash = "stop"\n{daemon.config.read_text()}')
    daemon.start()
    source, count = preset("noise").source(1), lab.standin.scans()
    wait_for(lambda: daemon.run(run_id)["transients"] == count)
    assert np.array_equal(daemon.stored(run_id), [source(number) for number in range(count)])
    assert (daemon.run(run_id)["reason"], daemon.run(waiting)["state"]) == ("interrupted", "queued")
