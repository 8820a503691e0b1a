"""Samples and receivers that depart from the model."""

import numpy as np
import pytest

from spinstop.processing import Options, SettingError, StopRule
from support.bottle import Bottle, Ethanol, acquisition, smooth_decay

PAPER = acquisition(points=16, dwell=8e-4)
WHISKY = {"ethanol": 0.1633}


def analyse(scans, acq=PAPER, **options):
    return StopRule(acq, Options(**options)).analyse([scans])


def errors_off(verdict):
    return abs(verdict.compounds[0].mole_fraction - 0.1633) / verdict.compounds[0].mole_fraction_se


@pytest.mark.parametrize("seed", range(3))
def test_a_second_water_t2_is_named_and_does_not_pass_for_ethanol(seed):
    verdict = analyse(Bottle(WHISKY, PAPER, seed, 0.02, fast_water=(0.15, 0.25)).block(16), precision=0.02)
    assert verdict.failed_checks == ("water_decay",) and verdict.water_decay == "any"
    assert errors_off(verdict) < 3 and not verdict.goal_met


def test_the_assumption_about_the_water_is_named_with_the_error_that_it_saves():
    scans = Bottle(WHISKY, PAPER, 0, 0.02).block(64)
    single, free = (analyse(scans, precision=0.02, water_decay=each) for each in ("single", "any"))
    assert single.goal_met and "taking the water to have one T2" in single.sentence
    assert not free.goal_met and not free.warnings and errors_off(free) < 3
    (assumed,), (unassumed,) = single.compounds, free.compounds
    assert (
        assumed.mole_fraction_se_any_water >= 0.9 * unassumed.mole_fraction_se > 2 * assumed.mole_fraction_se
    )


def test_a_rival_that_fits_as_well_widens_the_error_and_is_named():
    def verdict(share):
        """The noise cancels in pairs, so that the rival's χ² depends on the share alone."""
        sample = Bottle(WHISKY, PAPER, 0, 0.02, t2_s=1.5, fast_water=(share, 0.3))
        scans = sample.block(16)
        return analyse(np.concatenate([scans, 2 * sample.clean - scans]))

    sound, *others = map(verdict, (0, 0.04, 0.05))
    assert not sound.rival and all(
        "T2 of the water, ethanol would be 16.3 %" in each.rival for each in others
    )
    assert all(
        each.compounds[0].mole_fraction_se > 3 * sound.compounds[0].mole_fraction_se for each in others
    )
    assert all(errors_off(each) < 4 for each in others)


@pytest.mark.parametrize(
    ("ethanol", "fraction", "t2_s"),
    [(Ethanol(2.415, 7.11), 0.1633, (2.4, 1.0)), (Ethanol(2.415, 7.015), 0.0473, (1.2, 1.7))],
    ids=["J far out and a long T2", "other alcohols can stand in"],
)
def test_ethanol_in_another_solvent_is_found_beside_fast_water(ethanol, fraction, t2_s):
    acq, t2_s = acquisition(84, 16, 0.08, dwell=8e-4), dict(zip((ethanol, "water"), t2_s, strict=True))
    scans = Bottle({ethanol: fraction}, acq, 0, 0.002, t2_s=t2_s, fast_water=(0.22, 0.25)).block(16)
    verdict = analyse(scans, acq, water_decay="any")
    assert not verdict.warnings and [each.name for each in verdict.compounds] == ["ethanol"]
    assert verdict.compounds[0].mole_fraction == pytest.approx(fraction, rel=0.06)


@pytest.mark.parametrize("trains", [1, 5])
def test_smooth_decays_give_no_compound(trains):
    drawn = (smooth_decay(np.random.default_rng([trains, seed]), trains) for seed in range(36))
    verdicts = [analyse(scans, acq) for scans, acq, _ in drawn if acq.shape[0] == 128]
    assert len(verdicts) >= 4 and not any(v.compounds or v.goal_met for v in verdicts)


def test_a_ripple_of_one_averaged_train_is_a_misfit_and_no_compound():
    acq, times = acquisition(600, 1, 0.0035, 0.0035, 80.5), 0.0035 * np.arange(1, 601)
    noise = np.random.default_rng(0).standard_normal((2, 600))
    train = np.exp(-times / 1.71) * (1 + 0.005 * np.sin(3.7 * times)) + 0.02 * np.exp(-times / 0.015)
    verdict = analyse((train + 1e-4 * noise[0] + 4e-3j * noise[1])[None, :, None], acq)
    assert not verdict.compounds and not verdict.goal_met and "misfit" in verdict.failed_checks
    assert verdict.t2_s == pytest.approx(1.71, rel=0.03)


def test_incomplete_recovery_is_warned_of_until_t1_is_given():
    acq = acquisition(points=16, dwell=8e-4, repetition=13)
    scans = Bottle(WHISKY, acq, 0, 0.003, t2_s=1.5, t1_s=(2.8, 1.8)).block()
    plain, corrected = analyse(scans, acq), analyse(scans, acq, water_t1_s=2.8, compound_t1_s=1.8)
    assert plain.failed_checks == ("short_repetition",) and errors_off(plain) > 4
    assert not corrected.warnings and corrected.compounds[0].mole_fraction == pytest.approx(0.1633, rel=0.015)


@pytest.mark.parametrize(
    ("repetition", "options", "field"),
    [
        (20, {"water_t1_s": 2}, "compound_t1_s"),
        (None, {"water_t1_s": 2, "compound_t1_s": 2}, "water_t1_s"),
        (11, {"water_t1_s": 2, "compound_t1_s": 3, "precision": 0.01}, "precision"),
        (20, {"t2_only": True, "water_decay": "any"}, "water_decay"),
    ],
)
def test_a_correction_that_cannot_be_made_is_refused(repetition, options, field):
    with pytest.raises(SettingError) as caught:
        StopRule(acquisition(repetition=repetition), Options(**options))
    assert caught.value.field == field


def turned(scans, turns):
    return scans * np.exp(2j * np.pi * np.asarray(turns))[:, None, None]


@pytest.mark.parametrize(
    ("spoil", "codes"),
    [
        (lambda scans: turned(scans, np.random.default_rng(0).random(16)), {"random_phase"}),
        (lambda scans: turned(scans, np.arange(16) / 2), {"phase_cycle"}),
        (lambda scans: turned(scans, np.arange(16) / 4) + 2 - 1j, {"phase_cycle", "receiver_offset"}),
        (lambda scans: scans + 0.5j, {"receiver_offset"}),
    ],
    ids=["random phase", "half turns", "quarter turns on an offset", "offset"],
)
def test_faults_of_phase_and_offset_are_corrected_and_named(spoil, codes):
    scans = Bottle(WHISKY, PAPER, 0, 0.01).block(16)
    sound, verdict = analyse(scans), analyse(spoil(scans))
    assert set(verdict.failed_checks) == codes and not sound.warnings
    assert verdict.compounds[0].mole_fraction == pytest.approx(sound.compounds[0].mole_fraction, rel=0.01)


RINGING = (0.5 + 0.3j) * np.exp((-0.3 + 0.6j) * np.arange(16))


@pytest.mark.parametrize("turn", [0, 0.25], ids=["one phase", "unapplied cycle"])
def test_ringing_after_every_pulse_is_subtracted_and_named(turn):
    scans = turned(Bottle(WHISKY, PAPER, 0, 0.01).block(16), turn * np.arange(16))
    verdict = analyse(scans + RINGING, precision=0.02)
    assert "ringing" in verdict.failed_checks and verdict.goal_met and errors_off(verdict) < 3


def test_a_first_echo_that_is_too_high_does_not_shorten_t2():
    scans = Bottle({}, PAPER, 0, 0.01, t2_s=1.5).block()
    scans[:, 0] *= 1.1
    verdict = analyse(scans, t2_only=True)
    assert verdict.t2_s == pytest.approx(1.5, rel=0.005) and "first echo is too high" in verdict.warnings[0]


def test_drift_during_a_train_is_corrected_or_named():
    hz, times = np.linspace(0, 60, 128), (np.arange(16) - 8) * PAPER.dwell_s
    drift = np.exp(2j * np.pi * np.outer(hz, times))
    whisky, water = (Bottle(each, PAPER, 0, 0.005, t2_s=1.5).block(16) * drift for each in (WHISKY, {}))
    assert errors_off(verdict := analyse(whisky)) < 3 and not verdict.warnings
    corrected, plain = (analyse(water, t2_only=True, align=align) for align in (True, False))
    assert abs(corrected.t2_s - 1.5) < 3 * corrected.t2_s_se < abs(plain.t2_s - 1.5)
    assert "drift" in plain.failed_checks


def test_a_receiver_that_compresses_withholds_the_goal():
    scans = Bottle(WHISKY, PAPER, 0, 0.01).block(16)
    verdict = analyse(scans / (1 + 0.05 * np.abs(scans) ** 2), precision=0.05)
    assert "compression" in verdict.failed_checks and not verdict.goal_met


def test_a_signal_that_ends_is_named_although_nothing_is_detected():
    sample = Bottle({}, PAPER, 0, 0.08)
    scans = sample.block(96)
    scans[10:] -= sample.clean
    assert analyse(scans, compounds=["ethanol"], absent_amplitude=0.05).failed_checks


def test_a_cycle_that_cancels_scans_too_weak_to_align_is_named():
    scans = turned(Bottle({}, PAPER, 0, 2.0).block(64), np.arange(64) / 2)
    verdict = analyse(scans, t2_only=True)
    assert "phase_cycle" in verdict.failed_checks and not verdict.goal_met


def test_drift_that_is_not_followed_is_named():
    scans = turned(Bottle(WHISKY, PAPER, 0, 0.01).block(16), np.arange(16) * 0.04)
    assert analyse(scans, align=False).failed_checks == ("drift",) and not analyse(scans).warnings


def test_a_phase_that_turns_along_the_train_withholds_the_goal():
    scans = Bottle({}, PAPER, 0, 0.01).block() * np.exp(0.03j * np.arange(128))[:, None]
    verdict = analyse(scans, t2_only=True, precision=0.2)
    assert "echo_phase" in verdict.failed_checks and not verdict.goal_met


def test_modulation_in_excluded_bands_is_no_evidence():
    scans = Bottle(WHISKY, PAPER, 0, 0.04).block()
    assert analyse(scans, exclude_hz=[(5.5, 6.6)]).compounds
    assert not analyse(scans, exclude_hz=[(0, 5.7)]).compounds
    assert analyse(Bottle({}, PAPER, 0, 0.01).block(), exclude_hz=[(0, 1)]).snr < 5
