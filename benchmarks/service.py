"""The service under load, on loopback.

    python -m benchmarks.service [--only latency|intake|length|history|viewers|catch_up|commands|limits]

It needs the extra `test`, and 2 GB in the temporary folder, whose disk it measures too. Times are by the
clock, so the machine should be otherwise idle. The exit status is 1 if a figure misses its target. If
SPINSTOP_BASE names the `spinstop` command of another release, `catch_up` and `commands` compare with that.
"""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from threadpoolctl import threadpool_limits

from benchmarks.service_catch_up import catch_up
from benchmarks.service_daemon import commands, history, length, viewers
from benchmarks.service_limits import limits
from benchmarks.service_loop import intake, latency

PARTS = {
    part.__name__: part for part in (latency, intake, length, history, viewers, catch_up, commands, limits)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=PARTS, action="append")
    names = parser.parse_args().only or PARTS
    threadpool_limits(1)
    print("| Work | Measured | Target | Holds |\n|---|---|---|---|")
    missed = False
    for name in names:
        with TemporaryDirectory() as folder:
            for work, measured, target, holds in PARTS[name](Path(folder)):
                print(f"| {work} | {measured} | {target} | {'yes' if holds else 'NO'} |", flush=True)
                missed |= not holds
    sys.exit(missed)


if __name__ == "__main__":
    main()
