"""The files that `spinstop sender` writes, under an old Python and under Octave, against a real daemon."""

import ast
import asyncio
import io
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from spinstop.drivers.driver import Experiment, InstrumentError
from spinstop.drivers.wire import messages as wire
from spinstop.drivers.wire.frames import Frame, Type
from spinstop.processing.types import SettingError
from support.command import spinstop
from support.daemon import Daemon, wait_for
from support.instruments import Cutter, driver_for, order, read
from support.ports import free_port

SECRET = "sixteen letters, ü"
EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
OCTAVE = ["octave-cli", "--quiet", "--norc", "--no-history", "--eval"]

# Each script plays a line at +400 Hz in noise, and logs its run and the first value of every scan.
PYTHON_SCRIPT = """
import cmath, random, sys, time
sys.path.insert(0, ".")
from spinstop_sender import Acquisition, Sender

random.seed(1)
fid = Acquisition(shape=128, dwell_s=1e-4, spectrometer_mhz=2.15, phase_cycle=4)
with Sender("tcp://127.0.0.1:{port}", fid, listen=False, secret="{secret}") as sender:
    run = next(sender.runs())
    print(run.id, run.sample)
    for _ in run:
        line = [cmath.exp((2j * cmath.pi * 400 - 200) * n * 1e-4) for n in range(128)]
        scan = [value + complex(random.gauss(0, 1), random.gauss(0, 1)) for value in line]
        run.send(scan)
        print(scan[0].real)
        time.sleep(0.03)
"""
OCTAVE_SCRIPT = """
randn('state', 1);
fid = struct('shape', 128, 'dwell_s', 1e-4, 'spectrometer_mhz', 2.15, 'phase_cycle', 4);
sender = SpinstopSender('127.0.0.1', {port}, fid, 'secret', '{secret}');
sender.waitForRun();
printf('%s %s\\n', sender.runId, sender.sample);
while sender.nextScan()
  scan = exp((2i * pi * 400 - 200) * (0:127)' * 1e-4) + complex(randn(128, 1), randn(128, 1));
  sender.send(scan);
  printf('%.17g\\n', real(scan(1)));
  sender.wait(0.15);
end
sender.close();
"""


@cache
def oldest_python():
    """A name on the path may be only pyenv's placeholder, which runs nothing until its version is chosen."""
    for version in filter(lambda each: shutil.which(f"python{each}"), ["3.7", "3.8"]):
        command = [f"python{version}", "-c", "import sys; print(sys.executable)"]
        answer = subprocess.run(
            command, capture_output=True, text=True, env=os.environ | {"PYENV_VERSION": version}
        )
        if not answer.returncode:
            return answer.stdout.strip()
    return sys.executable


@cache
def has_octave():
    command = [*OCTAVE, "pkg load instrument-control"]
    return bool(shutil.which(OCTAVE[0])) and not subprocess.run(command, capture_output=True).returncode


@contextmanager
def console(language, script, folder):
    """The script as a process, beside a freshly written sender."""
    if language == "octave" and not has_octave():
        pytest.skip("needs Octave with its package instrument-control")
    name = "SpinstopSender.m" if language == "octave" else "spinstop_sender.py"
    assert spinstop("sender", "--write", str(folder / name))[0] == 0
    (folder / "script.py").write_text(script, "utf-8")
    command = [*OCTAVE, script] if language == "octave" else [oldest_python(), "-I", "-S", "script.py"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.process
@pytest.mark.parametrize(
    ("language", "script"), [("python", PYTHON_SCRIPT), ("octave", OCTAVE_SCRIPT)], ids=["python", "octave"]
)
def test_a_run_survives_twenty_cuts_and_stops_on_its_goal(tmp_path, language, script):
    """Each cut lets at most two transients through, so all of them come before the first verdict."""
    address = f"tcp://127.0.0.1:{free_port()}"
    table = {"driver": "stream", "address": address, "listen": True, "secret": SECRET}
    with (
        Cutter(address, within=5000) as cutter,
        console(language, script.format(port=cutter.address.split(":")[-1], secret=SECRET), tmp_path) as lab,
        Daemon(tmp_path, {"console": table}) as daemon,
    ):
        wait_for(lambda: all(each["connected"] for each in daemon.get("/instruments")))
        cutter.cuts_left = 20
        run_id = daemon.start_run(instrument="console", sample="tube 7", block_size=64)
        run = daemon.wait(run_id)
        name, *firsts = lab.communicate(timeout=60)[0].splitlines()
        stored = np.load(io.BytesIO(daemon.http.get(f"/runs/{run_id}/export").content))["transients"]
    assert (run["reason"], run["error"], name, lab.returncode) == ("goal_met", None, f"{run_id} tube 7", 0)
    assert cutter.cuts_left == 0
    assert (list(stored[:, 0].real), len(stored) % 4) == (list(map(float, firsts)), 0)
    assert max(run["lines"], key=lambda line: line["amplitude"])["frequency_hz"] == pytest.approx(400, abs=40)


@pytest.mark.process
async def test_octave_refuses_settings_retunes_sends_echo_trains_and_reports_a_fault(tmp_path):
    port = free_port()
    script = f"""
    cpmg = struct('kind', 'cpmg', 'shape', [300, 7], 'dwell_s', 1e-4, 'spectrometer_mhz', 2.15, ...
                  'phase_cycle', 2, 'echo_spacing_s', 0.01, 'first_echo_s', 0.01, 'bandwidth_hz', 900);
    sender = SpinstopSender('127.0.0.1', {port}, cpmg, 'parameters', struct('gain', [0, 30]), ...
                            'retune', @(mhz) printf('%.6f\\n', mhz), 'retune_range_hz', 700);
    sender.waitForRun();
    try, sender.send(complex(ones(7, 300))); catch fault, disp(fault.message); end
    while sender.nextScan()
      echo = 1i * exp(-2i * pi * sender.carrierOffsetHz * (-3:3) * 1e-4);
      sender.send(single(sender.parameters.gain * (1:300)' * echo));
      sender.wait(0.02);
      if sender.carrierOffsetHz, break; end
    end
    sender.close('amplifier too hot');
    """
    with console("octave", script, tmp_path) as lab:
        async with driver_for(f"tcp://127.0.0.1:{port}", listen=True, retune_range_hz=5000) as driver:
            while not (await driver.status()).connected:
                await asyncio.sleep(0.05)
            for request, field in [
                ({"parameters": {"gain": 31}}, "parameters.gain"),
                ({"kind": "fid"}, "kind"),
            ]:
                with pytest.raises(SettingError) as refusal:
                    await driver.plan(Experiment(**request))
                assert refusal.value.field == field
            acquisition = await driver.start(order(parameters={"gain": 3}))
            transients = await read(driver, 1)
            driver.retune(4000)
            with pytest.raises(InstrumentError, match="amplifier too hot"):
                await read(driver, into=transients)
            assert driver.carrier_offsets_hz()[-1] == 700
        said = lab.communicate(timeout=60)[0].splitlines()
    assert (acquisition.shape, acquisition.bandwidth_hz, acquisition.retune_range_hz) == ((300, 7), 900, 700)
    assert np.allclose(transients, 3j * np.arange(1, 301)[:, None], rtol=1e-5)
    assert ("size [300 7]" in said[0], said[1:]) == (True, ["2.150000", "2.150700"])


@pytest.mark.process
async def test_the_matlab_example_runs_and_hears_a_stop_after_a_scan_that_outlasts_the_link(tmp_path):
    port = free_port()
    script = (EXAMPLES / "console_script.m").read_text().replace("7421", str(port))
    script = script.replace("sender.wait(fid.repetition_s)", "pause(5.5 * (sender.scan == 3))")
    with console("octave", script, tmp_path):
        async with driver_for(f"tcp://127.0.0.1:{port}", listen=True) as driver:
            await driver.start(order())
            transients = await read(driver, 4)
            await driver.stop()
            await read(driver, into=transients)
    assert np.shape(transients) == (4, 1024)


@pytest.mark.process
async def test_octave_turns_a_wrong_secret_away(tmp_path):
    port = free_port()
    with console("octave", OCTAVE_SCRIPT.format(port=port, secret=SECRET), tmp_path):
        async with driver_for(f"tcp://127.0.0.1:{port}", listen=True, secret=SECRET.upper()) as driver:
            with pytest.raises(InstrumentError, match="not the same"):
                await driver.rejoin(order())


def test_the_python_file_has_the_grammar_of_3_7_and_only_standard_imports(tmp_path):
    spinstop("sender", "--write", str(tmp_path))
    tree = ast.parse((tmp_path / "spinstop_sender.py").read_text(), feature_version=(3, 7))
    names = {alias.name for node in tree.body if isinstance(node, ast.Import) for alias in node.names}
    names |= {node.module.split(".")[0] for node in tree.body if isinstance(node, ast.ImportFrom)}
    assert names <= sys.stdlib_module_names


def test_a_sender_takes_its_files_name_and_replaces_only_a_sender(tmp_path):
    for _ in range(2):
        assert spinstop("sender", "--write", str(tmp_path / "Link.m"))[0] == 0
    assert (tmp_path / "Link.m").read_text().startswith("classdef Link < handle")
    (own := tmp_path / "acquire.py").write_text("print('years of work')")
    for path, cause in [
        (own, "left alone"),
        (tmp_path / "a-b.m", "only letters"),
        (tmp_path / "x.txt", ".py or .m"),
    ]:
        status, _, error = spinstop("sender", "--write", str(path))
        assert (status, cause in error) == (2, True)
    assert own.read_text() == "print('years of work')"


def test_a_shape_may_be_a_bare_number():
    status = b'{"state":"running","acquisition":{"shape":1024.0,"dwell_s":1e-4,"spectrometer_mhz":2}}'
    assert wire.unpack(Frame(Type.STATUS, 0, status)).acquisition.shape == (1024,)
