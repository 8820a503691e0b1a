"""Runs that read the transients of others or of a file, and the deletion of any of them."""

import io
import json
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import pytest

from spinstop.drivers.formats import Recording
from spinstop.processing import Acquisition
from spinstop.service import Client
from spinstop.service.offline.recordings import analyse_recording, replay_recording
from support.command import spinstop
from support.rigged import refusal, scans
from support.scripted import DWELL_S, WEAK

pytestmark = pytest.mark.process


def stored_rows(rig):
    with closing(sqlite3.connect(rig.data / "spinstop.sqlite")) as store:
        return store.execute("SELECT count(*) FROM transients").fetchone()[0]


def on_disk(rig):
    return sum(file.stat().st_size for file in rig.data.glob("spinstop.sqlite*"))


def delete(rig, run_id):
    assert rig.http.delete(f"/runs/{run_id}").status_code == 204
    assert rig.http.get(f"/runs/{run_id}").status_code == 404


def upload(rig, content, **query):
    return rig.http.post("/runs/upload", content=content, params=query)


def test_analysing_again_copies_nothing_and_agrees_with_replay_and_analyse(rig):
    with rig.worker_held():
        run_id = rig.play({"amplitude": WEAK, "batch": 50, "nan_at": 3}, max_transients=200)
        rig.wait(run_id, lambda run: run["state"] == "stopping")
    parent, export = rig.wait(run_id), rig.exported(run_id)
    busy = rig.play({"pause_at": 1})
    rig.wait(busy, lambda run: run["transients"])
    rows, journal = stored_rows(rig), rig.journal()

    same = rig.wait(rig.post(run_id, "reanalyse")["id"])
    assert (same["parent"], same["transients"], same["set_aside"]) == (run_id, 200, 1)
    assert rig.verdicts(same["id"]) == rig.verdicts(run_id)
    given = {"windows_hz": [[100, 140]], "block_size": 20}
    other = rig.wait(rig.post(run_id, "reanalyse", **given)["id"])
    assert (
        other["lines"] == replay_recording("", export, given, False).result.model_dump(mode="json")["lines"]
    )
    rig.check_replay(other["id"])
    whole = rig.wait(rig.post(same["id"], "reanalyse", all_scans=True)["id"])
    assert parent["analysed"] < whole["analysed"] == 200 and whole["reason"] == "goal_met"
    assert whole["lines"] == analyse_recording("", export, {}).result.model_dump(mode="json")["lines"]
    assert len(rig.get(f"/runs/{whole['id']}/export", format="json")["verdicts"]) == 1
    status, out, _ = spinstop("analyse", run_id, "--url", rig.url)
    assert status == 0 and "200 transients" in out

    assert (stored_rows(rig), rig.journal(), rig.run(run_id)) == (rows, journal, parent)
    assert [run["id"] for run in rig.get("/runs", parent=run_id)["runs"]] == [other["id"], same["id"]]
    answer = rig.http.post(f"/runs/{run_id}/reanalyse", json={"windows_hz": [[9000, 9100]]})
    assert refusal(answer) == (422, "windows_hz")


def test_deleting_harms_no_derived_run_and_the_last_deletion_gives_the_space_back(rig):
    rows, points = stored_rows(rig), 4096
    parent = rig.wait(rig.play({"points": points, "batch": 32}, max_transients=96, block_size=48))["id"]
    child = rig.wait(rig.post(parent, "reanalyse", max_transients=48, all_scans=True)["id"])["id"]
    rig.post(child, "resume", max_transients=56)
    assert rig.wait(child)["analysed"] == 56
    grandchild = rig.wait(rig.post(child, "reanalyse")["id"])["id"]
    delete(rig, parent)
    assert stored_rows(rig) == rows + 56
    delete(rig, child)
    assert np.array_equal(rig.stored(grandchild), scans(56, points=points))
    before = on_disk(rig)
    delete(rig, grandchild)
    assert stored_rows(rig) == rows
    assert before - on_disk(rig) >= 56 * points * 16


def test_a_blank_reaches_the_rule_and_outlives_its_run(rig):
    script = {"amplitude": 1, "batch": 16}
    blank = rig.wait(rig.play(script, seed=9, max_transients=64, advice_only=True))
    assert blank["lines"]
    run = rig.wait(rig.play(script, blank_run=blank["id"], max_transients=32))
    assert (run["reason"], run["lines"]) == ("max_transients", [])
    other = rig.wait(rig.play({"points": 64, "batch": 8}, max_transients=8))["id"]
    for name in (other, "none"):
        answer = rig.http.post(f"/runs/{run['id']}/reanalyse", json={"blank_run": name})
        assert refusal(answer) == (422, "blank_run")
    armed = rig.wait(rig.play({"points": 64}, blank_run=blank["id"]))  # Its shape is known only at its start.
    assert armed["error"].startswith("blank_run") and "shape is (128,), not (64,)" in armed["error"]

    delete(rig, blank["id"])
    rig.post(run["id"], "resume", max_transients=48)
    assert rig.wait(run["id"])["lines"] == []
    rig.check_replay(run["id"])
    assert rig.wait(rig.post(run["id"], "reanalyse", blank_run=None)["id"])["reason"] == "goal_met"

    rows = stored_rows(rig)
    with Client(rig.url) as client:
        uploaded = client.wait(client.upload(rig.folder / f"{run['id']}.npz", all_scans=False))
    assert rig.verdicts(uploaded.id) == rig.verdicts(run["id"])
    delete(rig, uploaded.id)
    assert stored_rows(rig) == rows


def test_a_file_over_the_size_of_a_request_joins_the_history(rig):
    transients, file = scans(600, 0.2), io.BytesIO()
    transients[5, 0] = np.nan
    np.save(file, transients)
    hints = {"dwell_s": DWELL_S, "spectrometer_mhz": 2}
    settings = json.dumps({"notes": "from a file"})
    answer = upload(rig, file.getvalue(), name="../..\\con <b>.npy", settings=settings, **hints)
    assert len(file.getvalue()) > 1 << 20 and answer.status_code == 201
    run = rig.wait(answer.json()["id"])
    assert (run["instrument"], run["label"], run["notes"]) == ("file", "con <b>.npy", "from a file")
    assert (run["reason"], run["analysed"], run["set_aside"]) == ("goal_met", 599, 1)
    assert np.array_equal(rig.stored(run["id"]), np.delete(transients, 5, axis=0))
    assert rig.http.post(f"/runs/{run['id']}/resume", json={"count": 999}).status_code == 409


def test_an_upload_that_is_refused_leaves_nothing(rig):
    total, archive = rig.get("/runs")["total"], io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        zipped.writestr("notes.doc", "no data")
    answer = upload(rig, archive.getvalue(), name="empty.zip")
    assert refusal(answer) == (422, "file") and str(rig.data) not in answer.text
    assert refusal(upload(rig, b"1", settings='{"count": 0}')) == (422, "count")
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as zipped:
        zipped.writestr("data.npy", bytes(65 << 20))
    assert "limit of 100 times its size" in upload(rig, packed.getvalue(), name="zeros.zip").text
    assert refusal(upload(rig, b"1", dwell_s=-1)) == (422, "dwell_s")
    foreign = rig.http.post("/runs/upload", content=b"1", headers={"Origin": "http://other.example"})
    assert foreign.status_code == 403
    assert rig.get("/runs")["total"] == total
    assert not list((rig.data / "spinstop-uploads").iterdir())


def test_replay_fails_on_a_streak_of_nan_as_a_run_does():
    transients = scans(80, 1)
    transients[20:60, 0] = np.nan
    recording = Recording(Acquisition(shape=(128,), dwell_s=DWELL_S, spectrometer_mhz=2), transients)
    result = replay_recording("", recording, {"count": 40}, False).result
    assert (result.reason, result.transients, len(result.lines)) == ("failed", 20, 1)
    assert "NaN" in result.failure
    assert result.failed_checks == ("scan_invalid",)
    transients[40] = scans(1, 1, seed=1)[0]
    assert replay_recording("", recording, {"count": 40}, False).result.reason == "goal_met"
