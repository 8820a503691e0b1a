"""The stop rule: blocks of transients in, verdicts out."""

from spinstop.processing.kinds import KINDS
from spinstop.processing.records import Acquisition, Options, Verdict
from spinstop.processing.rule.pipeline import Pipeline
from spinstop.processing.rule.side_runs import Transients


class StopRule(Pipeline[Acquisition, Options, Verdict]):
    """Judges one run. It is deterministic: the worker, `replay` and the benchmarks get the same verdicts.

    Args:
        acquisition: What the instrument records.
        options: The goal and the analysis.
        basis: Not needed. Compounds are always simulated by spinstop's own spin physics.
        blank: The transients of a run with no sample and the same settings, as blocks or as one array
            [n, *shape]. What they show is subtracted from every scan, and their noise is counted.
        shape_reference: The transients of a run with one strong line in the same field, given likewise.
            Its line shape is used for all lines.

    Raises:
        SettingError: An option does not suit the acquisition, or the blank (`blank_run`) or the reference
            (`shape_run`) cannot be used.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        options: Options,
        basis: object = None,
        *,
        blank: Transients | None = None,
        shape_reference: Transients | None = None,
    ) -> None:
        kind = KINDS[acquisition.kind]
        super().__init__(kind, kind.make_estimator(acquisition), acquisition, options, Verdict, blank)
        if shape_reference is not None:
            self._take_shape_from(shape_reference)
