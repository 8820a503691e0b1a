"""Queues, series, recipes and the search of the history, through the client and the commands."""

import json
from datetime import timedelta
from itertools import pairwise

import pytest

from spinstop.service import Client, ClientError
from support.command import spinstop
from support.daemon import wait_for

pytestmark = pytest.mark.process

SHORT = {"parameters": {"batch": 8}, "max_transients": 8}
ODD_TEXT = "50%_'\"; DROP TABLE runs; -- <b>/ Überlänge?#"


@pytest.fixture
def client(rig, monkeypatch):
    monkeypatch.setenv("SPINSTOP_URL", rig.url)
    with Client() as connected:
        yield connected


def bench(client):
    return next(queue for queue in client.queues() if queue.instrument == "bench")


def command(*arguments):
    status, out, err = spinstop(*arguments)
    assert status == 0, err
    return out


def test_a_queue_is_reordered_cancelled_and_changed_and_runs_in_its_order(rig, client):
    first = client.start("bench", parameters={"pause_at": 1}, queue=True)
    a, b, c, d = (client.start("bench", queue=True, label=name, **SHORT) for name in "abcd")
    assert [run.state for run in (first, a)] == ["starting", "queued"]
    assert [run.label for run in client.arrange_queue("bench", [c]).runs] == list("cabd")
    assert client.stop(b).reason == "stopped"
    assert command("watch", b.id).splitlines()[1] == "Cancelled: 0 transients"
    client.delete(d)
    client.change(a, block_size=2, max_transients=4)
    with pytest.raises(ClientError, match="not waiting"):
        client.arrange_queue("bench", [d])
    assert [line.split()[0] for line in command("queue", "--instrument=bench").splitlines()[2:]] == [
        c.id,
        a.id,
    ]
    client.stop(first)
    a, c, first = client.wait(a), client.wait(c), client.get(first)
    assert first.ended_at <= c.started_at < c.ended_at <= a.started_at
    assert (a.transients, a.block, client.get(b).transients, bench(client).runs) == (4, 2, 0, ())


def test_a_failure_pauses_the_queue(rig, client):
    with rig.worker_held():
        failing = client.start("bench", parameters={"fail_at": 8})
        waiting = client.start("bench", queue=True, **SHORT)
    client.wait(failing)
    assert "the probe caught fire" in wait_for(lambda: bench(client).paused)
    by_hand = client.wait(client.start("bench", **SHORT))
    assert (by_hand.reason, client.get(waiting).state) == ("max_transients", "queued")
    command("queue", "--go-on")
    assert client.wait(waiting).reason == "max_transients"


def test_a_series_keeps_its_interval_and_lets_other_runs_into_the_gaps(client):
    first = client.start("bench", repeat={"count": 3, "interval_s": 0.5}, seed=1, **SHORT)
    runs = [client.wait(run) for run in client.list(series=first.id)][::-1]
    assert [(run.series_index, run.settings.seed) for run in runs] == [(0, 1), (1, 2), (2, 3)]
    assert all(late.started_at - early.started_at >= timedelta(seconds=0.5) for early, late in pairwise(runs))

    slow = client.wait(client.start("bench", repeat={"count": 3, "interval_s": 3600}, **SHORT))
    assert [run.not_before - slow.started_at for run in bench(client).runs] == [
        timedelta(hours=h) for h in (1, 2)
    ]
    assert client.wait(client.start("bench", queue=True, **SHORT)).reason == "max_transients"
    command("queue", "--clear", "--series", slow.id)
    assert [run.id for run in client.list(series=slow.id)] == [slow.id]


def test_a_recipe_starts_in_one_step_and_its_name_stays_text(client):
    command("run", "--instrument=bench", "--parameter=batch=8", "--count=16", "--save-recipe", ODD_TEXT)
    (recipe,) = (each for each in client.recipes() if each.name == ODD_TEXT)
    assert (recipe.name, recipe.settings["count"]) == (ODD_TEXT, 16)
    run = json.loads(command("run", "--recipe", ODD_TEXT, "--json"))
    assert (run["instrument"], run["goal_met_at"]) == ("bench", 16)
    other = client.wait(client.start_recipe(ODD_TEXT, target_snr=99, max_transients=8))
    assert (other.settings.goal, other.settings.count) == ("snr", None)
    for name, settings in [("bad", {"count": 0}), ("two\nlines", {}), ("x" * 101, {})]:
        with pytest.raises(ClientError):
            client.save_recipe(name, **settings)
    assert ODD_TEXT in command("recipes") and ODD_TEXT not in command("recipes", "--delete", ODD_TEXT)
    with pytest.raises(ClientError, match="no recipe"):
        client.start_recipe(ODD_TEXT)


def test_the_history_is_searched_by_words_date_and_instrument(rig, client):
    noted = client.wait(client.start("bench", sample="CDCl₃ batch", label="quince", **SHORT))
    other = client.wait(client.start("spare", label="Quince 50 percent", **SHORT))
    command("change", noted.id, "--notes", ODD_TEXT)

    def found(q="quince", **wanted):
        return [run.id for run in client.list(q=q, **wanted)]

    first_day, last_day = (run.started_at.astimezone().date() for run in (noted, other))
    assert found() == found(since=noted.started_at, until=last_day) == [other.id, noted.id]
    assert found("cdcl3 QUINCE") == found("ÜBERLÄNGE quince") == found(ODD_TEXT) == found("50%") == [noted.id]
    assert found(instrument="spare") == found(since=other.started_at) == [other.id]
    assert found("quinc_") == found(until=first_day - timedelta(1)) == []
    assert rig.get("/runs", q="quince", limit=1, until=f"{other.started_at:%Y-%m-%d}")["total"] == 2
    _, row = command("runs", "quince", "--instrument=bench", f"--until={last_day}").splitlines()
    assert row.startswith(noted.id) and "  max_transients  " in row and row.endswith("no signal")


def test_the_commands_go_on_analyse_again_and_delete(client):
    run = client.wait(client.start("bench", **SHORT))
    assert json.loads(command("resume", run.id, "--no-limits", "--count=24", "--json"))["goal_met_at"] == 24
    again = json.loads(command("reanalyse", run.id, "--count=16", "--label=again", "--json"))
    assert (again["parent"], again["goal_met_at"], again["label"]) == (run.id, 16, "again")
    assert "again (analysed again)" in command("runs", "again")
    status, _, err = spinstop("delete", run.id)
    assert status == 2 and "--yes" in err
    command("delete", run.id, again["id"], "--yes")
    assert not client.list(q=run.id)
