"""Runs that are changed while they are under way, or go on after their end. Their replay must agree."""

from functools import partial

import numpy as np
import pytest

from spinstop.service.offline.recordings import analyse_recording, replay_recording
from support.rigged import refusal, scans
from support.scripted import LINE_HZ, WEAK

pytestmark = pytest.mark.process

STRONG = {"amplitude": 1, "batch": 4}

replay = partial(replay_recording, history=False)


def test_a_run_goes_on_after_its_goal_under_a_new_one(rig):
    first = rig.wait(rig.play(STRONG | {"pause_at": 20}))
    assert first["reason"] == "goal_met"
    going = rig.post(first["id"], "resume", count=48, exclude_hz=[[300, 400]], notes="once more")
    assert (going["goal_met"], going["stop"], going["reason"]) == (False, False, None)
    run = rig.wait(first["id"])
    assert (run["reason"], run["goal_met_at"], run["notes"]) == ("goal_met", 48, "once more")
    (change,) = run["changes"]
    assert change["transients"] == first["analysed"] and change["at"] > first["ended_at"]
    assert change["before"] == {"goal": "gap", "count": None, "exclude_hz": []}
    assert change["after"] == {"goal": "count", "count": 48, "exclude_hz": [[300, 400]]}
    assert np.array_equal(rig.stored(run["id"]), scans(run["transients"], 1))
    assert rig.check_replay(run["id"]).reason == "goal_met"


def test_a_run_at_its_limit_needs_a_higher_one_and_its_short_block_is_judged_anew(rig):
    run_id = rig.wait(rig.play({"batch": 4}, max_transients=13))["id"]
    for body, expected in [({}, 409), ({"label": "x"}, 409), ({"min_lines": 2}, (422, "max_transients"))]:
        assert refusal(rig.http.post(f"/runs/{run_id}/resume", json=body)) == expected
    assert (rig.run(run_id)["label"], rig.run(run_id)["changes"]) == ("", [])
    rig.post(run_id, "resume", max_transients=30)
    assert rig.wait(run_id)["reason"] == "max_transients"
    assert [verdict["transients"] for verdict in rig.verdicts(run_id)] == [8, 16, 24, 30]
    assert rig.check_replay(run_id).reason == "max_transients"


def test_a_change_leaves_the_instrument_alone_and_outlives_the_worker(rig):
    run_id = rig.play({"amplitude": WEAK}, repetition_s=0.01, count=100_000)
    rig.wait(run_id, lambda run: run["block"] >= 2)
    journal = rig.journal()
    changed = rig.patch(run_id, windows_hz=[[50, 200]], label="narrow")
    assert (changed["settings"]["count"], changed["settings"]["label"]) == (100_000, "narrow")
    assert rig.journal() == journal
    later = changed["changes"][0]["transients"] // 8 + 12
    while True:
        rig.sabotage(later, "raise")
        now = rig.wait(run_id, lambda run, later=later: run["block"] > later)
        if not list(rig.orders.glob(f"{later}-*")):  # Otherwise the worker had already passed that block.
            break
        later = now["block"] + 24
    rig.patch(run_id, goal="gap")
    run = rig.wait(run_id)
    assert (run["reason"], run["settings"]["count"], len(run["changes"])) == ("goal_met", None, 2)
    assert [line["frequency_hz"] for line in run["lines"]] == [pytest.approx(LINE_HZ, abs=5)]
    rig.check_replay(run_id)


def test_a_verdict_that_was_under_way_at_a_change_does_not_end_the_run(rig):
    with rig.worker_held():
        run_id = rig.play(STRONG, repetition_s=0.01, count=8)
        rig.wait(run_id, lambda run: run["transients"] >= 40)
        rig.patch(run_id, count=64)
    assert rig.wait(run_id)["goal_met_at"] == 64
    assert rig.verdicts(run_id)[0]["stop"]
    rig.check_replay(run_id)


def test_a_window_drawn_later_keeps_the_threshold_of_the_whole_band(rig):
    window = {"windows_hz": [[100, 110]]}
    plain, named = (rig.wait(rig.play({"batch": 8}, max_transients=24, **each)) for each in ({}, window))
    drawn = rig.wait(rig.play({"batch": 5}, max_transients=5))["id"]
    rig.post(drawn, "resume", max_transients=24, **window)
    assert rig.wait(drawn)["evidence_threshold"] >= plain["evidence_threshold"] > named["evidence_threshold"]
    again = rig.wait(rig.post(drawn, "reanalyse", min_lines=2)["id"])
    assert again["evidence_threshold"] >= plain["evidence_threshold"]
    other_flags = replay("export", rig.exported(drawn), {"min_lines": 2})
    assert other_flags.result.evidence_threshold == again["evidence_threshold"]


@pytest.mark.parametrize("all_scans", [False, True])
def test_a_window_drawn_for_another_analysis_keeps_the_threshold_of_the_band_that_was_seen(rig, all_scans):
    def again(run, **given):
        return rig.wait(rig.post(run["id"], "reanalyse", all_scans=all_scans, **given)["id"])

    window, offline = {"windows_hz": [[100, 110]]}, analyse_recording if all_scans else replay
    plain, named = (rig.wait(rig.play({"batch": 8}, max_transients=24, **each)) for each in ({}, window))
    drawn = again(plain, **window)
    threshold = drawn["evidence_threshold"]
    assert threshold >= again(plain)["evidence_threshold"] > again(named, **window)["evidence_threshold"]
    assert [(each["before"], each["after"]) for each in drawn["changes"]] == [({"windows_hz": []}, window)]
    assert not drawn["remarks"]
    assert again(drawn, **window)["evidence_threshold"] == threshold
    for run, given in ((drawn, {}), (plain, window)):
        assert offline("export", rig.exported(run["id"]), given).result.evidence_threshold == threshold
    if not all_scans:
        rig.check_replay(drawn["id"])


def test_limits_can_be_raised_and_lowered_in_mid_run(rig):
    for most in (40, 160, 640):  # On a slow computer, a run may end before its limit can be lifted.
        run_id = rig.start_run(
            sample="noise", max_transients=most, repetition_s=0.05, advice_only=True, seed=3
        )
        rig.wait(run_id, lambda run: run["state"] != "starting")
        # The simulator still ends at the old limit, and is started again.
        if rig.http.patch(f"/runs/{run_id}", json={"max_transients": None}).status_code != 409:
            break
        rig.wait(run_id)
    rig.wait(run_id, lambda run: run["transients"] > most + 2)
    rig.patch(run_id, max_transients=10)
    run = rig.wait(run_id)
    assert (run["reason"], run["analysed"]) == ("max_transients", run["transients"])
    assert len(np.unique(rig.stored(run_id)[:, 0])) == run["transients"]
    assert rig.check_replay(run_id).reason == "max_transients"

    run_id = rig.play({"pause_at": 3}, time_limit_s=1000)
    rig.wait(run_id, lambda run: run["transients"] == 3)
    rig.patch(run_id, time_limit_s=0.001)
    assert rig.wait(run_id)["reason"] == "time_limit"
    assert refusal(rig.http.post(f"/runs/{run_id}/resume", json={"count": 8})) == (422, "time_limit_s")


def test_a_refused_change_changes_nothing(rig):
    run_id = rig.play({"pause_at": 8})
    before = rig.wait(run_id, lambda run: run["view_block"])
    for body, field in [
        ({"block_size": 16}, "block_size"),
        ({"windows_hz": [[9000, 9100]], "label": "x"}, "windows_hz"),
        ({"goal": "precision"}, "precision"),
        ({"compounds": ["ethanol"]}, "compounds"),
        ({"instrument": "spare"}, "instrument"),
        ({"min_lines": None}, "min_lines"),
        ({"notes": "x" * 10_001}, "notes"),
    ]:
        assert refusal(rig.http.patch(f"/runs/{run_id}", json=body)) == (422, field)
    assert rig.run(run_id) == before
    assert rig.http.delete(f"/runs/{run_id}").status_code == 409
    rig.post(run_id, "stop")
    rig.wait(run_id)
    assert rig.http.patch(f"/runs/{run_id}", json={"count": 99}).status_code == 409
    assert rig.patch(run_id, label="afterwards")["label"] == rig.run(run_id)["label"] == "afterwards"


def test_a_run_whose_settings_did_not_suit_goes_on_with_mended_ones(rig):
    run_id = rig.wait(rig.play(STRONG, windows_hz=[[9000, 9100]]))["id"]
    rig.post(run_id, "resume", windows_hz=[[50, 200]], max_transients=64)
    run = rig.wait(run_id)
    assert (run["reason"], run["changes"][0]["transients"]) == ("goal_met", None)
    rig.check_replay(run_id)


@pytest.mark.parametrize(
    ("fault", "cause", "code"),
    [("dead_from", "held no noise", "receiver_dead"), ("nan_from", "NaN", "scan_invalid")],
)
def test_a_streak_of_unusable_scans_fails_the_run_and_it_can_go_on(rig, fault, cause, code):
    run = rig.wait(rig.play(STRONG | {fault: 24}, repetition_s=0.002, count=2000, max_transients=400))
    assert (run["reason"], run["goal_met"], rig.journal()[-1]) == ("failed", False, "stop")
    assert run["failed_checks"] == [code]
    assert all(cause in text for text in (run["error"], run["sentence"], run["warnings"][0]))
    assert [line["amplitude"] for line in run["lines"]] == [pytest.approx(1, rel=0.25)]
    more = run["transients"] + 32
    rig.post(run["id"], "resume", max_transients=more)
    run = rig.wait(run["id"])
    assert (run["reason"], run["error"], run["analysed"]) == ("max_transients", None, more)
    rig.check_replay(run["id"])
