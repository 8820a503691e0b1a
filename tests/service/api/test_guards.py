"""Who may ask, and how much. Foreign names appear only in headers: every connection is to our own daemon."""

import http.client
import sys

import httpx
import psutil
import pytest
import zmq
from websockets.exceptions import InvalidStatus

from spinstop.processing.rule.acquisition import MAX_POINTS
from spinstop.service.api.guards import MAX_BODY_BYTES
from support.daemon import Daemon, wait_for

pytestmark = pytest.mark.process

TOKEN = "a-token-for-the-tests"


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("guarded"), token=TOKEN, allowed_hosts=["nmr.example"]) as running:
        yield running


@pytest.fixture
def stranger(guarded):
    with httpx.Client(base_url=guarded.url, trust_env=False, timeout=60) as client:
        yield client


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "other.example"},
        {"Host": "127.0.0.1.other.example"},
        {"Host": "other.example@127.0.0.1"},
        {"Host": "other.example", "Origin": "http://other.example"},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "no-cors"},
    ],
    ids=str,
)
def test_another_site_cannot_start_stop_or_read_a_run(rig, headers):
    run_id = rig.play({"armed": 1})
    answers = [
        rig.http.post("/runs", json={"instrument": "spare"}, headers=headers),
        rig.http.post(f"/runs/{run_id}/stop", headers=headers),
        rig.http.get(f"/runs/{run_id}", headers=headers),
        rig.http.get(f"{rig.url}/metrics", headers=headers),
    ]
    assert [answer.status_code for answer in answers] == [403] * 4
    assert (rig.run(run_id)["state"], rig.get("/health")["active_runs"]) == ("starting", 1)


def test_another_site_cannot_open_a_websocket_but_the_daemons_own_page_can(rig):
    run_id = rig.play({"armed": 1})
    with pytest.raises(InvalidStatus, match="403"), rig.events(run_id, origin="http://other.example"):
        pass
    with rig.events(run_id, origin=rig.url) as viewer:
        assert run_id in viewer.recv(60)


def test_loopback_names_and_links_to_the_dashboard_are_welcome(rig):
    for host in ("localhost:8000", "[::1]:8000"):  # As through an SSH tunnel.
        assert rig.http.get("/health", headers={"Host": host, "Origin": f"http://{host}"}).status_code == 200
    page = rig.http.get(f"{rig.url}/", headers={"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate"})
    assert (page.status_code, page.headers["X-Frame-Options"]) == (200, "DENY")


def test_a_long_request_is_refused_before_it_is_read(rig):
    connection = http.client.HTTPConnection("127.0.0.1", rig.port, timeout=60)
    connection.request("POST", "/api/v1/runs", headers={"Content-Length": str(10**12)})
    assert connection.getresponse().status == 413
    connection.close()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can cap another process's memory")
def test_what_is_over_a_limit_is_refused_under_a_memory_cap(rig):
    process = psutil.Process(rig.process.pid)
    unlimited = process.rlimit(psutil.RLIMIT_DATA)
    rig.wait(rig.play(max_transients=1))  # The analysis is loaded.
    process.rlimit(psutil.RLIMIT_DATA, (process.memory_info().data + 100 * MAX_BODY_BYTES, unlimited[1]))
    try:
        hidden_length = (b" " * MAX_BODY_BYTES for _ in range(150))
        assert rig.http.post("/runs", content=hidden_length).status_code == 413
        assert rig.http.post("/runs", json={"windows_hz": [[1, 2]] * 100_000}).status_code == 422
        run = rig.wait(rig.play({"points": MAX_POINTS}, block_size=1024))
        assert run["error"].startswith("block_size: a block of 1024 such transients is over the limit")
    finally:
        process.rlimit(psutil.RLIMIT_DATA, unlimited)


@pytest.mark.parametrize("authorization", ["", "Bearer wrong", f"Basic {TOKEN}", f"Bearer {TOKEN}x"])
def test_every_route_needs_the_token(guarded, stranger, authorization):
    paths = guarded.http.get(f"{guarded.url}/openapi.json").json()["paths"]
    routes = [(method, path) for path in paths for method in paths[path]]
    others = ["/", "/docs", "/openapi.json", "/metrics", "/static/main.js", f"/api/v1/runs?token={TOKEN}"]
    for method, path in routes + [("get", path) for path in others]:
        assert stranger.request(method, path, headers={"Authorization": authorization}).status_code == 401
    headers = {"Authorization": authorization}
    with pytest.raises(InvalidStatus, match="403"), guarded.events("any", additional_headers=headers):
        pass


def test_a_browser_trades_the_token_for_a_cookie_that_other_sites_cannot_use(stranger):
    assert "That is not the token" in stranger.get("/", params={"token": "wröng"}).text
    welcome = stranger.get("/", params={"token": TOKEN})
    assert welcome.status_code == 303
    assert "HttpOnly" in welcome.headers["Set-Cookie"] and TOKEN not in welcome.headers["Set-Cookie"]
    assert stranger.get("/api/v1/runs").status_code == 200
    assert stranger.get("/api/v1/runs", headers={"Origin": "https://nmr.example"}).status_code == 200
    assert stranger.get("/api/v1/runs", headers={"Origin": "https://other.example"}).status_code == 403


def test_the_feed_needs_the_token(guarded):
    with zmq.Context() as context, context.socket(zmq.SUB) as known, context.socket(zmq.SUB) as unknown:
        for subscriber, password in [(unknown, "wrong"), (known, TOKEN)]:
            subscriber.plain_username, subscriber.plain_password = b"spinstop", password.encode()
            subscriber.linger = 0
            subscriber.subscribe(b"")
            subscriber.connect(guarded.get("/health")["feed"])
        guarded.start_run(sample="noise", max_transients=10_000, repetition_s=0.02)
        for _ in range(10):
            wait_for(lambda: known.poll(100))
            known.recv_multipart()
        assert not unknown.poll(0)
    assert TOKEN not in guarded.log()
