"""spinstop's numerical routines beside their peers, in one run on one thread.

    python -m benchmarks.speed [--only cadzow|sane|hsvd|block|scaling]

It needs the extra `bench`. Each row gives the CPU time of both sides, taken in turns, and checks that
the answers agree. The exit status is 1 if a row misses its target.
"""

import argparse
import io
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from copy import deepcopy
from functools import partial
from importlib import import_module
from time import process_time
from typing import Any, NamedTuple

import numpy as np
from nmrglue.process.proc_lp import cadzow as nmrglue_cadzow
from threadpoolctl import threadpool_limits

from spinstop.processing import Acquisition, Options, StopRule
from spinstop.processing.fid.subband import LENGTH
from spinstop.processing.linalg.denoise import cadzow, cadzow_batch
from spinstop.processing.linalg.inversion import hsvd
from spinstop.processing.types import ComplexArray, View
from spinstop.simulator.fid import SAMPLES, FidSample, resonance
from spinstop.simulator.noise import white

RANK, PASSES = 3, 5
# The rms of the noise, where the three lines have amplitudes 1, 0.7 and 0.5.
CLEAR, NOISY, BURIED = 0.1, 0.3, 3.0
_TURN_S = 0.05

_Call = Callable[[], object]


class Row(NamedTuple):
    work: str
    ours_s: float
    peer: str
    peer_s: float
    target: float
    """The least that the peer's time over ours may be."""
    agreement: str
    agrees: bool

    @property
    def holds(self) -> bool:
        return self.agrees and self.peer_s >= self.target * self.ours_s

    def __str__(self) -> str:
        times = f"{1e3 * self.ours_s:,.1f} ms | {self.peer}: {1e3 * self.peer_s:,.1f} ms"
        ratio = f"{self.peer_s / self.ours_s:.3g} | {self.target or 'none'}"
        return f"| {self.work} | {times} | {ratio} | {self.agreement} | {'yes' if self.holds else 'NO'} |"


def race(ours: _Call, peer: _Call, turns: int = 9) -> tuple[float, float]:
    """The CPU time of each call. They take turns of equal length, so that both meet the same machine."""
    times = []
    for _ in range(turns):
        peer_s = _cpu_s(peer, _TURN_S)
        times.append((_cpu_s(ours, max(_TURN_S, min(peer_s, 1.0))), peer_s))
    return sorted(times, key=lambda pair: pair[1] / pair[0])[turns // 2]


def _cpu_s(call: _Call, least_s: float) -> float:
    start, calls = process_time(), 0
    while (spent := process_time() - start) < least_s:
        call()
        calls += 1
    return spent / calls


def lines_in_noise(points: int, noise: float, seed: int = 0, lines: int = 3) -> tuple[ComplexArray, ...]:
    """Lines that decay two to four times over the record: alone, and in white noise."""
    rng = np.random.default_rng(seed)
    frequencies = (np.arange(lines) + rng.uniform(0.2, 0.8, lines)) / lines - 0.5
    rates = 2j * np.pi * frequencies - rng.uniform(2, 4, lines) / points
    clean = np.exp(np.outer(np.arange(points), rates)) @ np.geomspace(1, 0.5, lines)
    return clean, clean + noise * white(rng, (points,))


def _difference(ours: ComplexArray, reference: ComplexArray) -> float:
    return float(np.abs(ours - reference).max() / np.abs(reference).max())


def _peer(module: str, name: str) -> Any:
    try:
        with redirect_stdout(io.StringIO()):
            return getattr(import_module(module), name)
    except ImportError as error:
        sys.exit(f"{error}: install spinstop with its extra 'bench'")


def against_nmrglue() -> Iterator[Row]:
    for points, target in (300, 25), (1024, 300):
        for noise in CLEAR, NOISY, BURIED:
            _, fid = lines_in_noise(points, noise)
            ours = partial(cadzow, fid, RANK, PASSES)
            peer = partial(nmrglue_cadzow, fid, points // 2, RANK, PASSES)
            difference = _difference(ours(), peer())
            ours_s, peer_s = race(ours, peer, turns=9 if points < 1000 else 5)
            work = f"Cadzow, {points:,} points, noise {noise:g}"
            least = 0 if noise == BURIED else target
            yield Row(work, ours_s, "nmrglue", peer_s, least, f"within {difference:.0e}", difference < 1e-3)


def against_sane() -> Iterator[Row]:
    sane = _peer("spike.Algo.sane", "sane")
    np.random.seed(0)  # noqa: NPY002 (`sane` draws from the global generator.)
    for points in 300, 4096:
        for noise in CLEAR, NOISY:
            cases = [lines_in_noise(points, noise, seed) for seed in range(40)]
            ours, peer = partial(cadzow, rank=RANK, iterations=PASSES), partial(sane, k=2 * RANK)
            our_error, peer_error = (
                np.mean([np.linalg.norm(call(fid) - clean) / np.linalg.norm(clean) for clean, fid in cases])
                for call in (ours, peer)
            )
            ours_s, peer_s = race(partial(ours, cases[0][1]), partial(peer, cases[0][1]))
            work = f"Cadzow, {points:,} points, noise {noise:g}"
            errors = f"error {our_error:.4f} against {peer_error:.4f}"
            yield Row(work, ours_s, "SPIKE sane", peer_s, 1, errors, bool(our_error <= peer_error))


def against_hlsvd() -> Iterator[Row]:
    hlsvdpro, dwell_s = _peer("hlsvdpropy", "hlsvdpro"), 1e-3
    for lines in 10, 3:
        _, fid = lines_in_noise(1024, CLEAR, lines=lines)
        ours, peer = partial(hsvd, fid, dwell_s, 10), partial(hlsvdpro, fid, 10, sparse=True)
        our_hz = np.array([line.frequency_hz for line in ours()])
        apart = np.abs(our_hz - np.sort(peer()[2]) / dwell_s).max()
        ours_s, peer_s = race(ours, peer)
        work = f"HSVD, 1,024 points, rank 10, {lines} lines"
        yield Row(work, ours_s, "hlsvdpropy, sparse", peer_s, 2, f"within {apart:.0e} Hz", bool(apart < 0.1))


class Block:
    """A stop rule that has taken 256 transients, and the next block. Each call works on a fresh copy."""

    def __init__(self, sample: FidSample) -> None:
        self._rule = StopRule(sample.acquisition, Options(min_lines=len(sample.lines)))
        source = sample.source(0)
        *earlier, self._next = np.array([source(n) for n in range(264)]).reshape(33, 8, -1)
        for block in earlier:
            self._rule.update(block)
        self.verdict = deepcopy(self._rule).update(self._next)
        self.copy_s = _cpu_s(partial(deepcopy, self._rule), _TURN_S)

    def judge(self) -> StopRule:
        rule = deepcopy(self._rule)
        rule.update(self._next)
        return rule

    def run(self) -> View:
        """The verdict, and the spectra and singular values of all windows."""
        return self.judge().view()


def _windows(view: View) -> list[ComplexArray]:
    """Each window's stretch of the averaged spectrum, as a short signal."""
    centres = np.searchsorted(view["frequency_hz"], view["window_hz"].mean(axis=1))
    offsets = np.fft.ifftshift(np.arange(LENGTH) - LENGTH // 2)
    return [np.fft.ifft(view["average"].take(centre + offsets, mode="wrap")) for centre in centres]


def whole_block() -> Iterator[Row]:
    sample = SAMPLES["strychnine"]
    block = Block(sample)
    view = block.run()
    signals, ranks = _windows(view), np.maximum(view["gap_rank"], 1).tolist()
    theirs: list[ComplexArray] = []

    def peer() -> None:
        theirs[:] = (nmrglue_cadzow(x, LENGTH // 2, k, PASSES) for x, k in zip(signals, ranks, strict=True))

    for name, ours in ("verdict", block.judge), (f"verdict and all {len(signals)} sub-bands", block.run):
        ours_s, peer_s = race(ours, peer, turns=5)
        ours_s -= block.copy_s
        difference = max(map(_difference, cadzow_batch(np.array(signals), ranks, PASSES), theirs))
        found, wanted = len(block.verdict.lines), len(sample.lines)
        answers, agrees = f"within {difference:.0e}; {found} of {wanted} lines", difference < 1e-3
        yield Row(
            f"Strychnine block, {name}", ours_s, "nmrglue", peer_s, 30, answers, agrees and found == wanted
        )


def scaling() -> Iterator[Row]:
    """The peer is 15 times the same work on a tenth of the points."""
    for points in 1600, 6400:
        short, long = (_same_lines(size) for size in (points, 10 * points))
        fids = [
            sample.signal + 0.01 * white(np.random.default_rng(0), sample.signal.shape)
            for sample in (short, long)
        ]
        blocks = Block(short), Block(long)
        found = [len(block.verdict.lines) for block in blocks]
        calls: dict[str, list[_Call]] = {
            "One block": [block.run for block in blocks],
            "Cadzow": [partial(cadzow, fid, RANK) for fid in fids],
            "HSVD": [partial(hsvd, fid, 1e-3, RANK) for fid in fids],
        }
        for name, (on_short, on_long) in calls.items():
            long_s, short_s = race(on_long, on_short, turns=5)
            answers = f"{long_s / short_s:.1f} times the time"
            work, peer = f"{name}, {10 * points:,} points", f"15 × {points:,} points"
            yield Row(work, long_s, peer, 15 * short_s, 1, answers, found == [RANK, RANK])


def _same_lines(points: int) -> FidSample:
    """Three lines of one energy, in a record that lasts three times their T2."""
    acquisition = Acquisition(shape=(points,), dwell_s=1e-3, spectrometer_mhz=100.0, phase_cycle=4)
    width_hz = 3 / (np.pi * points * acquisition.dwell_s)
    return FidSample(acquisition, tuple(resonance(acquisition, hz, width_hz, 1.0) for hz in (-230, 110, 310)))


SECTIONS: dict[str, Callable[[], Iterator[Row]]] = {
    "cadzow": against_nmrglue,
    "sane": against_sane,
    "hsvd": against_hlsvd,
    "block": whole_block,
    "scaling": scaling,
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Time spinstop's numerical routines beside their peers.")
    parser.add_argument("--only", choices=SECTIONS, action="append", help="a section to run; repeatable")
    names = parser.parse_args().only or SECTIONS
    print("| Work | spinstop | Peer | Times faster | Target | Answers | Holds |\n" + "|---" * 7 + "|")
    holds = True
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for name in names:
            for row in SECTIONS[name]():
                print(row, flush=True)
                holds &= row.holds
    sys.exit(0 if holds else 1)


if __name__ == "__main__":
    main()
