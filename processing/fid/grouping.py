"""Which components make up one line. A real line is not Lorentzian, and takes more as its noise falls."""

from dataclasses import dataclass
from math import pi

import numpy as np

from spinstop.processing.fid import lorentzians
from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.lorentzians import Indices
from spinstop.processing.types import ComplexArray, RealArray

# A component that has died within a few points describes the receiver's start, which bends the baseline.
_BASELINE_RATE = pi / 6
_EARLY_RATE = 1 / 32
_BROADER = 30.0


@dataclass(frozen=True)
class Group:
    """A line: the Lorentzian with the top, the width at half height and the area of its components' sum."""

    members: Indices
    exponent: complex
    amplitude: complex
    blend: bool
    """Its components look like two lines that are too close to part."""


def group_components(model: ComponentModel, expected_rate: float) -> list[Group]:
    """The lines of a model, by rising frequency. Baseline components belong to none."""
    exponents, points = model.exponents, model.points
    if not len(exponents):
        return []
    heights = lorentzians.heights(exponents, model.amplitudes, points)
    shared = lorentzians.overlap(exponents, exponents, points)
    order = np.argsort(-heights, kind="stable")
    order = order[~_baseline(model, heights, expected_rate)[order]]
    leader = np.full(len(exponents), -1)
    blends = set()
    for place, index in enumerate(order):
        leader[index] = index
        taller = order[:place]
        for other in taller[np.argsort(-shared[index, taller], kind="stable")][:4]:
            alike = lorentzians.alike(model, index, other, points)
            if _one_line(model, heights, index, other, shared[index, other], alike):
                leader[index] = leader[other]
                blends |= {leader[other]} if alike else set()
                break
    groups = [_merge(model, np.flatnonzero(leader == one), one in blends) for one in set(leader[leader >= 0])]
    return sorted(groups, key=lambda group: group.exponent.imag)


def humps(model: ComponentModel, groups: list[Group]) -> ComplexArray:
    """The baseline components that could be broad lines, strongest first. The filter's edge rings too."""
    left = np.delete(
        np.arange(len(model.exponents)), [member for group in groups for member in group.members]
    )
    exponents = model.exponents[left[np.argsort(-model.strengths[left])]]
    return exponents[(-exponents.real < _BASELINE_RATE / 2) & (np.abs(exponents.imag) < 0.9 * pi)]


def _baseline(model: ComponentModel, heights: RealArray, expected_rate: float) -> np.ndarray:
    rates = lorentzians.seen_rates(model.exponents, model.points)
    broadest = max(_EARLY_RATE, _BROADER * rates[heights.argmax()], 3 * expected_rate)
    return rates > min(broadest, _BASELINE_RATE)


def _one_line(
    model: ComponentModel, heights: RealArray, low: int, tall: int, shared: float, alike: bool
) -> bool:
    """Unlike components are one line if the lower is lost in the taller, or no dip lies between."""
    pair = model.exponents[[low, tall]]
    apart = float(lorentzians.wrap(np.diff(pair.imag))[0])
    rates = lorentzians.seen_rates(pair, model.points)
    if alike:
        return bool(abs(apart) < max(0.6 * rates.sum(), 2 * pi / model.points))
    if heights[low] < 2 * shared**2 * heights[tall]:
        return True
    if shared < (0.2 if rates.max() < 3 * rates.min() else 0.3):
        return False
    seen = -lorentzians.seen_rates(model.exponents, model.points) + 1j * model.exponents.imag
    between = np.abs(_shape(seen, model.amplitudes, pair[0].imag + np.linspace(0, apart, 17)))
    return bool(between.min() > 0.8 * min(between[0], between[-1]))


def _merge(model: ComponentModel, members: Indices, blend: bool) -> Group:
    exponents, amplitudes = model.exponents[members], model.amplitudes[members]
    if len(members) == 1:
        return Group(members, complex(exponents[0]), complex(amplitudes[0]), blend)
    tallest = exponents[lorentzians.heights(exponents, amplitudes, model.points).argmax()]
    # Components that hardly decay are broadened to what the record can show, and that is taken off again.
    added = max(2 / model.points + exponents.real.max(), 0.0)
    exponents = exponents - added
    reach = np.max(np.abs(lorentzians.wrap(exponents.imag - tallest.imag)) - 4 * exponents.real)
    omega = tallest.imag + reach * np.sinh(np.linspace(-4, 4, 1025)) / np.sinh(4)
    shape = _shape(exponents, amplitudes, omega)
    top = int(np.abs(shape).argmax())
    over = np.flatnonzero((shape / shape[top]).real >= 0.5)
    rate = max((omega[over[-1]] - omega[over[0]]) / 2 - added, 0.01 / model.points)
    return Group(members, complex(-rate, lorentzians.wrap(omega[top])), complex(amplitudes.sum()), blend)


def _shape(exponents: ComplexArray, amplitudes: ComplexArray, omega: RealArray) -> ComplexArray:
    """The spectrum of a record without end."""
    return amplitudes @ (
        1 / (1j * lorentzians.wrap(omega - exponents.imag[:, None]) - exponents.real[:, None])
    )
