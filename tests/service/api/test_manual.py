"""The manual's page on the API, and its backup, against a real daemon."""

import json
import re
import shutil
import subprocess
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from spinstop.service.models import RunRequest
from spinstop.service.store.store import Store
from support.rigged import scans

pytestmark = pytest.mark.process

DOCS = Path(__file__).parents[3] / "docs"
API, DEPLOY = ((DOCS / name).read_text(encoding="utf-8") for name in ("reference/api.md", "how-to/deploy.md"))


def examples(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", page, re.M | re.S)
    assert found
    return found


def test_the_request_is_sound_and_the_refusal_is_real(rig):
    request, refusal = map(json.loads, examples(API, "json"))
    assert RunRequest(**request).sample == "carbonyl"
    assert rig.http.post("/runs", json=request | {"max_transients": 0}).json() == refusal


def test_every_route_is_listed(rig):
    paths = rig.http.get(f"{rig.url}/openapi.json").json()["paths"]
    routes = {f"{method.upper()} {path}" for path in paths for method in paths[path]}
    listed = re.findall(r"`(GET|POST|PUT|PATCH|DELETE) (/\S+)`", API)
    assert {f"{method} /api/v1{path}".replace("{id}", "{run_id}") for method, path in listed} == routes


@pytest.mark.skipif(not shutil.which("sqlite3"), reason="needs the sqlite3 program")
def test_a_backup_made_during_a_run_can_be_restored(rig, tmp_path, monkeypatch):
    run_id = rig.play({"pause_at": 10})
    rig.wait(run_id, lambda run: run["transients"] == 10)
    monkeypatch.setenv("DATA", str(rig.data))
    subprocess.run(["sh", "-ec", *examples(DEPLOY, "sh")], cwd=tmp_path, check=True)
    (tmp_path / "backup.sqlite").rename(tmp_path / "spinstop.sqlite")
    with closing(Store(tmp_path)) as store:
        assert [run.id for run in store.unfinished_runs()] == [run_id]
        assert np.array_equal(store.transients(run_id, 0, 10, (128,)), scans(10))
