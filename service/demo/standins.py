"""Starts a stand-in for hardware behind a real driver and link, for the demo."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from spinstop.drivers.driver import InstrumentError
from spinstop.processing.types import SettingError
from spinstop.service.demo.children import child, last_words
from spinstop.simulator.presets import preset


@contextmanager
def standin(link: str, sample: str, seed: int, folder: Path, pace_s: float) -> Iterator[dict[str, Any]]:
    """Yields the instrument's table for the configuration. `link` is kea2, stream or serial.

    The processes end with the block, and also if this one is killed.
    """
    kind = preset(sample).acquisition.kind
    flags = [f"--sample={sample}", f"--seed={seed}", f"--pace-s={pace_s}", "--lifeline"]
    if link == "kea2":
        if kind not in ("fid", "cpmg"):
            raise SettingError("sample", f"a Kea2 runs fid and cpmg, and {sample} is {kind}")
        spool = str(folder / "spool")
        serving = ["kea-bridge", "--spool", spool, "--listen", "tcp://127.0.0.1:0"]
        with (
            child(folder / "prospa.log", "spinstop.simulator.standins.prospa", spool, *flags) as prospa,
            child(folder / "bridge.log", "spinstop.service.cli.demo_daemon", *serving) as bridge,
        ):
            _first_line(prospa, folder / "prospa.log")
            yield {"driver": "kea2", "address": _first_line(bridge, folder / "bridge.log").split()[-1]}
        return
    if link == "serial":
        if not hasattr(os, "openpty"):
            raise SettingError("instrument", "the serial demo needs a pseudo-terminal, and Windows has none")
        flags.append("--serial")
    with child(folder / "console.log", "spinstop.simulator.standins.stream", *flags) as console:
        yield {"driver": "stream", **json.loads(_first_line(console, folder / "console.log"))}


def _first_line(output: IO[str], log: Path) -> str:
    if line := output.readline():
        return line
    raise InstrumentError(f"the demo's {log.stem} did not start: {last_words(log)}")
