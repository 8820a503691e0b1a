"""What the user is told about the average of an FID run, besides its lines."""

from collections.abc import Iterator, Sequence
from math import pi, sqrt

import numpy as np
from scipy import fft

from spinstop.processing.fid.analysis import InterimAnalysis
from spinstop.processing.fid.artefacts import cost_of_slope
from spinstop.processing.fid.grouping import Group
from spinstop.processing.fid.noise import FEWEST_SCANS
from spinstop.processing.fid.search import MOST_COMPONENTS
from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.checks.late_start import late_start
from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.rule.wording import listed
from spinstop.processing.types import ComplexArray

# The user is told of noise that the scans share once it doubles the variance of their average.
_NOTABLY_SHARED = 2.0
_MOST_NAMED = 3
# The user is told of an offset under a line once its error is so many times that which noise gives the line.
_LIMITING_OFFSET = 3.0
# A baseline that falls to zero in a straight line looks like a decay by 2.1 factors of e within the record.
_BASELINE_DECAY = 2.4
# A line is no baseline if its exponent times the record's length is over the first value, or if a straight
# line raises the misfit by the second.
_NO_BASELINE, _NOT_A_SLOPE = 8.0, 6.5


def failed_checks(analysis: InterimAnalysis, spurs: Sequence[Line]) -> Iterator[FailedCheck]:
    """The assumptions that the average contradicts. `spurs` are the undamped signals in the windows."""
    if analysis.shared > _NOTABLY_SHARED:
        yield FailedCheck(
            "shared_noise",
            f"the average has {analysis.shared**0.5:,.1f} times the noise that the scans' scatter explains",
            "The larger noise is used. Check that they are single scans, and not running sums or copies.",
        )
    if spurs:
        strongest = sorted(spurs, key=lambda line: -line.amplitude)[:_MOST_NAMED]
        places = listed([analysis.regions.bands.position(line.frequency_hz) for line in strongest])
        yield FailedCheck(
            "undamped_signal",
            f"the signal at {places} has shown no decay, so it may be a spur of the receiver",
            "It is marked as a spur, and meets no goal. A blank run removes a spur. If it is a resonance, "
            "record for longer, or give its line width.",
        )
    slow = [group for group in analysis.lines if np.isin(group.members, analysis.sorted.slow).all()]
    if slow:
        regions = analysis.regions
        places = listed(
            [
                regions.bands.position(each.exponent.imag * regions.hz_per_radian)
                for each in slow[:_MOST_NAMED]
            ]
        )
        yield FailedCheck(
            "slow_decay",
            f"the line at {places} decays so little within the record that it could be a spur",
            "It counts as a line. A blank run, a longer record or more transients would settle the question.",
        )
    if any(_may_be_baseline(group, analysis) for group in analysis.lines):
        yield FailedCheck(
            "sloping_baseline",
            "the line at the carrier cannot be told from a sloping baseline",
            "It counts as a line. Move the carrier: a resonance moves, and a baseline stays. A phase cycle "
            "or a blank run removes a baseline.",
        )
    if (offset := analysis.offset) and any(
        offset.error * sqrt(group.strength) > _LIMITING_OFFSET * abs(group.amplitude)
        for group in analysis.at_the_carrier(analysis.lines)
    ):
        yield FailedCheck(
            "receiver_offset",
            "the line at the carrier outlasts the record, and an offset seems to lie under it",
            "Its errors are widened, which can put a precision out of reach. Use a phase cycle, record for "
            "longer, or move the carrier away from the line.",
        )
    yield from _late_start(analysis)
    yield from _shape_checks(analysis) if analysis.lines else _artefact_checks(analysis)


def remarks(analysis: InterimAnalysis) -> Iterator[str]:
    """Warnings that contradict no assumption."""
    if not analysis.measured:
        few = analysis.count < FEWEST_SCANS
        cause = f"With fewer than {FEWEST_SCANS} scans" if few else "As all scans are alike"
        yield f"{cause}, the noise is taken from the spectrum, and interference can pass for a line."
    broad, regions = (
        analysis.model.exponents[analysis.sorted.humps(2 * analysis.search.ratio)],
        analysis.regions,
    )
    for exponent in broad[regions.wanted(broad.imag)][:1] * regions.hz_per_radian:
        yield (
            f"A component {-2 * exponent.real:,.0f} Hz wide at {regions.bands.position(exponent.imag)} is "
            "taken for baseline. To list it, give that line width."
        )
    if len(analysis.model.exponents) >= MOST_COMPONENTS:
        yield "The spectrum is crowded, and its weakest lines are not listed."


def _late_start(analysis: InterimAnalysis) -> Iterator[FailedCheck]:
    def deviations() -> ComplexArray | None:
        spectra = analysis.deviations()
        return None if spectra is None else fft.ifft(spectra, overwrite_x=True)

    mean, dwell_s = analysis.average.mean, 1 / (2 * pi * analysis.regions.hz_per_radian)
    return late_start(mean, analysis.noise.bins / len(mean), deviations, dwell_s, analysis.options)


def _may_be_baseline(group: Group, analysis: InterimAnalysis) -> bool:
    """Whether a straight line fits as well. A line that plainly decays is doubted only beside an offset."""
    model, offsets = analysis.model, analysis.sorted.offsets
    turn = group.exponent * model.points
    if abs(turn) > _NO_BASELINE or not (analysis.offset or len(offsets) or -turn.real < _BASELINE_DECAY):
        return False
    return cost_of_slope(model, np.append(group.members, offsets), analysis.noise.floor[0]) < _NOT_A_SLOPE


def _shape_checks(analysis: InterimAnalysis) -> Iterator[FailedCheck]:
    families = analysis.families
    if families.refused_reference:
        yield FailedCheck(
            "reference_shape",
            "the strongest line does not have the shape of the reference run",
            "Its shape is fitted freely. Record the reference again, with the same shims and sample tube.",
        )
    shapes = (families.lines[place].shape for place in np.flatnonzero(analysis.wanted))
    if analysis.options.line_shape == "lorentzian" and any(shape.is_beyond_doubt for shape in shapes):
        yield FailedCheck(
            "line_shape",
            "a line is not Lorentzian, although that shape was asked for",
            "Its shape is fitted freely. Shim the magnet, or allow any line shape.",
        )


def _artefact_checks(analysis: InterimAnalysis) -> Iterator[FailedCheck]:
    """Nearly every receiver has these, so they are named only where they are all that the spectrum shows."""
    model, found = analysis.model, analysis.sorted
    if len(found.offsets):
        yield FailedCheck(
            "receiver_offset",
            f"every scan holds a constant of {abs(model.amplitudes[found.offsets].sum()):.3g}",
            "It is taken for the receiver's offset, and not for a line. A phase cycle cancels an offset. A "
            "very narrow line would show if the carrier were moved away from it.",
        )
    if (model.strengths[found.ringing] > analysis.search.ratio).any():
        yield FailedCheck(
            "ringing",
            "every scan starts with a signal that dies within a few points",
            "It is taken for ringing, and not for a line. A longer delay after the pulse avoids ringing. If "
            "the sample's line is that broad, shorten the dwell time, or give its line width.",
        )
