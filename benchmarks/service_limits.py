"""The memory and time of daemon and worker for the largest transients and blocks that a run accepts."""

import re
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread

import numpy as np
import psutil

from benchmarks.service_loop import Row
from spinstop.drivers.driver import InstrumentError
from spinstop.drivers.wire.sender import Acquisition, Sender
from tests.support.daemon import Daemon

BLOCKS = 2
_FACTS = {"dwell_s": 1e-5, "spectrometer_mhz": 2.15}
_FID = {"shape": (524_288,)}
_TRAIN = {"kind": "cpmg", "shape": (65_536, 64), "echo_spacing_s": 1e-3, "first_echo_s": 1e-3}
# Each case has a layout, a block size and an amplitude. Without a signal, the rule keeps more sums.
_CASES = {
    "An FID of 524,288 points, 8 a block": (_FID, 8, 0.1),
    "The same, 64 a block": (_FID, 64, 0.1),
    "The same, of noise alone": (_FID, 64, 0.0),
    "65,536 echoes of 64 points, 8 a block": (_TRAIN, 8, 0.1),
    "Such trains of noise alone": (_TRAIN, 8, 0.0),
}


def _peak_mb(pid: int) -> float:
    """The most that the process has ever held, as Linux records it."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) * 1024 / 1e6


def _send_all(sender: Sender, shape: tuple[int, ...], amplitude: float) -> None:
    """A decay in noise, as fast as it can be made, which is faster than it is analysed."""
    chance = np.random.default_rng(1)
    decay = np.exp(-5 * np.arange(shape[0]) / shape[0]).reshape(-1, *[1] * (len(shape) - 1))
    with suppress(InstrumentError):
        run = next(sender.runs())
        for _ in run:
            run.send(amplitude * decay + chance.standard_normal((*shape, 2)).view(complex)[..., 0])


def limits(folder: Path) -> Iterator[Row]:
    for work, (layout, block_size, amplitude) in _CASES.items():
        with (
            TemporaryDirectory(dir=folder) as own,
            Sender("tcp://127.0.0.1:0", Acquisition(**_FACTS, **layout)) as sender,
            Daemon(own, {"large": {"driver": "stream", "address": sender.address}}) as daemon,
        ):
            Thread(target=_send_all, args=[sender, layout["shape"], amplitude], daemon=True).start()
            worker, count = psutil.Process(daemon.worker_pid()), BLOCKS * block_size
            before_s = sum(worker.cpu_times()[:2])
            run_id = daemon.start_run(
                instrument="large", advice_only=True, block_size=block_size, max_transients=count
            )
            while not (run := daemon.run(run_id))["reason"]:
                time.sleep(0.5)
            assert run["analysed"] == count, run["error"]
            block_s = (sum(worker.cpu_times()[:2]) - before_s) / BLOCKS
            with daemon.http.stream("GET", f"/runs/{run_id}/export") as answer:
                assert sum(map(len, answer.iter_raw())) > count * np.prod(layout["shape"]) * 8
            daemon_mb, worker_mb = _peak_mb(daemon.process.pid), _peak_mb(worker.pid)
        yield (
            work,
            f"daemon {daemon_mb:.0f} MB, worker {worker_mb:.0f} MB and {block_s:.1f} s of CPU a block",
            "each under 1,000 MB",
            max(daemon_mb, worker_mb) < 1000,
        )
