"""A store of format version 1, as it was released, must keep working."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from support.rigged import Rig

pytestmark = pytest.mark.process

FIXTURE = Path(__file__).parents[2] / "fixtures" / "store-v1.sqlite"


def rows(query, *values):
    with closing(sqlite3.connect(f"{FIXTURE.as_uri()}?immutable=1", uri=True)) as store:
        return store.execute(query, values).fetchall()


def saved(label):
    (record,) = (
        run for (text,) in rows("SELECT record FROM runs") if (run := json.loads(text))["label"] == label
    )
    return record


def saved_transients(run_id):
    query = "SELECT data, dtype FROM transients WHERE run = ? ORDER BY number"
    return np.array([np.frombuffer(*row) for row in rows(query, run_id)])


def within(new, old):
    """`new` without the fields that have been added since `old`."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {name: within(value, old[name]) for name, value in new.items() if name in old}
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return list(map(within, new, old))
    return new


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    rigged = Rig(tmp_path_factory.mktemp("version-1"))
    rigged.data.mkdir()
    shutil.copyfile(FIXTURE, rigged.data / "spinstop.sqlite")
    with rigged:
        yield rigged


@pytest.mark.parametrize(("label", "reason"), [("goal", "goal_met"), ("failure", "failed")])
def test_ended_runs_read_as_they_were_saved(daemon, label, reason):
    record = saved(label)
    run_id = record["id"]
    verdicts = [json.loads(text) for (text,) in rows("SELECT verdict FROM verdicts WHERE run = ?", run_id)]
    assert record["reason"] == reason and verdicts
    assert within(daemon.run(run_id), record) == record
    assert within(daemon.verdicts(run_id), verdicts) == verdicts
    assert np.array_equal(daemon.stored(run_id), saved_transients(run_id))
    for format in ("spectrum", "html"):  # These read the stored view.
        assert daemon.http.get(f"/runs/{run_id}/export", params={"format": format}).status_code == 200


def test_an_unfinished_run_can_be_resumed(daemon):
    run_id = saved("killed")["id"]
    run = daemon.run(run_id)
    assert (run["reason"], run["transients"], run["block"]) == ("interrupted", 10, 1)
    daemon.post(run_id, "resume")
    assert daemon.wait(run_id)["analysed"] == 24
    assert np.array_equal(daemon.stored(run_id)[:10], saved_transients(run_id))
