"""The REST routes, with good and bad requests."""

import json
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from prometheus_client.parser import text_string_to_metric_families

from support.daemon import Daemon, wait_for

pytestmark = pytest.mark.process

JSON = {"Content-Type": "application/json"}


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ('{"instrument": "nobody"}', "instrument"),
        ('{"instrument": "tcp://127.0.0.1:1"}', "instrument"),
        ('{"sample": "unobtainium"}', "sample"),
        ('{"max_transients": 0}', "max_transients"),
        ('{"max_transients": "many"}', "max_transients"),
        ('{"max_transients": true}', "max_transients"),
        ('{"max_transients": 1e30}', "max_transients"),
        ('{"max_transient": 8}', "max_transient"),
        ('{"repetition_s": -1}', "repetition_s"),
        ('{"repetition_s": NaN}', "repetition_s"),
        ('{"label": "\\ud800"}', "label"),
        (json.dumps({"label": "x" * 201}), "label"),
        ('{"goal": "precision"}', "precision"),
        ('{"windows_hz": [[5, 5]]}', "windows_hz"),
        ('{"sample": "noise", "windows_hz": [[1e6, 2e6]]}', "windows_hz"),
        (json.dumps({"windows_hz": [[low, low + 1] for low in range(257)]}), "windows_hz"),
        ('{"parameters": {"power": 1}}', "parameters"),
        ('{"parameters": {"\\udfff": 1}}', "parameters"),
        ('{"sample": "noise", "kind": "cpmg"}', "kind"),
    ],
    ids=lambda value: value[:40],
)
def test_a_bad_request_gets_422_naming_the_field_and_starts_nothing(rig, body, field):
    before = rig.get("/runs")["total"]
    answer = rig.http.post("/runs", content=body, headers=JSON)
    assert answer.status_code == 422
    assert answer.json()["detail"][0]["loc"][:2] == ["body", field]
    assert rig.get("/runs")["total"] == before


@pytest.mark.parametrize(
    "body", [b"", b"{", b"[]", b"\xff\xfe\x00", b"[" * 100_000, b'{"seed": ' + b"9" * 5000 + b"}"], ids=len
)
def test_a_body_that_is_no_request_is_refused(rig, body):
    assert rig.http.post("/runs", content=body, headers=JSON).status_code in (400, 422)


def test_a_form_is_told_to_be_json(rig):
    answer = rig.http.post("/runs", content="{}", headers={"Content-Type": "text/plain"})
    assert (answer.status_code, "application/json" in answer.text) == (422, True)


def test_of_requests_at_one_moment_one_gets_the_instrument(rig):
    body = {"instrument": "bench", "parameters": {"armed": 1}}
    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(lambda _: rig.http.post("/runs", json=body), range(6)))
    winner, *losers = sorted(answers, key=lambda answer: answer.status_code)
    assert [answer.status_code for answer in (winner, *losers)] == [201, *[409] * 5]
    assert winner.headers["Location"] == f"/api/v1/runs/{winner.json()['id']}"
    assert all(winner.json()["id"] in loser.json()["detail"] for loser in losers)


@pytest.mark.parametrize("route", ["GET ", "GET /export", "GET /verdicts", "POST /stop", "POST /resume"])
def test_an_unknown_run_is_404(rig, route):
    method, path = route.split(" ")
    assert rig.http.request(method, f"/runs/' OR 1=1 --{path}").status_code == 404


def test_history_is_paged_newest_first_and_labels_stay_text(rig):
    labels = ["<b>5 %</b>", "=1+1", "'; DROP TABLE runs; --\x00\r\nX-Evil: 1 ✓"]
    ids = [rig.wait(rig.play({"batch": 8}, max_transients=24, label=label))["id"] for label in labels]
    first, second = rig.get("/runs", limit=2), rig.get("/runs", limit=1, offset=2)
    assert [run["label"] for run in first["runs"] + second["runs"]] == labels[::-1]
    assert rig.get("/runs", offset=first["total"])["runs"] == []
    assert [verdict["block"] for verdict in rig.get(f"/runs/{ids[0]}/verdicts", after=1, limit=1)] == [2]
    disposition = rig.http.get(f"/runs/{ids[2]}/export").headers["Content-Disposition"]
    assert re.fullmatch(r'attachment; filename="[\w-]+\.npz"', disposition, re.ASCII)
    for query, field in [
        ("?limit=0", "limit"),
        ("?offset=-1", "offset"),
        (f"/{ids[0]}/export?format=x", "format"),
    ]:
        assert rig.http.get(f"/runs{query}").json()["detail"][0]["loc"] == ["query", field]


def test_a_run_records_every_setting_and_the_version(rig):
    run = rig.wait(rig.start_run(sample="noise", max_transients=4, repetition_s=0))
    assert run["settings"]["seed"] is not None
    assert run["settings"]["false_stop_rate"] == 0.01
    assert run["version"] == rig.get("/health")["version"]


def test_a_run_that_names_no_seed_draws_its_own(tmp_path):
    with Daemon(tmp_path, env={"TEST_SEED": ""}) as daemon:
        runs = [daemon.wait(daemon.start_run(sample="noise", max_transients=1)) for _ in range(2)]
    assert runs[0]["settings"]["seed"] != runs[1]["settings"]["seed"]
    assert runs[0]["snr"] != runs[1]["snr"]


def test_metrics_count_what_happened(rig):
    def read():
        families = text_string_to_metric_families(rig.http.get(f"{rig.url}/metrics").text)
        return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}

    before = read()
    rig.wait(rig.play({"nan_at": 2, "batch": 4}, max_transients=16))
    growth = {key: value - before.get(key, 0) for key, value in read().items()}
    assert growth["spinstop_transients_total", "bench"] == 16
    assert growth["spinstop_set_aside_total", "bench"] == 1
    assert growth["spinstop_runs_total", "bench", "max_transients"] == 1
    assert growth["spinstop_block_seconds_count",] == 2
    assert read()["spinstop_worker_up",] == 1


def test_the_log_is_one_json_object_a_line(rig):
    run_id = rig.wait(rig.play({"fail_at": 0}))["id"]
    wait_for(lambda: any(run_id in line and "has ended" in line for line in rig.log().split("\n")[:-1]))
    records = [json.loads(line) for line in rig.log().split("\n")[:-1]]
    assert [(record["level"], record["message"]) for record in records if record.get("run") == run_id] == [
        ("info", "A run starts"),
        ("error", "the probe caught fire"),
        ("info", "A run has ended"),
    ]


def test_the_docs_page_needs_no_other_host(rig):
    page = rig.http.get(f"{rig.url}/docs").text
    files = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert len(files) >= 2
    assert all(file.startswith("/") and not file.startswith("//") for file in files)
    assert all(rig.http.get(rig.url + file).status_code == 200 for file in files)
