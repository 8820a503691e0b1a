"""The figures of docs/how-to/2d.md and docs/reference/python.md.

python -m benchmarks.prediction_figures
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import fft

from benchmarks.prediction import analyse, nitroxide, take
from spinstop.processing import extend, fill_dead_time, pure_absorption, reject_band
from spinstop.processing.types import ComplexArray, RealArray, View
from spinstop.simulator import twod

FOLDER = Path(__file__).parents[1] / "docs" / "img"


def _contours(axes: Axes, view: View, key: str, unit_hz: float, lowest: float, title: str) -> None:
    """Positive levels are blue and negative ones red."""
    heights = view[key] / np.abs(view[key]).max()
    levels = np.geomspace(lowest, 0.8, 7)
    for sign, colour in ((1, "C0"), (-1, "C3")):
        x, y = view["f2_hz"] / unit_hz, view["f1_hz"] / unit_hz
        axes.contour(x, y, sign * heights, levels, colors=colour, linewidths=0.6)
    axes.set_title(title)


def fid() -> Figure:
    dwell_s, dead_s, size = twod.ELDOR.dwell_s, twod.ELDOR.dead_time_s, 2048
    mhz = fft.fftshift(fft.fftfreq(size, dwell_s)) / 1e6

    def spectrum(signal: ComplexArray) -> RealArray:
        return fft.fftshift(fft.fft(signal, size) - signal[0] / 2).real

    late = nitroxide(0.05) * np.exp(-1.1j)
    filled = fill_dead_time(late, round(dead_s / dwell_s))
    pairs = {
        "fill_dead_time": (late, spectrum(filled)),
        "extend": (filled[:64], spectrum(extend(filled[:64], 512))),
        "pure_absorption": (
            late * 1j,
            pure_absorption(late * 1j, dwell_s, dead_time_s=dead_s, points=size)[1],
        ),
        "reject_band": (filled, spectrum(reject_band(filled, dwell_s, 4e6, 10e6))),
    }
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    grid = figure.subplots(2, 4, sharex=True, sharey="row")
    for (upper, lower), (name, (before, after)) in zip(grid.T, pairs.items(), strict=True):
        upper.plot(mhz, spectrum(before), color="0.4", lw=0.8)
        lower.plot(mhz, after, lw=0.8)
        upper.set(title=name, xlim=(-60, 70))
    grid[0, 0].set_ylabel("Before")
    grid[1, 0].set_ylabel("After")
    figure.supxlabel("Frequency (MHz)", fontsize="medium")
    return figure


def eldor() -> Figure:
    view = analyse(twod.ELDOR, take(twod.PRESETS["eldor"].source(0), 8))[1].view()
    figure = Figure(figsize=(8, 3.9), layout="constrained")
    before, after = figure.subplots(1, 2, sharex=True, sharey=True)
    _contours(before, view, "plain", 1e6, 0.02, "Fourier transform, best phases")
    _contours(after, view, "spectrum", 1e6, 0.02, "Predicted")
    before.set(xlim=(-60, 70), ylim=(-60, 70), ylabel="F1 (MHz)")
    figure.supxlabel("F2 (MHz)", fontsize="medium")
    return figure


def vacsy() -> Figure:
    acquisition = twod.vacsy_acquisition(angles=31)
    view = analyse(acquisition, twod.vacsy_signal(acquisition)[None])[1].view()
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    before, after, patterns = figure.subplots(1, 3, sharey=True)
    _contours(before, view, "plain", 1e3, 0.015, "Zero-filled")
    _contours(after, view, "spectrum", 1e3, 0.015, "Predicted")
    for number, (tensor_hz, pattern) in enumerate(
        zip(np.array(twod.TENSORS_HZ[::-1]), view["powder"], strict=True)
    ):
        patterns.plot(number + 0.9 * pattern / pattern.max(), view["f1_hz"] / 1e3, "C0", lw=1)
        patterns.hlines((tensor_hz - tensor_hz.mean()) / 1e3, number, number + 0.95, "0.4", "dotted", lw=0.8)
    before.set(ylim=(-2, 2), xlabel="Isotropic shift (kHz)", ylabel="Anisotropic shift (kHz)")
    after.set_xlabel("Isotropic shift (kHz)")
    patterns.set(title="Patterns, and true principal values", xlabel="Site")
    patterns.set_xticks([0.4, 1.4, 2.4], ["1", "2", "3"])
    return figure


def main() -> None:
    for draw in (fid, eldor, vacsy):
        path = FOLDER / f"lp-{draw.__name__}.png"
        draw().savefig(path, dpi=90)
        print(path)


if __name__ == "__main__":
    main()
