"""How a kind of experiment describes its settings and its results.

These records hold no code that draws or prints. The service reads them, and makes from them the flags, the
form, and the tables and plots of the page, the report, the terminal and CSV. A *result* below is a verdict,
which has the fields of the kind's results model. A *view* is the estimator's dictionary of arrays.

    Presentation(
        answers=(Answer("T1", "t1_s", "s"),),
        plots=(
            CurvePlot("recovery", "Recovery", "delay_s", "Delay (s)", "Amplitude", "height", fit="fit"),
            "target",
            TrendPlot("T1", "T1 (s)", Answer("T1", "t1_s", "s")),
            "drift",
        ),
    )
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

ONE_ERROR = "± is one standard error."
"""The first note under a table with error bars."""


@dataclass(frozen=True)
class Setting:
    """The flag and the form field of one option or acquisition field.

    What is left out follows from the field's name, type and docstring, so most fields need no `Setting`.
    """

    name: str
    label: str = ""
    unit: str = ""
    """The unit on the form. A flag always takes the field's own unit."""
    factor: float = 1.0
    """The field's value for 1 on the form: 0.01 where the form is in per cent."""
    hint: str = ""
    """A sentence under the form field."""
    blank: str = ""
    """What an empty form field means, where the default is None."""
    choices: tuple[tuple[str, str], ...] = ()
    """The values on offer, each with its label."""
    control: str = ""
    """The form's control, where the type does not imply it: "number", "text", "select", "check" or "json"."""
    prominent: bool = False
    """The field is always in view, and not under "More settings"."""
    flag: str = ""
    metavar: str = ""
    help: str = ""
    """The flag's line in `--help`."""


@dataclass(frozen=True)
class Quantity:
    """A measured value with its standard error, both in `unit`."""

    name: str
    value: float
    error: float | None = None
    unit: str = ""
    note: str = ""
    frequency_hz: float | None = None
    """Where it belongs to a line: the place and the width by which a series follows that line."""
    width_hz: float = 0.0


@dataclass(frozen=True)
class Answer:
    """Reads the result's `field`, and `field_se` if there is one. Where that is None, nothing is shown."""

    name: str
    field: str
    unit: str = ""
    note: str = ""

    def __call__(self, result: Any) -> list[Quantity]:
        value, error = getattr(result, self.field), getattr(result, f"{self.field}_se", None)
        return [] if value is None else [Quantity(self.name, value, error, self.unit, self.note)]


Quantities = Callable[[Any], Iterable[Quantity]]
"""An `Answer`, or any function from a result to the quantities in it."""


@dataclass(frozen=True)
class Column:
    """One column of a table. A column with no entry in any row is left out."""

    heading: str
    value: str | Callable[[Any], Any]
    """A field of the row's record, whose error is `field_se`; or a function of the record that gives text, a
    number, a pair (value, standard error) or None."""
    unit: str = ""
    factor: float = 1.0
    """The number that is shown for a value of 1: 100 for per cent."""
    digits: int = 6
    """The significant figures of a number that has no error."""
    scale: Literal["position", "f1", "ppm", "difference", "hertz"] | None = None
    """How a value in Hz is converted, which gives the unit too: a `position` in the spectrum, one along
    `f1` or a `difference` of two, in the viewer's unit; a position always in `ppm`; a width in `hertz` (or
    MHz)."""

    def read(self, record: Any) -> Any:
        """The record's entry in this column."""
        if callable(self.value):
            return self.value(record)
        entry = getattr(record, self.value)
        return entry if isinstance(entry, str) else (entry, getattr(record, f"{self.value}_se", None))


@dataclass(frozen=True)
class ResultTable:
    """A table with one row for each record. With no rows it is left out, unless it has a text for `empty`."""

    title: str
    rows: str | Callable[[Any], Sequence[Any]]
    """The result's field that lists the records, or a function of the result that gives them."""
    columns: tuple[Column, ...]
    numbered: str = ""
    """The heading of a first column that counts the rows: "Line". Such rows are signals that were found."""
    note: str | Callable[[Any], str] = ""
    """Text under the table, or a function of the result that gives it."""
    empty: str = ""
    in_spectrum: bool = False
    """Each record has a `frequency_hz` and a `width_hz`, to which a click on its row zooms the spectrum."""

    def records(self, result: Any) -> Sequence[Any]:
        return self.rows(result) if callable(self.rows) else getattr(result, self.rows)


@dataclass(frozen=True)
class CurvePlot:
    """Points and a curve against one rising variable. It is left out while the view lacks `x`.

    `x`, `points`, `errors`, `fit` and `fit_x` are keys of the view, of real one-dimensional arrays.
    """

    id: str
    title: str
    x: str
    x_label: str
    """With its unit. A time "(s)" on a linear axis is shown in ms or µs where those suit."""
    y_label: str
    points: str = ""
    errors: str = ""
    """One standard error for each point."""
    fit: str = ""
    fit_x: str = ""
    """Where the curve has a finer grid than the points."""
    points_name: str = "Measured"
    fit_name: str = "Fit"
    residual: bool = False
    """Also draw the points less the curve."""
    log_x: bool = False
    log_y: bool = False
    note: str = ""


@dataclass(frozen=True)
class TrendPlot:
    """Quantities against the number of transients, with their errors and the target of `precision`."""

    title: str
    y_label: str
    quantities: Quantities


@dataclass(frozen=True)
class ContourMap:
    """Contours of the view's `spectrum` and `plain` over `f1_hz` and `f2_hz`, from `contour_floor` up."""

    x_name: str = "F2"
    y_name: str = "F1"
    y_scale: Literal["position", "difference"] = "position"
    projection: Literal["max", "sum"] = "max"


PlotName = Literal[
    "spectrum",  # The view's `fid`, `denoised_fid` and `noise`, as a phased spectrum with the lines.
    "fid",  # `fid` and `denoised_fid`.
    "j-spectrum",  # `frequency_hz`, `average`, `denoised`, `fit`, `notched` and `notched_fit`.
    "powder",  # `f1_hz`, `powder` and `powder_fit`.
    "singular",  # `window_hz`, `singular_values`, `gap_threshold` and `gap_rank`.
    "target",  # What the goal watches, against transients, where no other plot shows it.
    "evidence",
    "snr",
    "drift",
]
Plot = PlotName | CurvePlot | TrendPlot | ContourMap


@dataclass(frozen=True)
class Presentation:
    """All that the service needs to show one kind of experiment."""

    settings: tuple[Setting, ...] = ()
    answers: tuple[Quantities, ...] = ()
    """The values that the user asked for. They head the page and the report, and stand in the history."""
    measured: Quantities | None = None
    """The values that `precision` waits for and that a series plots, where there is no answer."""
    tables: tuple[ResultTable, ...] = ()
    plots: tuple[Plot, ...] | Callable[[Any], tuple[Plot, ...]] = ("target", "evidence", "snr", "drift")
    """The main plot first, or a function of the latest result that gives them. One with nothing to show
    leaves its place to the next."""
    row_step: str = ""
    """For NMRPipe: the acquisition field that holds the time from one row of a transient to the next."""
    quadrature_rows: bool = False
    """For NMRPipe: the rows are pairs of a cosine and a sine half (States)."""
    demo: Mapping[str, Any] = field(default_factory=dict)
    """The goal, limit and pace with which `spinstop demo` runs a sample of this kind."""

    def plots_for(self, result: Any) -> tuple[Plot, ...]:
        return self.plots(result) if callable(self.plots) else self.plots


def what_could_hide(result: Any) -> str:
    """A sentence on the result's detection limit, for the note of a table. It is empty if there is none."""
    if result.hidden_amplitude is None:
        return ""
    width = f" {_rounded(result.hidden_width_hz)} Hz wide" if result.hidden_width_hz else ""
    usual, worst = result.hidden_amplitude, result.noisiest_hidden_amplitude or 0
    noisiest = f", or {_rounded(worst)} at the noisiest place" if worst > 1.1 * usual else ""
    return f"A line{width} could still be hiding below an amplitude of {_rounded(usual)}{noisiest}."


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.15g}"
