"""What the receiver adds to every echo alike: an offset, and the ringing after each refocusing pulse."""

from collections.abc import Iterator

import numpy as np

from spinstop.processing.rule.findings import FailedCheck
from spinstop.processing.types import ComplexArray, RealArray

# Ringing is measured in so many first points of an echo. The later points share one value.
_RINGING_POINTS = 48
# A background is subtracted once it is so many standard errors from zero.
_SIGMAS = 6.0
# Chemical shifts change the echo's shape along the train, which passes for a background of up to this share.
_LEAST_SHARE = 0.02
# A scan's early echoes give its shape if they have this many times the power of their noise.
_CLEAR_POWER = 20.0


class ReceiverBackground:
    """Measures and subtracts a signal c(t) that is the same in every echo of every scan.

    The mean of the last quarter of a train is L = a·G + c, where G is the mean of the first quarter less L.
    G holds no background, and a is real, as all echoes share one phase. So c follows by least squares, except
    for the part that looks like the echo itself, which is left to the fit of the train. It is taken for a
    constant unless the data demand more.

    Args:
        points: The points of one echo.
    """

    def __init__(self, points: int) -> None:
        self._starts = np.arange(min(points, _RINGING_POINTS + 1))
        self._widths = np.diff(self._starts, append=points)
        size = 2 * len(self._starts)
        self._normal, self._overlaps = np.zeros((size, size)), np.zeros(size)
        self._scans, self._noise, self._least = 0, 0.0, 0.0
        self._value = np.zeros(points, complex)
        self.rings = False
        """The background is no constant. Its part that looks like the echo is then still in the scans."""

    def removed(self, scans: ComplexArray) -> ComplexArray:
        """Takes in scans [n, echoes, points], and gives them less the background."""
        quarter, points = scans.shape[1] // 4, scans.shape[2]
        if quarter < 4:
            return scans
        late = scans[:, -quarter:].mean(axis=1)
        echoes = scans[:, :quarter].mean(axis=1) - late
        noise = np.mean(np.abs(np.diff(scans[:, -quarter:], axis=1)) ** 2, axis=(1, 2)) / (2 * quarter)
        sizes = np.linalg.norm(echoes, axis=1)
        clear = sizes**2 > _CLEAR_POWER * points * noise
        units = echoes[clear] / sizes[clear, None]
        parts, along = self._coordinates(units), np.vecdot(units, late[clear]).real
        self._normal += len(units) * np.eye(len(self._overlaps)) - parts.T @ parts
        self._overlaps += self._coordinates(late[clear]).sum(axis=0) - along @ parts
        self._scans += len(units)
        self._noise += noise[clear].sum()
        self._least += _LEAST_SHARE * sizes[clear].sum()
        if self._scans:
            self._solve()
        return scans - self._value if self._value.any() else scans

    def failed(self) -> Iterator[FailedCheck]:
        """The check that there is no background."""
        size, advice = (
            np.abs(self._value).max(),
            "It is subtracted. A phase cycle would remove it at the instrument.",
        )
        if self.rings:
            yield FailedCheck(
                "ringing", f"every echo holds ringing or interference of up to {size:.3g}", advice
            )
        elif size:
            yield FailedCheck("receiver_offset", f"the receiver adds an offset of {size:.3g}", advice)

    def _coordinates(self, rows: ComplexArray) -> RealArray:
        """The real and the imaginary parts of rows, on orthonormal axes: the first points, and the rest."""
        return (np.add.reduceat(rows, self._starts, axis=-1) / np.sqrt(self._widths)).view(float)

    def _solve(self) -> None:
        points, count = len(self._value), len(self._overlaps)
        constants = self._coordinates(np.outer([1, 1j], np.full(points, points**-0.5)))
        offset = self._significant(constants, self._overlaps)
        ringing: RealArray = np.zeros(count)
        if points > 1:
            ringing = self._significant(np.eye(count), self._overlaps - self._normal @ offset)
        self.rings = bool(ringing.any())
        self._value = np.repeat((offset + ringing).view(complex) / np.sqrt(self._widths), self._widths)

    def _significant(self, axes: RealArray, overlaps: RealArray) -> RealArray:
        """The least-squares background within the span of `axes`, or zeros if it is too small to be sure."""
        least, nothing = self._least / self._scans, np.zeros(len(overlaps))
        # No direction with under a tenth of the full weight is used, which bounds the solution.
        if np.linalg.norm(axes @ overlaps) < 0.1 * self._least:
            return nothing
        weights, directions = np.linalg.eigh(axes @ self._normal @ axes.T)
        known = weights > 0.1 * self._scans
        directions = directions[:, known].T @ axes
        sizes = directions @ overlaps / weights[known]
        chi2 = sizes**2 @ weights[known] / max(self._noise / self._scans / 2, 1e-300)
        # Coloured noise can double χ² along many axes.
        is_sure = chi2 > _SIGMAS**2 + 3 * (len(axes) - 2) and np.linalg.norm(sizes) > least
        return sizes @ directions if is_sure else nothing
