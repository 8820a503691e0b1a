"""What the plots, the form and the report are given, against closed forms."""

import json
import re
from base64 import b64decode
from datetime import UTC, datetime
from html.parser import HTMLParser
from types import SimpleNamespace
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spinstop.processing import Acquisition, Line, Verdict
from spinstop.processing.cpmg.models import Compound, Decay, DetectionLimit
from spinstop.processing.spectrum.settings import SpectrumSettings
from spinstop.service.dashboard.form import form_fields
from spinstop.service.dashboard.report import render
from spinstop.service.models import Reason, Run, RunRequest, State
from spinstop.service.present.context import PlotContext, Resolution, ViewerChoices
from spinstop.service.present.layout import TREND_POINTS, lay_out
from spinstop.service.present.outcomes import OUTCOMES, outcome
from spinstop.service.present.plots.panel import encode, extremes
from spinstop.service.present.records import acquisition_table, recipe_text
from spinstop.service.present.summary import summary
from spinstop.simulator.fid import synthesise

MARKUP = "<b>5 %</b> $name </script><!--"
FID = Acquisition(shape=(4096,), dwell_s=1e-3, spectrometer_mhz=100, carrier_ppm=50, dead_time_s=1e-3)
CPMG = Acquisition(
    kind="cpmg", shape=(8, 1), dwell_s=1e-3, spectrometer_mhz=2, echo_spacing_s=0.1, first_echo_s=0.1
)
PLANE = Acquisition(kind="hypercomplex", shape=(8, 2, 16), dwell_s=1e-3, spectrometer_mhz=2, t1_dwell_s=1e-3)


def make_run(acquisition, verdict=None, error=None, **settings):
    return Run(
        **dict(verdict or Verdict()),
        id="r1",
        instrument="bench",
        label=settings.get("label", ""),
        state="ended",
        reason="stopped",
        error=error,
        started_at=datetime(2026, 1, 1, tzinfo=UTC),
        settings=RunRequest(**settings),
        acquisition=acquisition,
        version="1",
    )


def layout_of(acquisition, view, trend=None, choice=None, **settings):
    trend = trend or [Verdict(block=1, transients=8)]
    run = make_run(acquisition, **settings)
    return lay_out(
        PlotContext(
            run, acquisition, trend[-1], view, trend, ViewerChoices(**choice or {}), Resolution(1000, 256)
        )
    )


def panel(layout, panel_id):
    [found] = [each for each in (*layout.panels, *layout.further_panels) if each.id == panel_id]
    return found


def trace(layout, panel_id, name):
    return next(each for each in panel(layout, panel_id).data if each.get("name") == name)


def fid_result(sizes, **flags):
    """The view and the verdicts of lines 2 Hz wide, with these amplitudes at the pulse and a phase of 0.7."""
    values = {f: size * np.exp(0.7j + 2j * np.pi * f * FID.dead_time_s) for f, size in sizes.items()}
    errors = {"amplitude_se": 0.01, "frequency_hz_se": 0.1}
    lines = [
        Line(
            frequency_hz=f,
            ppm=FID.ppm(f),
            width_hz=2,
            amplitude=abs(z),
            phase_deg=np.angle(z, deg=True),
            **errors,
            **flags,
        )
        for f, z in values.items()
    ]
    fid = synthesise(lines, FID)
    return {"fid": fid, "denoised_fid": fid, "noise": np.full(4096, 0.1)}, [
        Verdict(block=1, transients=8, lines=lines, snr=9)
    ]


class Document(HTMLParser):
    def __init__(self, run, verdicts=(), view=None):
        super().__init__()
        self.tags, self.text, self.scripts = [], "", []
        source = SimpleNamespace(run=run, verdicts=lambda: iter(verdicts), view=lambda: view or {})
        self.feed(b"".join(render(source, SpectrumSettings())).decode())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if self.cdata_elem == "script":
            self.scripts.append(data)
        elif self.cdata_elem != "style":
            self.text += data


@given(st.integers(1, 5000), st.integers(4, 300), st.integers(0, 2**32))
def test_thinning_keeps_the_ends_and_the_extremes(points, most, seed):
    y = np.random.default_rng(seed).normal(size=points)
    kept = extremes(y, most)
    assert {0, points - 1, y.argmin(), y.argmax()} <= set(kept)
    assert (np.diff(kept) > 0).all()
    assert len(kept) == points if points <= most else len(kept) <= most + 2


def test_a_tall_remnant_of_the_solvent_does_not_turn_the_spectrum_over():
    sizes = {0: -3.0, -250: 2.0, 125: 2.0, 250: 2.0}
    shown = trace(layout_of(FID, *fid_result(sizes), {"unit": "hz"}), "spectrum", "Denoised")
    heights = np.interp(list(sizes), shown["x"], shown["y"]) * 2 * np.pi * FID.dwell_s
    assert heights == pytest.approx(list(sizes.values()), abs=0.05)


def test_lines_are_shown_in_absorption_despite_the_dead_time():
    sizes = {-250: 2.0, 125: 1.0}
    for centre, size in sizes.items():
        zoom = {"zoom": {"spectrum": {"x": (centre - 5, centre + 5)}}}
        shown = trace(layout_of(FID, *fid_result(sizes), zoom), "spectrum", "Average")
        offset_hz = (shown["x"] - 50) * 100 - centre
        assert len(offset_hz) > 40
        assert shown["y"] * 2 * np.pi * FID.dwell_s == pytest.approx(size / (1 + offset_hz**2), abs=0.02)


def test_referencing_moves_the_axis_the_labels_and_the_tables_together():
    choice = {"spectrum": {"reference_ppm": (47.45, 40), "integral_scale": (2, 3)}}
    layout = layout_of(FID, *fid_result({-250: 3.0, 125: 1.0}), choice)
    shown, (lines, integrals) = trace(layout, "spectrum", "Average"), layout.tables
    assert shown["x"][shown["y"].argmax()] == pytest.approx(40, abs=0.002)
    assert trace(layout, "spectrum", "Labels")["text"] == ["40.000", "43.750"]
    assert [row[1] for row in lines.rows] == ["43.7500 ± 0.0010", "40.0000 ± 0.0010"]
    assert [float(row[3].split()[0]) for row in integrals.rows] == pytest.approx([1, 3], rel=0.01)
    assert "-7.5000 ppm" in panel(layout, "spectrum").note


def test_a_weak_line_on_the_flank_of_a_tall_one_gets_no_label():
    layout = layout_of(FID, *fid_result({100: 100.0, 125: 0.2, -250: 5.0}), {"unit": "hz"})
    assert trace(layout, "spectrum", "Labels")["text"] == ["100.0", "−250.0"]


@pytest.mark.parametrize(
    ("flag", "symbol", "word"),
    [("unresolved", "triangle-down-open", "unresolved"), ("undamped", "x", "spur")],
)
def test_a_line_in_doubt_is_marked_and_the_mark_is_explained(flag, symbol, word):
    layout, sound = (layout_of(FID, *fid_result({125: 1.0}, **{flag: is_set})) for is_set in (True, False))
    assert trace(layout, "spectrum", "Lines")["marker"]["symbol"] == [symbol]
    assert layout.tables[0].rows[0][-1] == word
    for shown, is_explained in ((layout, True), (sound, False)):
        assert (word in panel(shown, "spectrum").note) == (word in shown.tables[0].note) == is_explained


def test_close_integrals_take_two_rows():
    regions = {"spectrum": {"integrals_hz": [(90, 110), (115, 135), (-260, -240)]}}
    layout = layout_of(FID, *fid_result({100: 2.0, 125: 1.0, -250: 3.0}), regions)
    values = trace(layout, "spectrum", "Integral values")
    rows = dict(zip(values["x"].round(2), values["y"], strict=True))
    assert rows[47.5] == rows[51] > rows[51.25]


def test_plots_with_nothing_to_show_are_left_out():
    judged = [Verdict(block=n, transients=8 * n, evidence=5, evidence_threshold=15) for n in (1, 2)]
    assert [each.id for each in layout_of(FID, {}, judged).panels] == ["evidence"]
    assert not layout_of(FID, {}, judged[:1]).panels


def test_an_excluded_solvent_does_not_set_the_height():
    layout = layout_of(FID, *fid_result({-250: 100.0, 125: 1.0}), exclude_hz=[(-300, -200)])
    shown, (_, top) = trace(layout, "spectrum", "Average"), panel(layout, "spectrum").layout["yaxis"]["range"]
    assert shown["y"][shown["x"] > 51].max() < top < shown["y"].max() / 20


def test_the_absence_plot_draws_what_the_goal_tests():
    trend = [
        Verdict(block=n, transients=8 * n, hidden_amplitude=1 / n, noisiest_hidden_amplitude=4 / n)
        for n in (1, 2)
    ]
    layout = layout_of(FID, {}, trend, absent_amplitude=1.0)
    assert trace(layout, "hidden", "What could be hiding")["y"] == [4, 2]


def test_noise_has_no_open_gap_and_no_signal_to_noise_ratio():
    gaps = {
        "window_hz": np.array([[-500, 0], [0, 500]]),
        "singular_values": np.array([[30.0, 10, 9], [25, 10, 9]]),
        "gap_threshold": np.array([20, 20]),
        "gap_rank": np.array([1, 1]),
    }
    noise = layout_of(FID, gaps, [Verdict(block=1, transients=8, snr=4.2)])
    assert panel(noise, "singular").note.startswith("No signal is certain")
    assert noise.figures[0].value == "–"
    line = layout_of(FID, gaps, fid_result({125: 1.0})[1])
    assert panel(line, "singular").note == "The gap is open at rank 1 from 55.00 to 50.00 ppm."
    assert line.figures[0].value == "9.0"


def test_absent_present_and_failed_checks_look_different():
    def state(**fields):
        run = make_run(FID, Verdict(block=1, goal_met=True, **fields), absent_amplitude=1.0)
        return outcome(run.model_copy(update={"reason": "goal_met"}))

    assert state(finding="absent") == ("Absent", "good")
    assert state(finding="present") == ("Present", "found")
    assert state(finding="absent", failed_checks=["clipping"]) == ("Absent", "warn")
    assert state() == ("Answered", "idle")
    verdict = Verdict(block=1, failed_checks=["clipping"], warnings=["It clips.", "It is crowded."])
    assert summary(make_run(FID, verdict)) == "no signal; 1 failed check"
    assert "Failed check: It clips.Warning: It is crowded." in Document(make_run(FID, verdict)).text


def test_an_early_wild_estimate_does_not_flatten_the_concentration():
    estimates = [(0.9, 0.3), (0.21, 0.01), (0.2, 0.004)]
    compounds = [[Compound(name="ethanol", mole_fraction=x, mole_fraction_se=se)] for x, se in estimates]
    trend = [Verdict(block=n, transients=8 * n, compounds=each) for n, each in enumerate(compounds, 1)]
    low, high = panel(layout_of(CPMG, {}, trend), "estimate").layout["yaxis"]["range"]
    assert 19 < low < 19.6 < 22 < high < 23


def test_a_report_has_words_for_settings_and_no_raw_keys():
    run = make_run(CPMG, Verdict(block=1), compounds=["ethanol"], precision=0.02, time_limit_s=600)
    text = Document(run.model_copy(update={"set_aside": 2})).text
    assert "precise enough · Precision: 2 % · Compounds to wait for: ethanol · Time limit: 10 min" in text
    assert not re.search(r"[a-z]_[a-z]|\[|True|None", text)


def test_contours_keep_a_narrow_peak_its_place_and_its_sign():
    f1, f2 = np.linspace(-500, 500, 512), np.linspace(-500, 500, 1024)
    plane = np.zeros((512, 1024), np.float32)
    plane[101, 803], plane[400, 7] = 1.6**5, -(1.6**2)
    view = {"f1_hz": f1, "f2_hz": f2, "spectrum": plane, "plain": plane, "contour_floor": np.array(1.0)}
    layout = layout_of(PLANE, view)
    for name, row, column, steps in (("Positive", 101, 803, 5), ("Negative", 400, 7, 2)):
        drawn = trace(layout, "map", name)
        i, j = np.unravel_index(drawn["z"].argmax(), drawn["z"].shape)
        assert drawn["z"].shape == (256, 256)
        assert (drawn["y"][i], drawn["x"][j]) == pytest.approx((f1[row], f2[column]), abs=2)
        assert drawn["z"][i, j] == pytest.approx(steps)
    close = trace(layout_of(PLANE, view, choice={"zoom": {"map": {"x": (280, 290)}}}), "map", "Positive")
    higher = trace(layout_of(PLANE, view, choice={"contour": 100 / 1.6}), "map", "Positive")
    assert higher["z"].max() == pytest.approx(1)
    assert np.diff(close["x"]) == pytest.approx(f2[1] - f2[0])


def test_an_f1_of_another_nucleus_has_its_own_ppm_in_the_map_and_the_table():
    hsqc = PLANE.model_copy(update={"carrier_ppm": 5, "f1_mhz": 0.5, "f1_carrier_ppm": 70})
    hz, plane = np.linspace(-500, 500, 101), np.zeros((101, 101), np.float32)
    plane[53, 52] = 10
    view = {"f1_hz": hz, "f2_hz": hz, "spectrum": plane, "plain": plane, "contour_floor": np.array(1.0)}
    peak = {"f1_hz": 30, "f2_hz": 20, "width1_hz": 1, "width2_hz": 1, "volume": 1}
    layout = layout_of(hsqc, view, [Verdict(block=1, transients=8, peaks=[peak])])
    drawn, marks = (trace(layout, "map", name) for name in ("Positive", "Peaks"))
    i, j = np.unravel_index(drawn["z"].argmax(), drawn["z"].shape)
    assert [drawn["y"][i], drawn["x"][j], *marks["y"], *marks["x"]] == pytest.approx([130, 15] * 2)
    assert list(map(float, layout.tables[0].rows[0][1:3])) == [130, 15]


def test_the_line_table_reads_as_the_spectrum_does():
    errors = {"frequency_hz_se": 0.25, "width_hz_se": 0.5, "amplitude_se": 0.012, "phase_deg_se": 3}
    lines = [
        Line(frequency_hz=hz, ppm=FID.ppm(hz), width_hz=2, amplitude=0.5, phase_deg=10, **errors)
        for hz in (-100, 200)
    ]
    [table] = layout_of(FID, {}, [Verdict(block=1, transients=8, lines=lines)]).tables
    assert table.rows[0] == [
        "1",
        "52.0000 ± 0.0025",
        "200.00 ± 0.25",
        "2.00 ± 0.50",
        "0.500 ± 0.012",
        "10.0 ± 3.0",
    ]
    assert table.rows[1][1] == "49.0000 ± 0.0025"


def test_rejected_scans_are_marked_where_they_happened():
    trend = [Verdict(block=n, transients=8 * n, rejected=lost) for n, lost in enumerate((0, 2, 2, 3), 1)]
    marks = trace(layout_of(FID, {}, trend), "drift", "Rejected scans")
    assert (marks["x"], marks["text"]) == ([16, 32], ["2 rejected", "1 rejected"])


def test_the_concentration_narrows_to_its_target():
    trend = [
        Verdict(
            block=n,
            transients=8 * n,
            compounds=[Compound(name="<i>", mole_fraction=0.2, mole_fraction_se=se)],
        )
        for n, se in ((1, 0.01), (2, 0.004))
    ]
    layout = layout_of(CPMG, {}, trend, precision=0.02)
    assert trace(layout, "estimate", "&lt;i&gt;")["error_y"]["array"] == pytest.approx([1, 0.4])
    assert trace(layout, "estimate", "Target, ±2 %")["y"][::3] == pytest.approx([19.6, 20.4])
    assert layout.figures[1:] == [("<i>", "20.00 ± 0.40 %", "mole fraction", True)]


def test_a_plain_decay_shows_its_train_and_its_t2():
    time = 0.1 * np.arange(1, 9)
    decay = Decay(amplitude=1, amplitude_se=0.01, t2_s=0.5, t2_s_se=0.02)
    trend = [Verdict(block=n, transients=8 * n, t2_s=0.5, t2_s_se=0.02, decays=[decay]) for n in (1, 2)]
    layout = layout_of(
        CPMG, {"time_s": time, "train": np.exp(-2 * time), "train_fit": np.exp(-2 * time)}, trend
    )
    assert [panel.title for panel in layout.panels] == ["Echo train", "T2"]
    assert layout.figures[1:] == [("T2", "0.500 ± 0.020 s", "", True)]


def test_arrays_travel_exactly():
    values = np.array([[1e-300, np.pi, -1e300], [0, 1, 2]]).T
    sent = json.loads(encode(values))
    assert sent["shape"] == "3,2"
    assert (np.frombuffer(b64decode(sent["bdata"]), sent["dtype"]).reshape(3, 2) == values).all()


def test_the_form_has_every_setting_and_the_page_every_state():
    on_form = {field["name"] for field in form_fields()}
    assert on_form == {re.sub(r"^(windows|exclude)_.*", r"\1", name) for name in RunRequest.model_fields}
    assert {*get_args(Reason), *get_args(State)} - set(OUTCOMES) == {"ended"}


def test_all_text_in_a_report_stays_text_and_nothing_is_linked():
    verdict = Verdict(
        block=1,
        transients=8,
        sentence=MARKUP,
        warnings=[MARKUP],
        compounds=[Compound(name=MARKUP, mole_fraction=0.1, mole_fraction_se=0.01)],
        detection_limits=[DetectionLimit(name="<b>other", mole_fraction=0.01, amplitude=1)],
    )
    run = make_run(CPMG, verdict, f"{MARKUP}!", label=MARKUP, sample=MARKUP, precision=0.1)
    report = Document(run.model_copy(update={"notes": MARKUP}), [verdict, verdict])
    assert "b" not in [tag for tag, _ in report.tags]
    assert report.text.count(MARKUP) >= 9
    assert len(report.scripts) == 3
    assert [value for _, tag in report.tags for name, value in tag.items() if name in ("src", "href")] == [
        "data:,"
    ]


def test_the_report_of_a_run_that_never_began():
    report = Document(make_run(None, error="the console does not answer"))
    assert "the console does not answer" in report.text
    assert sum(map(len, report.scripts)) < 10_000


def test_the_report_of_a_long_run_is_thinned_and_ends_with_the_last_block():
    verdicts = [Verdict(block=n, transients=8 * n, evidence=1, evidence_threshold=9) for n in range(1, 1004)]
    figures = json.loads(Document(make_run(FID, verdicts[-1]), verdicts).scripts[0])
    x = next(panel for panel in figures if panel["id"] == "evidence")["data"][0]["x"]
    assert TREND_POINTS / 2 < len(x) <= TREND_POINTS
    assert x[-1] == 8 * 1003


def test_no_signal_is_claimed_only_of_what_was_searched():
    assert summary(make_run(FID, Verdict(block=1), windows_ppm=[(49, 51)])) == "no signal in the windows"
    assert layout_of(FID, {}, exclude_hz=[(0, 9)]).figures[0].note == "no signal outside the excluded bands"


def test_labels_stand_further_apart_on_a_narrow_screen():
    result = fid_result({100: 2.0, 125: 1.0, -250: 3.0})
    labels = [trace(layout_of(FID, *result, {"width_px": px}), "spectrum", "Labels") for px in (None, 350)]
    assert [len(each["text"]) for each in labels] == [3, 2]


def test_a_series_of_concentrations_has_no_t2_on_its_axis():
    ethanol = Compound(name="ethanol", mole_fraction=0.01, mole_fraction_se=0.001)
    verdicts = [Verdict(block=1, t2_s=2, t2_s_se=0.1, compounds=found) for found in ([], [ethanol])]
    runs = [make_run(CPMG, each).model_copy(update={"id": f"r{n}"}) for n, each in enumerate(verdicts)]
    context = PlotContext(runs[1], CPMG, verdicts[1], {}, verdicts[1:], ViewerChoices(), Resolution(99, 9))
    series = panel(lay_out(context, runs), "series")
    assert [(each["name"], each["y"]) for each in series.data] == [("ethanol (mole fraction)", [1])]
    assert "leaves out 1 run" in series.note


def test_lists_and_recipes_are_put_into_words():
    angles = Acquisition(
        kind="vacsy", shape=(2, 64), dwell_s=1e-3, spectrometer_mhz=2, angles_deg=(90, 35.26438968)
    )
    assert ["Angles", "90, 35.2644°"] in acquisition_table(angles).rows
    assert ["Size of one transient", "8 echoes × 1 point"] in acquisition_table(CPMG).rows
    saved = {"precision": 0.01, "windows_hz": [[-500.0, 500.0]], "repeat": {"count": 3, "interval_s": 600}}
    assert (
        recipe_text(saved) == "Precision: 1 % · Windows: -500 to 500 Hz · Runs in a series: 3, every 10 min"
    )
