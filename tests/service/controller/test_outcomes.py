"""How runs end, and that the pace of instrument and worker has no say in it."""

import numpy as np
import pytest

from support.rigged import expected_verdicts, scans
from support.scripted import LINE_HZ, WEAK

pytestmark = pytest.mark.process


@pytest.fixture(scope="module")
def truth():
    verdicts = expected_verdicts(WEAK)
    assert verdicts[-1]["stop"] and len(verdicts) > 3
    return verdicts


def stopping(run):
    return run["state"] == "stopping"


@pytest.mark.parametrize(("batch", "pace_s"), [(1, 0.004), (5, 0.01), (13, 0.002)])
def test_verdicts_are_those_of_the_rule_alone_at_any_pace(rig, truth, batch, pace_s):
    run = rig.wait(rig.play({"amplitude": WEAK, "batch": batch}, repetition_s=pace_s, max_transients=3000))
    assert (run["reason"], run["error"], run["state"]) == ("goal_met", None, "ended")
    assert rig.verdicts(run["id"]) == truth
    assert run["analysed"] == run["goal_met_at"] == truth[-1]["transients"] <= run["transients"]
    assert run["view_block"] == run["block"] == len(truth)
    assert [line["frequency_hz"] for line in run["lines"]] == [pytest.approx(LINE_HZ, abs=5)]
    assert rig.journal()[-3:] == ["start", "stop", "stop"]


@pytest.mark.parametrize(
    ("script", "body"),
    [({}, {"max_transients": 400}), ({"end_at": 400}, {}), ({"fail_at": 400}, {})],
    ids=["limit", "source", "failure"],
)
def test_goal_wins_over_what_came_while_the_worker_was_late(rig, truth, script, body):
    with rig.worker_held():
        run_id = rig.play({"amplitude": WEAK, "batch": 50, **script}, **body)
        late = rig.wait(run_id, stopping)
        assert (late["reason"], late["transients"], late["behind"]) == (None, 400, 400)
        assert "400 transients behind" in late["warnings"][-1]
        assert rig.http.post("/runs", json={"instrument": "bench"}).status_code == 409
    run = rig.wait(run_id)
    assert (run["reason"], run["goal_met_at"], run["behind"]) == ("goal_met", truth[-1]["transients"], 0)
    assert not any("behind" in warning for warning in run["warnings"])


def test_no_more_than_the_limit_is_stored_and_a_last_short_block_is_judged(rig):
    run = rig.wait(rig.play({"batch": 16, "under_way": 9}, max_transients=21))
    assert (run["reason"], run["transients"], run["analysed"]) == ("max_transients", 21, 21)
    assert [verdict["transients"] for verdict in rig.verdicts(run["id"])] == [8, 16, 21]
    assert np.array_equal(rig.stored(run["id"]), scans(21))


def test_time_limit(rig):
    run = rig.wait(rig.play({"pause_at": 3}, time_limit_s=0.5))
    assert (run["reason"], run["analysed"]) == ("time_limit", run["transients"])


def test_advice_only_runs_on_to_the_limit(rig, truth):
    most = truth[-1]["transients"] + 16
    run = rig.wait(rig.play({"amplitude": WEAK, "batch": 8}, advice_only=True, max_transients=most))
    assert (run["reason"], run["goal_met_at"]) == ("max_transients", truth[-1]["transients"])


def test_time_saved_is_what_the_limit_would_have_taken(rig):
    run = rig.wait(rig.start_run(sample="noise", count=8, max_transients=100_000, repetition_s=0.02))
    assert run["time_saved_s"] == pytest.approx(0.02 * (100_000 - run["transients"]))


def test_stop_keeps_what_was_under_way_and_is_safe_to_repeat(rig):
    run_id = rig.play({"pause_at": 10, "under_way": 2})
    rig.wait(run_id, lambda run: run["transients"] == 10)
    rig.post(run_id, "stop")
    run = rig.wait(run_id)
    assert (run["reason"], run["transients"], run["analysed"]) == ("stopped", 12, 12)
    assert rig.post(run_id, "stop") == run
    assert np.array_equal(rig.stored(run_id), scans(12))


def test_stop_does_not_wait_for_a_backlog_and_resume_makes_up_for_it(rig):
    with rig.worker_held():
        run_id = rig.play({"batch": 40}, max_transients=40)
        rig.wait(run_id, stopping)
        rig.post(run_id, "stop")
        run = rig.wait(run_id)
    assert (run["reason"], run["transients"], run["analysed"]) == ("stopped", 40, 0)
    assert "not analysed: 40" in run["warnings"][-1]
    starts = rig.journal().count("start")
    rig.post(run_id, "resume")
    run = rig.wait(run_id)
    assert (run["reason"], run["analysed"]) == ("max_transients", 40)
    assert rig.journal().count("start") == starts


def test_stop_while_the_instrument_waits_for_the_operator(rig):
    run_id = rig.play({"armed": 1})
    assert rig.run(run_id)["state"] == "starting"
    rig.post(run_id, "stop")
    run = rig.wait(run_id)
    assert (run["reason"], run["transients"], run["acquisition"]) == ("stopped", 0, None)
    assert rig.journal()[-1] == "stop"
    assert rig.http.get(f"/runs/{run_id}/export").status_code == 422


def test_bad_transients_are_set_aside_counted_and_reported(rig):
    run = rig.wait(rig.play({"nan_at": 0, "infinite_at": 5, "short_at": 9, "batch": 4}, max_transients=16))
    assert (run["reason"], run["transients"], run["set_aside"]) == ("max_transients", 16, 3)
    assert "Transients set aside: 3. The latest, because its shape is [127], not [128]." in run["warnings"]
    assert np.array_equal(rig.stored(run["id"]), np.delete(scans(19), [0, 5, 9], axis=0))


@pytest.mark.parametrize(("fault", "error"), [("fail_at", "the probe caught fire"), ("bug_at", "KeyError")])
def test_a_failed_instrument_is_stopped_and_its_data_are_kept_and_judged(rig, fault, error):
    run = rig.wait(rig.play({fault: 11}))
    assert (run["reason"], run["transients"], run["analysed"]) == ("failed", 11, 11)
    assert error in run["error"]
    assert rig.journal()[-1] == "stop"


@pytest.mark.parametrize(("refusals", "error"), [(1, None), (2, "the instrument may still be running")])
def test_a_stop_that_fails_is_tried_again_and_then_reported(rig, refusals, error):
    run = rig.wait(rig.play({"deaf": refusals, "end_at": 8}))
    assert (run["reason"], run["analysed"]) == ("source_ended", 8)
    assert (run["error"] and run["error"].partition(":")[0]) == error


def test_settings_that_turn_out_not_to_suit_the_instrument_fail_the_run(rig):
    run = rig.wait(rig.play(windows_hz=[[9000, 9100]]))
    assert (run["reason"], run["transients"]) == ("failed", 0)
    assert run["error"].startswith("windows_hz")
    assert rig.journal()[-1] == "stop"


def test_a_run_resumed_in_mid_block_comes_to_the_same_verdicts(rig, truth):
    run_id = rig.play({"amplitude": WEAK, "fail_at": 13}, repetition_s=0.002)
    assert rig.wait(run_id)["analysed"] == 13
    assert rig.post(run_id, "resume")["reason"] is None
    run = rig.wait(run_id)
    assert (run["reason"], run["error"]) == ("goal_met", None)
    assert rig.verdicts(run_id) == truth
    assert np.array_equal(rig.stored(run_id), scans(run["transients"], WEAK))
    assert rig.http.post(f"/runs/{run_id}/resume").status_code == 409


def test_a_resumed_run_still_reports_what_was_set_aside(rig):
    run_id = rig.play({"nan_at": 1, "end_at": 5}, max_transients=8)
    assert rig.wait(run_id)["reason"] == "source_ended"
    rig.post(run_id, "resume")
    run = rig.wait(run_id)
    assert "Transients set aside: 1. The latest, because it holds NaN or infinity." in run["warnings"]
    assert np.array_equal(rig.stored(run_id), np.delete(scans(9), 1, axis=0))


def test_instruments_run_side_by_side(rig, truth):
    endless = rig.play(instrument="spare", seed=77, repetition_s=0.01)
    simulated = rig.start_run(sample="noise", count=24, repetition_s=0.002)
    scripted = rig.play({"amplitude": WEAK}, repetition_s=0.002)
    assert rig.wait(scripted)["reason"] == rig.wait(simulated)["reason"] == "goal_met"
    assert rig.verdicts(scripted) == truth
    busy = {instrument["name"]: instrument["run_id"] for instrument in rig.get("/instruments")}
    assert busy == {"simulator": None, "bench": None, "spare": endless}
    rig.post(endless, "stop")
    count = rig.wait(endless)["transients"]
    assert np.array_equal(rig.stored(endless), scans(count, seed=77))
