"""What it costs to go on with a long run, from a checkpoint and without one."""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks.service_daemon import cpu_s
from benchmarks.service_loop import Row
from spinstop.drivers.formats import read_recording
from spinstop.service.offline.recordings import replay_recording
from spinstop.simulator.presets import preset
from tests.support.daemon import Daemon, wait_for

TRANSIENTS = 20_000
MORE = 16


class _OtherRelease(Daemon):
    @property
    def command(self) -> list[str]:
        words = super().command
        return [os.environ["SPINSTOP_BASE"], *words[words.index("serve") :]]


class _Source:
    """A file of a drifting line, which a daemon plays as an instrument, and to which transients are added."""

    def __init__(self, folder: Path) -> None:
        self.path, sample = folder / "source.npz", preset("halbach")
        self.instruments = {"recording": {"driver": "replay", "path": self.path}}
        self._facts = {name: getattr(sample.acquisition, name) for name in ("dwell_s", "spectrometer_mhz")}
        self._scans = np.array(list(map(sample.source(1), range(TRANSIENTS + 2 * MORE))))
        self.fill(TRANSIENTS)

    def fill(self, count: int) -> None:
        self.path.unlink(missing_ok=True)
        np.savez(self.path, transients=self._scans[:count], **self._facts)


def _going_on_s(daemon: Daemon, run_id: str, source: _Source, kill_worker: bool = False) -> float:
    """The CPU time of daemon and worker, from the request to go on until `MORE` transients are judged."""
    source.fill(total := daemon.run(run_id)["transients"] + MORE)
    worker = daemon.worker_pid()
    before_s = cpu_s(daemon.process.pid) + (0 if kill_worker else cpu_s(worker))
    if kill_worker:
        psutil.Process(worker).kill()
        wait_for(lambda: daemon.worker_pid() != worker)
    daemon.http.post(f"/runs/{run_id}/resume").raise_for_status()
    assert daemon.wait(run_id, timeout=3600)["analysed"] == total
    return cpu_s(daemon.process.pid) + cpu_s(daemon.worker_pid()) - before_s


def _other_release_s(folder: Path, source: _Source) -> float:
    with _OtherRelease(folder / "other", source.instruments) as daemon:
        run_id = daemon.start_run(instrument="recording", advice_only=True)
        wait_for(lambda: daemon.run(run_id)["transients"] == TRANSIENTS, timeout=600)
        daemon.http.post(f"/runs/{run_id}/stop")  # It has no checkpoints, so its analysis need not finish.
        daemon.wait(run_id)
        return _going_on_s(daemon, run_id, source)


def catch_up(folder: Path) -> Iterator[Row]:
    """Against the `spinstop` in SPINSTOP_BASE if that is set, and otherwise against a replay of the run."""
    source = _Source(folder)
    with Daemon(folder / "ours", source.instruments) as daemon:
        run_id = daemon.start_run(instrument="recording", advice_only=True)
        daemon.wait(run_id, timeout=3600)
        costs_s = {
            "Going on": _going_on_s(daemon, run_id, source),
            "A new worker's start and catching up": _going_on_s(daemon, run_id, source, kill_worker=True),
        }
        live = daemon.get(f"/runs/{run_id}/verdicts", after=TRANSIENTS // 8)
        (export := folder / "run.npz").write_bytes(daemon.http.get(f"/runs/{run_id}/export").content)
    began_s = time.process_time()
    replay = replay_recording("run", read_recording(export), {}, history=True).history[TRANSIENTS // 8 :]
    other_s = time.process_time() - began_s
    is_same = [verdict.model_dump(mode="json") for verdict in replay] == live
    if os.environ.get("SPINSTOP_BASE"):
        source.fill(TRANSIENTS)
        other_s = _other_release_s(folder, source)
    for work, cost_s in costs_s.items():
        yield (
            f"{work} after {TRANSIENTS:,} transients of a drifting line",
            f"{cost_s:.2f} s of CPU, against {other_s:.1f} s: {other_s / cost_s:.0f} times as fast, "
            f"with {'the same' if is_same else 'OTHER'} verdicts as a replay",
            "20 times",
            is_same and other_s >= 20 * cost_s,
        )
