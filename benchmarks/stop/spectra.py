"""Whole spectra: the simulator's presets and real measurements."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.stop.runs import Effort, last_verdict, table, verdicts
from spinstop.drivers.formats import read_recording
from spinstop.processing import Options, Verdict
from spinstop.service.offline.recordings import analyse_recording
from spinstop.simulator.fid import INADEQUATE_SPLITTINGS_HZ, SAMPLES
from spinstop.simulator.noise import noise_source

_DATA = Path(os.environ.get("SPINSTOP_DATA", "../shared/data"))
_CARBONS_PPM = (116.64, 116.82, 118.83, 124.45, 127.92, 131.83, 143.50, 154.02, 160.75)
_SOLVENT_PPM = (76.90, 77.15, 77.41)
_COUMARIN_NOISE = 1.5e7


def _compare(verdict: Verdict, true_ppm: list[float]) -> tuple[int, bool, bool, float]:
    """Transients; whether every line was found within 0.04 ppm; whether any is extra; the worst distance."""
    distances = np.abs(np.array([line.ppm for line in verdict.lines])[:, None] - true_ppm)
    found = int((distances.min(axis=0) <= 0.04).sum())
    return verdict.transients, found == len(true_ppm), len(verdict.lines) > found, distances.min(axis=0).max()


def _coumarin(seed: int) -> tuple[int, bool, bool, float]:
    recording = read_recording(_DATA / "carbon-coumarin/fid.npz")
    acquisition, fid = recording.acquisition, recording.transients[0]
    noise = noise_source("white", acquisition.shape, acquisition.dwell_s, seed)
    *_, verdict = verdicts(
        acquisition, lambda n: fid + _COUMARIN_NOISE * noise(n), Options(min_lines=12), 128
    )
    return _compare(verdict, [*_CARBONS_PPM, *_SOLVENT_PPM])


def _preset(name: str, seed: int) -> Verdict:
    return last_verdict(SAMPLES[name], seed, Options(min_lines=len(SAMPLES[name].lines)))


def _strychnine(seed: int) -> tuple[int, bool, bool, float]:
    return _compare(_preset("strychnine", seed), [line.ppm or 0.0 for line in SAMPLES["strychnine"].lines])


def crowded(effort: Effort) -> None:
    def rows() -> Iterator[list[str]]:
        for name, run in (
            ("Coumarin: 9 carbons and solvent", _coumarin),
            ("`strychnine`: 21 and solvent", _strychnine),
        ):
            transients, complete, extra, worst = np.array(effort.repeat(run, 20, 800_000)).T
            counts = (f"{column.sum():.0f} of {len(column)}" for column in (complete, extra))
            yield [name, f"{transients.mean():.0f}", *counts, f"{worst.max():.3f}"]

    table(
        "Whole spectra",
        ["Sample", "Transients", "All found", "With an extra line", "Worst error, ppm"],
        rows(),
    )
    runs = effort.repeat(partial(_preset, "inadequate"), 20, 800_000)
    found = [[line.frequency_hz for line in verdict.lines] for verdict in runs if len(verdict.lines) == 7]
    errors = [np.subtract(hz[4:], hz[2::-1]) - INADEQUATE_SPLITTINGS_HZ for hz in found]
    worst = np.abs(errors).max()
    print(f"\n`inadequate`: 7 lines in {len(found)} of {len(runs)} runs; worst splitting {worst:.2f} Hz off")


def real_scans(effort: Effort) -> None:
    def rows() -> Iterator[list[str]]:
        for name in ("kea-single-scans/1", "kea-single-scans/2", "kea-single-scans/5", "brain-7t/scans.npz"):
            recording = read_recording(_DATA / name)
            raw, aligned = (analyse_recording(name, recording, {"align": on}).result for on in (False, True))
            yield [
                name,
                f"{raw.snr:.1f}",
                f"{aligned.snr:.1f}",
                f"{aligned.snr / raw.snr:.2f}",
                str(len(aligned.lines)),
            ]

    table("Alignment of real scans", ["Data", "`snr` as recorded", "Aligned", "Ratio", "Lines"], rows())
