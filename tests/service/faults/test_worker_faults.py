"""Workers that die, hang or fail. Acquisition goes on, and the verdicts are the same."""

import re
import sqlite3
from contextlib import closing

import psutil
import pytest

from spinstop.service.worker.protocol import MAX_PIECE_VALUES
from support.daemon import wait_for
from support.rigged import Rig, expected_verdicts
from support.scripted import WEAK

pytestmark = pytest.mark.process


@pytest.fixture(scope="module")
def truth():
    return expected_verdicts(WEAK)


@pytest.fixture(scope="module")
def impatient(tmp_path_factory):
    with Rig(
        tmp_path_factory.mktemp("impatient"), worker={"silence_timeout_s": 2, "block_timeout_s": 5}
    ) as running:
        yield running


def restarts(daemon):
    return daemon.get("/health")["worker"]["restarts"]


def test_a_killed_worker_is_replaced_while_acquisition_goes_on(rig, truth):
    first, before = psutil.Process(rig.worker_pid()), restarts(rig)
    with rig.worker_held(block=3):
        run_id = rig.play({"amplitude": WEAK}, repetition_s=0.01)
        rig.wait(run_id, lambda run: run["analysed"] == 16)
        first.kill()
        at_the_kill = rig.run(run_id)["transients"]
        rig.wait(run_id, lambda run: run["transients"] > at_the_kill + 24 and run["behind"])
    assert rig.wait(run_id)["reason"] == "goal_met"
    assert rig.verdicts(run_id) == truth
    assert restarts(rig) == before + 1
    assert rig.worker_pid() != first.pid


def test_a_failure_on_one_block_costs_no_run_its_verdicts(rig, truth):
    other = rig.play({"pause_at": 12}, instrument="spare")
    rig.wait(other, lambda run: run["analysed"] == 8)
    rig.sabotage(3, "raise")
    run = rig.wait(rig.play({"amplitude": WEAK}, repetition_s=0.01))
    assert (run["reason"], run["error"], list(rig.orders.iterdir())) == ("goal_met", None, [])
    assert rig.verdicts(run["id"]) == truth
    rig.post(other, "stop")
    rig.wait(other)
    assert rig.verdicts(other) == expected_verdicts(0.0, most=12)


def test_a_block_that_kills_every_worker_ends_the_analysis_but_not_the_acquisition(rig, truth):
    rig.sabotage(2, "exit", times=3)
    run_id = rig.play({"amplitude": WEAK, "pause_at": 20, "under_way": 4})
    run = rig.wait(run_id, lambda run: run["error"])
    assert (run["state"], run["analysed"]) == ("running", 8)
    assert "the last at block 2: it ended with status 7" in run["error"]
    rig.post(run_id, "stop")
    assert rig.wait(run_id)["transients"] == 24
    rig.post(run_id, "resume")
    assert rig.wait(run_id)["reason"] == "goal_met"
    assert rig.verdicts(run_id) == truth


def test_a_frozen_worker_is_replaced(impatient, truth):
    frozen = psutil.Process(impatient.worker_pid())
    frozen.suspend()
    run = impatient.wait(impatient.play({"amplitude": WEAK, "batch": 50}, max_transients=400))
    assert (run["reason"], run["transients"]) == ("goal_met", 400)
    assert impatient.verdicts(run["id"]) == truth
    impatient.wait_for_log("it was silent for 2 s")
    wait_for(lambda: not frozen.is_running())


def test_a_worker_that_never_finishes_a_block_is_replaced(impatient, truth):
    impatient.sabotage(2, "hang")
    run = impatient.wait(impatient.play({"amplitude": WEAK, "batch": 50}, max_transients=400))
    assert run["reason"] == "goal_met"
    assert impatient.verdicts(run["id"]) == truth
    impatient.wait_for_log("it took more than 5 s over a block")


def judged_blocks(daemon):
    metrics = daemon.http.get(f"{daemon.url}/metrics").text
    return float(re.search(r"^spinstop_block_seconds_count (\S+)", metrics, re.M)[1])


def test_a_run_whose_worker_dies_costs_another_run_nothing(rig, truth):
    other = rig.play({"batch": 8, "pause_at": 40}, instrument="spare")
    rig.wait(other, lambda run: run["view_block"] == 5)
    its_worker, before = rig.worker_pid(), judged_blocks(rig)
    rig.sabotage(1, "exit")
    run = rig.wait(rig.play({"batch": 8}, max_transients=16))
    assert (run["analysed"], list(rig.orders.iterdir())) == (16, [])
    assert (rig.worker_pid(), judged_blocks(rig)) == (its_worker, before + 2)


def test_a_run_goes_on_from_its_checkpoint_and_ignores_one_from_another_version(rig):
    def checkpoint(change="data"):
        with closing(sqlite3.connect(rig.data / "spinstop.sqlite", timeout=60)) as store, store:
            store.execute(f"UPDATE checkpoints SET data = {change} WHERE run = ?", [run_id])
            return store.execute("SELECT transients FROM checkpoints WHERE run = ?", [run_id]).fetchone()

    def blocks_to_go_on():
        before = judged_blocks(rig)
        rig.post(run_id, "resume", max_transients=rig.run(run_id)["transients"] + 8)
        return rig.wait(run_id)["block"], judged_blocks(rig) - before

    run_id = rig.play({"amplitude": WEAK}, repetition_s=0.003, advice_only=True)
    wait_for(checkpoint, pause=0.2)
    rig.post(run_id, "stop")
    rig.wait(run_id)
    (saved,) = checkpoint()
    blocks, judged = blocks_to_go_on()
    assert judged == blocks - saved // 8 < blocks
    checkpoint("CAST(zeroblob(32) || substr(data, 33) AS BLOB)")
    blocks, judged = blocks_to_go_on()
    assert judged == blocks
    rig.wait_for_log("it is from another version")
    rig.check_replay(run_id)


def test_a_block_too_large_for_one_message_travels_in_pieces(rig):
    points = 8192
    size = MAX_PIECE_VALUES // points + 3
    run = rig.wait(
        rig.play({"points": points, "batch": 64}, block_size=size, max_transients=2 * size, align=False)
    )
    assert (run["error"], run["analysed"]) == (None, 2 * size)
    rig.check_replay(run["id"])
    assert rig.http.delete(f"/runs/{run['id']}").status_code == 204
