"""A store of each format version, as it was released, must keep working."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from spinstop.service.store.schema import FORMAT_VERSION
from support.rigged import Rig

pytestmark = pytest.mark.process

FIXTURES = Path(__file__).parents[2] / "fixtures"


def rows(daemon, query, *values):
    with closing(sqlite3.connect(f"{daemon.fixture.as_uri()}?immutable=1", uri=True)) as store:
        return store.execute(query, values).fetchall()


def saved(daemon, label):
    (record,) = (
        run
        for (text,) in rows(daemon, "SELECT record FROM runs")
        if (run := json.loads(text))["label"] == label
    )
    return record


def saved_transients(daemon, run_id):
    query = "SELECT data, dtype FROM transients WHERE run = ? ORDER BY number"
    return np.array([np.frombuffer(*row) for row in rows(daemon, query, run_id)])


def within(new, old):
    """`new` without the fields that have been added since `old`."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {name: within(value, old[name]) for name, value in new.items() if name in old}
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return list(map(within, new, old))
    return new


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1))
def daemon(request, tmp_path_factory):
    rigged = Rig(tmp_path_factory.mktemp("released"))
    rigged.fixture = FIXTURES / f"store-v{request.param}.sqlite"
    rigged.data.mkdir()
    shutil.copyfile(rigged.fixture, rigged.data / "spinstop.sqlite")
    with rigged:
        yield rigged


@pytest.mark.parametrize(("label", "reason"), [("goal", "goal_met"), ("failure", "failed")])
def test_ended_runs_read_as_they_were_saved(daemon, label, reason):
    record = saved(daemon, label)
    run_id = record["id"]
    verdicts = [
        json.loads(text) for (text,) in rows(daemon, "SELECT verdict FROM verdicts WHERE run = ?", run_id)
    ]
    assert record["reason"] == reason and verdicts
    assert within(daemon.run(run_id), record) == record
    assert within(daemon.verdicts(run_id), verdicts) == verdicts
    assert np.array_equal(daemon.stored(run_id), saved_transients(daemon, run_id))
    for format in ("spectrum", "html"):  # These read the stored view.
        assert daemon.http.get(f"/runs/{run_id}/export", params={"format": format}).status_code == 200


def test_an_unfinished_run_can_be_resumed(daemon):
    run_id = saved(daemon, "killed")["id"]
    run = daemon.run(run_id)
    assert (run["reason"], run["transients"], run["block"]) == ("interrupted", 10, 1)
    daemon.post(run_id, "resume")
    assert daemon.wait(run_id)["analysed"] == 24
    assert np.array_equal(daemon.stored(run_id)[:10], saved_transients(daemon, run_id))
