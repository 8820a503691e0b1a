import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spinstop.processing import Options, SettingError, StopRule
from spinstop.processing.rule import pipeline
from support.runs import acquisition, in_blocks, noise, replay, scans, signal, verdicts

STRONG = [(100, 8, 1.0)]


def test_blocks_hold_whole_phase_cycles():
    assert [StopRule(acquisition(phase_cycle=n), Options()).block_size for n in (1, 3, 4, 16)] == [
        8,
        9,
        8,
        16,
    ]


def test_count_stops_at_its_count_and_forecasts_it():
    first, *_, last = verdicts(noise(0, 80), acquisition(repetition_s=30), count=40)
    assert (first.forecast.transients, first.forecast.time_s) == (32, 960)
    assert "32 more transients (16 min)" in first.sentence
    assert (last.transients, last.stop) == (40, True)


def test_a_met_goal_waits_for_the_minimum():
    *_, waiting, last = verdicts(scans(STRONG, 0, 80), min_transients=48)
    assert "at least 48 transients were asked for" in waiting.sentence
    assert last.transients == 48


def test_advice_reports_where_it_would_have_stopped():
    transients = scans(STRONG, 0, 64)
    advised = replay(transients, advice_only=True)
    assert (advised.transients, advised.stop) == (64, False)
    assert advised.goal_met_at == replay(transients).transients
    assert advised.sentence.startswith(f"Would have stopped at {advised.goal_met_at} ")


@pytest.mark.parametrize("limit", [{"max_transients": 100}, {"time_limit_s": 100}])
def test_a_goal_out_of_reach_gets_a_warning(limit):
    transients, facts = scans(STRONG, 0, 16), acquisition(repetition_s=1)
    assert "out of reach" in replay(transients, facts, precision=0.001, **limit).warnings[0]
    assert not replay(transients, facts, precision=0.03, **limit).warnings


def test_looking_at_the_view_or_keeping_the_blocks_changes_nothing():
    transients = scans([(100, 8, 0.3), (-200, 5, 0.2)], 0, 64)
    rule, seen = StopRule(acquisition(), Options(advice_only=True)), []
    for block in in_blocks(transients):
        buffer = block.copy()
        seen.append(rule.update(buffer))
        assert np.array_equal(buffer, block)
        buffer[:] = 0
        rule.view()
    assert seen == verdicts(transients, advice_only=True)


def test_an_unusable_block_is_refused_and_leaves_the_run_as_it_was():
    rule, block = StopRule(acquisition(), Options()), scans(STRONG, 0, 8)
    with pytest.raises(ValueError, match="NaN"):
        rule.update(np.vstack([block[:7], np.full(256, np.nan)]))
    assert rule.update(block) == replay(block)


def test_a_stored_block_is_read_once_in_parts_and_gives_the_verdict_of_the_array(monkeypatch):
    monkeypatch.setattr(pipeline, "_MOST_VALUES", 3 * 256)
    block, asked = scans(STRONG, 0, 8), []

    def read(first, count):
        asked.append((first, count))
        return block[first : first + count]

    rule = StopRule(acquisition(), Options())
    assert rule.update(pipeline.StoredBlock(8, read)) == replay(block)
    assert asked == [(0, 3), (3, 3), (6, 2)]
    block[7] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        rule.update(pipeline.StoredBlock(8, read))


@given(
    points=st.sampled_from([16, 17, 50, 256, 300]),
    content=st.sampled_from(["zeros", "constant", "spike", "clean", "growing", "real", "noise", "line"]),
    scale=st.sampled_from([1e-28, 1.0, 1e25]),
    count=st.integers(1, 20),
    options=st.sampled_from(
        [
            {},
            {"block_size": 1},
            {"precision": 0.01, "estimator": "lpsvd"},
            {"absent_amplitude": 1e-3, "line_width_hz": 1e6},
            {"target_snr": 50, "windows_hz": [(99.9, 100.1)]},
            {"min_lines": 3, "exclude_hz": [(-450, 450)]},
        ]
    ),
)
def test_any_finite_input_gives_a_verdict_and_a_finite_view(points, content, scale, count, options):
    made = {
        "zeros": np.zeros(points),
        "constant": np.ones(points),
        "spike": np.eye(points)[3],
        "clean": signal([(100, 8, 1), (499, 0, 1)], points),
        "growing": scans([(100, -10, 1)], 0, count, points),
        "real": scans(STRONG, 0, count, points).real,
        "noise": noise(0, count, points),
        "line": scans([(100, 8, 30)], 0, count, points),
    }
    rule = StopRule(acquisition(points), Options(**options))
    for block in in_blocks(np.broadcast_to(made[content] * scale, (count, points)), rule.block_size):
        verdict = rule.update(block)
    assert verdict.transients == count
    assert verdict.sentence.startswith("Stop: " if verdict.stop else "Go on: ")
    assert all(np.isfinite(values).all() for values in rule.view().values())


@pytest.mark.parametrize("foreign", [{"compounds": ["ethanol"]}, {"t1_rank": 3}])
def test_an_option_of_another_kind_is_refused_by_name(foreign):
    with pytest.raises(SettingError, match=f"{next(iter(foreign))}.*does not apply to FID runs"):
        StopRule(acquisition(), Options(**foreign))
