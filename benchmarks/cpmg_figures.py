"""The figures of docs/explanation/j-spectroscopy.md.

python -m benchmarks.cpmg_figures
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spinstop.processing import Options, StopRule
from spinstop.processing.cpmg.average import echo_tops
from spinstop.processing.cpmg.pattern import ALCOHOLS
from spinstop.processing.cpmg.spectrum import central_peak, j_spectrum
from spinstop.processing.types import ComplexArray, RealArray, View
from spinstop.simulator import echo_train
from spinstop.simulator.cpmg import SAMPLES, CpmgSample

FOLDER = Path(__file__).parents[1] / "docs" / "img"
MHZ, FIRST_S, T2_S = 2.15, 0.016, 1.5
_LABEL = "J-spectrum frequency (Hz)"


def _ideal(compound: str, spacing_s: float, notched: bool) -> tuple[RealArray, RealArray]:
    times = FIRST_S + spacing_s * np.arange(round(16 * T2_S / spacing_s))
    tops = echo_train(compound, MHZ, spacing_s, len(times), FIRST_S).real * np.exp(-times / T2_S)
    hz, spectrum = j_spectrum(tops - central_peak(tops) if notched else tops, times)
    return hz, spectrum.real


def _transients(sample: CpmgSample, count: int, seed: int = 0) -> ComplexArray:
    return np.array(list(map(sample.source(seed), range(count))))


def _measured(sample: CpmgSample, count: int, reference: tuple[float, ...] = ()) -> View:
    rule = StopRule(sample.acquisition, Options(reference_train=reference))
    rule.analyse([_transients(sample, count)])
    return rule.view()


def _draw(axes: Axes, view: View, title: str) -> None:
    axes.plot(view["frequency_hz"], view["notched"].real, color="0.6", lw=0.8, label="average")
    axes.plot(view["frequency_hz"], view["notched_fit"].real, lw=1, label="fit")
    axes.set(title=title, xlabel=_LABEL)


def spacings() -> Figure:
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    grid = figure.subplots(2, 4, sharex=True, sharey="row")
    for (whole, notched), spacing_s in zip(grid.T, (0.05, 0.075, 0.1, 0.125), strict=True):
        whole.plot(*_ideal("ethanol", spacing_s, notched=False), lw=1)
        notched.plot(*_ideal("ethanol", spacing_s, notched=True), lw=1)
        whole.set_title(f"{1e3 * spacing_s:g} ms")
        notched.set_xlabel(_LABEL)
    grid[0, 0].set_ylabel("Whole")
    grid[1, 0].set_ylabel("Central peak removed")
    return figure


def alcohols() -> Figure:
    figure = Figure(figsize=(10, 3), layout="constrained")
    for axes, name in zip(figure.subplots(1, 3, sharey=True), ALCOHOLS, strict=True):
        _draw(axes, _measured(SAMPLES[name], 64), name)
    axes.legend(frameon=False)
    return figure


def folding() -> Figure:
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    grid = figure.subplots(2, 3, sharex=True, sharey="row")
    for row, compound, top in zip(grid, ("AB", "2-propanol"), (32, 9), strict=True):
        for axes, spacing_s in zip(row, (0.025, 0.05, 0.075), strict=True):
            axes.plot(*_ideal(compound, spacing_s, notched=False), lw=1)
            axes.vlines([-0.5 / spacing_s, 0.5 / spacing_s], 0, top, "0.4", "dashed", lw=0.8)
            axes.set(title=f"{compound}, {1e3 * spacing_s:g} ms", xlim=(-21, 21), ylim=(-top / 30, top))
    figure.supxlabel(_LABEL, fontsize="medium")
    return figure


def whisky() -> Figure:
    figure = Figure(figsize=(10, 3), layout="constrained")
    train, by_hsvd, by_reference = figure.subplots(1, 3)
    sample, view = SAMPLES["whisky"], _measured(SAMPLES["whisky"], 56)
    train.plot(view["time_s"], view["train"], ".", color="0.6", ms=4)
    train.plot(view["time_s"], view["train_fit"], lw=1)
    train.set(title="Echo tops", xlabel="Time (s)", xlim=(0, 5))
    _draw(by_hsvd, view, "Central peak removed by HSVD")
    reference = echo_tops(_transients(SAMPLES["whisky-refocused"], 56, seed=1), sample.acquisition)
    _draw(by_reference, _measured(sample, 56, tuple(reference)), "Less a J-refocused run")
    return figure


def main() -> None:
    for draw in (spacings, alcohols, folding, whisky):
        path = FOLDER / f"j-{draw.__name__}.png"
        draw().savefig(path, dpi=90)
        print(path)


if __name__ == "__main__":
    main()
