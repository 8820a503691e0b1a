"""Follows each page of the manual from top to bottom, in an empty folder, as a reader would.

The opening fence of a block says what is done with it:

- `sh` and `python` are run. The Python blocks of a page share their names.
- `sh background` starts each line, and leaves it running until the end of the page.
- `python file=NAME` and `toml file=NAME` are saved under that name.
- `text` is output. Apart from its numbers, the commands before it must have printed each line.
- `sh setup` installs something or needs a real console, so `test_pages` only checks it.

A daemon runs throughout. `spinstop serve --config FILE` starts another, and fixed ports become free ones.
Simulated noise is the same each time, although the examples name no seed.
"""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack, redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np
import pytest

from spinstop.simulator.presets import preset
from support.command import spinstop
from support.daemon import SEEDED, Daemon, wait_for
from support.manual import PAGES, blocks, name_of
from support.ports import free_port

pytestmark = pytest.mark.process

# What a page's examples must print, beyond what its own `text` blocks show.
PRINTED = {
    "goal.md": [r"Stop: found \d lines?, at 169"],
    "verdict.md": [r"found 1 line, at 120"],
    "kea2.md": [r"ok +sign"],
    "console.md": [r"ok +sign", r"Stop: the amplitude at (39|40)\d"],
    "runs.md": [r"stopped .* noise", r"empty\.html"],
    "scripts.md": [r"\d ± \S+ Hz goal_met"],
    "alcohol.md": [r"Stop: .*ethanol", r"a T2 of (1\.99|2)"],
    "t1.md": [r"Stop: .*T1"],
}


def save_line(path, amplitude):
    """Sixty-four scans of a line at 120 Hz, over a signal from the probe."""
    time_s = np.arange(512) * 1e-3
    fid = amplitude * np.exp((2j * np.pi * 120 - 10) * time_s) + np.exp((2j * np.pi * -300 - 20) * time_s)
    noise = np.random.default_rng(round(10 * amplitude)).normal(size=(64, 512, 2)) @ [1, 1j]
    np.savez(path, transients=fid + noise, dwell_s=1e-3, spectrometer_mhz=2.15)


def save_trains(path, name, seed):
    sample = preset(name)
    facts = sample.acquisition.model_dump(exclude_none=True, exclude={"shape"})
    np.savez(path, transients=list(map(sample.source(seed), range(16))), **facts)


# The files that the reader is taken to have. Each is made from its name and a function that gives the
# folder of real measurements.
FILES = {
    "scans.npz": lambda name, _: save_line(name, 0.5),
    "empty-tube.npz": lambda name, _: save_line(name, 0),
    "known.npz": lambda name, _: save_trains(name, "whisky", 1),
    "bottle.npz": lambda name, _: save_trains(name, "whisky", 2),
    "water.npz": lambda name, _: save_trains(name, "water", 1),
    "aspirin-1h.zip": lambda name, data: shutil.make_archive(name[:-4], "zip", data() / "bruker-aspirin"),
    "t1-folder": lambda name, data: Path(name).symlink_to(data() / "bruker-inversion-recovery"),
}


class Reader:
    """Does what the blocks of one page say, and collects what they print."""

    def __init__(self, stack, monkeypatch):
        self.printed = ""
        self._stack, self._monkeypatch = stack, monkeypatch
        self._names = {}
        self._port = free_port()

    def follow(self, block):
        code = re.sub(r"(?<=127\.0\.0\.1:)742\d", str(self._port), block.code)
        if block.mark.startswith("file="):
            Path(block.mark.removeprefix("file=")).write_text(code, encoding="utf-8")
        elif block.mark == "background":
            for line in code.splitlines():
                self._start(line + f" --listen tcp://127.0.0.1:{self._port}" * ("kea-bridge" in line))
        elif block.language == "python":
            with redirect_stdout(StringIO()) as out:
                exec(code, self._names)
            self.printed += out.getvalue()
        elif block.language == "text" and self.printed:
            for line in code.splitlines():
                assert without_numbers(line) in without_numbers(self.printed)
        elif (block.language, block.mark) == ("sh", ""):
            # A shell is needed only for its own syntax. Other commands are cheaper within this process.
            for script in [code] if re.search(r"[$>|]", code) else code.splitlines():
                self._run(script)

    def _run(self, script):
        words = shlex.split(script, comments=True)
        if words[:2] == ["spinstop", "serve"]:
            if "--config" in words:
                settings = tomllib.loads(Path(words[words.index("--config") + 1]).read_text(encoding="utf-8"))
                daemon = self._stack.enter_context(Daemon("lab", **settings))
                self._monkeypatch.setenv("SPINSTOP_URL", daemon.url)
            return
        if words[0] == "spinstop" and "--json" not in words:  # JSON is written to a real file's buffer.
            status, out, err = spinstop(*words[1:])
        else:
            done = subprocess.run(["bash", "-euo", "pipefail", "-c", script], capture_output=True, text=True)
            status, out, err = done.returncode, done.stdout, done.stderr
        assert status == 0, f"{script}\n{out}\n{err}"
        self.printed += err + out

    def _start(self, line):
        """Of a page's programs, the first must listen on the port."""
        words = shlex.split(line)
        if ".standins." in line:
            words.append(f"--seed={os.environ['TEST_SEED']}")
        elif words[0] == "python":
            words[1:1] = SEEDED
        process = self._stack.enter_context(subprocess.Popen(words))
        self._stack.callback(process.kill)
        wait_for(lambda: is_taken(self._port) or process.poll() is not None)
        assert process.poll() is None, line


def without_numbers(text):
    return " ".join(re.sub(r"\d[\d.,]*\d|\d", "0", text).split())


def is_taken(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def has_examples(page):
    runnable = any(each.language in ("sh", "python") and each.mark != "setup" for each in blocks(page))
    return runnable and page.parent.name != "figures"


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("manual")) as running:
        yield running


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=name_of)
def test_the_examples_run(page, daemon, request, monkeypatch, tmp_path):
    code = "".join(block.code for block in blocks(page) if block.mark != "setup")
    for program in ("curl", "jq", "sqlite3"):
        if f"{program} " in code and not shutil.which(program):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {program}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SPINSTOP_TOKEN", raising=False)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for name, value in {"SPINSTOP_URL": daemon.url, "DATA": daemon.data, "no_proxy": "127.0.0.1"}.items():
        monkeypatch.setenv(name, str(value))
    for name in filter(code.__contains__, FILES):
        FILES[name](name, lambda: request.getfixturevalue("data"))

    with ExitStack() as stack:
        reader = Reader(stack, monkeypatch)
        for block in blocks(page):
            reader.follow(block)
    print(reader.printed)
    for pattern in PRINTED.get(page.name, ()):
        assert re.search(pattern, reader.printed)
