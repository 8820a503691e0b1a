"""The driver alone, on files that are written as it watches."""

import asyncio
import os
import runpy
import shutil
from contextlib import asynccontextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from spinstop.drivers.driver import Experiment, InstrumentError, Order
from spinstop.drivers.registry import create_driver
from spinstop.processing import SettingError
from support.files import (
    bruker_folder,
    bruker_parameters,
    fid,
    jeol_bytes,
    noisy_scans,
    prospa_bytes,
    prospa_folder,
    save_scans,
    varian_folder,
)
from support.folder import COUNTS, save_block
from support.instruments import until

SCANS = COUNTS * noisy_scans(32).astype(complex)
VENDORS = ["bruker", "varian", "prospa"]


def means(*edges):
    return [SCANS[start:end].mean(axis=0) for start, end in pairwise(edges)]


class Run:
    """Drives the driver as the daemon does, and keeps what it gives."""

    def __init__(self, driver, order):
        self.driver, self.transients, self.acquisition = driver, [], None
        self.task = asyncio.create_task(self._acquire(order))

    async def _acquire(self, order):
        self.acquisition = await self.driver.start(order)
        while batch := await self.driver.read():
            self.transients += batch

    async def seen(self):
        """Waits until the driver has dealt with all that is in the folder now."""
        watcher = self.driver._watcher

        def is_done():
            stamps = watcher.journal.stamps
            new = [
                each
                for each in self.driver._list()
                if watcher.journal.earlier.get(each.name) != each.stamp[:1]
            ]
            return all(stamps.get(each.name) == each.stamp for each in new)

        await until(lambda: self.task.done() or is_done())


@asynccontextmanager
async def running(folder, delivered=0, run_id="abc123", **settings):
    driver = create_driver({"driver": "folder", "path": folder, "settle_s": 0.02, **settings})
    await driver.stop()
    run = Run(driver, Order(run_id=run_id, experiment=Experiment(), delivered=delivered))
    await until(lambda: driver._watcher)
    assert not (folder / "stop").exists()
    try:
        yield run
        await run.seen()
        await until(lambda: run.task.done() or run.acquisition)
    finally:
        await driver.stop()
        await run.task
    assert (folder / "stop").exists()


def same(transients, expected):
    assert len(transients) == len(expected)
    np.testing.assert_allclose(transients, expected, atol=1.5)


@pytest.mark.parametrize("vendor", VENDORS)
async def test_blocks_of_several_scans_become_their_means(tmp_path, vendor):
    async with running(tmp_path) as run:
        for number in range(3):
            save_block(vendor, tmp_path / "day" / str(9 + number), SCANS[4 * number :][:4])
    same(run.transients, means(0, 4, 8, 12))
    assert run.acquisition.scans_per_transient == 4


@pytest.mark.parametrize("vendor", VENDORS)
async def test_a_growing_sum_is_taken_by_differences_also_where_a_version_is_missed(tmp_path, vendor):
    async with running(tmp_path) as run:
        for scans in (4, 8, 16, 17, 21, 22):
            save_block(
                vendor, tmp_path, SCANS[:scans], **({"NC": -(scans % 3)} if vendor == "bruker" else {})
            )
            await run.seen()
    same(run.transients, means(0, 4, 8, 16, 21))


@pytest.mark.parametrize("order", [("fid", "acqus"), ("acqus", "fid")])
async def test_a_sum_is_never_paired_with_another_blocks_count(tmp_path, order):
    watched = tmp_path / "watched"
    watched.mkdir()

    def save(name, scans):
        """The console saves both files within a tenth of a second, once a minute."""
        shutil.copyfile(save_block("bruker", tmp_path / "next", SCANS[:scans]) / name, watched / name)
        os.utime(watched / name, (1e9 + 15 * scans + 0.1 * order.index(name),) * 2)

    async with running(watched) as run:
        for name in order:
            save(name, 4)
        await run.seen()
        save(order[0], 8)
        await asyncio.sleep(0.3)
        save(order[1], 8)
        await run.seen()
        save(order[0], 16)  # The version of 12 scans was missed, and that of 16 is half saved.
        save(order[1], 12)
        await asyncio.sleep(0.5)
        save(order[1], 16)
    same(run.transients, means(0, 4, 8, 16))


@pytest.mark.parametrize("vendor", VENDORS)
async def test_half_written_repeated_late_and_foreign_files_lose_and_double_nothing(tmp_path, vendor):
    watched = tmp_path / "watched"
    save_block(vendor, watched / "1", SCANS[31:])
    async with running(watched) as run:
        (watched / "notes.txt").write_text("Sample 5, in D2O\n")
        (watched / "temperature.csv").write_text(
            "t (s),K\n" + "".join(f"{k},{299 - k / 9}\n" for k in range(30))
        )
        shutil.copytree(watched / "1", watched / "2")
        await run.seen()
        for number, scan in ((3, 0), (5, 1), (4, 2)):
            (watched / str(number)).mkdir()
            for path in sorted(save_block(vendor, tmp_path / "next", SCANS[scan : scan + 1]).iterdir()):
                whole = path.read_bytes()
                for part in (whole[: len(whole) // 2], whole) if number == 5 else (whole,):
                    (watched / str(number) / path.name).write_bytes(part)
                    await run.seen()
        shutil.copytree(watched / "3", watched / "6")
        (watched / "4").rename(watched / "renamed")
        save_block(vendor, watched / "7", SCANS[:1], dwell_s=1e-3)
        await run.seen()
        assert "7/" in run.driver.notes[-1] and "dwell_s" in (await run.driver.status()).detail
    same(run.transients, SCANS[:3])


async def test_a_block_in_two_formats_counts_once(tmp_path):
    async with running(tmp_path) as run:
        save_block("prospa", tmp_path / "1", SCANS[:1])
        await run.seen()
        (tmp_path / "1" / "data.2d").write_bytes(prospa_bytes(501, SCANS[:2]))
    same(run.transients, SCANS[:1])


async def test_a_file_that_was_given_its_size_first_is_given_time(tmp_path):
    async with running(tmp_path, settle_s=0.3) as run:
        bruker_folder(tmp_path / "1", np.r_[SCANS[0, :64], np.zeros(192)])
        await asyncio.sleep(0.6)
        bruker_folder(tmp_path / "1", SCANS[0])
    same(run.transients, SCANS[:1])


@pytest.mark.parametrize(
    ("vendor", "name", "cut"), [("bruker", "acqus", b"##$NS"), ("prospa", "acqu.par", b"rScans")]
)
async def test_parameters_that_are_cut_short_but_can_be_read_are_given_time(tmp_path, vendor, name, cut):
    async with running(tmp_path, settle_s=0.3) as run:
        path = save_block(vendor, tmp_path / "1", SCANS[:4]) / name
        whole = path.read_bytes()
        path.write_bytes(whole[: whole.index(cut)])
        await asyncio.sleep(0.6)
        path.write_bytes(whole)
    same(run.transients, means(0, 4))
    assert run.acquisition.scans_per_transient == 4


async def test_a_growing_sum_outlasts_a_version_that_lacks_its_count(tmp_path):
    async with running(tmp_path) as run:
        for scans, more in ((4, {}), (8, {"nrScans": None}), (8, {})):
            save_block("prospa", tmp_path, SCANS[:scans], **more)
            await run.seen()
    same(run.transients, means(0, 4, 8))


async def test_rows_that_are_added_to_one_file_come_one_by_one(tmp_path):
    async with running(tmp_path) as run:
        for rows in (1, 2, 5):
            bruker_folder(tmp_path, np.r_[SCANS[:rows], np.zeros((8 - rows, 256))], NS=1)
            await run.seen()
    same(run.transients, SCANS[:5])


async def test_a_varian_row_that_is_still_growing_waits(tmp_path):
    async with running(tmp_path) as run:
        for counts in ([4, 2], [4, 4], [4, 4, 1], [4, 4, 4]):
            rows = [SCANS[4 * row :][:count].sum(axis=0).conj() for row, count in enumerate(counts)]
            varian_folder(tmp_path, np.array(rows), scans=counts, array="nt", nt=[4] * 3, arraydim=[3])
            await run.seen()
    same(run.transients, means(0, 4, 8, 12))


async def test_raw_prospa_scans_get_the_receiver_phase_of_their_number(tmp_path):
    (prospa_folder(tmp_path, SCANS[0], usePhaseCycle='"yes"', accumulate='"no"') / "data.1d").unlink()
    async with running(tmp_path) as run:
        for number in (0, 1, 3, 2):
            (tmp_path / f"scan{number}.1d").write_bytes(
                prospa_bytes(501, SCANS[number].conj() * (-1j) ** number)
            )
            await run.seen()
    same(run.transients, SCANS[[0, 1, 3, 2]])
    assert run.acquisition.phase_cycle == 4


async def test_unequal_blocks_are_pooled_and_none_is_lost(tmp_path):
    async with running(tmp_path) as run:
        for number, (start, end) in enumerate([(0, 4), (4, 12), (12, 14), (14, 16)]):
            save_block("bruker", tmp_path / str(number), SCANS[start:end])
    same(run.transients, means(0, 4, 12, 16))


async def test_copies_of_a_growing_sum_are_never_taken_for_blocks(tmp_path):
    with pytest.raises(InstrumentError, match="cumulative = true"):
        async with running(tmp_path) as run:
            for scans in (4, 8, 12):
                save_block("varian", tmp_path / f"{scans}.fid", SCANS[:scans])
    same(run.transients, means(0, 4))
    async with running(tmp_path, run_id="other", cumulative=True, include_existing=True) as run:
        await run.seen()
        save_block("varian", tmp_path / "late.fid", SCANS[:10])
    same(run.transients, means(0, 4, 8, 12))


@pytest.mark.parametrize(
    ("save", "cause"),
    [
        (lambda folder, k: save_scans(folder / "a.npz", SCANS[: k + 1].sum(axis=0)), "does not grow"),
        (lambda folder, k: save_block("bruker", folder, SCANS[: 8 - k]), "started anew"),
        (
            lambda folder, k: save_block("bruker", folder / str(k), SCANS[k : k + 1], RG=1 + bool(k)),
            "receiver gain",
        ),
        (
            lambda folder, k: (folder / "a.jdf").write_bytes(jeol_bytes(SCANS[k], total_scans=(k + 1, 0))),
            "set stored",
        ),
    ],
    ids=["no count", "restart", "other gain", "sum or mean"],
)
async def test_a_run_that_cannot_go_on_soundly_fails_with_the_cause(tmp_path, save, cause):
    with pytest.raises(InstrumentError, match=cause):
        async with running(tmp_path) as run:
            for step in range(6):
                save(tmp_path, step)
                await run.seen()
    assert len(run.transients) == 1


@pytest.mark.parametrize("stored", [2, 3])
async def test_a_resumed_run_gets_exactly_what_was_not_stored(tmp_path, stored):
    driver = create_driver({"driver": "folder", "path": tmp_path, "settle_s": 0.02, "include_existing": True})
    for number in range(3):
        save_block("bruker", tmp_path / str(number), SCANS[4 * number :][:4])
    acquisition = await driver.start(Order(run_id="abc123", experiment=Experiment()))
    assert len(await driver.read()) == 3
    save_block("bruker", tmp_path / "2", SCANS[8:16])  # The daemon is down, and the last block grows.
    save_block("bruker", tmp_path / "3", SCANS[16:20])
    async with running(tmp_path, delivered=stored) as run:
        pass
    same(run.transients, means(0, 4, 8, 12, 16, 20)[stored:])
    assert run.acquisition == acquisition

    order = Order(run_id="abc123", experiment=Experiment(), delivered=5)
    assert await driver.rejoin(order.model_copy(update={"run_id": "other"})) is None
    assert await driver.rejoin(order) == acquisition
    assert not driver.busy and await driver.read() == []


async def test_a_block_that_comes_between_the_request_and_the_start_belongs_to_the_run(tmp_path):
    driver = create_driver({"driver": "folder", "path": tmp_path, "settle_s": 0.02, "idle_s": 0.1})
    await driver.plan(Experiment())
    save_scans(tmp_path / "1.npz", SCANS[:2])
    run = Run(driver, Order(run_id="abc123", experiment=Experiment()))
    await run.task
    same(run.transients, SCANS[:2])


async def test_what_a_folder_cannot_do_is_refused(tmp_path):
    driver = create_driver({"driver": "folder", "path": tmp_path / "missing"})
    assert not (await driver.status()).connected
    with pytest.raises(InstrumentError, match="No such file"):
        await driver.plan(Experiment())
    with pytest.raises(SettingError, match="at the console"):
        await driver.plan(Experiment(repetition_s=1))


async def test_the_topspin_script_against_a_model_of_its_commands(tmp_path):
    """The model copies, opens and acquires as TopSpin's commands are documented to."""
    folder, opened, messages = tmp_path / "sample", ["sample", "1", "1", str(tmp_path)], []
    bruker_parameters(bruker_folder(folder / "1", fid()) / "pdata" / "1" / "procs", SF=400)
    loop = asyncio.get_running_loop()

    async def save(block):
        """In the event loop, so that the driver cannot take a delay of this thread for the end of a file."""
        save_block("bruker", folder / opened[1], SCANS[4 * block :][:4])

    def acquire(command, wait):
        assert (command, wait) == ("au_zgonly", "wait")
        asyncio.run_coroutine_threadsafe(run.seen(), loop).result()
        block = int(opened[1]) - 2
        asyncio.run_coroutine_threadsafe(save(block), loop).result()
        if block == 2:
            asyncio.run_coroutine_threadsafe(run.seen(), loop).result()
            asyncio.run_coroutine_threadsafe(run.driver.stop(), loop).result()

    commands = {
        "CURDATA": lambda: opened,
        "WR": lambda dataset: shutil.copytree(folder / opened[1], folder / dataset[1]),
        "RE": lambda dataset: opened.__setitem__(slice(None), dataset),
        "XCMD": acquire,
        "WAIT_TILL_DONE": "wait",
        "MSG": messages.append,
    }
    async with running(folder) as run:
        script = Path(__file__).parents[3] / "docs" / "examples" / "topspin_blocks.py"
        await asyncio.to_thread(runpy.run_path, str(script), commands)
    same(run.transients, means(0, 4, 8, 12))
    assert "stopped" in messages[0]
