"""Every goal, with and without windows and excluded bands, against every registered kind of experiment.

Each kind brings a sample with a strong signal in one band, a weaker one in another, and none in a third. A
new kind or goal fails here until it is given a sample or a target.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pytest

from spinstop.processing import Acquisition, Options, SettingError, StopRule
from spinstop.processing.kinds import KINDS
from spinstop.processing.rule.goals import GOALS
from support import bottle, planes, recoveries, runs
from support.hankel import noise


@dataclass(frozen=True)
class Sample:
    facts: Acquisition
    signal: np.ndarray
    blank: np.ndarray | float
    """What a transient holds besides noise when there is nothing to find."""
    rms: float
    strong_hz: tuple[float, float]
    weak_hz: tuple[float, float]
    empty_hz: tuple[float, float]
    absent_amplitude: float
    """Well under both signals, and well over the noise of 16 transients."""
    options: dict = field(default_factory=dict)

    def transients(self, with_signal=True, count=16):
        return (self.signal if with_signal else self.blank) + self.rms * noise((count, *self.facts.shape), 1)


BANDS_HZ = (-260, -140), (100, 200), (330, 430)


def fid():
    signal = runs.signal([(-200, 16, 5), (150, 16, 1)], 128)
    return Sample(runs.acquisition(128), signal, 0, 0.3, *BANDS_HZ, 0.3)


def cpmg():
    facts = bottle.acquisition(points=1)
    decay = np.exp(-(facts.first_echo_s + facts.echo_spacing_s * np.arange(128)) / 1.5)[:, None]
    water, ethanol = (bottle.ideal(name, facts) * decay for name in ("water", "ethanol"))
    return Sample(
        facts,
        0.8 * water + 0.2 * ethanol,
        water,
        0.002,
        (3.9, 5.0),
        (1.2, 2.8),
        (5.7, 6.5),
        0.05,
        {"compounds": ["ethanol"]},
    )


def hypercomplex():
    facts = planes.states(16, 32)
    signal = planes.plane(facts, [(120, -200, 30, 30, 5.0), (-250, 150, 30, 30, 1.0)])
    return Sample(facts, signal, 0, 0.3, *BANDS_HZ, 0.3)


def vacsy():
    facts = planes.spinning(15, 32, dwell_s=1e-3)
    strong, weak = (planes.powder(facts, [(hz - 60, hz - 30, hz + 90)], 30) for hz in (-200, 150))
    return Sample(facts, 5 * strong + weak, 0, 0.2, *BANDS_HZ, 0.3)


def recovery():
    facts = recoveries.facts()
    signal = 5 * recoveries.line(facts, hz=-200) + recoveries.line(facts, hz=150)
    return Sample(facts, signal, 0, 0.15, *BANDS_HZ, 0.3)


@cache
def sample(kind):
    return {each.__name__: each for each in (fid, cpmg, hypercomplex, vacsy, recovery)}[kind]()


def target(goal, kind):
    """A target that the weaker signal meets within 16 transients, and noise does not."""
    value = {"gap": None, "precision": 0.2, "absence": sample(kind).absent_amplitude, "snr": 8.0, "count": 16}
    return {GOALS[goal].target: value[goal]} if value[goal] else {}


def last(kind, with_signal=True, **options):
    return runs.replay(
        sample(kind).transients(with_signal), sample(kind).facts, **sample(kind).options | options
    )


def is_refused(kind, goal, options):
    """Checks the one refusal among these cases: a compound has lines all over the J-spectrum."""
    if kind != "cpmg" or goal == "gap" or "windows_hz" not in options:
        return False
    with pytest.raises(SettingError, match="windows_hz: in a CPMG run only the goal 'gap'"):
        last(kind, **options)
    return True


EVERY_KIND = pytest.mark.parametrize("kind", KINDS)
EVERY_GOAL = pytest.mark.parametrize("goal", GOALS)


@EVERY_KIND
@EVERY_GOAL
@pytest.mark.parametrize("bands", ["none", "window", "exclusion", "both"])
def test_a_signal_that_counts_meets_every_goal(kind, goal, bands):
    options = target(goal, kind)
    if bands in ("window", "both"):
        options["windows_hz"] = [sample(kind).weak_hz]
    if bands in ("exclusion", "both"):
        options["exclude_hz"] = [sample(kind).strong_hz]
    if is_refused(kind, goal, options):
        return
    verdict = last(kind, **options)
    assert (verdict.goal_met, verdict.stop, verdict.forecast.transients) == (True, True, 0), verdict.sentence
    assert verdict.sentence.startswith("Stop: ")
    assert verdict.finding == ("present" if goal == "absence" else None)


@EVERY_KIND
@EVERY_GOAL
@pytest.mark.parametrize("where", ["no signal", "outside the window", "in excluded bands"])
def test_a_signal_that_does_not_count_meets_only_count_and_absence(kind, goal, where):
    options, (low, high) = target(goal, kind), sample(kind).empty_hz
    if where == "in excluded bands":
        options["exclude_hz"] = [(-1e4 * (kind != "cpmg"), low), (high, 1e4)]
    elif where == "outside the window":
        options["windows_hz"] = [(low, high)]
    elif kind == "cpmg":
        options["exclude_hz"] = [(0, 1.5)] * (goal == "snr")  # The water is a tall line at 0 Hz.
    if is_refused(kind, goal, options):
        return
    verdict = last(kind, where != "no signal", **options)
    # With most of its lines excluded, a compound can be neither seen nor ruled out.
    is_ruled_out = goal == "absence" and (kind, where) != ("cpmg", "in excluded bands")
    assert verdict.goal_met == (goal == "count" or is_ruled_out), verdict.sentence
    assert verdict.finding == ("absent" if is_ruled_out else None)
    if not verdict.goal_met:
        assert verdict.sentence.startswith("Go on: ")
        assert verdict.forecast.transients > 0


@EVERY_KIND
def test_every_window_must_show_a_signal(kind):
    one = sample(kind)
    assert last(kind, windows_hz=[one.strong_hz, one.weak_hz]).goal_met
    waiting = last(kind, windows_hz=[one.strong_hz, one.empty_hz])
    assert not waiting.goal_met
    assert "{:g} to {:g} Hz".format(*one.empty_hz) in waiting.sentence


@EVERY_KIND
def test_a_window_in_ppm_acts_like_one_in_hz_or_is_refused(kind):
    one = sample(kind)
    in_ppm = {"windows_ppm": [tuple(map(one.facts.ppm, one.weak_hz))], "count": 8}
    if KINDS[kind].accepts("windows_ppm"):
        assert last(kind, **in_ppm).snr == pytest.approx(last(kind, windows_hz=[one.weak_hz], count=8).snr)
    else:
        with pytest.raises(SettingError, match="windows_ppm"):
            last(kind, **in_ppm)


@EVERY_KIND
def test_bands_that_leave_nothing_to_search_are_refused(kind):
    with pytest.raises(SettingError, match="lies outside the spectrum"):
        last(kind, windows_hz=[(1e5, 2e5)])
    with pytest.raises(SettingError, match="leave nothing"):
        last(kind, windows_hz=[sample(kind).weak_hz], exclude_hz=[sample(kind).weak_hz])


@EVERY_KIND
def test_a_lower_false_stop_rate_rules_out_less(kind):
    usual, strict = (last(kind, False, count=8, false_stop_rate=rate) for rate in (0.1, 1e-6))
    assert strict.hidden_amplitude > 1.3 * usual.hidden_amplitude


@EVERY_KIND
@pytest.mark.parametrize("goal", [name for name, goal in GOALS.items() if goal.rests_on_analysis])
def test_no_live_run_stops_on_one_scan(kind, goal):
    rule = StopRule(sample(kind).facts, Options(block_size=1, **target(goal, kind)))
    assert not rule.update(sample(kind).transients(count=1)).goal_met


@EVERY_KIND
def test_the_options_of_other_kinds_are_refused(kind):
    given = {
        "form": "rows",
        "t1_rank": 2,
        "compounds": ["ethanol"],
        "estimator": "lpsvd",
        "line_width_hz": 5.0,
    }
    foreign = [name for name in given if not KINDS[kind].accepts(name)]
    assert foreign
    for name in foreign:
        with pytest.raises(SettingError, match=name):
            StopRule(sample(kind).facts, Options(**{name: given[name]}))


@EVERY_KIND
def test_a_count_that_the_last_block_passes_is_told_so(kind):
    assert "the 5 transients that were asked for are in, and 3 more" in last(kind, count=5).sentence
