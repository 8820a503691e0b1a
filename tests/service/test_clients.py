"""The Python client and the commands built on it, against a real daemon."""

import json
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest

from spinstop.service import Client, ClientError
from spinstop.service.cli.progress import follow
from support.command import spinstop
from support.daemon import SPINSTOP, Daemon

pytestmark = pytest.mark.process

TOKEN = "a-token-for-the-tests"


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("clients"), token=TOKEN) as running:
        yield running


@pytest.fixture
def client(daemon, monkeypatch, tmp_path):
    monkeypatch.setenv("SPINSTOP_URL", daemon.url)
    monkeypatch.setenv("SPINSTOP_TOKEN", TOKEN)
    monkeypatch.chdir(tmp_path)
    with Client() as connected:
        yield connected
        for instrument in connected.instruments():
            if instrument.run_id:
                connected.wait(connected.stop(instrument.run_id))


def short_run(client, **settings):
    return client.wait(client.start(sample="noise", count=8, repetition_s=0, **settings))


def test_numpy_values_are_settings_and_nan_is_refused(client):
    run = short_run(client, windows_hz=np.array([[-20.0, 30.0]]), seed=np.int64(3))
    assert (run.settings.windows_hz, run.settings.seed) == (((-20, 30),), 3)
    with pytest.raises(ClientError, match=r"^precision: "):
        client.start(precision=np.nan)


def test_refusals_name_their_cause(client, daemon, monkeypatch):
    with pytest.raises(ClientError, match="max_scans: there is no such setting"):
        client.start(max_scans=5)
    run = client.start(sample="noise")
    with pytest.raises(ClientError, match=run.id) as busy:
        client.start()
    assert busy.value.status == 409
    assert spinstop("run")[2].endswith(f"{run.id}: add --queue to wait for it\n")
    for wrong in ("f00", "", "..", f"{run.id}/verdicts", f"{run.id}?", f"{run.id}#"):
        with pytest.raises(ClientError, match="no run") as missing:
            client.wait(wrong)
        assert missing.value.status == 404
    with Client(token="wrong") as stranger, pytest.raises(ClientError, match="did not accept the token"):
        stranger.list()
    monkeypatch.delenv("SPINSTOP_TOKEN")
    with Client() as stranger, pytest.raises(ClientError, match="needs a token"):
        stranger.list()


@pytest.mark.parametrize("form", ["127.0.0.1:{}", "http://localhost:{}/", " http://127.0.0.1:{}/api/v1/ "])
def test_the_address_as_people_paste_it(client, daemon, form):
    with Client(form.format(daemon.port)) as other:
        assert other.instruments()[0].name == "simulator"


def test_a_timeout_leaves_the_run_going(client):
    run = client.start(sample="noise", repetition_s=600)
    with pytest.raises(TimeoutError):
        client.wait(run, timeout_s=0.3)
    assert client.get(run).reason is None


def test_a_script_can_end_in_the_middle_of_a_watch(client):
    run = client.start(sample="noise", repetition_s=0.05)
    script = (
        "from spinstop.service import Client\n"
        f"states = Client().watch({run.id!r})\n"
        "next(states), next(states), next(states)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_the_first_release_s_client_is_offered_only_the_kinds_that_it_knows(client, daemon):
    (plain,), (whole,) = daemon.get("/instruments"), client.instruments()
    assert {sample["kind"] for sample in plain["samples"]} == {"fid", "cpmg", "hypercomplex", "vacsy"}
    assert "recovery" in {sample.kind for sample in whole.samples}


@pytest.mark.parametrize("unused", ["_get_if_reachable", "_events"])
def test_watching_works_by_websocket_alone_and_by_polling_alone(client, monkeypatch, unused):
    monkeypatch.setattr(client, unused, None if unused != "_events" else lambda *_: (_ for _ in ()))
    run = client.start(sample="noise")
    for state in client.watch(run):
        if state.block and not state.reason:
            client.stop(state)
    assert state.reason == "stopped"
    assert state.transients >= 8


def test_the_list_spans_pages(client, monkeypatch):
    ids = [short_run(client).id for _ in range(4)][::-1]
    monkeypatch.setattr("spinstop.service.client.client._PAGE", 2)
    assert [run.id for run in client.list(3, offset=1)] == ids[1:]
    assert client.list(offset=10_000) == []


def test_no_block_is_missed_by_a_slow_follower(client, monkeypatch, capsys):
    monkeypatch.setattr("spinstop.service.client.client._PAGE", 2)
    started = client.start(sample="noise", count=40, repetition_s=0)
    ended = client.wait(started)
    verdicts = client.verdicts(ended)
    assert [verdict.block for verdict in verdicts] == list(range(1, ended.block + 1))
    assert client.verdicts(ended, after=1) == verdicts[1:]
    assert client.health().worker.state == "ready"
    follow(client, started)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == len(verdicts) > 2
    assert all(line.endswith(verdict.sentence) for line, verdict in zip(lines, verdicts, strict=True))


def test_a_follower_is_told_when_a_failed_check_has_cleared(client, monkeypatch, capsys):
    ended = short_run(client).model_copy(update={"block": 2, "failed_checks": (), "warnings": ()})
    earlier = ended.model_copy(update={"block": 1, "failed_checks": ("ringing",), "warnings": ("It rings.",)})
    monkeypatch.setattr(client, "watch", lambda *_, **__: iter([earlier, ended]))
    follow(client, earlier)
    lines = capsys.readouterr().err.splitlines()
    assert lines[1] == "Failed check: It rings."
    assert lines[-1].endswith("have since cleared: ringing.")


def test_export_to_a_folder_and_refused(client):
    run = short_run(client, label="../<b>5 %</b>")
    path = client.export(run)
    with pytest.raises(ClientError, match="format"):
        client.export(run, "xls", path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        client.export(run, path="missing/")
    assert list(Path().iterdir()) == [path]
    with np.load(path) as saved:
        assert len(saved["transients"]) == run.transients


@contextmanager
def other_server(body, missing=0):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Length", str(len(body) + missing))
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server, Client(f"127.0.0.1:{server.server_port}") as client:
        threading.Thread(target=server.handle_request, daemon=True).start()
        yield client


def test_a_download_that_breaks_off_spoils_no_file(tmp_path):
    path = tmp_path / "night.npz"
    path.write_bytes(b"whole")
    with other_server(b"half", missing=4) as client, pytest.raises(ClientError, match="broke off"):
        client.export("f00", path=path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"whole"]


def test_another_program_on_the_port():
    with (
        other_server(b"<html>") as client,
        pytest.raises(ClientError, match="not answer as a spinstop daemon"),
    ):
        client.list()


def test_a_newer_daemon_may_say_more(client):
    run = short_run(client)
    answer = run.model_dump(mode="json") | {"new": 1}
    answer["settings"]["new"] = 2
    with other_server(json.dumps(answer).encode()) as newer:
        assert newer.get(run) == run


def test_run_passes_its_flags_and_prints_one_line(client):
    label = "[/b] 5 µl \x1b[2J"
    flags = "--sample noise --max-transients 16 --window=-50:50 --no-align --seed 7 --repetition 0 --json"
    status, out, _ = spinstop("run", *flags.split(), "--label", label)
    result = json.loads(out)
    assert (status, out.count("\n"), result["reason"], result["label"]) == (0, 1, "max_transients", label)
    wanted = {"windows_hz": [[-50, 50]], "align": False, "seed": 7, "repetition_s": 0}
    assert {name: result["settings"][name] for name in wanted} == wanted
    assert json.loads(spinstop("runs", "--limit=1", "--json")[1])["id"] == result["id"]
    for command in ("runs", "watch"):
        assert r"[/b] 5 µl \x1b[2J" in spinstop(command)[1]
    assert spinstop("stop")[::2] == (2, f"spinstop: no run is under way on the daemon at {client.url}\n")


def test_ctrl_c_leaves_the_run_going(client):
    command = [*SPINSTOP, "run", "--sample", "noise"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("block"))
        process.send_signal(signal.SIGINT)
        try:
            farewell = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    (run,) = client.list(1)
    assert (process.returncode, run.reason) == (130, None)
    assert f"spinstop stop {run.id}" in farewell


def test_two_instruments_and_a_restart(tmp_path):
    with (
        ThreadPoolExecutor() as pool,
        Daemon(tmp_path, instruments={"bench": {"driver": "simulator"}}) as daemon,
        Client(daemon.url) as client,
    ):
        url = f"--url={daemon.url}"
        assert "no runs yet" in spinstop("watch", url)[2]
        assert "--instrument: simulator, bench" in spinstop("run", url)[2]
        run, other = (client.start(name, sample="noise", repetition_s=0.1) for name in ("bench", "simulator"))
        assert f"{other.id} on simulator, {run.id} on bench" in spinstop("stop", url)[2]

        lost = threading.Event()
        states = client.watch(run, timeout_s=120, on_lost=lost.set)
        seen = next(state for state in states if state.transients)
        rest = pool.submit(list, states)
        daemon.kill()
        assert lost.wait(60)
        assert "no daemon answers" in spinstop("runs", url)[2]
        daemon.start()
        last = rest.result()[-1]
        assert last.reason == "interrupted"
        assert last.transients >= seen.transients

        status, out, _ = spinstop("watch", run.id, url)
        assert (status, out.splitlines()[1][:11]) == (1, "Interrupted")
        assert spinstop("resume", run.id, "--detach", url)[:2] == (0, f"{run.id}\n")
        assert next(state for state in client.watch(run) if state.transients > last.transients).reason is None
