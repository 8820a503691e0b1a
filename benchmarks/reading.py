"""The CPU time that a fresh process takes to read a file, against another installation of spinstop.

python benchmarks/reading.py OTHER_PYTHON PATH...
"""

import subprocess
import sys

import numpy as np

_REPEATS = 5
# Every command has imported numpy and pydantic before it reads, so their time is given apart.
_TIMED = """
import sys, time
import numpy, pydantic
pydantic.create_model("Warm", value=(int, 0))
libraries = time.process_time()
from spinstop.drivers.formats import read_recording
imported = time.process_time()
read_recording(sys.argv[1])
print(libraries, imported - libraries, time.process_time() - imported)
"""


def cpu_s(python: str, path: str) -> np.ndarray:
    """The least of several timings: of Python with numpy and pydantic, of the import, and of the call."""
    runs = [subprocess.check_output([python, "-c", _TIMED, path]).split() for _ in range(_REPEATS)]
    return np.array(runs, float).min(axis=0)


def main(other: str, *paths: str) -> None:
    print("| File | What is timed | Other, s | This, s | Ratio |\n|---|---|---|---|---|")
    for path in paths:
        theirs, ours = cpu_s(other, path), cpu_s(sys.executable, path)
        for what, first in (
            ("the call, with what it imports", 2),
            ("and spinstop's import", 1),
            ("the whole process", 0),
        ):
            before, now = theirs[first:].sum(), ours[first:].sum()
            print(f"| {path.rpartition('/')[2]} | {what} | {before:.3f} | {now:.3f} | {before / now:.1f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
