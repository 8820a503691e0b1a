"""spinstop.mac, the bridge and the driver together."""

import asyncio
import itertools
import threading

import numpy as np
import pytest

from spinstop.drivers.driver import Experiment, InstrumentError
from spinstop.drivers.kea2.macro import relay_line
from spinstop.drivers.kea2.spool import Spool
from spinstop.processing.types import SettingError
from support.instruments import order, read, until
from support.kea import FID, REMOTE, SIGNAL, expected, kea
from support.prospa_macro import Aborted, Prospa


@pytest.mark.parametrize(
    ("changes", "turns", "unit", "shape"),
    [
        ({}, (0, 1, 2, 3), 16384, (32,)),
        ({}, (0, 3, 1, 2, 2, 1, 3, 0), 1, (32,)),
        ({"dummies": 3, "nrPnts": 8, "nrEchoes": 4, "echoTime": 900}, (2, 0, 2, 0), 16384, (4, 8)),
    ],
    ids=["1Pulse", "a lab's own cycle", "CPMG with dummy scans"],
)
async def test_an_armed_run(tmp_path, changes, turns, unit, shape):
    async with kea(tmp_path) as lab:
        starting, loop = await lab.press_run(changes=changes, turns=turns, unit=unit)
        acquisition = await starting
        transients = await read(lab.driver, 5)
        await lab.driver.stop()
        await read(lab.driver, into=transients)
        scans = await loop
    assert (acquisition.shape, acquisition.phase_cycle, acquisition.carrier_ppm) == (shape, len(turns), 4.7)
    assert np.array_equal(transients, np.reshape(expected(scans), (scans, *shape)))
    assert (scans % len(turns), lab.prospa.messages) == (0, [])
    assert scans < 50_000
    assert not list(lab.spool.rglob("*.1d"))


async def test_other_experiments_are_left_alone(tmp_path):
    async with kea(tmp_path) as lab:
        with pytest.raises(SettingError, match="set that in Prospa"):
            await lab.driver.plan(Experiment(repetition_s=1))
        starting = asyncio.create_task(lab.driver.start(order()))
        await until((lab.spool / "offer.lst").exists)
        while "press Run" not in (await lab.driver.status()).detail:
            await asyncio.sleep(0.01)
        starting.cancel()
        await lab.driver.stop()
        await until(lambda: not lab.driver.busy)
        assert lab.run({"nrScans": 6}) == 6

        offered = threading.Event()
        under_way = asyncio.to_thread(
            lab.run, {"nrScans": 9}, before=lambda scan: scan == 1 and offered.wait()
        )
        loop = asyncio.create_task(under_way)
        await until(lambda: lab.prospa.names["gSpinstopNext"] == 1)
        starting = asyncio.create_task(lab.driver.start(order()))
        await until((lab.spool / "offer.lst").exists)
        offered.set()
        assert (await loop, list(lab.spool.rglob("*.1d"))) == (9, [])

        assert await asyncio.to_thread(lab.run, {"nrScans": 6}) == 6
        await starting
        assert np.array_equal(await read(lab.driver), expected(6))


async def test_the_wrong_experiment_is_stopped(tmp_path):
    async with kea(tmp_path) as lab:
        starting, loop = await lab.press_run(order(kind="cpmg"))
        with pytest.raises(InstrumentError, match="asked for cpmg, and Prospa is running fid"):
            await starting
        assert await loop < 50_000


async def test_a_full_disk_fails_the_run_but_not_the_experiment(tmp_path):
    async with kea(tmp_path) as lab:
        starting, loop = await lab.press_run(
            changes={"nrScans": 8}, before=lambda scan: setattr(lab.prospa, "full", scan == 5)
        )
        await starting
        transients = []
        with pytest.raises(InstrumentError, match="scan 5 never reached"):
            await read(lab.driver, into=transients)
        assert (await loop, lab.prospa.messages) == (8, ["\n   spinstop: the disk is full\n"])
    assert np.array_equal(transients, expected(5))


def test_the_macro_stops_by_itself_a_minute_after_the_bridge_has_died(tmp_path):
    spool, prospa = Spool(tmp_path), Prospa(tmp_path)
    folder = spool.new_folder('a run with $odd$ "words"', 0)
    spool.offer(folder)
    spool.close()

    def before(scan):
        prospa.clock_s += 10
        if scan <= 20:
            folder.show_life()

    parameters = {**FID, "nrScans": 1000}
    assert (
        prospa.scan_loop(relay_line(tmp_path), parameters, (0, 1, 2, 3), lambda _: SIGNAL, before=before)
        == 28
    )
    assert (folder.ended_after(), len(folder.scans())) == (28, 28)
    assert folder.path.name.replace("-", "").isalnum()


async def test_a_remote_run(tmp_path):
    async with kea(tmp_path, remote=REMOTE) as lab:
        request = order(most=7, parameters={"b1Freq": 2.2}, repetition_s=0.5, sample='");exec("calc')
        planned = await lab.driver.plan(request.experiment)
        assert await lab.driver.start(request) == planned
        assert np.array_equal(await read(lab.driver), expected(8))
    assert (planned.spectrometer_mhz, planned.repetition_s, planned.bandwidth_hz) == (2.2, 0.5, 5000)
    assert lab.expert.data.curExpt.protocol == "My1Pulse"
    assert "calc" not in str(lab.prospa.pulsed)


async def test_a_series_is_recentred_within_the_range_and_a_resumed_run_is_not(tmp_path):
    async def b1_freq(request):
        # Each run needs an id of its own, or it takes over scans that the last one has not yet released.
        acquisition = await lab.driver.start(request.model_copy(update={"run_id": f"run-{next(numbers)}"}))
        await read(lab.driver)
        assert lab.prospa.pulsed[-1]["b1FreqCh1"] == f"{acquisition.spectrometer_mhz}d"
        return acquisition

    numbers = itertools.count()
    async with kea(tmp_path, {"retune_range_hz": 5000, "recentre_at_hz": 200}, remote=REMOTE) as lab:
        assert (await b1_freq(order(most=4))).spectrometer_mhz == 2.15
        lab.driver.line_seen(2.1532)
        moved = await b1_freq(order(most=4))
        assert (moved.spectrometer_mhz, moved.retune_range_hz) == (2.153, None)
        lab.driver.line_seen(2.19)
        assert (await b1_freq(order(most=4))).spectrometer_mhz == 2.155
        assert (await b1_freq(order(most=4, parameters={"b1Freq": 2.1}))).spectrometer_mhz == 2.1
        assert await b1_freq(order(most=12, delivered=8).model_copy(update={"acquisition": moved})) == moved


@pytest.mark.parametrize(
    ("mishap", "cause"),
    [
        ("busy", "did not run My1Pulse: another experiment is running"),
        ("changed by the experiment", "90Amplitude was set to -18, and Prospa has 0"),
        ("abort", "aborted in Prospa"),
        ("no scan", "no scan came from My1Pulse"),
        ("relay line not reached", "may still be pulsing: check that My1Pulse has the relay line"),
    ],
)
async def test_a_remote_start_that_goes_wrong_leaves_nothing_running(tmp_path, mishap, cause):
    def abort(scan):
        if scan == 2:
            raise Aborted

    completed = threading.Event()
    async with kea(tmp_path, remote=REMOTE, patience_s=2 if "relay" in mishap else 60) as lab:
        lab.expert.exptRunning = mishap == "busy"
        lab.expert.run = {
            "abort": lambda parameters: lab.run(parameters, before=abort),
            "no scan": lambda _: None,
            "relay line not reached": lambda _: completed.wait(),
        }.get(mishap, lambda parameters: lab.run(parameters | {"90AmplitudeCh1": 0}))
        with pytest.raises(InstrumentError, match=cause):
            await lab.driver.start(order())
            await read(lab.driver)
        assert not (lab.spool / "offer.lst").exists()
        if "relay" in mishap:
            await until(lambda: lab.prospa.window == {"wvExpStatus": "finish"})
            completed.set()
        await until(lambda: lab.expert.exptRunning == (mishap == "busy"))
