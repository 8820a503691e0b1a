"""How far each goal has come in a CPMG run."""

from spinstop.processing.cpmg.models import Compound
from spinstop.processing.cpmg.pattern import PATTERN_ERROR
from spinstop.processing.rule.options import Options
from spinstop.processing.rule.reduction import Progress
from spinstop.processing.rule.verdict import Results

_CONFIRMATION = 1.05
_UNKNOWN = "an unknown compound"


class Goals:
    """`wanted` names the compounds that the goal waits for; with none, it is any that are detected.

    `plain` says that no candidate is modulated in this train, so that it can only give T2.
    """

    def __init__(self, options: Options, wanted: list[str], plain: bool) -> None:
        self._options, self._wanted, self._plain = options, wanted, plain
        self._since: dict[str, int] = {}

    def judge(
        self, results: Results, count: int, gap_open: bool, unexplained: bool, only_look: bool
    ) -> Progress:
        """`unexplained` says that all candidates together do not fit the train."""
        options = self._options
        counted = [c for c in results.compounds if c.name in self._wanted or not self._wanted]
        if results.t2_s is None and not any(c.detected for c in results.compounds):
            self._since = {}
            return _waiting("no echo stands over the noise")
        if options.target_snr is not None:
            why = f"the J-spectrum's signal-to-noise ratio is {results.snr:.3g} of {options.target_snr:g}"
            return Progress(results.snr >= options.target_snr, why, (options.target_snr / results.snr) ** 2)
        if self._plain:
            return _decay(results, options.precision)
        if options.absent_amplitude is not None:
            return self._absence(results, counted, options.absent_amplitude)
        if missing := [c.name for c in counted if not c.detected]:
            self._since = {}
            return _waiting(f"there is no sign of {listed(missing, 'or')} yet")
        if options.precision is not None:
            return _precision(counted, options.precision) if counted else _waiting("no compound is seen yet")
        seen = [c.name for c in counted] or ([_UNKNOWN] if unexplained and results.lines else [])
        self._since = {name: self._since.get(name, count) for name in seen}
        if not seen:
            return _waiting("no J-modulation is seen yet")
        return self._gap(results, count, gap_open, only_look)

    def _gap(self, results: Results, count: int, is_open: bool, only_look: bool) -> Progress:
        why = f"the J-modulation of {listed(list(self._since), 'and')} is seen"
        if not is_open:
            return Progress(False, f"{why}, but no gap has opened", 1.25, at_least=True)
        if self._options.min_lines > max(len(results.lines), 1):
            lines = f"{len(results.lines)} of {self._options.min_lines} lines"
            return Progress(False, f"{why}, with {lines}", 1.5, at_least=True)
        for low, high in self._options.windows_hz:
            if not any(low <= sign * line.frequency_hz <= high for line in results.lines for sign in (1, -1)):
                return Progress(False, f"{why}, but no line from {low:g} to {high:g} Hz", 1.5, at_least=True)
        if not only_look and count < _CONFIRMATION * max(self._since.values()):
            return Progress(False, f"{why}, and awaits confirmation", _CONFIRMATION)
        return Progress(True, f"{why} and the gap is open")

    def _absence(self, results: Results, counted: list[Compound], amplitude: float) -> Progress:
        if seen := [c.name for c in counted if c.detected]:
            return Progress(True, f"the sample is not free of {listed(seen, 'and')}")
        if (hidden := results.hidden_amplitude) is None:
            return _waiting("no detection limit can be given")
        names = listed(self._wanted or [limit.name for limit in results.detection_limits], "or")
        if hidden <= amplitude:
            return Progress(True, f"{names} of amplitude {amplitude:.3g} would have been seen, and was not")
        why = f"{names} of amplitude {hidden:.3g} could still be hiding"
        return Progress(False, why, (hidden / amplitude) ** 2)


def _waiting(why: str) -> Progress:
    return Progress(False, why, 2.0, at_least=True)


def _precision(compounds: list[Compound], target: float) -> Progress:
    """Only the noise's share of the error falls with more transients."""
    error, name = max((c.mole_fraction_se / max(c.mole_fraction, 1e-12), c.name) for c in compounds)
    growth = (error**2 - PATTERN_ERROR**2) / (target**2 - PATTERN_ERROR**2)
    return Progress(error <= target, _known(name, error, target), growth)


def _decay(results: Results, target: float | None) -> Progress:
    assert results.t2_s is not None and results.t2_s_se is not None
    if target is None:
        return Progress(True, f"the train is a plain decay, with a T2 of {results.t2_s:.3g} s")
    error = results.t2_s_se / results.t2_s
    return Progress(error <= target, _known("T2", error, target), (error / target) ** 2)


def _known(name: str, error: float, target: float) -> str:
    reached = f"{100 * error:.3g} %" if error < 9 else "over 900 %"
    return f"{name} is known to {reached}, and {100 * target:.3g} % was asked for"


def listed(names: list[str], word: str) -> str:
    """Names as a sentence lists them, with `word` before the last."""
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} {word} {names[-1]}"
