"""Covers the spectrum with overlapping sub-bands, each with its singular-value gap and its Cadzow signal.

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
"""The singular values that are taken of each sub-band."""
FEW_VALUES = 6
"""So many singular values are enough to see whether a gap is open."""
# A core takes this share of its sub-band, so that a line at its edge still has room for its wings.
_CORE = 0.75
# A denoised signal that changes by under this share counts as steady.
_STEADY = 0.1


@dataclass(frozen=True)
class Tile:
    """A sub-band and its core, the middle part. The cores do not overlap, so each line has one tile."""

    core: Band
    subband: SubBand
    lines: tuple[int, ...] = field(default=(), compare=False)
    """The indices of its lines in the list of all lines."""
    members: Indices = field(default_factory=lambda: np.empty(0, np.intp), compare=False)
    """The components of those lines."""


def cover(band: Band, level: int, points: int) -> list[Tile]:
    """Tiles whose cores cover a band of frequencies. `level` is that of `SubBand`."""
    span = SubBand(points, 0, level).span
    count = 1 if span == points else ceil((band[1] - band[0]) * points / (2 * pi) / (_CORE * span))
    edges = np.linspace(*band, count + 1)
    centres = np.rint((edges[1:] + edges[:-1]) * points / (4 * pi)).astype(int).tolist()
    cores = zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)
    return [Tile(core, SubBand(points, centre, level)) for core, centre in zip(cores, centres, strict=True)]


def tiles_with(groups: list[Group], bands: list[Band], points: int) -> list[Tile]:
    """The tiles that hold these lines. A broad line gets a wide tile from the start of the record."""
    tiles: dict[tuple[Band, int], list[Tile]] = {}
    held = defaultdict(list)
    for index, group in enumerate(groups):
        omega = group.exponent.imag
        key = (
            next(band for band in bands if band[0] <= omega <= band[1]),
            level_for(-group.exponent.real, points),
        )
        if key not in tiles:
            tiles[key] = cover(*key, points)
        held[next(each for each in tiles[key] if omega <= each.core[1])].append(index)
    return [
        Tile(each.core, each.subband, tuple(lines), np.concatenate([groups[i].members for i in lines]))
        for each, lines in held.items()
    ]


class TileSignals:
    """The short signals of some tiles of one spectrum.

    Args:
        tiles: The tiles.
        model: Holds the components of their lines.
        residual: The spectrum less all components.
        variance: The noise of each point of the spectrum.
    """

    def __init__(
        self, tiles: list[Tile], model: ComponentModel, residual: ComplexArray, variance: RealArray
    ) -> None:
        self.tiles, self._model, self._variance = tiles, model, variance
        self._lines = [each.subband.lines(model, each.members, variance) for each in tiles]
        self.signals = [
            lines + each.subband.noise(residual, variance)
            for each, lines in zip(tiles, self._lines, strict=True)
        ]

    @cached_property
    def gaps(self) -> list[Gap]:
        """The singular values of each tile."""
        return _gaps_of(self.signals, VALUES)

    @cached_property
    def clean(self) -> list[ComplexArray]:
        """The signal of each tile after Cadzow's method."""
        return self.denoised(self)

    def ranks(self) -> list[int]:
        """For each tile, the rank of its gap, but no more than the components that were found in it."""
        pairs = zip(self.tiles, self.gaps, strict=True)
        return [min(gap.rank, len(each.members), gap.length // 2) for each, gap in pairs]

    def denoised(self, like: "TileSignals") -> list[ComplexArray]:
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
        """For each tile, whether its gap was open in the `earlier` spectrum too, and its signal has held.

        `growth` is the transients now over those then. Noise alone moves each component's two complex
        parameters by a variance of growth − 1; a change within that, or within a tenth, is no change.
        """
        then = TileSignals(self.tiles, self._model, earlier - self._model.fitted, self._variance * growth)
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
        for each, rank, lines, clean in zip(self.tiles, self.ranks(), self._lines, self.clean, strict=True):
            if rank == len(each.members):
                stitched[each.subband.bins] += each.subband.spectrum(
                    clean - lines[: len(clean)], self._variance
                )
        return stitched


def _gaps_of(signals: Sequence[ComplexArray], count: int, shorten: bool = True) -> list[Gap]:
    """`measure_gaps` for signals of different lengths."""
    found: dict[int, Gap] = {}
    for places in _by_length(signals):
        batch = measure_gaps(np.array([signals[i] for i in places]), count, shorten)
        found.update(zip(places, batch, strict=True))
    return [found[place] for place in range(len(signals))]


def _open(signals: Sequence[ComplexArray]) -> list[bool]:
    """Whether each signal has a gap. It is shortened only if it shows none at full length."""
    quick = _gaps_of(signals, 1, shorten=False)
    again = iter(_gaps_of([x for x, gap in zip(signals, quick, strict=True) if not gap.rank], FEW_VALUES))
    return [bool(gap.rank or next(again).rank) for gap in quick]


def _by_length(signals: Sequence[ComplexArray]) -> list[list[int]]:
    places = defaultdict(list)
    for place, signal in enumerate(signals):
        places[len(signal)].append(place)
    return list(places.values())
