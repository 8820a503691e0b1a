"""How the results of an FID run are shown."""

from spinstop.processing.linalg.line import Line
from spinstop.processing.rule.presentation import (
    ONE_ERROR,
    Column,
    Presentation,
    Quantity,
    ResultTable,
    what_could_hide,
)
from spinstop.processing.rule.verdict import Results

# By the flag of a line: its word in the table, and what that means.
_FLAGS = {
    "unresolved": (
        "unresolved",
        "An unresolved line may stand for more than one, or share signal with a neighbour.",
    ),
    "undamped": (
        "spur",
        "A signal marked as a spur has shown no decay. It may come from the receiver, and meets no goal.",
    ),
}


def _remark(line: Line) -> str:
    return ", ".join(word for flag, (word, _) in _FLAGS.items() if getattr(line, flag, False))


def _note(result: Results) -> str:
    sentences = [f"{ONE_ERROR} Amplitudes are those of one transient."] * bool(result.lines)
    sentences += [
        text for flag, (_, text) in _FLAGS.items() if any(getattr(x, flag, False) for x in result.lines)
    ]
    return " ".join([*sentences, what_could_hide(result)]).strip()


def _amplitudes(result: Results) -> list[Quantity]:
    return [
        Quantity(
            "Amplitude",
            line.amplitude,
            line.amplitude_se,
            frequency_hz=line.frequency_hz,
            width_hz=line.width_hz,
        )
        for line in result.lines
        if not line.undamped
    ]


_LINES = ResultTable(
    "Lines",
    lambda result: sorted(result.lines, key=lambda line: -line.frequency_hz),  # As the spectrum shows them.
    (
        Column(
            "Shift", lambda x: None if x.ppm is None else (x.frequency_hz, x.frequency_hz_se), scale="ppm"
        ),
        Column("Frequency", "frequency_hz", "Hz"),
        Column("Width", "width_hz", "Hz"),
        Column("Amplitude", "amplitude"),
        Column("Phase", "phase_deg", "°"),
        Column("Remark", _remark),
    ),
    numbered="Line",
    note=_note,
    empty="No line stands over the noise in the searched part of the spectrum.",
    in_spectrum=True,
)

PRESENTATION = Presentation(
    measured=_amplitudes,
    tables=(_LINES,),
    plots=("spectrum", "target", "singular", "evidence", "snr", "drift", "fid"),
    demo={"max_transients": 1024, "repetition_s": 0.025},
)
