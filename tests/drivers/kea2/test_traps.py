"""Nothing is pulsed unchecked, and a stop is real, whatever Prospa and KeaExpert do by themselves."""

import asyncio
import ctypes
import shutil
import signal
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

from spinstop.drivers.driver import Experiment, InstrumentError
from spinstop.drivers.kea2.macro import launch_command, relay_line
from spinstop.drivers.kea2.spool import Spool
from spinstop.processing.types import SettingError
from spinstop.service.cli import bridge as command
from support.command import spinstop
from support.daemon import wait_for
from support.instruments import driver_for, order, read, until
from support.kea import FID, REMOTE, SIGNAL, expected, kea
from support.ports import free_port
from support.prospa_macro import Prospa, write_experiment

OLD_CHECK = "check = keaRun:checkTimeAndAbort(guipar,t1,scan,pcList)"


async def refused(lab, cause, **request):
    with pytest.raises(InstrumentError) as error:
        await lab.driver.start(order(most=8, **request))
        await read(lab.driver)
    assert lab.prospa.pulsed == []
    error.match(cause)


async def test_common_parameters_do_not_replace_the_checked_ones(tmp_path):
    async with kea(tmp_path, remote=REMOTE) as lab:
        lab.expert.common = {"90AmplitudeCh1": 0, "pulseLengthCh1": 1000, "b1FreqCh1": 43}
        await lab.driver.start(order(most=4))
        await read(lab.driver)
        await until(lambda: lab.expert.data.useCommonPar == "yes")
    used = [(each["90AmplitudeCh1"], each["pulseLengthCh1"], each["b1FreqCh1"]) for each in lab.prospa.pulsed]
    assert used == 4 * [("-18", "100", "2.15d")]


async def test_a_value_that_has_no_control_is_not_left_to_its_default(tmp_path):
    async with kea(tmp_path, remote=REMOTE) as lab:
        lab.expert.experiments["MyCPMG"][2].add("180AmplitudeCh1")
        await refused(lab, "180Amplitude was set to -12, and Prospa has 0", kind="cpmg")


@pytest.mark.parametrize("why", ["a file is missing", "a key is held down"])
async def test_the_experiment_that_was_loaded_before_does_not_run(tmp_path, why):
    async with kea(tmp_path, remote=REMOTE) as lab:
        lab.expert.load("MyCPMG", [])
        lab.expert.key_held = "key" in why
        if "file" in why:
            del lab.expert.experiments["My1Pulse"]
        await refused(lab, "still has MyCPMG loaded")


async def test_batch_mode_does_not_run_its_list(tmp_path):
    async with kea(tmp_path, remote=REMOTE) as lab:
        lab.expert.view.exptModeCtrl.text = "batch"
        await refused(lab, "batch mode")


async def test_a_message_box_that_is_closed_after_the_bridge_gave_up_starts_nothing(tmp_path):
    closed = threading.Event()
    async with kea(tmp_path, remote=REMOTE, patience_s=0.5) as lab:
        lab.expert.while_loading = closed.wait
        await refused(lab, "message box")
        closed.set()
        await until(lambda: lab.expert.data.curExpt and lab.prospa.folder == tmp_path)
    assert lab.prospa.pulsed == []


async def test_an_older_loop_with_the_two_lines_gives_unfiltered_scans_and_stops(tmp_path):
    spool = tmp_path / "spool"
    folder = write_experiment(tmp_path / "Old", [OLD_CHECK])
    _, out, _ = spinstop("kea-bridge", "--spool", str(spool), "--write-macro", str(folder))
    early, late = (line.strip() for line in out.splitlines() if line.startswith("    "))
    async with kea(tmp_path) as lab:
        starting, loop = await lab.press_run(line=early, late=late)
        await starting
        transients = await read(lab.driver, 5)
        await lab.driver.stop()
        await read(lab.driver, into=transients)
    assert np.array_equal(transients, expected(await loop))


async def test_a_loop_that_overwrites_the_stop_is_aborted_and_reads_as_running_until_then(tmp_path):
    def before(scan):
        time.sleep(0.2)
        if scan == 2:
            wait_for(lambda: list(lab.spool.glob("*/stop")))

    async with kea(tmp_path) as lab:
        line = relay_line(lab.spool).replace(", check)", ', "continue")')
        starting, loop = await lab.press_run(
            changes={"nrScans": 40, "repTime": 200}, line=line, late="pass", before=before
        )
        await starting
        await lab.driver.stop()
        transients = []
        with pytest.raises(InstrumentError, match=r"went on after spinstop:relay had told it to finish"):
            await read(lab.driver, into=transients)
        assert loop.done()
    assert len(lab.prospa.pulsed) == 5
    assert np.array_equal(transients, expected(len(lab.prospa.pulsed)))


def test_a_wrong_spool_path_is_reported(tmp_path):
    prospa = Prospa(tmp_path)
    line = relay_line(tmp_path / "spoool")
    assert prospa.scan_loop(line, {**FID, "nrScans": 8}, (0, 1, 2, 3), lambda _: SIGNAL) == 8
    assert prospa.messages == [f"\n   spinstop: the folder {tmp_path / 'spoool'} does not exist\n"]


def test_a_run_whose_folder_is_lost_saves_nowhere_else_and_stops_after_a_minute(tmp_path):
    spool, prospa = Spool(tmp_path / "spool"), Prospa(tmp_path)
    spool.offer(folder := spool.new_folder("1", 0))
    spool.close()

    def before(scan):
        prospa.clock_s += 10
        if scan == 2:
            shutil.rmtree(folder.path)

    parameters = {**FID, "nrScans": 100}
    scans = prospa.scan_loop(
        relay_line(spool.path), parameters, (0, 1, 2, 3), lambda _: SIGNAL, before=before
    )
    assert (scans, list(tmp_path.rglob("*.1d"))) == (8, [])


async def test_keaexpert_is_free_again_after_an_error_in_a_run(tmp_path):
    async with kea(tmp_path, remote=REMOTE) as lab:
        lab.expert.run = lambda _: 1 / 0
        await refused(lab, "division by zero")
        lab.expert.run = lab.run
        await lab.driver.start(order(most=4))
        assert np.array_equal(await read(lab.driver), expected(4))
        await until(lambda: lab.expert.data.useCommonPar == "yes")


async def test_an_echo_time_that_would_open_a_message_box_is_refused(tmp_path):
    """The record takes 800 µs, the pulse 100, and a dwell time is 100."""
    async with kea(tmp_path, remote=REMOTE) as lab:
        with pytest.raises(SettingError, match="need 1530 us"):
            await lab.driver.plan(Experiment(kind="cpmg", parameters={"echoTime": 1500}))
        lab.expert.experiments["MyCPMG"][1]["flatFilter"] = '"yes"'
        await refused(lab, "echoTime must be 2155 us or more", kind="cpmg")


def test_the_macro_is_put_where_the_experiment_and_a_remote_start_find_it(tmp_path):
    folder = write_experiment(tmp_path / "menu" / "My1Pulse", [relay_line(tmp_path / "spool")])
    pulses = ", ".join(f"{name} = {value}" for name, value in FID.items())
    (config := tmp_path / "bridge.toml").write_text(
        "spool = 'spool'\n[remote]\nmax_amplitude_db = -9\n"
        f"[remote.fid]\nexperiment = 'My1Pulse'\nparameters = {{{pulses}}}"
    )
    _, out, _ = spinstop("kea-bridge", "--config", str(config), "--write-macro", str(folder))
    assert {path.parent for path in tmp_path.rglob("spinstop.mac")} == {folder, folder.parent}
    assert "The scan loop of My1Pulse is ready" in out


@pytest.mark.parametrize(
    ("loop", "program", "cause"),
    [
        (["{line}"], "1Pulse", "would run the scan loop of 1Pulse"),
        (["# {line}"], None, "has no relay line"),
        (["{line}", OLD_CHECK], None, "undoes its stop"),
        ([relay_line("C:/elsewhere")], None, "another spool folder"),
    ],
    ids=["renamed files", "commented out", "before the older check", "another spool"],
)
async def test_a_copy_that_could_not_be_stopped_is_not_started(tmp_path, loop, program, cause):
    async with kea(tmp_path, remote=REMOTE, patience_s=5) as lab:
        lines = [each.format(line=relay_line(lab.spool)) for each in loop]
        folder = write_experiment(tmp_path / "menu" / "My1Pulse", lines, program)
        lab.expert.run = lambda parameters: lab.run(parameters, line="pass")
        await refused(lab, cause)
    assert cause in spinstop("kea-bridge", "--spool", str(lab.spool), "--write-macro", str(folder))[1]


def test_a_new_bridge_stops_a_remote_start_that_is_still_in_its_first_scan(tmp_path):
    spool, prospa = Spool(tmp_path), Prospa(tmp_path)
    spool.offer(folder := spool.new_folder("1", 0))
    folder.approve()
    spool.close()
    Spool(tmp_path).close()
    assert prospa.scan_loop(relay_line(tmp_path), {**FID, "nrScans": 99}, (0, 1, 2, 3), lambda _: SIGNAL) == 4


def test_nothing_runs_if_the_bridge_dies_before_it_has_checked(tmp_path):
    spool, prospa = Spool(tmp_path), Prospa(tmp_path)
    spool.offer(folder := spool.new_folder("1", 0))
    folder.set_experiment("Mine", ["nrScans = 4"])
    spool.close()
    prospa.expert.experiments["Mine"] = tmp_path, {"nrScans": 1}, set()
    prospa.expert.run = prospa.pulsed.append
    prospa.names["pause"] = lambda _: setattr(prospa, "clock_s", prospa.clock_s + 1)
    prospa.send(launch_command(tmp_path))
    assert (prospa.pulsed, folder.fault()) == ([], "the bridge did not approve the start")


async def test_closing_the_window_on_windows_stops_the_console_first(tmp_path, monkeypatch):
    """Windows calls the handlers in a thread, and ends the process when they return. No signal is sent."""
    handlers, signals, address = [], {}, f"tcp://127.0.0.1:{free_port()}"
    kernel32 = SimpleNamespace(SetConsoleCtrlHandler=lambda handler, _: handlers.append(handler))
    monkeypatch.setattr(ctypes, "WinDLL", lambda _: kernel32, raising=False)
    monkeypatch.setattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE, raising=False)
    monkeypatch.setattr(command, "signal", SimpleNamespace(SIGINT=signal.SIGINT, signal=signals.__setitem__))
    monkeypatch.setattr(command, "configure_logs", lambda _: None)
    serving = asyncio.create_task(asyncio.to_thread(command.kea_bridge, spool=tmp_path, listen=address))
    try:
        async with driver_for(address, "kea2") as driver:
            starting = asyncio.create_task(driver.start(order()))
            await until((tmp_path / "offer.lst").exists)
            parameters = {**FID, "nrScans": 5000}
            arguments = relay_line(tmp_path), parameters, (0, 1, 2, 3), lambda _: SIGNAL
            loop = asyncio.create_task(asyncio.to_thread(Prospa(tmp_path).scan_loop, *arguments))
            await starting
            (handler,) = handlers
            assert handler(0) == 0
            closing = asyncio.create_task(asyncio.to_thread(handler, 2))
            with pytest.raises(InstrumentError, match="shut down"):
                await read(driver)
            assert (await closing, await loop < 5000) == (1, True)
    finally:
        signals[signal.SIGINT](signal.SIGINT, None)
        await serving
