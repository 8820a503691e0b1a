"""How far each goal has come in a two-dimensional run."""

from typing import NamedTuple

from spinstop.processing.fid.regions import Regions
from spinstop.processing.rule.options import Options
from spinstop.processing.rule.reduction import Progress
from spinstop.processing.rule.verdict import Results

_CONFIRMATION = 1.05


class Findings(NamedTuple):
    """What a kind has found, in the terms that the goals need."""

    noun: str
    f2_hz: list[float]
    """Of each peak or site that is reported."""
    loosest: str
    """The quantity that the goal `precision` waits for."""
    error: float | None
    """Its standard error over its value, or None while it cannot be measured."""


class Goals:
    def __init__(self, options: Options, regions: Regions) -> None:
        self._options, self._regions = options, regions
        self._found_at: int | None = None

    def judge(self, results: Results, findings: Findings, count: int, only_look: bool) -> Progress:
        options = self._options
        if options.absent_amplitude is not None:
            return _absence(results, findings, options.absent_amplitude)
        if options.target_snr is not None and findings.f2_hz:
            why = (
                f"the signal-to-noise ratio is {results.snr:.3g}, and {options.target_snr:.3g} was asked for"
            )
            return Progress(results.snr >= options.target_snr, why, (options.target_snr / results.snr) ** 2)
        if missing := self._missing(findings):
            self._found_at = None
            return Progress(False, missing, 2.0, at_least=True)
        if options.precision is not None:
            return _precision(findings, options.precision)
        self._found_at = self._found_at or count
        if not only_look and count < _CONFIRMATION * self._found_at:
            return Progress(False, f"{_found(findings)}, and the result awaits confirmation", _CONFIRMATION)
        return Progress(
            True, f"{_found(findings)}, at a false-stop rate of {100 * options.false_stop_rate:.2g} %"
        )

    def _missing(self, findings: Findings) -> str | None:
        for low, high in self._regions.named_hz:
            if not any(low <= f2_hz <= high for f2_hz in findings.f2_hz):
                return f"no {findings.noun} is seen from {low:,.6g} to {high:,.6g} Hz"
        if not findings.f2_hz:
            return f"no {findings.noun} is seen yet"
        if len(findings.f2_hz) < self._options.min_lines:
            return f"{_found(findings)}, of the {self._options.min_lines} asked for"
        return None


def _precision(findings: Findings, target: float) -> Progress:
    if findings.error is None:
        return Progress(False, f"{findings.loosest} cannot be measured yet", 2.0, at_least=True)
    why = (
        f"{findings.loosest} is known to {100 * findings.error:.3g} %, and {100 * target:.3g} % was asked for"
    )
    return Progress(findings.error <= target, why, (findings.error / target) ** 2)


def _absence(results: Results, findings: Findings, size: float) -> Progress:
    hidden, what = results.hidden_amplitude, f"a {findings.noun} of amplitude"
    assert hidden is not None
    if hidden > size:
        why = f"{what} {hidden:.3g} could still be hiding, and {size:.3g} must be ruled out"
        return Progress(False, why, (hidden / size) ** 2)
    return Progress(True, f"{what} {size:.3g} would have been seen by now, and {_found(findings)}")


def _found(findings: Findings) -> str:
    count, noun = len(findings.f2_hz), findings.noun
    return {0: f"no {noun} was found", 1: f"1 {noun} was found"}.get(count, f"{count} {noun}s were found")
