"""The reduction of an FID run: screen, align, average, look, and confirm."""

from collections import deque
from math import degrees

import numpy as np

from spinstop.processing.cpmg.models import CpmgOptions
from spinstop.processing.fid import goals
from spinstop.processing.fid.bank import bank_for
from spinstop.processing.fid.drift import Aligner
from spinstop.processing.fid.grouping import humps
from spinstop.processing.fid.lines import describe
from spinstop.processing.fid.look import Look
from spinstop.processing.fid.noise import FEWEST_SCANS
from spinstop.processing.fid.poles import wrap
from spinstop.processing.fid.regions import Regions
from spinstop.processing.fid.search import MOST_POLES
from spinstop.processing.fid.view import view_of
from spinstop.processing.fid.windows import Windows
from spinstop.processing.rule.acquisition import Acquisition
from spinstop.processing.rule.options import Options
from spinstop.processing.rule.reduction import Basis, Progress
from spinstop.processing.rule.screening import Screen, count_clipped
from spinstop.processing.rule.verdict import Results
from spinstop.processing.twod.models import TwoDOptions
from spinstop.processing.types import ComplexArray, SettingError, View

# A result must hold over this factor more transients. Earlier spectra are kept at the finer spacing.
_CONFIRMATION = 1.05
_SPACING = 1.02
_SHARED = 2.0


class FidReduction:
    """See `view_of` for the keys of its view."""

    def __init__(self, acquisition: Acquisition, options: Options, basis: Basis | None = None) -> None:
        for kinds, group in (("CPMG", CpmgOptions), ("2D", TwoDOptions)):
            for name, field in group.model_fields.items():
                if getattr(options, name) != field.default:
                    raise SettingError(name, f"it applies to {kinds} experiments, and this is an FID")
        self._acquisition, self._options = acquisition, options
        self._regions = Regions(acquisition, options, bank_for(acquisition.points))
        self._screen = Screen()
        self._aligner = Aligner(acquisition.points, self._regions, options.false_stop_rate, options.align)
        self._clipped = 0
        self._look: Look | None = None
        self._view: tuple[Look, complex] | None = None
        self._earlier: deque[tuple[int, ComplexArray]] = deque()

    def add(self, block: ComplexArray) -> None:
        self._clipped += count_clipped(block, self._acquisition.full_scale)
        self._aligner.add(block[self._screen.keep(block)] if self._options.reject_spoiled else block)

    def assess(self, only_look: bool) -> tuple[Results, Progress]:
        before = None if only_look else self._look.count if self._look else 0
        look = self._look = Look(self._aligner.average, self._regions, self._options, before, self._look)
        self._view = look, self._aligner.mean
        self._remember(look)
        wait = look.wait()
        results = self._results(look, wait.evidence if wait else look.evidence())
        unconfirmed = self._unconfirmed(look, only_look) if not wait and self._options.goal == "gap" else None
        progress = goals.progress(goals.Standing(results, wait, unconfirmed), self._options)
        if progress.met and not only_look and look.count < FEWEST_SCANS:
            why = f"{progress.why}, but the noise cannot be measured from fewer than {FEWEST_SCANS} scans"
            progress = Progress(False, why, FEWEST_SCANS / look.count)
        return results, progress

    def view(self) -> View:
        return view_of(*self._view) if self._view else {}

    def _results(self, look: Look, evidence: float) -> Results:
        aligner, hz = self._aligner, self._regions.hz_per_radian
        hidden = look.hidden()
        return Results(
            snr=look.snr(),
            lines=describe(look, self._acquisition, aligner.mean),
            evidence=evidence,
            evidence_threshold=look.threshold,
            hidden_amplitude=hidden.amplitude,
            hidden_width_hz=2 * hidden.rate * hz,
            noisiest_hz=(hidden.worst_omega + aligner.mean.imag) * hz,
            noisiest_hidden_amplitude=hidden.worst_amplitude,
            drift_hz=aligner.latest.imag * hz,
            drift_deg=degrees(wrap(np.array(aligner.latest.real))),
            rejected=self._screen.rejected,
            warnings=self._warnings(look),
        )

    def _warnings(self, look: Look) -> tuple[str, ...]:
        warnings = []
        if self._clipped:
            warnings.append(f"The receiver clipped in {self._clipped:,} of the scans: lower its gain.")
        if not look.measured:
            cause = (
                f"With fewer than {FEWEST_SCANS} scans"
                if look.count < FEWEST_SCANS
                else "As all scans are alike"
            )
            warnings.append(
                f"{cause}, the noise is taken from the spectrum, and interference can pass for a line."
            )
        if look.shared > _SHARED:
            warnings.append(
                f"The average has {look.shared**0.5:,.1f} times the noise that the scans' scatter explains: "
                "check that they are single scans, and not running sums or copies."
            )
        broad, hz = humps(look.model, look.groups), self._regions.hz_per_radian
        for pole in broad[self._regions.wanted(broad.imag)][:1]:
            warnings.append(
                f"A component {-2 * pole.real * hz:,.0f} Hz wide at {pole.imag * hz:z,.0f} Hz is taken for "
                "baseline. To list it, give that line width."
            )
        if len(look.model.poles) >= MOST_POLES:
            warnings.append("The spectrum is crowded, and its weakest lines are not listed.")
        return tuple(warnings)

    def _remember(self, look: Look) -> None:
        """Leaves first in the queue the latest spectrum that is old enough to confirm against."""
        if not self._earlier or look.count >= _SPACING * self._earlier[-1][0]:
            self._earlier.append((look.count, look.spectrum))
        while len(self._earlier) > 1 and self._earlier[1][0] * _CONFIRMATION <= look.count:
            self._earlier.popleft()

    def _unconfirmed(self, look: Look, only_look: bool) -> str | None:
        """What the windows of the needed lines still lack."""
        windows = look.windows
        if not self._enough(look, windows, [rank > 0 for rank in windows.ranks()]):
            return "the gap in the singular values is not open yet"
        count, spectrum = self._earlier[0]
        if only_look or (
            count * _CONFIRMATION <= look.count
            and self._enough(look, windows, windows.confirmed(spectrum, look.count / count))
        ):
            return None
        return "the spectrum has yet to hold over 5 % more transients"

    def _enough(self, look: Look, windows: Windows, good: list[bool]) -> bool:
        lines = {
            line for window, ok in zip(windows.windows, good, strict=True) if ok for line in window.lines
        }
        in_each = all(lines.intersection(look.lines_in(band)) for band in self._regions.windows)
        return in_each and len(lines) >= self._options.min_lines
