"""Two-dimensional runs with a solvent, a faulty receiver or a drifting magnet."""

import re

import numpy as np
import pytest

from spinstop.processing import Options, StopRule
from support.hankel import noise
from support.planes import (
    RATE_PER_S,
    TENSORS_HZ,
    analysed,
    eldor,
    nitroxide,
    ordered,
    passes,
    plane,
    powder,
    spinning,
    states,
    table,
)
from support.recoveries import SHAPES
from support.runs import in_blocks, replay

STATES, SPINNING = states(), spinning(21, 64)
PEAKS = [(-200, -200, 20, 20, 1.0), (150, 150, 24, 16, 0.8), (150, -200, 24, 20, 0.3)]
TIME = np.arange(64)
SIGNALS = {
    "hypercomplex": (STATES, plane(STATES, PEAKS)),
    "vacsy": (SPINNING, powder(SPINNING, TENSORS_HZ[::2], 150)),
}
KINDS = pytest.mark.parametrize(("facts", "signal"), SIGNALS.values(), ids=SIGNALS)


def assert_right_sizes(verdict, truth=None):
    found = [(p.volume, p.volume_se) for p in verdict.peaks] + [
        (s.amplitude, s.amplitude_se) for s in verdict.sites
    ]
    sizes, errors = np.transpose(found)
    truth = truth or ([1.0, 0.8, 0.3] if verdict.peaks else [1.0, 1.0])
    assert len(found) == len(truth)
    assert (np.abs(sizes - truth) < 3.5 * errors).all(), found
    assert errors.max() < 0.08


@pytest.mark.parametrize("form", [None, "fourier"])
@pytest.mark.parametrize("bands", [{"exclude_hz": [(-300, -100)]}, {"windows_hz": [(100, 200)]}])
def test_a_solvent_that_does_not_count_does_not_meet_the_goal_snr(bands, form):
    weak, solvent = plane(STATES, [(150, 150, 20, 20, 0.05)]), plane(STATES, [(-200, -200, 20, 20, 5)])
    alone, beside = (
        replay(passes(each, 0.2, 16), STATES, target_snr=50, form=form, **bands)
        for each in (weak, weak + solvent)
    )
    assert not beside.goal_met
    assert beside.snr == pytest.approx(alone.snr, rel=0.6 if form else 0.1)


def test_absence_takes_the_noise_of_its_window_alone():
    hum = 3 * noise((16, 32, 2, 1), 5) * np.exp(2j * np.pi * 0.3 * TIME)
    data = noise((16, *STATES.shape)) + hum
    assert not replay(data, STATES, absent_amplitude=0.4).goal_met
    assert replay(data, STATES, absent_amplitude=0.4, windows_hz=[(-250, -150)]).finding == "absent"


@pytest.mark.parametrize("block_size", [1, 8])
def test_a_pass_with_an_empty_half_is_left_out_at_any_block_size(block_size):
    data = passes(plane(STATES, PEAKS), 0.3, 8)
    data[5, :, 1] = 0
    rule = StopRule(STATES, Options(block_size=block_size))
    verdict = rule.analyse(in_blocks(data, block_size))
    assert (verdict.rejected, verdict.failed_checks) == (1, ("scan_incomplete",))
    np.testing.assert_allclose(rule.view()["fid"], np.delete(data, 5, axis=0).mean(axis=0), atol=0.02)


@pytest.mark.parametrize("t1_share", [1.0, 0.25], ids=["one nucleus", "two nuclei"])
def test_drift_is_followed_along_both_axes(t1_share):
    drifted = [[(f1 + t1_share * 8 * n, f2 + 8 * n, *rest) for f1, f2, *rest in PEAKS] for n in range(16)]
    data = np.array([plane(STATES, peaks) for peaks in drifted]) + 0.5 * noise((16, *STATES.shape))
    verdict, _ = analysed(STATES, data)
    assert_right_sizes(verdict)
    np.testing.assert_allclose(table(verdict.peaks)[:, :4], ordered(PEAKS)[:, :4], atol=5)
    assert (verdict.drift_hz, verdict.warnings) == (pytest.approx(120, abs=5), ())
    assert analysed(STATES, data, align=False)[0].drift_hz == 0


@KINDS
@pytest.mark.parametrize(
    "turns", [np.arange(16) / 4, np.random.default_rng(0).random(16)], ids=["cycle", "random"]
)
def test_a_phase_that_jumps_between_passes_is_corrected_and_named(facts, signal, turns):
    data = np.multiply.outer(np.exp(2j * np.pi * turns), signal) + 0.3 * noise((16, *facts.shape))
    verdict, _ = analysed(facts, data)
    assert_right_sizes(verdict)
    assert verdict.failed_checks == ("phase_unstable",)


def test_a_cycle_that_cancels_a_weak_signal_gives_no_absence():
    data = np.multiply.outer(1j ** np.arange(8), plane(STATES, PEAKS[:1])) + 1.6 * noise((8, *STATES.shape))
    verdict, _ = analysed(STATES, data, absent_amplitude=1.0)
    assert (verdict.goal_met, verdict.failed_checks) == (False, ("signal_cancels",))


@KINDS
@pytest.mark.parametrize("ringing", [0, 3 * np.exp((0.9j - 1 / 3) * TIME), 3j * (-0.7) ** TIME])
def test_offset_and_ringing_are_no_peaks(facts, signal, ringing):
    assert_right_sizes(analysed(facts, passes(signal, 0.3, 16) + ringing + 0.5j)[0])
    blank, _ = analysed(facts, passes(0 * signal, 0.3, 16) + ringing + 0.5j)
    assert (blank.goal_met, blank.peaks, blank.sites) == (False, (), ())


ENVELOPES = {"gaussian": np.exp(-((TIME / 14) ** 2)), "lopsided": (1 - 0.1j * TIME) ** -2}


@pytest.mark.parametrize("rms", [0.3, 0.01])
@pytest.mark.parametrize("envelope", ENVELOPES.values(), ids=ENVELOPES)
@pytest.mark.parametrize("facts", [STATES, SPINNING], ids=["hypercomplex", "vacsy"])
def test_lines_that_are_not_lorentzian_keep_their_number_and_their_size(facts, envelope, rms):
    if facts is STATES:
        undamped = plane(STATES, [(f1, f2, width1, 0, volume) for f1, f2, width1, _, volume in PEAKS])
    else:
        undamped = powder(SPINNING, TENSORS_HZ[::2], 0)
    assert_right_sizes(analysed(facts, passes(undamped * envelope, rms, 32))[0])


def test_drift_within_a_pass_withholds_the_volumes():
    rows = [plane(STATES, [(f1 + n, f2 + n, *rest) for f1, f2, *rest in PEAKS])[n] for n in range(32)]
    verdict, _ = analysed(STATES, passes(np.array(rows), 0.1), precision=0.5)
    assert (verdict.goal_met, verdict.failed_checks) == (False, ("close_peaks",))
    assert "drifts within a pass" in verdict.warnings[0]


def shaped(facts, peaks, shape):
    """One pass in which every peak has this shape along both axes."""
    t1 = facts.t1_dead_time_s + facts.t1_dwell_s * np.arange(facts.shape[0])
    t2 = facts.dead_time_s + facts.dwell_s * np.arange(facts.points)
    signal = 0
    for f1, f2, width1, width2, volume in peaks:
        along1, along2 = (
            np.exp(2j * np.pi * hz * time) * SHAPES[shape](np.pi * width * time)
            for hz, width, time in ((f1, width1, t1), (f2, width2, t2))
        )
        signal = signal + volume * np.stack([along1.real, along1.imag], axis=1)[..., None] * along2
    return signal


@pytest.mark.parametrize("shape", ["gaussian", "lopsided", "flat-topped"])
def test_no_peak_is_lost_when_both_axes_have_another_shape(shape):
    verdict, _ = analysed(STATES, passes(shaped(STATES, PEAKS, shape), 0.02), precision=0.01)
    assert_right_sizes(verdict)
    assert verdict.sentence.endswith("More transients alone will not meet the goal.")


def test_a_dead_time_that_hides_the_start_of_a_gaussian_withholds_the_volume():
    late = states(dead_time_s=8e-3)
    verdict, _ = analysed(late, passes(shaped(late, PEAKS[:1], "gaussian"), 0.05), precision=0.2)
    assert (verdict.goal_met, verdict.failed_checks) == (False, ("shape_in_dead_time",))


@pytest.mark.parametrize("shape", ["gaussian", "lopsided"])
def test_the_exchange_rate_holds_for_other_shapes(shape):
    facts = eldor(32, 64)
    data = passes(shaped(facts, nitroxide(widths_hz=(5e6, 4e6, 6e6)), shape), 0.02)
    verdict, _ = analysed(facts, data, precision=0.03)
    assert verdict.goal_met
    assert abs(verdict.exchange_rate_per_s - RATE_PER_S) < 3 * verdict.exchange_rate_per_s_se


def test_a_line_that_is_lost_along_f2_gives_no_rate_from_the_other_two():
    facts = eldor(32, 64)
    verdict, _ = analysed(facts, passes(plane(facts, [p for p in nitroxide() if p[1] < 5e7]), 0.1))
    assert verdict.exchange_rate_per_s is None
    assert "a line shows along F1" in verdict.warnings[0]


def test_peaks_within_a_width_are_marked():
    close = plane(STATES, [(120, -200, 20, 20, 1.0), (120, -182, 20, 20, 0.6)])
    assert analysed(STATES, passes(close, 0.05))[0].failed_checks == ("close_peaks",)


def test_summed_volumes_meet_the_goal_precision_only_with_a_warning():
    verdict, _ = analysed(STATES, passes(plane(STATES, PEAKS), 0.1), form="fourier", precision=0.1)
    assert (verdict.goal_met, verdict.failed_checks) == (True, ("summed_volumes",))


def test_phase_noise_between_fids_is_measured_and_withholds_the_volumes():
    phases = np.random.default_rng(0).normal(0, 0.5, (16, 32, 2, 1))
    data = plane(STATES, PEAKS) * np.exp(1j * phases) + 0.1 * noise((16, *STATES.shape))
    verdict, _ = analysed(STATES, data, precision=0.08)
    assert (verdict.goal_met, verdict.failed_checks) == (False, ("phase_noise",))
    lost = float(re.search(r"about ([\d.]+) %", verdict.warnings[0])[1]) / 100
    assert lost == pytest.approx(1 - sum(peak.volume for peak in verdict.peaks) / 2.1, rel=0.3)


@KINDS
def test_a_gain_that_steps_within_each_pass_withholds_the_goal(facts, signal):
    data = passes(signal, 0.3, 16)
    data[:, 7:] *= 1.3
    verdict, _ = analysed(facts, data, precision=0.5)
    assert (verdict.goal_met, verdict.failed_checks[0]) == (False, "uneven_rows")


def test_drift_from_angle_to_angle_withholds_the_tensors():
    drift = np.exp(0.19j * np.outer(np.arange(21) / 21, TIME))
    verdict, _ = analysed(SPINNING, passes(SIGNALS["vacsy"][1] * drift, 0.3), precision=0.1)
    assert (verdict.goal_met, verdict.failed_checks) == (False, ("not_a_powder_pattern",))


def test_slow_ringing_does_not_swallow_the_site_beside_it():
    ringing = 4 * np.exp((0.9j - 0.25) * TIME) + 0.5
    assert_right_sizes(analysed(SPINNING, passes(SIGNALS["vacsy"][1], 0.3) + ringing)[0])


def test_a_rank_that_the_form_cannot_use_is_named():
    verdict, _ = analysed(STATES, passes(plane(STATES, PEAKS), 0.1), form="fourier", t2_rank=2)
    assert "`t2_rank` has no effect" in verdict.warnings[0]
