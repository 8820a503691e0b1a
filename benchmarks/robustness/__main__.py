"""python -m benchmarks.robustness [PART ...] prints the tables of docs/figures/robustness.md."""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from time import process_time

from threadpoolctl import threadpool_limits

from benchmarks.robustness import bottles, decays, fids, noise
from benchmarks.robustness.outcomes import Outcome, print_summary

# For each part: the function that makes and scores the run of one seed, and the full number of runs.
PARTS: dict[str, tuple[Callable[[int], Outcome], int]] = {
    "fids": (fids.run, 2000),
    "sound": (partial(fids.run, faults=()), 500),
    "white": (partial(noise.run, "white"), 2000),
    "halbach": (partial(noise.run, "halbach"), 2000),
    "bottles": (bottles.run, 500),
    "decays": (decays.run, 1000),
}


def _timed(run: Callable[[int], Outcome], seed: int) -> tuple[Outcome, float]:
    threadpool_limits(1)
    start = process_time()
    return run(seed), process_time() - start


def _measure(name: str, run: Callable[[int], Outcome], seeds: range, jobs: int, lists_all: bool) -> None:
    print(f"\n## {name}: seeds {seeds[0]} to {seeds[-1]}\n", flush=True)
    outcomes, cpu_s = [], 0.0
    with ProcessPoolExecutor(jobs) as pool:
        for outcome, spent_s in (pool.map if jobs > 1 else map)(partial(_timed, run), seeds):
            outcomes.append(outcome)
            cpu_s += spent_s
            if lists_all or outcome.is_notable:
                print(f"- {outcome}", flush=True)
    print_summary(outcomes)
    print(f"\nThe runs took {cpu_s:.0f} s of CPU.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; by default all")
    parser.add_argument("--runs", type=int, help="runs of each part, in place of its full number")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--all", action="store_true", help="list every run, and not only the wrong ones")
    parser.add_argument(
        "--fault", action="append", choices=fids.FAULTS, help="run FIDs with just this fault; repeatable"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is called {', '.join(unknown)}")
    parts = {name: PARTS[name] for name in arguments.parts or PARTS}
    if arguments.fault:
        parts = {" and ".join(arguments.fault): (partial(fids.run, faults=tuple(arguments.fault)), 100)}
    for name, (run, count) in parts.items():
        seeds = range(arguments.first_seed, arguments.first_seed + (arguments.runs or count))
        _measure(name, run, seeds, arguments.jobs, arguments.all)


if __name__ == "__main__":
    main()
