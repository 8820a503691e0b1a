"""How far each goal of an FID run has come."""

from collections.abc import Callable
from dataclasses import dataclass

from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.options import Options
from spinstop.processing.rule.reduction import Progress
from spinstop.processing.rule.verdict import Results


@dataclass(frozen=True)
class Wait:
    """A line that the goal needs and that has not been found."""

    what: str
    """What is missing, and then the candidate for it."""
    evidence: float
    growth: float
    hinted: bool
    """The candidate is more than noise usually gives."""


@dataclass(frozen=True)
class Standing:
    """What the goals are judged on."""

    results: Results
    wait: Wait | None
    unconfirmed: str | None
    """With all lines found: what their windows still lack, or None if the gaps are open and stable."""


def progress(standing: Standing, options: Options) -> Progress:
    return _GOALS[options.goal](standing, options)


def _gap(standing: Standing, options: Options) -> Progress:
    if standing.wait:
        return _waiting(standing.wait, standing.results)
    found = _lines(standing.results.lines)
    if standing.unconfirmed:
        return Progress(False, f"{found} found, but {standing.unconfirmed}", 1.05)
    rate = f"{100 * options.false_stop_rate:.2g} %"
    return Progress(True, f"{found} found behind an open gap, at a false-stop rate of {rate}")


def _precision(standing: Standing, options: Options) -> Progress:
    assert options.precision is not None
    if standing.wait:
        waiting = _waiting(standing.wait, standing.results)
        # A line is found when its amplitude is known to about a quarter.
        growth = waiting.growth * max((0.25 / options.precision) ** 2, 1)
        return Progress(False, waiting.why, growth, waiting.at_least)
    error, line = max(
        ((_relative_error(line), line) for line in standing.results.lines), key=lambda pair: pair[0]
    )
    subject = f"the amplitude at {line.frequency_hz:,.1f} Hz"
    if error <= options.precision and len(standing.results.lines) > 1:
        subject = "every amplitude"
    why = f"{subject} is known to {100 * error:.3g} %, and {100 * options.precision:.3g} % was asked for"
    return Progress(error <= options.precision, why, (error / options.precision) ** 2)


def _absence(standing: Standing, options: Options) -> Progress:
    results, size = standing.results, options.absent_amplitude
    hidden, usual = results.noisiest_hidden_amplitude, results.hidden_amplitude
    assert hidden is not None and usual is not None and size is not None
    if hidden > size:
        place = f" in the strong noise at {results.noisiest_hz:z,.0f} Hz" if hidden > 1.5 * usual else ""
        why = (
            f"a line of amplitude {hidden:.3g} could still be hiding{place}, and {size:.3g} must be ruled out"
        )
        return Progress(False, why, (hidden / size) ** 2)
    found = _lines(standing.results.lines)
    return Progress(True, f"a line of amplitude {size:.3g} would have been seen by now, and {found} found")


def _snr(standing: Standing, options: Options) -> Progress:
    snr, target = standing.results.snr, options.target_snr
    assert target is not None
    why = f"the signal-to-noise ratio is {snr:.3g}, and {target:.3g} was asked for"
    if snr >= target and not standing.results.lines:
        why += " (no line is certain: the tallest point may be noise)"
    return Progress(snr >= target, why, (target / max(snr, 1e-3)) ** 2, not standing.results.lines)


def _count(standing: Standing, options: Options) -> Progress:
    return Progress(False, "")


def _waiting(wait: Wait, results: Results) -> Progress:
    why = f"{wait.what} has evidence {wait.evidence:.1f} of the {results.evidence_threshold:.1f} needed"
    return Progress(False, why, wait.growth, not wait.hinted)


def _relative_error(line: Line) -> float:
    return (line.amplitude_se or 0.0) / line.amplitude


def _lines(lines: tuple[Line, ...]) -> str:
    return {0: "no line was", 1: "1 line was"}.get(len(lines), f"{len(lines)} lines were")


_GOALS: dict[str, Callable[[Standing, Options], Progress]] = {
    "gap": _gap,
    "precision": _precision,
    "absence": _absence,
    "snr": _snr,
    "count": _count,
}
