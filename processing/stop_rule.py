"""The stop rule: blocks of transients in, verdicts out."""

from spinstop.processing.kinds import KINDS
from spinstop.processing.records import Acquisition, Options, Verdict
from spinstop.processing.rule.pipeline import Pipeline


class StopRule(Pipeline[Acquisition, Options, Verdict]):
    """Judges one run. It is deterministic: the worker, `replay` and the benchmarks get the same verdicts.

    Args:
        acquisition: What the instrument records.
        options: The goal and the analysis.
        basis: Not needed. Compounds are always simulated by spinstop's own spin physics.

    Raises:
        SettingError: An option does not suit the acquisition.
    """

    def __init__(self, acquisition: Acquisition, options: Options, basis: object = None) -> None:
        kind = KINDS[acquisition.kind]
        super().__init__(kind, kind.make_estimator(acquisition), acquisition, options, Verdict)
