"""How soon each stand-in console stops after the goal, and how soon a dead one fails its run.

    python -m benchmarks.instruments [--runs 3] [--pace-s 0.5]

Every part is a process of its own, with the default settings. The exit status is 1 if a console runs more
than one phase cycle past its goal, or a failure takes over 40 s.
"""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic, sleep

import psutil

from spinstop.service.cli.demo_daemon import temporary_daemon
from spinstop.service.client.client import Client
from spinstop.service.demo.standins import standin


def _overshoot(client: Client, link: str) -> tuple[int, int]:
    """The scans that the console ran past its goal, all of which are stored, and its phase cycle."""
    run = client.wait(client.start(link))
    assert run.reason == "goal_met" and run.goal_met_at and run.acquisition, run.error
    return run.transients - run.goal_met_at, run.acquisition.phase_cycle


def _failure_s(client: Client, link: str) -> float:
    run = client.start(link, advice_only=True)
    while client.get(run).transients < 4:
        sleep(0.05)
    (console,) = (child for child in psutil.Process().children() if ".standins." in " ".join(child.cmdline()))
    console.kill()
    killed_at = monotonic()
    run = client.wait(run)
    assert run.reason == "failed" and run.transients >= 4
    return monotonic() - killed_at


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--pace-s", type=float, default=0.5)
    flags, missed = parser.parse_args(), False
    for link in ("kea2", "stream", "serial"):
        with (
            TemporaryDirectory() as folder,
            standin(link, "halbach", Path(folder), flags.pace_s) as table,
            temporary_daemon(Path(folder), {link: table}) as url,
            Client(url) as client,
        ):
            scans, cycles = zip(*(_overshoot(client, link) for _ in range(flags.runs)), strict=True)
            failure_s = _failure_s(client, link)
        print(
            f"{link}: {scans} scans past the goal, cycle {cycles[0]}; failed {failure_s:.1f} s after a kill"
        )
        missed |= max(scans) > cycles[0] or failure_s > 40
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
