"""A daemon with the scripted instruments `bench` and `spare`, and what its runs should come to."""

import os
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

import numpy as np

from spinstop.drivers.formats import read_recording
from spinstop.processing import Acquisition, Options, StopRule
from spinstop.service.offline.recordings import replay_recording
from support.daemon import Daemon, wait_for
from support.scripted import DWELL_S, transient

SEED = 5

_SUPPORT = Path(__file__).parent


def scans(count, amplitude=0.0, seed=SEED, points=128):
    return np.array([transient(seed, number, amplitude, points) for number in range(count)])


def refusal(answer):
    """The status of an answer, and for 422 the field that it names."""
    return (422, answer.json()["detail"][0]["loc"][-1]) if answer.status_code == 422 else answer.status_code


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
            self._order(f"{block}-{time}", how)

    def _order(self, name, how):
        """It appears whole, as a worker may be looking."""
        (self.folder / "order").write_text(how)
        return (self.folder / "order").replace(self.orders / name)

    @contextmanager
    def worker_held(self, block=1):
        """The worker does not finish this block meanwhile."""
        order = self._order(f"{block}-held", "hold")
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

    def post(self, run_id, action, **body):
        answer = self.http.post(f"/runs/{run_id}/{action}", json=body or None)
        assert answer.status_code == (201 if action == "reanalyse" else 200), answer.text
        return answer.json()

    def patch(self, run_id, **body):
        answer = self.http.patch(f"/runs/{run_id}", json=body)
        assert answer.status_code == 200, answer.text
        return answer.json()

    def exported(self, run_id):
        """The run's export, as `replay` reads it."""
        file = self.folder / f"{run_id}.npz"
        file.write_bytes(self.http.get(f"/runs/{run_id}/export").raise_for_status().content)
        return read_recording(file)

    def check_replay(self, run_id):
        """Asserts that the replay of the run's export gives all its verdicts, and gives its result."""
        replay = replay_recording("export", self.exported(run_id), {}, history=True)
        assert [verdict.model_dump(mode="json") for verdict in replay.history] == self.verdicts(run_id)
        return replay.result

    def stop_all(self):
        for order in self.orders.iterdir():  # One that no worker has reached would harm another test.
            order.unlink(missing_ok=True)
        for queue in self.get("/queue"):
            if queue["runs"]:
                self.http.delete(f"/queue/{queue['instrument']}")
            if queue["paused"]:
                self.http.patch(f"/queue/{queue['instrument']}", json={"paused": False})
        for instrument in self.get("/instruments"):
            if run_id := instrument["run_id"]:
                self.post(run_id, "stop")
                self.wait(run_id)
        wait_for(lambda: not self.get("/health")["active_runs"])  # Those that use no instrument.
