"""The form that starts a run. Limits and defaults come from the request's own schema."""

from dataclasses import asdict, dataclass
from typing import Any

from spinstop.processing.cpmg.compounds import SYSTEMS
from spinstop.service.models import RunRequest

_TWO_D = ("hypercomplex", "vacsy")
_GOALS = (
    ("gap", "The signal is detected"),
    ("precision", "The result is precise enough"),
    ("absence", "A signal is ruled out"),
    ("snr", "A signal-to-noise ratio is reached"),
    ("count", "A number of transients is in"),
)
_KINDS = (
    ("", "As the instrument is set"),
    ("fid", "FID"),
    ("cpmg", "CPMG"),
    ("hypercomplex", "2D hypercomplex"),
    ("vacsy", "VACSY"),
)
_FORMS = (
    ("", "Automatic"),
    ("shared", "Shared F2 lines"),
    ("rows", "Row by row"),
    ("fourier", "Fourier only"),
)
_ESTIMATORS = (("hsvd", "HSVD"), ("lpsvd", "LPSVD"))


@dataclass(frozen=True)
class FormField:
    name: str
    label: str
    control: str = "number"
    """One of those in controls.js."""
    unit: str = ""
    factor: float = 1.0
    """From the unit on the form to that of the request."""
    hint: str = ""
    blank: str = ""
    """What an empty field means, where that is not the default's value."""
    half: bool = False
    goal: str | None = None
    """Shown only for this goal."""
    kinds: tuple[str, ...] = ()
    """Shown only where the experiment may be one of these."""
    options: tuple[tuple[str, str], ...] = ()


_MAIN = (
    FormField("instrument", "Instrument", "select"),
    FormField("sample", "Sample", "sample"),
    FormField("label", "Label", "text"),
    FormField("goal", "Stop when", "select", options=_GOALS),
    FormField(
        "precision",
        "Precision",
        unit="%",
        factor=0.01,
        goal="precision",
        hint="One standard error over the value.",
    ),
    FormField(
        "absent_amplitude",
        "Amplitude to rule out",
        goal="absence",
        hint="In one transient, in the units of the data.",
    ),
    FormField("target_snr", "Signal-to-noise ratio", goal="snr"),
    FormField("count", "Transients", goal="count"),
    FormField(
        "compounds",
        "Compounds to wait for",
        "choices",
        kinds=("cpmg",),
        options=tuple((system.name, system.name) for system in SYSTEMS if system.exchanging_protons),
        hint="With none, whichever is detected.",
    ),
    FormField(
        "windows",
        "Windows",
        "bands",
        kinds=("fid", *_TWO_D),
        hint="Each must show a line. With none, the whole spectrum is searched.",
    ),
    FormField("exclude", "Excluded bands", "bands", kinds=("fid", *_TWO_D)),
    FormField("max_transients", "Transient limit", half=True, blank="none"),
    FormField("time_limit_s", "Time limit", unit="min", factor=60, half=True, blank="none"),
    FormField("repetition_s", "Repetition", unit="s", half=True, blank="as set"),
    FormField("min_lines", "Lines wanted", half=True),
    FormField("parameters", "Instrument parameters", "parameters"),
)
_MORE = (
    FormField("kind", "Experiment", "select", options=_KINDS),
    FormField("advice_only", "Only advise: do not stop the instrument", "check"),
    FormField("align", "Follow drift", "check"),
    FormField("reject_spoiled", "Reject spoiled scans", "check"),
    FormField("false_stop_rate", "False stops", unit="%", factor=0.01, half=True),
    FormField("min_transients", "Fewest transients", half=True),
    FormField("block_size", "Block size", half=True),
    FormField("seed", "Simulator seed", half=True, blank="random"),
    FormField("line_width_hz", "Line width", unit="Hz", half=True, kinds=("fid",), blank="as found"),
    FormField("estimator", "Estimator", "select", half=True, kinds=("fid",), options=_ESTIMATORS),
    FormField("water_amplitude", "Amplitude of pure H₂O", kinds=("cpmg",), hint="For samples in D₂O."),
    FormField("spin_systems", "Further spin systems", "json", unit="JSON list", kinds=("cpmg",)),
    FormField("reference_train", "J-refocused echo tops", "json", unit="JSON list", kinds=("cpmg",)),
    FormField("form", "2D prediction", "select", kinds=_TWO_D, options=_FORMS),
    FormField("t2_rank", "Rank along t2", half=True, kinds=_TWO_D, blank="automatic"),
    FormField("t1_rank", "Rank along t1", half=True, kinds=("hypercomplex",), blank="automatic"),
    FormField("t1_points", "Points along t1", half=True, kinds=_TWO_D, blank="automatic"),
    FormField(
        "axial_reject_hz", "Axial band", unit="Hz", half=True, kinds=("hypercomplex",), blank="automatic"
    ),
)


def form_fields() -> list[dict[str, Any]]:
    """Each with its JSON `schema`, and whether it is among the `more` settings."""
    schemas = RunRequest.model_json_schema()["properties"]

    def schema(name: str) -> dict[str, Any]:
        whole = schemas.get(name, {})
        return {"default": whole.get("default"), **whole.get("anyOf", [whole])[0]}

    return [
        {**asdict(field), "schema": schema(field.name), "more": field in _MORE} for field in (*_MAIN, *_MORE)
    ]
