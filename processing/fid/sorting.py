"""Sorts the components of a model into lines and what only looks like one."""

from math import inf, pi

import numpy as np

from spinstop.processing.fid import artefacts, lorentzians
from spinstop.processing.fid.components import ComponentModel
from spinstop.processing.fid.grouping import Group, group_components
from spinstop.processing.fid.lorentzians import Indices
from spinstop.processing.fid.misfit import find_misfit
from spinstop.processing.fid.noise import Noise
from spinstop.processing.fid.search import Search

# Beside a much narrower line, what dies within the first 32 points is a bend of the baseline.
_EARLY_RATE, _BROADER = 1 / 32, 30.0
# A component that overlaps a stronger one by this much is part of that line's shape, whatever its decay.
_PART_OF_A_LINE = 0.45
# So is an undamped one that is close to a line which itself hardly decays within the record.
_BESIDE_A_LINE, _NEARLY_AS_NARROW = 0.03, 4.0
# No line is a twelfth of the spectrum wide.
_BROADEST_HUMP = pi / 12
# To prove the decay of a weak line whose T2 is as long as the record takes six times the transients that find
# it. So once it has this many times the power of the threshold, it is enough that it fits that decay better
# than none. The user is then warned. A broader line has nearly always proved its decay by then.
_WAITED, _LIKELY_DECAY = 1.8, 0.5
# The traces of a spur have under this share of its power.
_TRACES = 0.05


class SortedComponents:
    """What each component of a finished search is.

    Args:
        model: The components.
        noise: That of the model's spectrum.
        search: Says what they leave in the filter bank.
        expected_rate: The decay rate of the line that the user expects, or 0.
    """

    def __init__(self, model: ComponentModel, noise: Noise, search: Search, expected_rate: float) -> None:
        self._model, points, variance = model, model.points, noise.weighting
        everything = np.arange(len(model.exponents))
        self.offsets: Indices = np.array(
            [i for i in range(len(everything)) if artefacts.is_offset(model, i, variance)], int
        )
        """The receiver's offset, if it has one."""
        left = np.setdiff1d(everything, self.offsets)
        self.ringing: Indices = self._apart(
            left[self._are_fast(left, expected_rate)], left, _PART_OF_A_LINE, inf
        )
        """Ringing, and bends of the baseline."""
        left = np.setdiff1d(left, self.ringing)
        # A user who expects a line that hardly decays is given one.
        is_expected = 0 < expected_rate * points < 2
        undamped = np.array(
            [i for i in left.tolist() if not is_expected and artefacts.is_undamped(model, i, variance)], int
        )
        undamped = self._apart(undamped, left, _BESIDE_A_LINE, _NEARLY_AS_NARROW)
        strengths, is_likely = (
            model.strengths[undamped],
            -model.exponents[undamped].real * points > _LIKELY_DECAY,
        )
        # Alignment leaves traces of a strong spur, which are no lines either.
        traces = _TRACES * strengths[~is_likely].max(initial=0.0)
        is_likely &= strengths > max(_WAITED * search.ratio, traces)
        self.slow, undamped = undamped[is_likely], undamped[~is_likely]
        """Components that count as lines since they seem to decay, although that is not yet certain."""
        spurs = [
            group for index in undamped for group in group_components(model, np.array([index]), variance)
        ]
        groups = group_components(model, np.setdiff1d(left, undamped), variance)
        is_misfit = find_misfit(groups + spurs, model, noise, search)
        self.groups: list[Group] = [group for group, no in zip(groups, is_misfit, strict=False) if not no]
        """The lines, by rising frequency."""
        self.spurs = [group for group, no in zip(spurs, is_misfit[len(groups) :], strict=True) if not no]
        """Signals that have not shown any decay."""
        self.misfit = [group for group, is_so in zip(groups + spurs, is_misfit, strict=True) if is_so]
        """What is left of strong lines."""

    def humps(self, least: float) -> Indices:
        """The ringing of at least this strength that could be a very broad line, strongest first.

        The edge of the receiver's filter rings too, and is left out.
        """
        sure = self.ringing[self._model.strengths[self.ringing] > least]
        order = sure[np.argsort(-self._model.strengths[sure])]
        exponents = self._model.exponents[order]
        return order[(-exponents.real < _BROADEST_HUMP) & (np.abs(exponents.imag) < 0.9 * pi)]

    def _are_fast(self, chosen: Indices, expected_rate: float) -> np.ndarray:
        model, part = self._model, self._model.part(chosen)
        rates = lorentzians.seen_rates(part.exponents, model.points)
        limit = artefacts.ringing_rate(model.points, expected_rate)
        if len(chosen):
            tallest = lorentzians.heights(part.exponents, part.amplitudes, model.points).argmax()
            limit = min(limit, max(_EARLY_RATE, _BROADER * rates[tallest], 3 * expected_rate))
        return rates > limit

    def _apart(self, chosen: Indices, everything: Indices, overlap: float, broader: float) -> Indices:
        """The chosen components that `overlap` no line as tall, and under `broader` times as wide."""
        model, others = self._model, np.setdiff1d(everything, chosen)
        heights = lorentzians.heights(model.exponents, model.amplitudes, model.points)
        shared = lorentzians.overlap(model.exponents[chosen], model.exponents[others], model.points)
        rates = lorentzians.seen_rates(model.exponents, model.points)
        is_line = (heights[others] > 0.3 * heights[chosen, None]) & (
            rates[others] < broader * rates[chosen, None]
        )
        return chosen[~((shared > overlap) & is_line).any(axis=1)]
