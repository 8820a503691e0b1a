"""`spinstop demo` as a process: what it prints, and that it leaves nothing behind."""

import json
import os
import re
import signal
import subprocess
from contextlib import contextmanager, suppress
from functools import cache

import httpx
import numpy as np
import psutil
import pytest

from spinstop.processing import Options, StopRule
from spinstop.processing.rule.wording import duration
from spinstop.simulator.presets import preset
from support.daemon import SPINSTOP, wait_for

pytestmark = pytest.mark.process


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


@contextmanager
def demo(folder, *flags, terminal=None):
    """Yields the demo once its first block is shown, with its descendants and its dashboard's address."""
    with subprocess.Popen(
        [*SPINSTOP, "demo", *flags],
        stdin=terminal or subprocess.DEVNULL,
        stdout=terminal or subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=os.environ | {"TMPDIR": str(folder), "SPINSTOP_TOKEN": "that of the user's own daemon"},
        text=True,
        start_new_session=True,
    ) as process:
        parts, opening = [], ""
        try:
            while not re.search(r"^block", opening, re.M):
                opening += (line := process.stderr.readline())
                assert line, opening
            parts = psutil.Process(process.pid).children(recursive=True)
            assert len(parts) >= 2
            yield process, parts, re.search(r"Dashboard: (\S+)", opening)[1]
        finally:
            process.kill()
            for part in alive(parts):
                part.kill()


@cache
def verdict_without_the_service():
    whisky = preset("whisky")
    rule, source = (
        StopRule(whisky.acquisition, Options(compounds=["ethanol"], precision=0.02)),
        whisky.source(0),
    )
    verdicts = (rule.update(np.array([source(n + k) for k in range(8)])) for n in range(0, 512, 8))
    return next(verdict for verdict in verdicts if verdict.stop)


@pytest.mark.parametrize("instrument", ["kea2", "stream", "serial"])
def test_the_demo_measures_the_same_ethanol_through_each_link_and_exits(tmp_path, instrument):
    with demo(tmp_path, "--instrument", instrument, "--json") as (process, parts, _):
        notes, out = process.stderr.read(), process.stdout.read()
        assert process.wait() == 0, notes
        assert not alive(parts)
    assert not any(tmp_path.iterdir())
    (result,) = map(json.loads, out.splitlines())
    ethanol = result["compounds"][0]
    assert (result["reason"], result["instrument"], ethanol["name"]) == ("goal_met", instrument, "ethanol")
    assert re.findall(r"^block +(\d+)", notes, re.M) == [str(n) for n in range(2, result["block"] + 1)]
    assert ethanol["abv_percent"] == pytest.approx(40, rel=0.1)
    direct = verdict_without_the_service()
    assert result["goal_met_at"] == direct.transients
    assert ethanol["mole_fraction"] == pytest.approx(direct.compounds[0].mole_fraction, rel=1e-4)
    spared = result["settings"]["max_transients"] - result["goal_met_at"]
    assert f"Time saved: {duration(spared * preset('whisky').acquisition.repetition_s)}" in notes


def test_in_a_terminal_the_dashboard_stays_up_until_ctrl_c(tmp_path):
    screen, terminal = os.openpty()
    try:
        with demo(tmp_path, terminal=terminal) as (process, parts, url):
            assert any("stays up" in line for line in process.stderr)
            assert b"Goal met" in os.read(screen, 4096)
            assert httpx.get(url, trust_env=False).status_code == 200
            os.killpg(process.pid, signal.SIGINT)
            assert (process.wait(), alive(parts)) == (0, [])
    finally:
        os.close(screen)
        os.close(terminal)
    assert not any(tmp_path.iterdir())


def test_ctrl_c_twice_in_mid_run_leaves_nothing(tmp_path):
    with demo(tmp_path, "--sample", "noise", "--instrument", "kea2") as (process, parts, _):
        os.killpg(process.pid, signal.SIGINT)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
        assert (process.wait(), alive(parts)) == (130, [])
    assert not any(tmp_path.iterdir())


def test_a_killed_demo_takes_its_daemon_along(tmp_path):
    with demo(tmp_path, "--sample", "noise") as (process, parts, _):
        process.kill()
        wait_for(lambda: not alive(parts))
