"""Removes the delay that a receiver's digital filter puts before the FID."""

from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinstop.drivers.formats.recording import FormatError
from spinstop.drivers.formats.records import Records, number
from spinstop.processing.types import ComplexArray

# A shift by a fraction of a point makes the end of the FID ring. The ringing is small after so many points.
_RINGING_POINTS = 8

# Bruker's firmware (DSPFVS) before version 20 does not record its delay. For each decimation (DECIM), these
# tables give the length of the filter in undecimated samples, and the delay is half of it. They agree with
# the delays that W. M. Westler and F. Abildgaard measured, as nmrglue lists them.
_DECIMATIONS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048)
_LONG_FILTERS = (13568, 18560, 27392, 36992, 55040, 73856, 110336, 147584, 220928, 295040)
_FILTER_LENGTHS = {
    10: (179, 201, 533, 709, 1097, 1449, 2225, 2929, 4481, 5889, 8993, 11809, 18017, 23649, 36065, 47329,
         72161, 94689, 144353, 189409, 288737),
    11: (184, 219, 384, 602, 852, 1668, 2312, 3368, 4656, 6768, 9344, *_LONG_FILTERS),
    12: (184, 219, 384, 602, 852, 1668, 2292, 3368, 4616, 6768, 9264, *_LONG_FILTERS),
    13: (11, 17, 23, 35, 47, 71, 95, 143, 191, 287, 383, 575),
}  # fmt: skip


def remove_delay(rows: NDArray[Any], delay: float) -> ComplexArray:
    """Advances each of the `rows` [n, points], in place, by `delay` points, which need not be whole.

    x(n + d) = IDFT[X(f)·exp(2πi·f·d)]. The result lacks the points that wrap round to the end, and those
    that ring with them. Raises FormatError if too little of the FID would be left.
    """
    if not delay:
        return rows
    points = rows.shape[-1]
    if not 0 < delay < points - _RINGING_POINTS:
        raise FormatError(f"the digital filter's delay of {delay:g} points is as long as the FID")
    if delay.is_integer():
        return rows[:, int(delay) :]
    ramp = np.exp(2j * np.pi * np.fft.fftfreq(points) * delay)
    for row in rows:
        row[:] = np.fft.ifft(np.fft.fft(row) * ramp)
    return rows[:, : points - ceil(delay) - _RINGING_POINTS]


def bruker_delay(records: Records) -> float:
    """The delay in points, from the `records` of acqus or of a JCAMP-DX file. Without a filter it is 0."""
    delay, firmware, decimation = (
        number(records, f"${name}") or 0.0 for name in ("GRPDLY", "DSPFVS", "DECIM")
    )
    if number(records, "$DIGMOD") == 0:
        return 0.0
    if delay > 0:
        return delay
    if not 10 <= firmware <= 13 or decimation <= 1:
        return 0.0
    for known, length in zip(_DECIMATIONS, _FILTER_LENGTHS[int(firmware)], strict=False):
        if known == decimation:
            return length / (2 * known)
    raise FormatError(f"the group delay for DSPFVS = {firmware:g} and DECIM = {decimation:g} is unknown")
