"""The faults of the soak, each with its share in a hundred, and what a user does between them."""

import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from random import Random
from typing import Any

import psutil

from benchmarks.soak.lab import TIMEOUT_S, Lab
from tests.support.instruments import host_and_port


def _goal(dice: Random) -> dict[str, Any]:
    """No goal has a limit on transients, past which a console's scans would rightly be dropped."""
    goals = [{"goal": "gap"}, {"count": dice.randrange(16, 400)}, {"precision": dice.uniform(0.03, 0.2)}]
    return dice.choice(goals) | {"time_limit_s": dice.uniform(5, 60)}


def keep_busy(lab: Lab, dice: Random) -> None:
    """Fills the queues, and lets those go on that a failure has paused."""
    http = lab.daemon.http
    for queue in lab.daemon.get("/queue"):
        name, body = (
            queue["instrument"],
            _goal(dice) | dice.choice([{}, {"repeat": {"count": 2, "interval_s": 3}}]),
        )
        if name in lab.consoles and len(queue["runs"]) < 2:
            http.post("/runs", json={"instrument": name, "queue": True, **body})
        if queue["paused"]:
            http.patch(f"/queue/{name}", json={"paused": False})


def _some_run(lab: Lab, dice: Random, *states: str) -> str:
    runs = [run["id"] for run in lab.daemon.get("/runs", limit=20)["runs"] if run["state"] in states]
    return dice.choice(runs or ["none"])


def change_goal(lab: Lab, dice: Random) -> None:
    windows = dice.choice([{}, {"windows_hz": [[-4000, dice.uniform(2000, 4000)]]}])
    lab.daemon.http.patch(f"/runs/{_some_run(lab, dice, 'running', 'queued')}", json=_goal(dice) | windows)


def stop_run(lab: Lab, dice: Random) -> None:
    lab.daemon.http.post(f"/runs/{_some_run(lab, dice, 'starting', 'running', 'queued')}/stop")


def go_on(lab: Lab, dice: Random) -> None:
    """Makes way for an ended run that has no parent, and gives it more scans."""
    daemon = lab.daemon
    runs = [run for run in daemon.get("/runs", limit=20)["runs"] if run["reason"] and not run["parent"]]
    if runs and (run := dice.choice(runs)):
        daemon.http.patch(f"/queue/{run['instrument']}", json={"paused": True})
        for each in daemon.get("/instruments"):
            if each["name"] == run["instrument"] and each["run_id"]:
                daemon.http.post(f"/runs/{each['run_id']}/stop")
        more = {"count": run["transients"] + dice.randrange(8, 100), "time_limit_s": None}
        daemon.http.post(f"/runs/{run['id']}/resume", json=more)


def analyse_again(lab: Lab, dice: Random) -> None:
    """Also deletes an earlier such analysis, from which another may have been derived."""
    lab.daemon.http.post(
        f"/runs/{_some_run(lab, dice, 'ended')}/reanalyse", json={"min_lines": dice.choice([1, 2])}
    )
    if derived := [run["id"] for run in lab.daemon.get("/runs")["runs"] if run["parent"]][3:]:
        lab.daemon.http.delete(f"/runs/{dice.choice(derived)}")


USER_ACTIONS = (change_goal, change_goal, change_goal, stop_run, go_on, analyse_again)


def _workers(lab: Lab) -> list[psutil.Process]:
    return psutil.Process(lab.daemon.process.pid).children()


@contextmanager
def _suspended(*processes: psutil.Process) -> Iterator[None]:
    try:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.suspend()
        yield
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.resume()


def kill_daemon(lab: Lab, dice: Random) -> None:
    lab.daemon.kill()
    lab.daemon.start()


def shut_down_daemon(lab: Lab, dice: Random) -> None:
    lab.daemon.stop()
    lab.daemon.start()


def pause_computer(lab: Lab, dice: Random) -> None:
    with _suspended(psutil.Process(lab.daemon.process.pid), *_workers(lab)):
        time.sleep(dice.uniform(0.1, 1.5 * TIMEOUT_S))


def kill_worker(lab: Lab, dice: Random) -> None:
    for worker in dice.sample(workers := _workers(lab), min(1, len(workers))):
        with suppress(psutil.NoSuchProcess):
            worker.kill()


def freeze_workers(lab: Lab, dice: Random) -> None:
    with _suspended(*_workers(lab)):
        time.sleep(dice.choice([0.3, 0.6, 1, 4]))


def freeze_console(lab: Lab, dice: Random) -> None:
    with _suspended(psutil.Process(dice.choice([lab.bridge, *lab.consoles.values()]).process.pid)):
        time.sleep(dice.uniform(0.1, 1))


def cut_link_in_mid_frame(lab: Lab, dice: Random) -> None:
    dice.choice(list(lab.links.values())).cuts_left = 1
    time.sleep(0.2)


def _block_link(lab: Lab, dice: Random, time_s: float) -> None:
    link = dice.choice(list(lab.links.values()))
    link.blocked = True
    time.sleep(time_s)
    link.blocked = False


def drop_link_briefly(lab: Lab, dice: Random) -> None:
    _block_link(lab, dice, dice.uniform(0.1, 1))


def lose_link_past_its_timeout(lab: Lab, dice: Random) -> None:
    _block_link(lab, dice, TIMEOUT_S * dice.uniform(1.1, 2.5))


def fill_disk(lab: Lab, dice: Random) -> None:
    """A limit on the size of files refuses every write to the store."""
    daemon = psutil.Process(lab.daemon.process.pid)
    unlimited = daemon.rlimit(psutil.RLIMIT_FSIZE)
    daemon.rlimit(psutil.RLIMIT_FSIZE, (1, unlimited[1]))
    try:
        time.sleep(dice.uniform(0.1, 1))
    finally:
        daemon.rlimit(psutil.RLIMIT_FSIZE, unlimited)
        for worker in _workers(lab):  # One that was started meanwhile has inherited the limit.
            with suppress(psutil.NoSuchProcess):
                worker.rlimit(psutil.RLIMIT_FSIZE, unlimited)


def send_noise_to_console(lab: Lab, dice: Random) -> None:
    address = dice.choice([lab.bridge.address, lab.consoles["stream"].address])
    with suppress(OSError), socket.create_connection(host_and_port(address), 5) as stranger:
        stranger.sendall(dice.randbytes(4096))


def abandon_download(lab: Lab, dice: Random) -> None:
    with lab.daemon.http.stream("GET", f"/runs/{_some_run(lab, dice, 'running', 'ended')}/export") as answer:
        next(answer.iter_raw(), None)


FAULTS: dict[Callable[[Lab, Random], None], int] = {
    kill_daemon: 5,
    shut_down_daemon: 1,
    pause_computer: 4,
    kill_worker: 8,
    freeze_workers: 6,
    freeze_console: 12,
    cut_link_in_mid_frame: 26,
    drop_link_briefly: 20,
    lose_link_past_its_timeout: 3,
    fill_disk: 5,
    send_noise_to_console: 5,
    abandon_download: 5,
}
