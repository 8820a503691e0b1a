"""The description with which a kind of experiment joins the pipeline."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any, Protocol

from spinstop.processing.rule.acquisition import MIN_POINTS, BaseAcquisition
from spinstop.processing.rule.bands import Bands, FrequencyAxis, direct_axis
from spinstop.processing.rule.evidence import Background, ErrorBudget
from spinstop.processing.rule.findings import Findings
from spinstop.processing.rule.options import BaseOptions
from spinstop.processing.rule.presentation import Presentation
from spinstop.processing.rule.verdict import Results
from spinstop.processing.types import ComplexArray, View

if TYPE_CHECKING:  # It needs scipy, which commands that only read the records do without.
    from spinstop.processing.rule.subaverages import SubAverages


class Estimator(Protocol):
    """Averages the scans of one run, and analyses the average. It is built as `Estimator(acquisition)`.

    Neither its memory nor the cost of a call may grow with the length of the run. It may have two more
    methods. `expect(numbers)` is told, before each `add`, the places of those scans in the run, counted from
    0 and with gaps where scans were left out. `take_shape_from(other)` is given the estimator of a reference
    run, before the first scan.
    """

    def configure(self, options: Any, bands: Bands) -> None:
        """Takes the options, before the first scan and whenever the user changes them.

        It is quick. It raises `SettingError`, and changes nothing, if they cannot be honoured.
        """

    def add(self, scans: ComplexArray) -> None:
        """Takes in one or more sound scans, [n, *shape], and leaves the array unchanged."""

    def estimate(self, budget: ErrorBudget) -> Findings:
        """Analyses all that was added. `budget` gives the evidence that a detection needs."""

    def view(self) -> View:
        """Arrays that show the latest estimate. Calling it or not changes no verdict."""


@dataclass(frozen=True)
class Kind:
    """All that the pipeline, the API, the flags, the form and the tables know of one kind of experiment."""

    name: str
    """The value of `Acquisition.kind`."""
    title: str
    """Its name in a menu or a sentence: "CPMG"."""
    axes: tuple[str, ...]
    """What each axis of one transient counts."""
    estimator: str
    """Its `Estimator`, as "module:class". It is imported on first use, so that commands start quickly."""
    acquisition: type[BaseAcquisition] = BaseAcquisition
    """Adds the facts that only this kind has. Each needs a default, as all kinds share one record."""
    options: type[BaseOptions] = BaseOptions
    """Adds its own options. Those of other kinds are refused."""
    results: type[Results] = Results
    """Adds its own results. Each needs a default."""
    presentation: Presentation = field(default_factory=Presentation)
    required: tuple[str, ...] = ()
    """The facts without which it cannot be analysed."""
    fewest_points: int = MIN_POINTS
    refused: Mapping[str, str] = field(default_factory=dict)
    """The options of `BaseOptions` that it cannot honour, each with the reason."""
    check_layout: Callable[[Any], None] | None = None
    """Raises ValueError for an acquisition whose facts do not agree with one another."""
    scan_fault: Callable[[ComplexArray], str | None] | None = None
    """Says why a scan is unusable, beyond what screening sees in every kind."""
    frequency_axis: Callable[[Any], FrequencyAxis] = direct_axis
    """Gives, for an acquisition, the axis along which windows and excluded bands lie."""
    background: str | None = None
    """A `Background` as "module:class", if the estimator honours one. It is built from the acquisition, a
    blank run's mean, and its `SubAverages.deviations`."""

    def accepts(self, option: str) -> bool:
        """Whether this option, or this target of a goal, has an effect on the kind."""
        known = option in self.options.model_fields or option in BaseOptions.target_names.values()
        return known and option not in self.refused

    def make_estimator(self, acquisition: BaseAcquisition) -> Estimator:
        estimator: Estimator = _imported(self.estimator)(acquisition)
        return estimator

    def make_background(self, acquisition: BaseAcquisition, blank: "SubAverages") -> Background | None:
        if self.background is None:
            return None
        background: Background = _imported(self.background)(acquisition, blank.mean(), blank.deviations())
        return background


def _imported(path: str) -> Any:
    module, name = path.split(":")
    return getattr(import_module(module), name)
