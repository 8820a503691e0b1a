"""What the user is told about the movement of the scans."""

from collections.abc import Iterator, Sequence
from math import degrees, exp, hypot, sqrt

import numpy as np

from spinstop.processing.fid.drift.aligner import Aligner
from spinstop.processing.fid.drift.corrections import roughness
from spinstop.processing.fid.drift.follower import VISIBLE
from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.findings import FailedCheck

# A phase that scatters by more than this variance, in rad², lowers amplitudes by over 5 %.
_PHASE_VARIANCE = 0.1
# The goal is withheld once the line is missing from this share of the scans.
_MOST_LOST = 0.1

_STRONGER = "Check the console's reference and trigger, or use a stronger sample."


def phase_checks(aligner: Aligner) -> Iterator[FailedCheck]:
    """The phase of the signal is not the same in every scan."""
    if aligner.stack.record.phase_fault == "cycle":
        yield FailedCheck(
            "phase_cycle",
            "the signal's phase steps by quarter turns from scan to scan, so a plain sum cancels it",
            "The scans were turned back. Let the receiver's phase follow the pulse's phase cycle. If the "
            "cycle is meant to cancel this signal, switch alignment off.",
        )
    elif aligner.stack.record.phase_fault:
        yield FailedCheck(
            "random_phase",
            "the signal has a different phase in each scan",
            "Each scan was turned to a common phase, so the phases of the lines mean little. Check that the "
            "transmitter and the receiver share one reference, and that the trigger is steady.",
        )
    template, follower = aligner.template, aligner.follower
    if path := aligner.unfollowed:
        place = aligner.searches.regions.bands.position(
            float(path.omega.mean()) * aligner.searches.regions.hz_per_radian
        )
        yield FailedCheck(
            "unsteady_signal",
            f"a signal near {place} changes its phase or frequency from scan to scan",
            f"It is too weak in one scan to be aligned, and is lost in the average. {_STRONGER}",
            withholds_goal=True,
        )
    elif template and follower and template.power < VISIBLE:
        variance = follower.scatter.phase_excess(4) / (2 * template.power)
        if variance > _PHASE_VARIANCE:
            yield FailedCheck(
                "unsteady_signal",
                f"the signal's phase scatters by about {min(degrees(sqrt(variance)), 90):.0f}° between scans",
                f"It is too weak in one scan to be aligned, so its amplitude is too low. {_STRONGER}",
                withholds_goal=True,
            )


def loss_check(aligner: Aligner, lines: Sequence[Line]) -> Iterator[FailedCheck]:
    """Scans in which the line was not where it was followed lower its amplitude by more than its error."""
    if not aligner.follower or not (lost := aligner.follower.loss.scans):
        return
    share = lost / aligner.stack.average.count
    if share > min((line.amplitude_se or 0.0) / line.amplitude for line in lines) if lines else True:
        yield FailedCheck(
            "line_lost",
            f"the line was missing from about {lost:,} of the scans",
            f"A pulse failed, the signal fell, or it moved too fast to be followed, so amplitudes are up to "
            f"{100 * share:.0f} % too low. Check the sample and the pulse, and let the magnet settle.",
            withholds_goal=share > _MOST_LOST,
        )


def shift_error(aligner: Aligner) -> float:
    """The standard error of the mean shift that comes from misplaced scans, in radians a point.

    A fit to the aligned average does not see scans that were put on a noise peak or a wrong part of a track.
    The factors are set so that the intervals of `python -m benchmarks.drift intervals` hold.
    """
    if not (template := aligner.template) or not aligner.stack.record.has_moved:
        return 0.0
    shifts = aligner.stack.history.track()[2].imag
    # Just over the threshold, noise may supply a part of the track. That share falls with the line's power.
    share = min(5 / (template.power * aligner.stack.average.count), 0.25)
    along = share * min(float(np.ptp(shifts)) / 2, 10 * template.rate)
    single = 3 * roughness(shifts) / sqrt(len(shifts))
    return hypot(along, single) * exp(-template.power / 6)


def drift_rate(aligner: Aligner) -> float | None:
    """The slope of the corrections over the latest third of the run, in hertz a transient."""
    if not aligner.template:
        return None
    sizes, times, corrections = (each[-max(len(each) // 3, 16) :] for each in aligner.stack.history.track())
    weights = sizes * (times - sizes @ times / sizes.sum())
    return float(weights @ corrections.imag / (weights @ times)) * aligner.searches.regions.hz_per_radian
