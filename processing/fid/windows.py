"""Overlapping windows, each with its singular-value gap and its Cadzow-denoised signal.

This is the method of Kunikeev and Taylor, J. Phys. Chem. A 108, 743, 2004.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import ceil, pi

import numpy as np

from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.grouping import Group
from spinstop.processing.fid.lorentzians import Indices
from spinstop.processing.fid.subband import SubBand, level_for
from spinstop.processing.linalg.denoise import cadzow_batch
from spinstop.processing.linalg.gap import Gap, measure_gaps
from spinstop.processing.rule.options import Band
from spinstop.processing.types import ComplexArray, RealArray

VALUES = 12
"""The singular values that are taken of each window."""
FEW_VALUES = 6
"""Enough to see whether a gap is open."""
_CORE = 0.75
_STEADY = 0.1


@dataclass(frozen=True)
class Window:
    """A line belongs to the one window whose core holds it. The sub-band reaches beyond the core."""

    core: Band
    subband: SubBand
    lines: tuple[int, ...] = field(default=(), compare=False)
    """Places in the list of lines."""
    members: Indices = field(default_factory=lambda: np.empty(0, np.intp), compare=False)
    """The components of those lines."""


def tile(band: Band, level: int, points: int) -> list[Window]:
    """Windows whose cores cover the band."""
    span = SubBand(points, 0, level).span
    count = 1 if span == points else ceil((band[1] - band[0]) * points / (2 * pi) / (_CORE * span))
    edges = np.linspace(*band, count + 1)
    centres = np.rint((edges[1:] + edges[:-1]) * points / (4 * pi)).astype(int).tolist()
    cores = zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)
    return [Window(core, SubBand(points, centre, level)) for core, centre in zip(cores, centres, strict=True)]


def windows_with(groups: list[Group], bands: list[Band], points: int) -> list[Window]:
    """The windows that hold these lines. A broad line gets a wide window of a short part of the record."""
    tiles: dict[tuple[Band, int], list[Window]] = {}
    held = defaultdict(list)
    for index, group in enumerate(groups):
        omega = group.exponent.imag
        key = (
            next(band for band in bands if band[0] <= omega <= band[1]),
            level_for(-group.exponent.real, points),
        )
        if key not in tiles:
            tiles[key] = tile(*key, points)
        held[next(window for window in tiles[key] if omega <= window.core[1])].append(index)
    return [
        Window(window.core, window.subband, tuple(lines), np.concatenate([groups[i].members for i in lines]))
        for window, lines in held.items()
    ]


class Windows:
    """Some windows of one spectrum. `variance` is its noise, and `residual` what the model leaves of it."""

    def __init__(
        self, windows: list[Window], model: ComponentModel, residual: ComplexArray, variance: RealArray
    ) -> None:
        self.windows, self._model, self._variance = windows, model, variance
        self._lines = [window.subband.lines(model, window.members, variance) for window in windows]
        self.signals = [
            lines + window.subband.noise(residual, variance)
            for window, lines in zip(windows, self._lines, strict=True)
        ]

    @cached_property
    def gaps(self) -> list[Gap]:
        return gaps_of(self.signals, VALUES)

    @cached_property
    def clean(self) -> list[ComplexArray]:
        return self.denoised(self)

    def ranks(self) -> list[int]:
        """The gap's rank, but no more than the components that the evidence supports."""
        pairs = zip(self.windows, self.gaps, strict=True)
        return [min(gap.rank, len(window.members), gap.length // 2) for window, gap in pairs]

    def denoised(self, like: "Windows") -> list[ComplexArray]:
        """The signals after Cadzow's method, at the lengths and ranks of `like`."""
        signals, ranks = (
            [signal[: gap.length] for signal, gap in zip(self.signals, like.gaps, strict=True)],
            like.ranks(),
        )
        found: dict[int, ComplexArray] = {}
        for places in _by_length(signals):
            batch = cadzow_batch(np.array([signals[i] for i in places]), [ranks[i] for i in places])
            found.update(zip(places, batch, strict=True))
        return [found[place] for place in range(len(signals))]

    def confirmed(self, earlier: ComplexArray, growth: float) -> list[bool]:
        """For each window: its gap was open in the `earlier` spectrum too, and its denoised signal has held.

        `growth` is the transients now over those then. Noise alone moves each component's two complex
        parameters by a variance of growth − 1; a change within that, or within a tenth, is no change.
        """
        then = Windows(self.windows, self._model, earlier - self._model.fitted, self._variance * growth)
        held = []
        for rank, was_open, now, before in zip(
            self.ranks(), _open(then.signals), self.clean, then.denoised(self), strict=True
        ):
            change = np.sum(np.abs(now - before * growth**0.5) ** 2)
            allowed = _STEADY**2 * np.sum(np.abs(now) ** 2) + (growth - 1) * (4 * rank + 8)
            held.append(bool(rank and was_open and change <= allowed))
        return held

    def stitch(self, spectrum: ComplexArray) -> ComplexArray:
        """Puts each denoised signal in place of its fitted lines, if its gap shows them all."""
        stitched = spectrum.copy()
        for window, rank, lines, clean in zip(
            self.windows, self.ranks(), self._lines, self.clean, strict=True
        ):
            if rank == len(window.members):
                stitched[window.subband.bins] += window.subband.spectrum(
                    clean - lines[: len(clean)], self._variance
                )
        return stitched


def gaps_of(signals: Sequence[ComplexArray], count: int, shorten: bool = True) -> list[Gap]:
    found: dict[int, Gap] = {}
    for places in _by_length(signals):
        batch = measure_gaps(np.array([signals[i] for i in places]), count, shorten)
        found.update(zip(places, batch, strict=True))
    return [found[place] for place in range(len(signals))]


def _open(signals: Sequence[ComplexArray]) -> list[bool]:
    """Whether each has a gap. Most show it at full length, which spares the shorter ones."""
    quick = gaps_of(signals, 1, shorten=False)
    again = iter(gaps_of([x for x, gap in zip(signals, quick, strict=True) if not gap.rank], FEW_VALUES))
    return [bool(gap.rank or next(again).rank) for gap in quick]


def _by_length(signals: Sequence[ComplexArray]) -> list[list[int]]:
    places = defaultdict(list)
    for place, signal in enumerate(signals):
        places[len(signal)].append(place)
    return list(places.values())
