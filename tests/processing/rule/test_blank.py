"""A blank run is subtracted, and its noise is counted."""

import numpy as np
import pytest

from spinstop.processing import Options, SettingError, StopRule
from spinstop.simulator.presets import preset
from support.runs import acquisition, in_blocks, noise, scans

# A spur, and a broad line from the probe.
BACKGROUND = [(-310, 0, 0.5), (90, 20, 2.0)]
LINE = [(100, 8, 1.0)]


def with_blank(transients, blank, facts=None, **options):
    """The last verdict of a live run."""
    rule = StopRule(facts or acquisition(), Options(**options), blank=blank)
    for block in in_blocks(transients):
        if (verdict := rule.update(block)).stop:
            break
    return verdict


@pytest.mark.parametrize("count", [1, 8, 64])
def test_neither_the_background_nor_the_noise_of_a_short_blank_is_a_line(count):
    for seed in range(3):
        verdict = with_blank(scans(BACKGROUND, seed, 400), scans(BACKGROUND, 100 + seed, count))
        assert (verdict.lines, verdict.stop) == ((), False)


def test_the_error_bar_of_a_line_on_the_background_holds_the_noise_of_the_blank():
    pulls = []
    for seed in range(24):
        blank = in_blocks(scans(BACKGROUND, 100 + seed, 16))
        rule = StopRule(acquisition(), Options(), blank=blank)
        (line,) = rule.analyse(in_blocks(scans(BACKGROUND + LINE, seed, 256))).lines
        pulls.append((line.amplitude - 1) / line.amplitude_se)
    assert 0.5 < np.sqrt(np.mean(np.square(pulls))) < 1.45


def test_a_short_blank_does_not_hide_a_weak_line_elsewhere():
    transients = scans([*BACKGROUND, (300, 8, 0.08)], 0, 800)
    verdict = with_blank(transients, scans(BACKGROUND, 1, 8))
    assert [line.frequency_hz for line in verdict.lines] == pytest.approx([300], abs=4)
    assert verdict.warnings[0].startswith("The blank run is too short to have shown a line as weak as that")


def test_a_goal_under_the_floor_of_the_blank_asks_for_a_longer_blank():
    verdict = with_blank(scans(BACKGROUND + LINE, 0, 64), scans(BACKGROUND, 1, 16), precision=0.01)
    assert (verdict.goal_met, verdict.failed_checks) == (False, ("blank_too_short",))
    assert verdict.sentence.endswith("More transients alone will not meet the goal.")


def test_a_blank_at_another_gain_is_named():
    verdict = with_blank(scans(BACKGROUND, 0, 16), 4 * scans(BACKGROUND, 1, 16))
    assert "blank_mismatch" in verdict.failed_checks
    assert "+12 dB" in verdict.warnings[verdict.failed_checks.index("blank_mismatch")]


def test_spoiled_scans_of_the_blank_are_left_out():
    blank = scans(BACKGROUND, 1, 32)
    blank[3, 7], blank[11] = np.nan, blank[11] + 50 * noise(2, 1)[0]
    assert not with_blank(scans(BACKGROUND, 0, 64), blank).lines


def test_the_blank_of_an_echo_train_takes_a_false_modulation_away():
    water, ethanol = preset("water"), preset("ethanol")
    source, blank_source = water.source(0), water.source(1)
    transients = np.array([source(number) for number in range(16)])
    quiet = np.array([blank_source(2 * number) - blank_source(2 * number + 1) for number in range(16)])
    pickup = 0.3 * ethanol.source(0)(0) * np.cos(0.9 * np.arange(128))[:, None]
    options = Options(compounds=("ethanol",))
    clean, spoiled, mended = (
        StopRule(water.acquisition, options, blank=blank).analyse([given])
        for given, blank in [
            (transients, None),
            (transients + pickup, None),
            (transients + pickup, quiet + pickup),
        ]
    )
    assert spoiled.misfit > 3 * max(clean.misfit, mended.misfit)


@pytest.mark.parametrize(
    ("blank", "message"),
    [
        (noise(0, 8, 128), r"shape \[128\].*\[256\]"),
        ([], "no transient"),
        (np.zeros((8, 256)), "no transient"),
    ],
)
def test_a_blank_that_does_not_match_is_refused(blank, message):
    with pytest.raises(SettingError, match=f"blank_run: .*{message}"):
        StopRule(acquisition(), Options(), blank=blank)


def test_a_kind_that_fits_no_line_shape_refuses_a_reference():
    with pytest.raises(SettingError, match=r"shape_run: .*VACSY"):
        StopRule(preset("vacsy").acquisition, Options(), shape_reference=[])
