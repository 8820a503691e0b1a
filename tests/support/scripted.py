"""An instrument and a worker that misbehave to order, inside a real `spinstop serve`."""

import asyncio
import os
import sys
import time
from pathlib import Path

import numpy as np

from spinstop.drivers.driver import InstrumentError, InstrumentStatus
from spinstop.processing import Acquisition
from spinstop.processing.types import Model, SettingError

DWELL_S = 1e-3
LINE_HZ = 120.0
WEAK = 0.14
"""The amplitude of a line that takes several blocks to find."""

# A run's `parameters` and their defaults. Those that end in `_at` or `_from` count deliveries from 0.
_SCRIPT = {
    "points": 128,
    "amplitude": 0.0,
    "batch": 1,
    "under_way": 0,
    "armed": 0,
    "deaf": 0,
    "nan_from": -1,
    "dead_from": -1,
    **dict.fromkeys(["nan_at", "infinite_at", "short_at", "end_at", "fail_at", "bug_at", "pause_at"], -1),
}


def transient(seed, number, amplitude=0.0, points=128):
    time_s = DWELL_S * np.arange(points)
    noise = np.random.default_rng([seed, number]).standard_normal(2 * points).view(complex)
    return noise + amplitude * np.exp((2j * np.pi * LINE_HZ - np.pi * 8) * time_s)


class ScriptedDriver:
    """Ignores the order's `max_transients`, and writes each start and stop in its journal."""

    class Config(Model):
        journal: Path

    def __init__(self, config):
        self._journal = config.journal
        self._script = dict(_SCRIPT)
        self._stopped = asyncio.Event()

    async def status(self):
        return InstrumentStatus(connected=True, parameters=tuple(_SCRIPT))

    async def plan(self, experiment):
        if unknown := experiment.parameters.keys() - _SCRIPT.keys():
            raise SettingError("parameters", f"unknown: {sorted(unknown)}")

    async def start(self, order):
        self._script = _SCRIPT | order.experiment.parameters
        self._experiment, self._next, self._stopped = order.experiment, order.delivered, asyncio.Event()
        self._resumed = order.delivered > 0
        self._write("start")
        if self._script["armed"]:
            await asyncio.Event().wait()
        return Acquisition(shape=(int(self._script["points"]),), dwell_s=DWELL_S, spectrometer_mhz=2.0)

    async def read(self):
        await asyncio.sleep(self._experiment.repetition_s or 0)
        if self._due("pause_at"):
            await self._stopped.wait()
        if self._stopped.is_set():
            count, self._script["under_way"] = self._script["under_way"], 0
            return [self._deliver() for _ in range(int(count))]
        if self._due("fail_at"):
            raise InstrumentError("the probe caught fire")
        if self._due("bug_at"):
            raise KeyError("a bug")
        return [] if self._due("end_at") else [self._deliver() for _ in range(int(self._script["batch"]))]

    async def stop(self):
        if self._script["deaf"]:
            self._script["deaf"] -= 1
            raise InstrumentError("the console does not answer")
        self._write("stop")
        self._stopped.set()

    async def close(self):
        pass

    def _due(self, event):
        return self._next == self._script[event] and not self._resumed

    def _deliver(self):
        script = self._script
        values = transient(self._experiment.seed, self._next, script["amplitude"], int(script["points"]))
        values[3] += np.nan if self._due("nan_at") else np.inf if self._due("infinite_at") else 0
        for fault, value in (("nan_from", np.nan), ("dead_from", 0)):
            if 0 <= script[fault] <= self._next and not self._resumed:
                values[:] = value
        values = values[:-1] if self._due("short_at") else values
        self._next += 1
        return values

    def _write(self, word):
        with self._journal.open("a") as journal:
            print(word, file=journal)


def install():
    """Makes the driver `scripted` known to a daemon, and lets a file sabotage its workers."""
    from spinstop.drivers import registry
    from spinstop.processing import StopRule

    sys.modules["spinstop.drivers.scripted"] = sys.modules[__name__]
    registry._DRIVERS["scripted"] = "scripted:ScriptedDriver"
    orders, update = Path(os.environ["SABOTAGE"]), StopRule.update

    def sabotaged(rule, block):
        verdict = update(rule, block)
        for order in sorted(orders.glob(f"{verdict.block}-*")):
            try:
                how = order.read_text()
            except FileNotFoundError:  # The test has just let go of the worker.
                continue
            if how == "hold":
                while order.exists():
                    time.sleep(0.01)
                continue
            order.unlink()
            if how == "raise":
                raise FloatingPointError("sabotage")
            if how == "exit":
                os._exit(7)
            time.sleep(1000)
        return verdict

    StopRule.update = sabotaged
