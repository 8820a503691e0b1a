"""How a recovery experiment is shown."""

from dataclasses import replace

from spinstop.processing.rule.presentation import (
    Answer,
    Column,
    CurvePlot,
    Presentation,
    ResultTable,
    TrendPlot,
)

_T1 = Answer("T1", "t1_s", "s")
_CURVE = CurvePlot(
    "recovery",
    "Recovery",
    "delay_s",
    "Delay (s)",
    "Amplitude",
    points="height",
    errors="height_se",
    fit="fit",
    fit_x="fit_delay_s",
    residual=True,
    note="The strongest line in the windows, with the fit of A − B · exp(−delay / T1).",
)

PRESENTATION = Presentation(
    answers=(_T1,),
    tables=(
        ResultTable(
            "T1 of each line",
            "recoveries",
            (
                Column("Position", "frequency_hz", scale="position"),
                Column("Width", "width_hz", scale="hertz", digits=3),
                Column("Amplitude", "amplitude", digits=3),
                Column("T1", "t1_s", "s"),
                Column("Start", "start", "%", factor=100, digits=3),
            ),
            numbered="Line",
            note="Start is the signal at zero delay: −100 % for a perfect inversion, and 0 for saturation.",
        ),
    ),
    plots=(
        _CURVE,
        replace(
            _CURVE,
            id="log-recovery",
            title="Recovery on a logarithmic axis",
            x="log_delay_s",
            log_x=True,
            note="",
        ),
        CurvePlot(
            "recovering-spectrum",
            "Spectrum of the signal that recovers",
            "spectrum_hz",
            "Frequency (Hz)",
            "Magnitude",
            fit="magnitude",
            fit_name="Spectrum",
            note="What is the same at every delay, such as a receiver offset, is left out.",
        ),
        TrendPlot("T1", "T1 (s)", _T1),
        "target",
        "evidence",
        "snr",
        "drift",
    ),
    demo={"precision": 0.01, "max_transients": 256, "repetition_s": 0.1},
)
