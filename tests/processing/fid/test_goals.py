import numpy as np
import pytest

from spinstop.processing import Options, SettingError, StopRule
from support.runs import acquisition, analyse, frequencies, noise, replay, scans, signal, verdicts

SOLVENT, WEAK = (-200, 5, 5.0), (150, 5, 0.07)


def test_the_gap_must_hold_for_one_more_block():
    first, second = verdicts(scans([SOLVENT], 0, 64))
    assert "has yet to hold" in first.sentence
    assert second.stop
    assert second.sentence == "Stop: found 1 line, at -200 Hz. Noise alone does that in under 1 % of runs."


def test_a_spectrum_that_is_still_changing_does_not_stop_the_run():
    rising = np.linspace(1, 2, 24)[:, None] ** 2 * signal([SOLVENT]) + noise(0, 24)
    verdict = replay(rising, reject_spoiled=False)
    assert not verdict.stop
    assert "has yet to hold" in verdict.sentence


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"windows_hz": [(100, 200)]}, [150]),
        ({"windows_ppm": [(1, 2), (-3, -1)]}, [-200, 150]),
        ({"min_lines": 2}, [-200, 150]),
        ({"exclude_hz": [(-230, -170)]}, [150]),
    ],
)
def test_a_solvent_does_not_end_the_wait_for_a_weak_line(options, expected):
    verdict = replay(scans([SOLVENT, WEAK], 0, 800), **options)
    assert verdict.stop
    assert verdict.transients > 32
    assert frequencies(verdict) == pytest.approx(expected, abs=3)


def test_the_wing_of_a_strong_line_is_no_line_in_the_next_window():
    verdict = replay(scans([(-200, 20, 300)], 0, 200), windows_hz=[(-170, 0)])
    assert (verdict.stop, verdict.lines) == (False, ())
    assert "no line yet from -170 to 0 Hz" in verdict.sentence


@pytest.mark.parametrize("frequency_hz", [-499.5, -333.4, 0.0, 166.6, 499.5])
def test_a_line_on_the_edge_of_a_window_or_the_band_is_listed_once(frequency_hz):
    verdict = replay(scans([(frequency_hz, 1, 0.5)], 0, 64, 1024))
    assert verdict.stop
    assert frequencies(verdict) == pytest.approx([frequency_hz], abs=0.2)


def test_a_broad_line_in_a_long_record_opens_its_gap_as_soon_as_it_is_found():
    found = verdicts(scans([(100, 30, 0.3)], 0, 400, 4096))
    first = next(verdict for verdict in found if verdict.lines)
    assert found[-1].stop
    assert found[-1].transients <= first.transients + 16


def test_precision_stops_where_the_cramer_rao_bound_says_and_forecasts_it():
    # For a line that decays within the record, var(amplitude) = 2·rate·σ² / transients.
    expected = 2 * np.pi * 10e-3 / 0.015**2
    found = verdicts(scans([(100, 10, 1)], 0, 600), precision=0.015, line_shape="lorentzian")
    assert found[-1].transients == pytest.approx(expected, rel=0.15)
    assert found[-1].lines[0].amplitude_se <= 0.015 * found[-1].lines[0].amplitude
    assert found[7].transients + found[7].forecast.transients == pytest.approx(expected, rel=0.25)


def test_snr_is_the_tallest_point_over_the_noise_of_the_real_part():
    line = [(125, 5, 0.5)]
    one_scan = np.abs(np.fft.fft(signal(line))).max() / (256 / 2) ** 0.5
    verdict = replay(scans(line, 0, 600), target_snr=40)
    assert verdict.snr >= 40
    assert verdict.transients == pytest.approx((40 / one_scan) ** 2, rel=0.15)


def test_when_absence_is_declared_a_line_of_that_size_would_have_been_seen():
    options = {"absent_amplitude": 0.15, "line_width_hz": 5}
    empty = replay(noise(0, 800), **options)
    assert (empty.stop, empty.lines) == (True, ())

    def seen(size):
        runs = (scans([(-400 + 41.3 * seed, 5, size)], seed, empty.transients) for seed in range(20))
        return sum(bool(replay(run).lines) for run in runs)

    assert seen(0.15) == 20
    assert seen(0.15 / 3) < 10


def test_absence_names_the_interference_that_holds_it_up():
    hum = signal([(250, 0, 0.5)]) * np.exp(2j * np.pi * np.random.default_rng(0).random((160, 1)))
    transients = noise(0, 160) + hum
    assert "in the strong noise at 25" in replay(transients, absent_amplitude=0.2).sentence
    assert replay(transients, absent_amplitude=0.2, exclude_hz=[(200, 300)]).stop


def test_a_live_run_never_stops_on_fewer_than_eight_scans():
    assert replay(scans([SOLVENT], 0, 16), block_size=1, precision=0.5).transients == 8
    assert analyse(scans([SOLVENT], 0, 2)).goal_met


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"windows_hz": [(600, 700)]}, "windows_hz: 600 to 700 Hz lies outside .* -500 to 500 Hz"),
        ({"windows_ppm": [(6, 7)]}, "windows_ppm: 6 to 7 ppm lies outside .* -5 to 5 ppm"),
        ({"windows_hz": [(0, 50)], "exclude_hz": [(-9, 20), (20, 60)]}, "exclude_hz: .* leave nothing"),
    ],
)
def test_a_window_with_nothing_to_search_is_refused(options, message):
    with pytest.raises(SettingError, match=message):
        StopRule(acquisition(), Options(**options))


def test_the_forecast_is_for_the_last_line_needed_and_not_for_the_next():
    transients = scans([(-300, 4, 1), (0, 4, 0.05), (300, 4, 0.02)], 0, 96)
    second, fourth = (verdicts(transients, min_lines=lines, advice_only=True) for lines in (2, 4))
    waiting = [pair for pair in zip(second, fourth, strict=True) if len(pair[0].lines) == 1]
    assert len(waiting) >= 4
    assert all(far.evidence < near.evidence for near, far in waiting)
    assert all(far.forecast.transients >= near.forecast.transients for near, far in waiting)
    assert fourth[-1].forecast.at_least
