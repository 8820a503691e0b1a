"""A real `spinstop serve` with a long run, a long history and many viewers."""

import os
import socket
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import pairwise
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from threading import Event, Thread
from typing import NamedTuple

import httpx
import psutil

from benchmarks.service_loop import Row
from spinstop.service.store.store import Store
from tests.support.daemon import SPINSTOP, Daemon

MB = 1e6
SPAN = 2000
RUNS = 10_000
WATCH_S = 30
PLOT_PAUSE_S = 0.4


def _memory_mb(pid: int) -> float:
    return psutil.Process(pid).memory_info().rss / MB


def cpu_s(pid: int) -> float:
    return sum(psutil.Process(pid).cpu_times()[:2])


class Cost(NamedTuple):
    block_ms: float
    megabytes: float


def _wait_until(daemon: Daemon, run_id: str, analysed: int) -> int:
    while (run := daemon.run(run_id))["analysed"] < analysed:
        assert not run["reason"], run["error"]
        time.sleep(0.25)
    return run["block"]


def _costs(daemon: Daemon, run_id: str, transients: int) -> list[Cost]:
    """Of daemon and worker, over the `SPAN` transients up to this number."""
    pids = daemon.process.pid, daemon.worker_pid()
    first, before_s = _wait_until(daemon, run_id, transients - SPAN), [cpu_s(pid) for pid in pids]
    blocks = _wait_until(daemon, run_id, transients) - first
    return [
        Cost(1e3 * (cpu_s(pid) - spent_s) / blocks, _memory_mb(pid))
        for pid, spent_s in zip(pids, before_s, strict=True)
    ]


def length(folder: Path) -> Iterator[Row]:
    for sample, what in (("noise", "noise"), ("halbach", "a drifting line")):
        with TemporaryDirectory(dir=folder) as own, Daemon(own) as daemon:
            run_id = daemon.start_run(sample=sample, count=50_000, repetition_s=0.003, seed=1)
            costs = _costs(daemon, run_id, 5_000), _costs(daemon, run_id, 50_000)
            points = daemon.wait(run_id)["acquisition"]["shape"][0]
            for name, early, late in zip(("Daemon", "Worker"), *costs, strict=True):
                yield (
                    f"{name} at 5,000 and 50,000 transients of {what}, {points:,} points",
                    f"{early.megabytes:.0f} and {late.megabytes:.0f} MB; "
                    f"{early.block_ms:.1f} and {late.block_ms:.1f} ms of CPU a block",
                    "under 400 MB; no growth",
                    late.megabytes < min(400, 1.1 * early.megabytes)
                    and late.block_ms < 1.25 * early.block_ms,
                )
            if sample == "noise":
                yield _export(daemon, run_id)


def _export(daemon: Daemon, run_id: str) -> Row:
    before = peak = _memory_mb(daemon.process.pid)
    size, began = 0, time.perf_counter()
    with daemon.http.stream("GET", f"/runs/{run_id}/export") as answer:
        for chunk in answer.iter_raw(1 << 20):
            size += len(chunk)
            peak = max(peak, _memory_mb(daemon.process.pid))
    return (
        "The `npz` export of 50,000 transients",
        f"{size / MB:.0f} MB in {time.perf_counter() - began:.1f} s; "
        f"the daemon grows by {peak - before:.0f} MB",
        "under 50 MB",
        size > 50_000 * 1024 * 8 and peak - before < 50,
    )


def _page_ms(daemon: Daemon, offset: int) -> float:
    def once() -> float:
        began = time.perf_counter()
        assert len(daemon.get("/runs", offset=offset)["runs"]) == 50
        return 1e3 * (time.perf_counter() - began)

    return median(once() for _ in range(31))


def history(folder: Path) -> Iterator[Row]:
    with Daemon(folder) as daemon:
        run_id = daemon.wait(daemon.start_run(sample="halbach", max_transients=64, repetition_s=0))["id"]
    times_ms = []
    for count in (50, RUNS):
        with closing(Store(daemon.data)) as store, store.database.write() as db:
            copy = "SELECT ?1, ended, replace(record, id, ?1) FROM runs WHERE id = ?2"
            names = [(f"{number:012x}", run_id) for number in range(store.count_runs(), count)]
            db.executemany(f"INSERT INTO runs (id, ended, record) {copy}", names)
        with daemon:
            times_ms += [_page_ms(daemon, offset) for offset in sorted({0, count - 50})]
    few, first, last = times_ms
    yield (
        f"A page of 50 from {RUNS:,} runs",
        f"{first:.0f} ms for the first, {last:.0f} ms for the last; {few:.0f} ms with 50 runs in all",
        "under 3 times as long",
        max(first, last) < 3 * few,
    )


def _fetch_plots(daemon: Daemon, run_id: str, done: Event) -> None:
    """As often as an open dashboard does at most."""
    with httpx.Client(trust_env=False, verify=False, timeout=60) as http:
        while not done.wait(PLOT_PAUSE_S):
            http.get(f"{daemon.url}/dashboard/runs/{run_id}").raise_for_status()


def _watched(daemon: Daemon, readers: int, periods: int) -> tuple[float, list[float]]:
    """Transients a second, and the daemon's megabytes before and after each of the periods of `WATCH_S`."""
    run_id = daemon.start_run(sample="noise", count=100_000, repetition_s=0.005, seed=1)
    done = Event()
    with ThreadPoolExecutor(max(1, readers)) as pool, ExitStack() as stack:
        stack.callback(done.set)
        pages = [pool.submit(_fetch_plots, daemon, run_id, done) for _ in range(readers)]
        if readers:
            deaf = socket.socket()
            deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            deaf.connect(("127.0.0.1", daemon.port))
            stack.enter_context(
                daemon.events(run_id, sock=deaf, max_queue=1, close_timeout=0, ping_interval=None)
            )
        for _ in range(readers):
            viewer = stack.enter_context(daemon.events(run_id))
            Thread(target=all, args=[viewer], daemon=True).start()
        time.sleep(5)
        assert daemon.get("/health")["viewers"] == readers + bool(readers)
        first, megabytes = daemon.run(run_id), [_memory_mb(daemon.process.pid)]
        for _ in range(periods):
            time.sleep(WATCH_S)
            megabytes.append(_memory_mb(daemon.process.pid))
        last = daemon.run(run_id)
        assert daemon.get("/health")["viewers"] >= readers  # The daemon may have closed the unread one.
        daemon.http.post(f"/runs/{run_id}/stop")
        daemon.wait(run_id)
    for page in pages:
        page.result()
    return (last["transients"] - first["transients"]) / (last["elapsed_s"] - first["elapsed_s"]), megabytes


def viewers(folder: Path) -> Iterator[Row]:
    with Daemon(folder) as daemon:
        alone, _ = _watched(daemon, 0, 1)
        rate, megabytes = _watched(daemon, 49, 3)
    yield (
        "50 viewers: 49 take events and plots, and one never reads",
        f"{rate:.1f} transients a second, and {alone:.1f} with none; "
        f"{', '.join(f'{each:.1f}' for each in megabytes)} MB at intervals of {WATCH_S} s",
        f"the same pace; under 5 MB more in {WATCH_S} s",
        rate > 0.99 * alone and all(late < early + 5 for early, late in pairwise(megabytes)),
    )


def _command_s(*command: str) -> float:
    def children_s() -> float:
        return sum(os.times()[2:4])

    before_s = children_s()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return children_s() - before_s


def commands(folder: Path) -> Iterator[Row]:
    """Against the `spinstop` in SPINSTOP_BASE if that is set, and otherwise against loading the client."""
    base = os.environ.get("SPINSTOP_BASE")
    with Daemon(folder) as daemon:
        run_id = daemon.wait(daemon.start_run(sample="halbach", max_transients=64, repetition_s=0))["id"]
        for words in (["runs"], ["stop", run_id], ["watch", run_id]):
            arguments = [*words, f"--url={daemon.url}"]
            other = [base, *arguments] if base else [SPINSTOP[0], "-c", "import spinstop.service.cli.result"]
            pairs = [(_command_s(*SPINSTOP, *arguments), _command_s(*other)) for _ in range(5)]
            ours_s, other_s = map(median, zip(*pairs, strict=True))
            yield (
                f"`spinstop {words[0]}`, from start to exit",
                f"{ours_s:.2f} s of CPU, {ours_s / other_s:.2f} of {other_s:.2f} s",
                "a third",
                ours_s <= other_s / 3,
            )
