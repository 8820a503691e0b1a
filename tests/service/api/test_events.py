"""What viewers and subscribers are told."""

import json
import socket
from contextlib import ExitStack

import numpy as np
import pytest
import zmq
from websockets.exceptions import ConnectionClosedError

from spinstop.service.daemon.viewers import MAX_VIEWERS
from spinstop.service.models import Event
from support.daemon import wait_for
from support.rigged import scans

pytestmark = pytest.mark.process


def test_a_viewer_gets_a_snapshot_then_updates_until_the_end(rig):
    with ExitStack() as stack:
        with rig.worker_held():
            run_id = rig.play({"pause_at": 16, "under_way": 3, "batch": 8})
            rig.wait(run_id, lambda run: run["transients"] == 16)
            viewer = stack.enter_context(rig.events(run_id))
            snapshot = Event.model_validate_json(viewer.recv(60))
        rig.post(run_id, "stop")
        events = [json.loads(message) for message in viewer]
    assert (snapshot.type, snapshot.run.transients, snapshot.run.block) == ("snapshot", 16, 0)
    assert [event["run"]["block"] for event in events if event["type"] == "verdict"] == [1, 2, 3]
    assert [event["run"]["reason"] for event in events] == [None] * (len(events) - 1) + ["stopped"]
    assert events[-1]["run"] == rig.run(run_id)
    with rig.events(run_id) as late:
        assert [json.loads(message) for message in late] == [events[-1] | {"type": "snapshot"}]


def test_an_unknown_run_closes_the_websocket(rig):
    with rig.events("nothing") as viewer, pytest.raises(ConnectionClosedError, match="4404"):
        viewer.recv(60)


def test_fifty_viewers_see_the_end_although_one_never_reads(rig):
    narrow = socket.socket()
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
    narrow.connect(("127.0.0.1", rig.port))
    with ExitStack() as stack:
        with rig.worker_held():
            run_id = rig.play({"batch": 8}, max_transients=400, repetition_s=0.01)
            stack.enter_context(rig.events(run_id, sock=narrow, max_queue=1, close_timeout=0))
            viewers = [stack.enter_context(rig.events(run_id, max_queue=None)) for _ in range(49)]
            wait_for(lambda: rig.get("/health")["viewers"] == 50)
        run = rig.wait(run_id)
        assert (run["reason"], run["transients"]) == ("max_transients", 400)
        assert all(json.loads(list(viewer)[-1])["run"] == run for viewer in viewers)
    wait_for(lambda: rig.get("/health")["viewers"] == 0)


def test_viewers_over_the_limit_are_told_to_try_later(rig):
    run_id = rig.play({"armed": 1})
    with ExitStack() as stack:
        for _ in range(MAX_VIEWERS):
            stack.enter_context(rig.events(run_id)).recv(60)
        with rig.events(run_id) as viewer, pytest.raises(ConnectionClosedError, match="1013"):
            viewer.recv(60)
    wait_for(lambda: rig.get("/health")["viewers"] == 0)


def test_the_feed_carries_scans_verdicts_and_states(rig):
    with zmq.Context() as context, context.socket(zmq.SUB) as feed:
        feed.rcvtimeo, feed.linger = 60_000, 0
        feed.subscribe(b"")
        feed.connect(rig.get("/health")["feed"])
        wait_for(lambda: rig.wait(rig.play({"end_at": 0})) and feed.poll(100))  # It has joined.
        run_id = rig.play({"batch": 3}, max_transients=16)
        messages = {b"scan": [], b"verdict": [], b"state": []}
        while not any(header["run"]["reason"] for header, _ in messages[b"state"]):
            topic, header, data = feed.recv_multipart()
            if (header := json.loads(header))["run_id"] == run_id:
                messages[topic].append((header, data))
    received = [np.frombuffer(data, h["dtype"]).reshape(h["shape"]) for h, data in messages[b"scan"]]
    assert np.array_equal(received, scans(16))
    assert [header["number"] for header, _ in messages[b"scan"]] == list(range(1, 17))
    assert set(np.diff([header["sequence"] for header, _ in messages[b"scan"]])) == {1}
    assert [header["verdict"] for header, _ in messages[b"verdict"]] == rig.verdicts(run_id)
