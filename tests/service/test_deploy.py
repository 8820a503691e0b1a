"""The command lines and configurations in deploy/, moved into a temporary folder and onto loopback."""

import re
import shlex
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from spinstop.drivers.wire.messages import Configure
from spinstop.service import Client
from spinstop.service.cli.bridge import load_bridge_config
from spinstop.service.daemon.config import create_drivers, load_config
from support.command import spinstop
from support.daemon import SPINSTOP, wait_for
from support.ports import free_port

DEPLOY = Path(__file__).parents[2] / "deploy"


def read(name):
    return (DEPLOY / name).read_text(encoding="utf-8")


def switched_on(name):
    return re.sub(r"^#(?=\S)", "", read(name), flags=re.M)


def flags(name, pattern):
    return shlex.split(re.search(pattern, read(name), re.M)[1].replace(",", " "))


def test_the_configurations_agree_as_they_are_shipped():
    daemon = load_config(DEPLOY / "spinstop.toml")
    bridge = load_bridge_config(DEPLOY / "windows" / "kea-bridge.toml")
    assert list(create_drivers(daemon)) == ["simulator", "halbach"]
    assert daemon.instruments["halbach"]["address"] == bridge.listen
    assert bridge.remote is None


@pytest.mark.process
def test_the_unit_the_worker_and_the_bridge_work_together(tmp_path, monkeypatch):
    """With a token, the bridge's secret and CURVE switched on. Remote starts need Windows."""
    worker_address = f"127.0.0.1:{free_port()}"
    monkeypatch.setenv("SPINSTOP_TOKEN", "a-token-for-the-tests")
    (tmp_path / "secret.txt").write_text("sixteen or more characters\r\n")

    def moved(text):
        text = re.sub(r"/etc/spinstop|/var/lib/spinstop", str(tmp_path), text)
        text = re.sub(r"(daemon-host|0\.0\.0\.0):8767", worker_address, text)
        return re.sub(r"\b8766\b", "*", re.sub(r"\b8765\b", "0", text.replace("0.0.0.0", "127.0.0.1")))

    def start(arguments):
        command = [*SPINSTOP, *map(moved, arguments)]
        process = stack.enter_context(
            subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True)
        )
        stack.callback(process.terminate)
        return process

    with ExitStack() as stack:
        armed = switched_on("windows/kea-bridge.toml").partition("[remote]")[0]
        (tmp_path / "kea-bridge.toml").write_text(armed.replace("7420", "0"))
        bridge = start(flags("windows/kea-bridge.cmd", r"spinstop\.exe (.*) >>"))
        assert start(["keygen", "/etc/spinstop/keys"]).wait() == 0
        worker = start(flags("worker.conf", r"^ExecStart=\S+ (.*)"))
        address = bridge.stdout.readline().split()[-1]
        settings = moved(switched_on("spinstop.toml")).replace("tcp://127.0.0.1:7420", address)
        (tmp_path / "spinstop.toml").write_text(settings)
        daemon = start(flags("spinstop.service", r"^ExecStart=\S+ (.*)"))

        with Client(daemon.stdout.readline().split()[-1]) as client:
            wait_for(lambda: client.instruments()[1].connected)
            run = client.wait(client.start(sample="noise", count=8, seed=1), timeout_s=120)
            assert (run.reason, client.health().worker.pid) == ("goal_met", worker.pid)
        daemon.terminate()
        assert daemon.wait() == 0


def test_the_remote_cpmg_example_is_what_its_comment_says(tmp_path):
    (tmp_path / "secret.txt").write_text("sixteen or more characters")
    (tmp_path / "bridge.toml").write_text(switched_on("windows/kea-bridge.toml"))
    train = load_bridge_config(tmp_path / "bridge.toml").remote.launch(Configure(kind="cpmg")).acquisition
    assert train.shape == (128, 64)
    assert (train.echo_spacing_s, train.dwell_s, train.repetition_s) == pytest.approx((0.075, 1 / 5000, 20))


@pytest.mark.parametrize(
    ("name", "pattern"), [("Dockerfile", r"^CMD \[(.*)\]"), ("compose.yaml", r"command: \[(.*)\]")]
)
def test_a_container_needs_its_token(tmp_path, monkeypatch, name, pattern):
    monkeypatch.delenv("SPINSTOP_TOKEN", raising=False)
    arguments = [word.replace("/etc/spinstop", str(DEPLOY)) for word in flags(name, pattern)]
    status, _, err = spinstop(*arguments, "--data", str(tmp_path))
    assert (status, "needs a token" in err) == (2, True)


@pytest.mark.parametrize(("group", "module"), [("ttyUSB", "usbserial"), ("ttyACM", "cdc_acm")])
def test_the_driver_of_each_usb_serial_group_is_loaded_before_the_unit_starts(group, module):
    unit = read("spinstop.service")
    assert f"DeviceAllow=char-{group} rw" in unit
    for key in ("Wants", "After"):
        assert re.search(rf"^{key}=.*modprobe@{module}\.service", unit.partition("[Service]")[0], re.M)


@pytest.mark.process
@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
@pytest.mark.parametrize("drop_in", ["", read("worker.conf")], ids=["daemon", "worker"])
def test_systemd_accepts_the_unit(tmp_path, drop_in):
    unit = tmp_path / "spinstop.service"
    unit.write_text((read("spinstop.service") + drop_in).replace("/opt/spinstop/bin/spinstop", SPINSTOP[0]))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "spinstop" in line]) == (0, [])
