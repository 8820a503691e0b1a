"""python -m benchmarks.stop [PART ...] prints the tables of docs/figures/stop.md."""

from benchmarks.stop import accuracy, errors, limit, spectra
from benchmarks.stop.runs import run_parts

PARTS = {
    "false-stops": errors.false_stops,
    "whole-spectrum": errors.whole_spectrum,
    "invented": errors.invented_lines,
    "drawn-windows": errors.drawn_windows,
    "weak-line": limit.weak_line,
    "precision": accuracy.precision_goal,
    "shapes": accuracy.line_shapes,
    "crowded": spectra.crowded,
    "real": spectra.real_scans,
}


if __name__ == "__main__":
    run_parts(PARTS, __doc__)
