"""Stop latency and intake: the real controller, store and worker, with a driver that holds a clock."""

import asyncio
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from statistics import median
from time import perf_counter, process_time

import numpy as np

from spinstop.drivers.driver import Experiment, Order
from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray
from spinstop.service.controller.controller import Controller
from spinstop.service.daemon.config import Config
from spinstop.service.daemon.daemon import open_controller
from spinstop.service.models import Run, RunRequest
from spinstop.simulator.presets import preset

Row = tuple[str, str, str, bool]
"""The work, what was measured, the target, and whether it holds."""

STOPS = 300
ROUNDS = 7


class Hand:
    """A driver that gives what it is handed, and notes when it is stopped."""

    def __init__(self, sample: str, count: int = 16) -> None:
        self.acquisition, source = preset(sample).acquisition, preset(sample).source(0)
        self.transients = [source(number) for number in range(count)]
        self.batches: asyncio.Queue[list[ComplexArray]] = asyncio.Queue()
        self.stopped_at: float | None = None
        self.idle = asyncio.Event()

    async def plan(self, experiment: Experiment) -> Acquisition:
        return self.acquisition

    async def start(self, order: Order) -> Acquisition:
        self.batches, self.stopped_at = asyncio.Queue(), None
        return self.acquisition

    async def read(self) -> list[ComplexArray]:
        if self.batches.empty():
            self.idle.set()
        return await self.batches.get()

    async def stop(self) -> None:
        self.stopped_at = self.stopped_at or perf_counter()
        self.batches.put_nowait([])

    async def close(self) -> None:
        pass

    async def begin(self, controller: Controller, **options: int) -> Run:
        self.idle.clear()
        run = await controller.start(RunRequest(instrument="hand", **options))
        await self.idle.wait()
        return run

    async def deliver(self, batches: list[list[ComplexArray]]) -> None:
        """Returns when all are stored."""
        self.idle.clear()
        for batch in batches:
            self.batches.put_nowait(batch)
        await self.idle.wait()


def latency(folder: Path) -> Iterator[Row]:
    for sample in ("noise", "carbonyl"):
        hand = Hand(sample)
        extra_s, compute_s = np.transpose(asyncio.run(_stops(folder / sample, hand)))
        middle, worst = 1e3 * np.percentile(extra_s, [50, 99])
        yield (
            f"Last transient to the driver's stop, {hand.acquisition.points:,} points, {STOPS} runs",
            f"the worker's {1e3 * np.median(compute_s):.0f} ms and {middle:.1f} ms more (median), "
            f"{worst:.1f} ms more (99th percentile)",
            "at most 20 ms more",
            worst <= 20,
        )


async def _stops(folder: Path, hand: Hand) -> list[tuple[float, float]]:
    async with open_controller(Config(data=folder), {"hand": hand}) as controller:
        return [await _one_stop(controller, hand) for _ in range(STOPS)]


async def _one_stop(controller: Controller, hand: Hand) -> tuple[float, float]:
    """As on a real instrument, the block before is done with when the last transient comes."""
    registry = controller.services.metrics.registry
    run = await hand.begin(controller, count=16)
    await hand.deliver([hand.transients[:15]])
    while not (await controller.fetch(run.id)).view_block:
        await asyncio.sleep(0.005)
    before_s = registry.get_sample_value("spinstop_block_seconds_sum")
    began = perf_counter()
    await hand.deliver([hand.transients[15:16]])
    while controller.active_runs():
        await asyncio.sleep(0.02)
    assert (await controller.fetch(run.id)).reason == "goal_met"
    compute_s = registry.get_sample_value("spinstop_block_seconds_sum") - before_s
    return hand.stopped_at - began - compute_s, compute_s


def intake(folder: Path) -> Iterator[Row]:
    for size, count in ((1, 2048), (64, 8192)):
        rates = asyncio.run(_rates(folder / str(size), Hand("noise", count), size, count))
        ours, bare, ours_ms, bare_ms = np.median(rates, axis=0)
        ratio = median(rate / peer for rate, peer, *_ in rates)
        yield (
            f"Intake of 1,024 points, {size} a commit, with the worker busy",
            f"{ours:,.0f} a second, {ratio:.2f} of bare SQLite's {bare:,.0f}; none dropped; "
            f"{ours_ms:.2f} and {bare_ms:.2f} ms of CPU a commit",
            "at least 0.5",
            ratio >= 0.5,
        )


async def _rates(folder: Path, hand: Hand, size: int, count: int) -> list[tuple[float, ...]]:
    """For the controller and bare SQLite in turns: transients a second, then milliseconds of CPU a commit."""
    batches = [hand.transients[first : first + size] for first in range(0, count, size)]
    rates = []
    async with open_controller(Config(data=folder), {"hand": hand}) as controller:
        await controller.services.worker.started(60)
        for _ in range(ROUNDS):
            run = await hand.begin(controller, count=10 * count)
            began = _clocks()
            await hand.deliver(batches)
            ours_s, ours_cpu_s = _clocks() - began
            assert (await controller.stop(run.id)).transients == count
            while controller.active_runs():
                await asyncio.sleep(0.02)
            stored = controller.services.store.transients(run.id, 0, count, hand.acquisition.shape)
            assert np.array_equal(stored, np.concatenate(batches))
            bare_s, bare_cpu_s = _bare_s(folder / "bare.sqlite", batches)
            commit_ms = (1e3 * cpu_s / len(batches) for cpu_s in (ours_cpu_s, bare_cpu_s))
            rates.append((count / ours_s, count / bare_s, *commit_ms))
    return rates


def _clocks() -> np.ndarray:
    return np.array([perf_counter(), process_time()])


def _bare_s(file: Path, batches: list[list[ComplexArray]]) -> np.ndarray:
    with closing(sqlite3.connect(file)) as db:
        db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
            "CREATE TABLE IF NOT EXISTS transients (data BLOB)"
        )
        began = _clocks()
        for batch in batches:
            with db:
                db.executemany("INSERT INTO transients VALUES (?)", [(each.tobytes(),) for each in batch])
        return _clocks() - began
