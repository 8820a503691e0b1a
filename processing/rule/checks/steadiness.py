"""The check that the signal is as strong in the last scans as in the first."""

from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.rule.checks.signal_level import Course, EachLine, LineAmplitude, SignalPower
from spinstop.processing.rule.findings import FailedCheck, Findings
from spinstop.processing.rule.wording import listed
from spinstop.processing.types import ComplexArray

# Smaller changes go unmentioned. The results of an FID are amplitudes. Those of the other kinds of experiment
# are mostly ratios within a transient, which a change of the whole signal leaves alone.
_LEAST_CHANGE, _LEAST_CHANGE_OF_RATIOS = 0.003, 0.05
# As the run grows, an early step comes to look like an approach to a steady state. It stays a step once so
# many analyses have seen it as one.
_CERTAIN_STEP = 3
# A signal that keeps less of its first amplitude than this has died away, and has reached no steady state.
_LEAST_STEADY = 0.05
_MOST_NAMED = 4


class Steadiness:
    """Finds a signal that falls, rises, steps or settles, and widens the errors of amplitudes to cover it."""

    def __init__(self, acquisition: BaseAcquisition) -> None:
        self._is_fid = len(acquisition.shape) == 1
        self._count = self._steps_seen = 0
        self._power, self._amplitude = SignalPower(acquisition), LineAmplitude(acquisition)
        self._each_line = EachLine(acquisition)

    def add(self, scans: ComplexArray) -> None:
        self._count += len(scans)
        self._power.add(scans)

    def review(self, findings: Findings) -> Findings:
        changed = self._each_line.courses(findings, self._count) if self._is_fid else []
        # Lines that change in opposite directions show a reaction, whatever their sum does.
        if len({course.last > course.first for _, course in changed}) < 2:
            reviewed = self._review_sum(findings)
            if reviewed is not findings or not changed:
                return reviewed
        for line, course in changed:
            findings = findings.with_amplitude_error(abs(1 - course.first) / 2, only_hz=line.frequency_hz)
        return findings.with_check(_check_of_lines(changed))

    def _review_sum(self, findings: Findings) -> Findings:
        lines = [line for line in findings.results.lines if self._is_fid and not line.undamped]
        if self._is_fid and not (findings.detections or findings.quantities):
            return findings
        best_error = min(((line.amplitude_se or 0.0) / line.amplitude for line in lines), default=0.0)
        course = self._power.course() or self._amplitude.course(findings, self._count)
        least = _LEAST_CHANGE if self._is_fid else _LEAST_CHANGE_OF_RATIOS
        if not course or abs(course.last - course.first) < least:
            return findings
        self._steps_seen += course.form == "step"
        if course.form == "approach" and self._steps_seen >= _CERTAIN_STEP:
            course = course._replace(form="step")
        elif course.form == "approach" and course.last < _LEAST_STEADY * course.first:
            course = course._replace(form="trend")
        # Before a steady state it is the last scans that are right. Otherwise it is the first.
        bias = abs(1 - (course.last if course.form == "approach" else course.first))
        if bias < best_error / 2:
            return findings
        findings = findings.with_check(_check(course, self._is_fid))
        return (
            findings.with_amplitude_error(bias / 2, course.form != "approach") if self._is_fid else findings
        )


def _check_of_lines(changed: list[tuple[Line, Course]]) -> FailedCheck:
    clauses = [
        f"the line at {line.frequency_hz:z,.0f} Hz {'rose' if course.last > course.first else 'fell'}"
        for line, course in changed[:_MOST_NAMED]
    ]
    most = max(abs(course.last - course.first) / max(course.first, course.last) for _, course in changed)
    return FailedCheck(
        "signal_changed",
        f"{listed(clauses)} during the run, by up to about {100 * most:.0f} % of a line's highest value",
        "Amplitudes are means over the run, and the errors of lines that changed are widened. "
        "If the sample reacts, follow it with a series of short runs.",
    )


def _check(course: Course, is_fid: bool) -> FailedCheck:
    effect = "Amplitudes are means over the run" + (", and their errors are widened." if is_fid else ".")
    if course.form == "approach" and course.first > course.last:
        excess = 100 * (course.first / course.last - 1)
        return FailedCheck(
            "steady_state",
            f"the first scans are about {excess:,.{int(excess < 10)}f} % stronger than the later ones",
            f"{effect} Start with dummy scans, lengthen the repetition time, or let the receiver warm up.",
        )
    change = 100 * (course.last - course.first) / max(course.first, course.last)
    size = f"{abs(change):.{int(abs(change) < 10)}f} %"
    how = f"{'rose' if change > 0 else 'fell'} {'suddenly' if course.form == 'step' else 'gradually'}"
    return FailedCheck(
        "signal_changed",
        f"the signal {how} during the run, by about {size} of its highest value",
        f"{effect} Check the sample, its temperature, the probe's tuning and the receiver's gain.",
    )
