"""Tells from a table's signal whether it is an FID, a CPMG decay or a T1 recovery curve."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.drivers.formats.recording import FormatError
from spinstop.drivers.formats.time_column import TimeColumn
from spinstop.processing.types import RealArray

_ECHO_WORDS = re.compile(r"cpmg|echo|(?<![a-z])t2(?![\d*])|\.dps\b", re.I)
# The trend of a signal is its mean in each of so many parts of the record.
_PARTS = 8
# Noise alone puts a point of a spectrum this far above the median about once in 10^7 points.
_CLEAR_PEAK = 5.0
# A trend that changes by less than this share of its largest value counts as level.
_CLEAR_CHANGE = 0.3


def likely_kind(time: TimeColumn | None, signal: NDArray[Any], words: str) -> tuple[str, tuple[str, ...]]:
    """The kind of experiment, with a note for the user wherever that is a guess. Raises FormatError.

    `signal` is one scan. `words` are the file's name and titles, which count only where the numbers leave a
    doubt: a complex FID on resonance and complex echo tops look alike.
    """
    is_complex = signal.dtype.kind == "c"
    signal = np.nan_to_num(signal, posinf=0, neginf=0)
    start = signal[: max(len(signal) // _PARTS, 4)]
    keeps_sign = abs(start.sum()) > 0.5 * np.abs(start).sum()
    is_even = time is None or time.is_even or time.is_coarsely_rounded
    if is_complex and is_even:
        if keeps_sign and time and time.first > 0 and (word := _ECHO_WORDS.search(words)):
            return "cpmg", (_guess(f"a CPMG decay, as its name or title has {word[0]!r}", "fid"),)
        return "fid", ()

    trend = _trend(signal)
    falls = abs(trend[-1]) < 0.5 * abs(trend[0])
    if is_even and oscillates(signal) and not (keeps_sign and falls):
        return "fid", ()
    largest = np.abs(trend).max()
    rises = trend[-1] - trend[0] > _CLEAR_CHANGE * largest
    if time and rises and trend[-1] > (1 - _CLEAR_CHANGE) * trend.max() > 0 and not falls:
        return "recovery", (_guess("a T1 recovery curve, as it rises to a level", "cpmg"),)
    if not keeps_sign:
        return "fid", ()
    if not is_even and (np.abs(trend) - np.minimum.accumulate(np.abs(trend))).max() > _CLEAR_CHANGE * largest:
        raise FormatError(
            "its times are uneven, and its signal neither decays nor recovers: if it is the magnitude of an "
            "inversion recovery, restore the sign of the early points"
        )
    if is_even and (trend * np.sign(trend[0])).min() < -2 * _CLEAR_CHANGE * largest:
        return "fid", ()  # A slow sine wave turns over, as no train of echo tops does.
    if is_even and not _ECHO_WORDS.search(words):
        return "cpmg", (_guess("a CPMG decay, as it does not oscillate", "fid"),)
    return "cpmg", ()


def _guess(what: str, other_kind: str) -> str:
    return f"The table is taken for {what}: --kind {other_kind} reads it otherwise."


def _trend(signal: NDArray[Any]) -> RealArray:
    """The means of the record's parts, turned so that the last one is positive."""
    means = np.array([part.mean() for part in np.array_split(signal, min(_PARTS, len(signal)))])
    strongest = means[np.abs(means).argmax()]
    turned = (means * np.exp(-1j * np.angle(strongest))).real
    return turned if turned[-1] >= 0 else -turned


def oscillates(signal: NDArray[Any]) -> bool:
    """Whether a real `signal` holds a clear sine wave.

    Without its mean, a decay has a spectrum that peaks at one cycle in the record, so that does not count.
    """
    spectrum = np.abs(np.fft.rfft(signal - signal.mean()))
    return bool(spectrum.argmax() > 1 and spectrum.max() > _CLEAR_PEAK * np.median(spectrum))
