"""A daemon with the scripted instruments `bench` and `spare`, and what its runs should come to."""

import os
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

import numpy as np

from spinstop.processing import Acquisition, Options, StopRule
from support.daemon import Daemon
from support.scripted import DWELL_S, transient

SEED = 5

_SUPPORT = Path(__file__).parent


def scans(count, amplitude=0.0, seed=SEED, points=128):
    return np.array([transient(seed, number, amplitude, points) for number in range(count)])


def expected_verdicts(amplitude, most=2000, **options):
    """What the stop rule says of the same transients with no daemon, as JSON."""
    rule = StopRule(Acquisition(shape=(128,), dwell_s=DWELL_S, spectrometer_mhz=2.0), Options(**options))
    verdicts, transients = [], scans(most, amplitude)
    for first in range(0, most, rule.block_size):
        verdicts.append(rule.update(transients[first : first + rule.block_size]).model_dump(mode="json"))
        if verdicts[-1]["stop"]:
            break
    return verdicts


class Rig(Daemon):
    def __init__(self, folder, instruments=None, **settings):
        self.orders = Path(folder) / "sabotage"
        self.orders.mkdir(parents=True, exist_ok=True)
        path = os.pathsep.join(map(str, [_SUPPORT / "rig", _SUPPORT.parent]))
        scripted = {name: {"driver": "scripted", "journal": f"{name}.txt"} for name in ("bench", "spare")}
        env = {"PYTHONPATH": path, "SABOTAGE": str(self.orders)}
        super().__init__(folder, scripted | (instruments or {}), env=env, **settings)

    def play(self, script=None, **body):
        """Starts a run whose instrument follows this script."""
        return self.start_run(**{"instrument": "bench", "seed": SEED, "parameters": script or {}} | body)

    def journal(self, instrument="bench"):
        return (self.folder / f"{instrument}.txt").read_text().split()

    def sabotage(self, block, how, times=1):
        """The next workers that reach this block `raise`, `hang` or `exit`."""
        for time in range(times):
            (self.orders / f"{block}-{time}").write_text(how)

    @contextmanager
    def worker_held(self, block=1):
        """The worker does not finish this block meanwhile."""
        order = self.orders / f"{block}-held"
        order.write_text("hold")
        try:
            yield
        finally:
            order.unlink()

    def verdicts(self, run_id):
        return self.get(f"/runs/{run_id}/verdicts")

    def stored(self, run_id):
        """The run's transients, through its export."""
        answer = self.http.get(f"/runs/{run_id}/export", params={"format": "npz"})
        assert answer.status_code == 200, answer.text
        with np.load(BytesIO(answer.content)) as export:
            return export["transients"]

    def post(self, run_id, action):
        answer = self.http.post(f"/runs/{run_id}/{action}")
        assert answer.status_code == 200, answer.text
        return answer.json()

    def stop_all(self):
        for queue in self.get("/queue"):
            if queue["runs"]:
                self.http.delete(f"/queue/{queue['instrument']}")
            if queue["paused"]:
                self.http.patch(f"/queue/{queue['instrument']}", json={"paused": False})
        for instrument in self.get("/instruments"):
            if run_id := instrument["run_id"]:
                self.post(run_id, "stop")
                self.wait(run_id)
