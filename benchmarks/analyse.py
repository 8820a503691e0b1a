"""The CPU time of `spinstop analyse`, against another installation of spinstop.

python benchmarks/analyse.py OTHER_PYTHON PATH...
"""

import json
import resource
import subprocess
import sys

_REPEATS, _MAIN_LINES = 2, 10


def analysed(python: str, path: str) -> tuple[float, list[dict]]:
    """The CPU time of the whole process, and the lines that it found, the tallest first."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    output = subprocess.check_output([python, "-m", "spinstop.service", "analyse", path, "--json"])
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    lines = sorted(
        json.loads(output)["lines"], key=lambda line: -line["amplitude"] / (line["width_hz"] + 0.5)
    )
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, lines


def main(other: str, *paths: str) -> None:
    print("| File | Other, s | This, s | Ratio | The other's tallest lines, found within a width |")
    print("|---" * 5 + "|")
    for path in paths:
        turns = [(analysed(other, path), analysed(sys.executable, path)) for _ in range(_REPEATS)]
        before, now = (min(seconds for seconds, _ in side) for side in zip(*turns, strict=True))
        (_, theirs), (_, ours) = turns[0]
        kept = [
            any(abs(line["frequency_hz"] - own["frequency_hz"]) < line["width_hz"] for own in ours)
            for line in theirs[:_MAIN_LINES]
        ]
        name = path.rpartition("/")[2]
        print(f"| {name} | {before:.1f} | {now:.1f} | {before / now:.1f} | {sum(kept)} of {len(kept)} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
