"""The rate of drift and the band check, for the kinds that report only their latest frequency correction."""

from dataclasses import replace

import numpy as np

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.band import band_check, band_width_hz
from spinstop.processing.rule.findings import FailedCheck, Findings
from spinstop.processing.rule.options import BaseOptions

# A line that has moved by less than this share of the band has lost under a tenth of its amplitude to a
# rectangular pulse, wherever in the band it began.
_HARMLESS_SHARE = 0.2


class DriftWatch:
    """Follows `drift_hz` from one analysis of a run to the next.

    Args:
        acquisition: Gives the band.
        measures_amplitudes: Whether the goal `precision` rests on the signal's size. A T1 does not.
    """

    def __init__(self, acquisition: BaseAcquisition, measures_amplitudes: bool) -> None:
        self._acquisition, self._measures_amplitudes = acquisition, measures_amplitudes
        self._scans, self._drifts_hz = [1], [0.0]
        resolution_hz = 1 / (acquisition.points * acquisition.dwell_s)
        self._least_hz = max(resolution_hz / 2, _HARMLESS_SHARE * band_width_hz(acquisition))
        """A smaller drift is not warned of. The corrections of short, weak echoes scatter nearly as far."""

    def review(self, findings: Findings, options: BaseOptions, scans: int) -> Findings:
        """The findings with the rate of drift, and with a failed check if a line is leaving the band.

        Args:
            findings: The latest analysis. If the kind has set a rate, even a null one, it has done all this.
            options: Give the goal and the limit on transients.
            scans: How many are in the average.
        """
        results = findings.results
        if "drift_hz_per_transient" in results.model_fields_set or not results.drift_hz:
            return findings
        # Samples give a frequency only up to whole spectral widths, and a retuned line may drift further.
        width_hz = 1 / self._acquisition.dwell_s
        drift_hz = results.drift_hz + width_hz * round((self._drifts_hz[-1] - results.drift_hz) / width_hz)
        if scans > self._scans[-1]:
            self._scans.append(scans)
            self._drifts_hz.append(drift_hz)
        update = {"drift_hz": drift_hz}
        if results.resonance_hz is None:
            at_start_hz = [each.frequency_hz for each in findings.detections if each.frequency_hz is not None]
        else:
            at_start_hz = [results.resonance_hz - results.drift_hz]
            update["resonance_hz"] = at_start_hz[0] + drift_hz
        failed: list[FailedCheck] = []
        if at_start_hz:
            lately = scans / 3
            rate = float(drift_hz - np.interp(scans - lately, self._scans, self._drifts_hz)) / lately
            update["drift_hz_per_transient"] = rate
            if abs(drift_hz) > self._least_hz:
                failed += band_check(np.array(at_start_hz), drift_hz, rate, self._acquisition, options, scans)
        if options.goal == "precision" and not self._measures_amplitudes:
            failed = [replace(check, withholds_goal=False) for check in failed]
        return replace(
            findings, results=results.model_copy(update=update), checks=[*findings.checks, *failed]
        )
