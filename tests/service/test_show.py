import io
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.console import Console

from spinstop.processing import Acquisition
from spinstop.processing.rule.verdict import Forecast
from spinstop.service.cli.errors import plain
from spinstop.service.cli.show import print_result
from spinstop.service.models import Result
from spinstop.service.present.words import with_error

LINE = {"frequency_hz": 1234.5678, "frequency_hz_se": 0.012, "width_hz": 2, "amplitude": 3, "phase_deg": 4}
LAYOUTS = {
    "fid": {"shape": (64,)},
    "cpmg": {"shape": (8, 1), "echo_spacing_s": 0.1, "first_echo_s": 0.1},
    "hypercomplex": {"shape": (8, 2, 64), "t1_dwell_s": 1e-3},
    "vacsy": {"shape": (2, 64), "angles_deg": (40, 60)},
}


def acquisition(kind):
    return Acquisition(kind=kind, dwell_s=1e-3, spectrometer_mhz=2, **LAYOUTS[kind])


def shown(kind="fid", width=200, **fields):
    file = io.StringIO()
    console = Console(file=file, width=width, markup=False, soft_wrap=True)
    print_result(Result(block=1, **fields), None, console, acquisition(kind))
    return file.getvalue()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (12.3456, 0.0234, "12.346 ± 0.023"),
        (12.3456, 0.0996, "12.35 ± 0.10"),
        (12345.6, 234, "12350 ± 230"),
        (-0.001, 0.5, "0.00 ± 0.50"),
        (4.59e6, 3.1e4, "(4.590 ± 0.031)e6"),
        (1e-8, 2e-10, "(1.000 ± 0.020)e-8"),
        (1.5, None, "1.5"),
        (1.5, 0.0, "1.5"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(-1e30, 1e30), st.floats(1e-30, 1e30))
def test_rounding_moves_a_value_by_far_less_than_its_error(value, error):
    figures, _, power = re.fullmatch(r"\(?(\S+) ± ([\d.]+)(?:\)(e-?\d+))?", with_error(value, error)).groups(
        ""
    )
    assert float(figures + power) == pytest.approx(value, abs=0.051 * error, rel=1e-5)


def test_every_part_of_a_result_is_shown():
    peak = {
        "f1_hz": -33_397_412.3,
        "f2_hz": 22,
        "width1_hz": 1,
        "width2_hz": 2,
        "volume": 7,
        "volume_se": 0.1,
    }
    site = {"isotropic_hz": 5, "principal_hz": (-100, 5, 110), "width_hz": 9, "asymmetry": 1}
    ethanol = {"name": "ethanol", "mole_fraction": 0.17, "mole_fraction_se": 0.003}
    fields = dict(  # noqa: C408
        reason="max_transients",
        transients=1024,
        lines=[LINE | {"unresolved": True}],
        compounds=[ethanol | {"abv_percent": 40.1, "abv_percent_se": 0.6}],
        detection_limits=[{"name": "2-propanol", "mole_fraction": 0.004, "amplitude": 1}],
        peaks=[peak] * 25,
        sites=[site | {"amplitude": 1, "amplitude_se": 0.1, "anisotropy_hz": 105, "anisotropy_hz_se": 2}],
        exchange_rate_per_s=4.59e6,
        exchange_rate_per_s_se=3.1e4,
        sentence="Go on: no line yet.",
        set_aside=1,
        rejected=2,
        failed_checks=["clipping"],
        warnings=["The receiver clips.", "It is crowded."],
    )
    text = "".join(shown(kind, **fields) for kind in LAYOUTS)
    for part in (
        *("Limit reached: 1,024", "1234.568 ± 0.012", "unresolved", "17.00 ± 0.30", "40.10 ± 0.60"),
        *(
            "< 0.4",
            "Peaks (25)",
            "-33397412 ",
            "-100 ",
            "105.0 ± 2.0",
            "(4.590 ± 0.031)e6 /s",
        ),
        *(
            "Goal not met: no line yet.",
            "1 transient set aside",
            "2 spoiled scans",
            "; 1 failed check",
            "Failed check: The receiver clips.",
            "Warning: It is crowded.",
        ),
    ):
        assert part in text
    assert text.count("7.00 ± 0.10") == 25
    assert "hiding below an amplitude of 0.0421" in shown(hidden_amplitude=0.0421)


def test_peaks_are_in_ppm_at_high_field(capsys):
    peak = {"f1_hz": -400, "f2_hz": 1000, "width1_hz": 1, "width2_hz": 2, "volume": 7}
    facts = {"dwell_s": 1e-4, "spectrometer_mhz": 400, "carrier_ppm": 5}
    print_result(
        Result(block=1, peaks=[peak]), acquisition=acquisition("hypercomplex").model_copy(update=facts)
    )
    assert re.search(r"F1 \(ppm\) +F2 \(ppm\).* 4\.00 +7\.50 ", capsys.readouterr().out, re.S)


def test_only_a_j_spectrum_is_folded():
    pair = [LINE, LINE | {"frequency_hz": -LINE["frequency_hz"]}]
    decay = {"amplitude": 1, "amplitude_se": 0.1, "t2_s": 2, "t2_s_se": 0.1}
    assert "-1234.568" in shown(lines=pair)
    assert shown("cpmg", lines=pair, decays=[decay]).count("1234.568") == 1


def test_a_narrow_terminal_cuts_no_figure_short():
    assert "…" not in shown(width=40, lines=[LINE])


def test_users_text_stays_text(capsys):
    label = "[bold]5 %[/red] :smile: \x1b[2J\x9b\u202e"
    compound = {"name": label, "mole_fraction": 0.1, "mole_fraction_se": 0.01}
    print_result(
        Result(block=1, sentence=label, warnings=[label], compounds=[compound]),
        label,
        None,
        acquisition("cpmg"),
    )
    assert capsys.readouterr().out.count(r"[bold]5 %[/red] :smile: \x1b[2J\x9b\u202e") == 5


def test_plain_keeps_letters_and_gives_one_line():
    assert plain("Éthanol 5 µl\n測定") == "Éthanol 5 µl 測定"


def test_the_answer_leads_and_a_file_is_not_asked_for_more_transients():
    decay = {"amplitude": 1, "amplitude_se": 0.1, "t2_s": 2, "t2_s_se": 0.1}
    bound = "However the bound is worded."
    fields = {"t2_s": 2, "t2_s_se": 0.1, "decays": [decay], "sentence": f"Go on: no alcohol. {bound}"}
    fields["forecast"] = Forecast(transients=1200, at_least=True, sentence=bound)
    assert shown("cpmg", reason="source_ended", **fields).splitlines()[1:3] == [
        "T2: 2.00 ± 0.10 s",
        "Goal not met: no alcohol.",
    ]
    assert bound in shown("cpmg", reason="max_transients", **fields)
