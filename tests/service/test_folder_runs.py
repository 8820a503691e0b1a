"""Measured scans that reach a real daemon through watched folders."""

import shutil
import time

import numpy as np
import pytest

from spinstop.drivers.formats import read_recording
from spinstop.service.offline.recordings import replay_recording
from support.daemon import Daemon, wait_for
from support.files import noisy_scans, save_scans
from support.folder import COUNTS, save_block

pytestmark = pytest.mark.process

WRITERS = ("bruker", "varian", "prospa", "sum")
UNTIL_THE_END = {"count": 1000, "block_size": 8}


def write_slowly(source, target):
    """Copies an experiment, and pauses in the middle of each file for longer than the driver waits."""
    target.mkdir(exist_ok=True)
    for path in source.iterdir():
        whole = path.read_bytes()
        with (target / path.name).open("wb", buffering=0) as stream:
            stream.write(whole[: len(whole) // 2])
            time.sleep(0.06)
            stream.write(whole[len(whole) // 2 :])


def instruments(folder, names):
    for name in names:
        (folder / name).mkdir()
        (folder / name / "stop").touch()
    return {name: {"driver": "folder", "path": folder / name, "settle_s": 0.02} for name in names}


def test_measured_scans_give_the_lines_of_a_replay_however_they_are_saved(data, tmp_path):
    measured = read_recording(data / "kea-single-scans" / "1")
    scans, dwell_s = np.round(COUNTS * measured.transients.astype(complex)), measured.acquisition.dwell_s
    whole = read_recording(save_scans(tmp_path / "all.npz", scans, dwell_s=dwell_s))
    expected = replay_recording("all", whole, UNTIL_THE_END, history=False).result
    assert expected.lines

    with Daemon(tmp_path / "daemon", instruments(tmp_path, WRITERS)) as daemon:
        runs = {
            name: daemon.start_run(instrument=name, max_transients=16, **UNTIL_THE_END) for name in WRITERS
        }
        wait_for(lambda: not any((tmp_path / name / "stop").exists() for name in WRITERS))
        for index in range(16):
            number = {5: 7, 6: 6}.get(index, index + 1)  # Block 7 comes before block 6.
            for name in WRITERS[:3]:
                block = save_block(name, tmp_path / "next" / name, scans[index : index + 1], dwell_s)
                write_slowly(block, tmp_path / name / str(number))
                if index == 3:
                    shutil.copytree(block, tmp_path / name / "copy")
                    (tmp_path / name / "notes.txt").write_text("Shimmed at 9.\n")
                    save_block(name, tmp_path / name / "other", scans[:1, :512], dwell_s)
            write_slowly(
                save_block("bruker", tmp_path / "next" / "sum", scans[: index + 1], dwell_s), tmp_path / "sum"
            )
            for run_id in runs.values():
                daemon.wait(run_id, lambda run, count=index + 1: run["transients"] == count)

        for name, run_id in runs.items():
            run = daemon.wait(run_id)
            assert (run["reason"], run["transients"]) == ("max_transients", 16), run["error"]
            assert (tmp_path / name / "stop").exists()
            (tmp_path / "run.npz").write_bytes(daemon.http.get(f"/runs/{run_id}/export?format=npz").content)
            np.testing.assert_array_equal(read_recording(tmp_path / "run.npz").transients, scans)
            for line, wanted in zip(run["lines"], expected.lines, strict=True):
                for field in ("frequency_hz", "width_hz", "amplitude"):
                    assert line[field] == pytest.approx(
                        getattr(wanted, field), abs=0.01 * line[f"{field}_se"]
                    )


def test_blocks_of_sixteen_scans_meet_the_goal_across_a_crash_of_the_daemon(tmp_path):
    blocks = COUNTS * noisy_scans(16 * 40, amplitude=0.3).reshape(40, 16, -1)
    folder = tmp_path / "console"
    with Daemon(tmp_path / "daemon", instruments(tmp_path, ["console"])) as daemon:
        run_id = daemon.start_run(instrument="console", precision=0.08, block_size=4, max_transients=40)
        wait_for(lambda: not (folder / "stop").exists())
        for number in range(4):
            save_block("varian", folder / f"{number}.fid", blocks[number])
        run = daemon.wait(run_id, lambda run: run["forecast"])
        assert run["acquisition"]["scans_per_transient"] == 16
        assert f"{16 * run['forecast']['transients']:,} scans" in run["sentence"]
        daemon.kill()
        for number in range(4, 40):
            save_block("varian", folder / f"{number}.fid", blocks[number])
        daemon.start()
        run = daemon.wait(run_id)
        assert run["reason"] == "goal_met"
        assert (folder / "stop").exists()
        (line,) = run["lines"]
        assert line["amplitude"] == pytest.approx(0.3 * COUNTS, abs=3 * line["amplitude_se"])
        (tmp_path / "run.npz").write_bytes(daemon.http.get(f"/runs/{run_id}/export?format=npz").content)
        stored = read_recording(tmp_path / "run.npz").transients
        np.testing.assert_allclose(stored, blocks.mean(axis=1)[: len(stored)], atol=0.1)
