"""The figures that docs/figures/prediction.md quotes.

    python -m benchmarks.prediction [--only bound|absorption|exchange|forms|vacsy|tocsy|noise] [--runs N]

`tocsy` reads the folder varian-tocsy in SPINSTOP_DATA. The exit status is 1 if a row misses its target.
"""

import argparse
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from time import process_time
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from spinstop.drivers.formats import read_recording
from spinstop.processing import Acquisition, Options, StopRule, Verdict, lpsvd, pure_absorption
from spinstop.processing.twod.rows import row_model
from spinstop.processing.types import ComplexArray, RealArray, View
from spinstop.simulator import twod
from spinstop.simulator.noise import white
from spinstop.simulator.preset import Source


class Row(NamedTuple):
    what: str
    value: str
    met: bool = True


def analyse(acquisition: Acquisition, passes: ComplexArray, **options: object) -> tuple[Verdict, StopRule]:
    rule = StopRule(acquisition, Options.model_validate(options))
    return rule.analyse([passes]), rule


def take(source: Source, count: int, first: int = 0) -> ComplexArray:
    return np.array([source(number) for number in range(first, first + count)])


def bound(runs: int) -> Iterator[Row]:
    """Three lines in 256 points. The bound is that for unknown frequencies, widths, amplitudes and phases."""
    times = np.arange(256) * 1e-3
    hz, widths = np.array([-210.0, 35.0, 60.0]), np.array([4.0, 6.0, 3.0])
    lines = np.exp(np.outer(times, 2j * np.pi * hz - np.pi * widths)) * [1, 0.7j, -0.5]
    slopes = np.hstack([2 * np.pi * times[:, None] * lines, lines])
    unit_bound = np.sqrt(np.linalg.inv(slopes.conj().T @ slopes).diagonal().real[:3] / 2)
    rng, signal = np.random.default_rng(0), lines.sum(axis=1)
    for rms in (0.05, 0.3, 0.6):
        fids = signal + rms * white(rng, (5 * runs, len(times)))
        for refine, name in ((True, "refined"), (False, "as in the paper")):
            found = [[line.frequency_hz for line in lpsvd(fid, 1e-3, 3, refine=refine)] for fid in fids]
            worst = (np.sqrt(np.mean((found - hz) ** 2, axis=0)) / (rms * unit_bound)).max()
            what = f"noise {rms}, {name}: worst line's error over the bound"
            yield Row(what, f"{worst:.2f}", worst <= 1.5 or not refine)
    error = np.abs([line.frequency_hz for line in lpsvd(signal, 1e-3, 3)] - hz).max()
    yield Row("no noise: largest error", f"{error:.1e} Hz", error < 1e-8)


def nitroxide(rms: float, seed: int = 0) -> ComplexArray:
    """Three lines of amplitude 1 on the time axis of the ELDOR preset: 12π of phase over 100 MHz."""
    times = twod.ELDOR.dead_time_s + twod.ELDOR.dwell_s * np.arange(twod.ELDOR.points)
    rates = 2j * np.pi * np.array(twod.NITROXIDE_HZ) - np.pi * np.array(twod.NITROXIDE_WIDTHS_HZ)
    return np.exp(np.outer(times, rates) + 1.1j).sum(axis=1) + rms * white(
        np.random.default_rng(seed), times.shape
    )


def absorption(runs: int) -> Iterator[Row]:
    dwell_s, widths = twod.ELDOR.dwell_s, np.array(twod.NITROXIDE_WIDTHS_HZ)
    for rms in (0, 0.05):
        errors = []
        for seed in range(runs if rms else 1):
            hz, spectrum = pure_absorption(nitroxide(rms, seed), dwell_s, dead_time_s=twod.ELDOR.dead_time_s)
            truth = (
                1
                / (1 + (2 * (hz[:, None] - twod.NITROXIDE_HZ) / widths) ** 2)
                @ (1 / (np.pi * widths * dwell_s))
            )
            errors.append(np.abs(spectrum - truth).max() / truth.max())
        yield Row(
            f"noise {rms}: largest distance from the true Lorentzians",
            f"{max(errors):.3%}",
            rms > 0 or max(errors) < 1e-3,
        )


def exchange(runs: int) -> Iterator[Row]:
    preset = twod.PRESETS["eldor"]
    truth = analyse(preset.acquisition, twod.eldor_signal()[None])[0].peaks[0].volume
    found = [analyse(preset.acquisition, take(preset.source(seed), 8))[0] for seed in range(runs)]
    rates = np.array([[each.exchange_rate_per_s, each.exchange_rate_per_s_se] for each in found])
    errors, stated = rates[:, 0] / twod.EXCHANGE_RATE_PER_S - 1, rates[:, 1] / twod.EXCHANGE_RATE_PER_S
    yield Row("eldor, 8 passes: mean error of the rate", f"{errors.mean():+.2%}")
    yield Row("largest error", f"{np.abs(errors).max():.2%}", np.abs(errors).max() < 0.03)
    yield Row("rms error, and mean stated error", f"{_rms(errors):.2%}, {stated.mean():.2%}")
    pulls = np.array([(each.peaks[0].volume - truth) / (each.peaks[0].volume_se or 0) for each in found])
    yield Row("largest volume: rms error over the stated one", f"{_rms(pulls):.2f}")


def forms(runs: int) -> Iterator[Row]:
    """One noisy pass of 128 × 256 points. The times are those of the whole analysis, search included."""
    acquisition = twod.ELDOR.model_copy(update={"shape": (128, 2, 256)})
    data = take(twod.noisy(twod.eldor_signal(acquisition), acquisition.dwell_s, 0.03, 0), 1)
    seconds: dict[str, list[float]] = {"shared": [], "rows": []}
    tables = {}
    for form in [*seconds] * 3:
        start = process_time()
        peaks = analyse(acquisition, data, form=form)[0].peaks
        seconds[form].append(process_time() - start)
        tables[form] = np.array([[peak.f1_hz, peak.f2_hz, peak.volume] for peak in peaks])
    shared, rows = (min(times) for times in seconds.values())
    yield Row(
        "CPU time, rows over shared",
        f"{rows:.2f} s / {shared:.3f} s = {rows / shared:.1f}",
        rows > 10 * shared,
    )
    yield Row("peaks of each", f"{len(tables['shared'])}, {len(tables['rows'])}", len(tables["rows"]) == 9)
    apart = np.abs(tables["rows"] / tables["shared"] - 1).max()
    yield Row("largest relative difference in F1, F2 or volume", f"{apart:.1e}", apart < 1e-3)
    raw = row_model(data[0].astype(complex), Options())
    places = np.array([np.angle([z1, z2]) for z2, t1 in zip(raw.t2, raw.t1, strict=True) for z1 in t1])
    places /= 2 * np.pi * np.array([acquisition.t1_dwell_s, acquisition.dwell_s])
    off_hz = np.abs(places - tables["shared"][:, None, :2]).max(axis=2).min(axis=1).max()
    yield Row("largest distance before the least-squares step", f"{off_hz / 1e3:.0f} kHz")


def vacsy(runs: int) -> Iterator[Row]:
    """Depths are taken against each spectrum's own tallest point."""
    acquisition = twod.vacsy_acquisition(angles=31)
    signal = twod.vacsy_signal(acquisition)[None]
    for form in ("shared", "rows"):
        result, rule = analyse(acquisition, signal, form=form)
        before, after = (_depth(rule.view(), key) for key in ("plain", "spectrum"))
        value = f"{before:.2%} / {after:.3%} = {before / after:.0f}"
        yield Row(f"31 angles, no noise, {form}: deepest artefact", value, before > 10 * after)
    error = np.abs([site.principal_hz for site in result.sites] - np.sort(twod.TENSORS_HZ[::-1])).max()
    yield Row("largest error of a principal value", f"{error:.1f} Hz", error < 10)
    yield _patterns(rule.view())
    preset, truth = twod.PRESETS["vacsy"], np.array([2500 / 3, -2000 / 3, 1100])
    found = [analyse(preset.acquisition, take(preset.source(seed), 8)) for seed in range(runs // 2)]
    sites = [sorted(each.sites, key=lambda site: -site.amplitude) for each, _ in found]
    real = np.array(
        [sorted((s.isotropic_hz, s.anisotropy_hz, s.anisotropy_hz_se) for s in each[:3]) for each in sites]
    )
    value = f"{_rms(real[..., 1] - truth):.1f} Hz, {_rms(real[..., 2]):.1f} Hz"
    yield Row("vacsy, 8 passes: rms error of the anisotropies, and the stated one", value)
    signal = twod.vacsy_signal(preset.acquisition)
    sources = (twod.noisy(signal, preset.acquisition.dwell_s, 0.3, seed) for seed in range(10 * runs))
    false = sum(len(analyse(preset.acquisition, take(each, 8), t1_points=8)[0].sites) > 3 for each in sources)
    yield Row("analyses with a false site, at a false-stop rate of 0.01", f"{false} of {10 * runs}")
    view = found[0][1].view()
    yield Row(
        "deepest point, noise included", f"{_depth(view, 'plain'):.1%} / {_depth(view, 'spectrum'):.1%}"
    )


def _patterns(view: View) -> Row:
    """Against a histogram of each tensor's crystallites, seen through the same window of 64 steps in τ."""
    hz = view["f1_hz"]
    taus = np.arange(-64, 65) / (len(hz) * (hz[1] - hz[0]))
    errors = []
    for tensor_hz, pattern in zip(np.array(twod.TENSORS_HZ[::-1]), view["powder"], strict=True):
        counts, edges = np.histogram(twod.crystallite_shifts(tensor_hz - tensor_hz.mean()), 400)
        decay = np.exp(1j * np.pi * np.outer(taus, edges[1:] + edges[:-1])) @ counts / counts.sum()
        truth = (np.exp(-2j * np.pi * np.outer(hz, taus)) @ (decay * np.blackman(len(taus)))).real
        errors.append(np.abs(pattern - truth).max() / truth.max())
    return Row("largest error of a powder pattern, over its height", f"{max(errors):.2%}", max(errors) < 0.03)


def tocsy(runs: int) -> Iterator[Row]:
    """The distance is ‖spectrum − full‖ / ‖full‖, where the full spectrum has all 200 increments."""
    whole, half, zero_filled = tocsy_views()
    full, cut = whole["plain"], zero_filled["plain"]
    extended, own, same = (_rms(s - full) / _rms(full) for s in (half["spectrum"], half["plain"], cut))
    yield Row("100 increments, extended", f"{extended:.1%}")
    yield Row("zero-filled, same window", f"{same:.1%}: {same / extended:.1f} times as far", same > extended)
    yield Row(
        "zero-filled, window cut to fit", f"{own:.1%}: {own / extended:.0f} times as far", own > extended
    )


def tocsy_views() -> tuple[View, View, View]:
    """Of all 200 increments, of the first 100, and of those followed by 100 of zeros."""
    recording = read_recording(Path(os.environ.get("SPINSTOP_DATA", "../shared/data")) / "varian-tocsy")
    facts, data = recording.acquisition, np.array(recording.transients)
    whole = analyse(facts, data, t1_points=200)[1].view()
    half = analyse(facts.model_copy(update={"shape": (100, *facts.shape[1:])}), data[:, :100])[1].view()
    data[:, 100:] = 0
    return whole, half, analyse(facts, data, form="fourier", t1_points=200)[1].view()


def noise(runs: int) -> Iterator[Row]:
    """Runs of 128 passes in which the search ever crosses its threshold. A stop needs that, and more."""
    rate, runs = 0.1, 2 * runs
    small = twod.ELDOR.model_copy(update={"shape": (16, 2, 32)}), twod.vacsy_acquisition(9, 32)
    for acquisition in small:
        for kind in ("white", "halbach", "tone"):
            crossed = sum(
                _crosses(acquisition, _noise(acquisition, kind, seed), rate) for seed in range(runs)
            )
            what = f"{acquisition.kind}, {kind}, false-stop rate {rate}"
            yield Row(what, f"{crossed} of {runs}", crossed <= rate * runs)


def _noise(acquisition: Acquisition, kind: str, seed: int) -> Source:
    """A `tone` runs on through all rows of a pass, with a new phase in the next."""
    silence = np.zeros(acquisition.shape, complex)
    source = twod.noisy(silence, acquisition.dwell_s, 1.0, seed, "halbach" if kind == "halbach" else "white")
    tone = np.exp(0.9j * np.arange(silence.size)).reshape(silence.shape) * (kind == "tone")
    return lambda number: (
        source(number) + tone * np.exp(2j * np.pi * np.random.default_rng([seed, number]).random())
    )


def _crosses(acquisition: Acquisition, source: Source, rate: float) -> bool:
    rule = StopRule(acquisition, Options(false_stop_rate=rate))
    verdicts = (rule.update(take(source, 8, first)) for first in range(0, 128, 8))
    return any(verdict.evidence > verdict.evidence_threshold for verdict in verdicts)


def _depth(view: View, key: str) -> float:
    return float(-view[key].min() / view[key].max())


def _rms(values: RealArray) -> float:
    return float(np.sqrt(np.mean(values**2)))


_PARTS: dict[str, Callable[[int], Iterator[Row]]] = {
    part.__name__: part for part in (bound, absorption, exchange, forms, vacsy, tocsy, noise)
}


def main() -> int:
    parser = argparse.ArgumentParser(description="Measures linear prediction.")
    parser.add_argument("--only", choices=_PARTS, action="append")
    parser.add_argument("--runs", type=int, default=60, help="sets the size of every Monte Carlo")
    arguments = parser.parse_args()
    missed = False
    with threadpool_limits(1):
        for name in arguments.only or _PARTS:
            print(name)
            for row in _PARTS[name](arguments.runs):
                print(f"  {row.what}: {row.value}{'' if row.met else '  MISSED'}", flush=True)
                missed |= not row.met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
