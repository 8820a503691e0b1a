"""python -m benchmarks.drift [PART ...] prints the tables of docs/figures/drift.md."""

from benchmarks.drift import cost, kea, simulated
from benchmarks.stop.runs import run_parts

PARTS = {
    "weak-line": simulated.weak_line,
    "intervals": simulated.intervals,
    "false-stops": simulated.false_stops,
    "absence": simulated.absence,
    "kea": kea.under_added_noise,
    "long-run": cost.long_run,
    "long-record": cost.long_record,
}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
