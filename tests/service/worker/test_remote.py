"""A worker of its own process tree, as on another host, joined by CURVE."""

import subprocess
import sys
from contextlib import contextmanager

import pytest
import zmq

from spinstop.service.cli import main
from spinstop.service.worker import protocol
from spinstop.service.worker.keys import create_keys, worker_keys
from support.daemon import SPINSTOP
from support.rigged import Rig, expected_verdicts
from support.scripted import WEAK

pytestmark = pytest.mark.process


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("remote") / "keys"
    with pytest.raises(SystemExit, match="0"):
        main(["keygen", str(folder)])
    return folder


@pytest.fixture(scope="module")
def daemon(keys):
    with Rig(keys.parent, worker={"listen": "tcp://127.0.0.1:*", "keys": keys}) as running:
        yield running


@contextmanager
def caller(daemon, keys):
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        if keys:
            socket.curve_publickey, socket.curve_secretkey = keys.public, keys.secret
            socket.curve_serverkey = keys.daemon
        with socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED) as monitor:
            monitor.rcvtimeo = 60_000
            socket.connect(daemon.get("/health")["worker"]["address"])
            admitted = (
                int.from_bytes(monitor.recv_multipart()[0][:2], sys.byteorder) != zmq.EVENT_DISCONNECTED
            )
            socket.disable_monitor()
        yield socket if admitted else None


def test_only_the_workers_key_is_admitted(daemon, keys, tmp_path):
    create_keys(tmp_path)
    (tmp_path / "daemon.key").write_bytes((keys / "daemon.key").read_bytes())
    for offered in (None, worker_keys(tmp_path)):
        with caller(daemon, offered) as socket:
            assert socket is None


@pytest.mark.parametrize("frames", [protocol.encode(protocol.Hello(version="0.0", pid=1)), [b"what"]])
def test_another_release_is_refused(daemon, keys, frames):
    with caller(daemon, worker_keys(keys)) as socket:
        socket.send_multipart(frames)
        answer, _ = protocol.decode(socket.recv_multipart())
    assert answer.type == "refused"
    assert protocol.VERSION in answer.why


def test_a_run_waits_for_its_worker_and_reaches_the_same_verdicts(daemon, keys):
    run_id = daemon.play({"amplitude": WEAK, "batch": 50}, max_transients=400)
    run = daemon.wait(run_id, lambda run: run["state"] == "stopping")
    assert "There is no worker" in run["warnings"][-1]
    health = daemon.get("/health")
    assert (health["status"], health["worker"]["state"]) == ("degraded", "waiting")
    with subprocess.Popen([*SPINSTOP, "worker", health["worker"]["address"], "--keys", keys]) as worker:
        try:
            assert daemon.wait(run_id)["reason"] == "goal_met"
            assert daemon.get("/health")["status"] == "ok"
        finally:
            worker.kill()
    assert daemon.verdicts(run_id) == expected_verdicts(WEAK)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes")
def test_secret_keys_are_private(keys):
    assert [file.stat().st_mode & 0o077 for file in keys.glob("*.key_secret")] == [0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["keygen", "{keys}"], "already holds keys"),
        (["worker", "tcp://127.0.0.1:1", "--keys", "{keys}/none"], "worker.key_secret is missing"),
        (["worker", "nonsense", "--keys", "{keys}"], "tcp://HOST:PORT"),
    ],
)
def test_mistakes_get_one_line(keys, capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        main([argument.format(keys=keys) for argument in arguments])
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
