"""`spinstop calibrate`, on short records so that it is quick."""

import json
import os
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from spinstop.processing import Acquisition, Line, Options, StopRule
from spinstop.service.calibration.sample import described_sample, single_scan_snr
from spinstop.service.calibration.trials import _match, run_calibration
from spinstop.simulator.fid import FidSample, resonance
from support.command import spinstop
from support.daemon import SPINSTOP

ACQUISITION = Acquisition(shape=(64,), dwell_s=1e-3, spectrometer_mhz=100.0)
LINE = described_sample(ACQUISITION, None, Options())
PAIR = FidSample(ACQUISITION, (resonance(ACQUISITION, -200, 15, 30), resonance(ACQUISITION, 250, 15, 3)))
QUICK = ("--points=64", "--snr=3", "--runs=5")


def calibration(*arguments):
    status, out, err = spinstop("calibrate", "--json", *map(str, arguments))
    assert (status, err) == (0, "")
    return json.loads(out)


def test_snr_is_that_of_a_result():
    source = LINE.source(0)
    verdict = StopRule(ACQUISITION, Options()).analyse([np.array([source(n) for n in range(1600)])])
    assert verdict.snr == pytest.approx(40, rel=0.1)


def test_each_run_stops_where_the_rule_does():
    (row,) = run_calibration("", LINE, {}, runs=3).rows
    rule, source = StopRule(ACQUISITION, Options()), LINE.source(2)
    verdicts = (rule.update(np.array([source(8 * block + n) for n in range(8)])) for block in range(100))
    assert row.transients[2] == next(verdict.transients for verdict in verdicts if verdict.stop)
    assert (row.transients_50, row.transients_95) == tuple(sorted(row.transients)[1:])


def test_a_line_that_drifts_far_is_compared_with_its_mean_place():
    drifting = replace(PAIR, lines=PAIR.lines[:1], drift_hz=200.0, drift_transients=20.0)
    (row,) = run_calibration("", drifting, {"count": 32}, runs=3).rows
    assert (row.found, row.invented) == (3, 0)
    assert abs(row.confidence.frequency_error_hz.bias) < 2


def test_half_the_signal_needs_four_times_the_transients():
    strong, weak = run_calibration("", LINE, {"block_size": 32}, snrs=[0.4, 0.2], runs=8).rows
    assert (strong.met, weak.met, weak.scale) == (8, 8, pytest.approx(0.2))
    assert 2.5 < np.mean(weak.transients) / np.mean(strong.transients) < 6


def test_the_errors_of_a_fixed_count_are_the_cramer_rao_bound():
    sample = FidSample(ACQUISITION, (Line(frequency_hz=123, width_hz=5, amplitude=2, phase_deg=40),))
    (row,) = run_calibration("", sample, {"count": 8}, runs=40).rows
    shape = np.exp(-np.pi * 5 * 1e-3 * np.arange(64))
    slopes = np.array([shape, shape * np.arange(64) * 2 * np.pi * 1e-3]) * 2
    amplitude, frequency_hz = np.sqrt(np.linalg.inv(slopes @ slopes.T).diagonal() / (2 * 8))
    found = row.confidence
    assert (row.transients_95, row.found) == (8, 40)
    assert found.amplitude_error.scatter == pytest.approx(amplitude, rel=0.3)
    assert found.frequency_error_hz.scatter == pytest.approx(frequency_hz, rel=0.3)
    assert abs(found.amplitude_error.bias) < amplitude / 2
    assert (found.frequency_hz[100], max(found.truth), found.truth[100]) == pytest.approx((123, 1, 1))
    assert np.all(np.less(found.low, found.truth) & np.less(found.truth, found.high))
    assert np.abs(np.subtract(found.mean, found.truth)).max() < max(found.deviation)


def test_runs_wait_for_every_wanted_line():
    both = run_calibration("", PAIR, {}, runs=2)
    one = run_calibration("", PAIR, {"exclude_hz": [(150, 350)]}, runs=2)
    assert (both.options.min_lines, both.rows[0].confidence.line.frequency_hz) == (2, 250)
    assert (one.options.min_lines, one.rows[0].confidence.line.frequency_hz) == (1, -200)


def test_a_line_far_from_the_truth_or_doubled_is_not_matched():
    near, twin, far = (PAIR.lines[0].model_copy(update={"frequency_hz": hz}) for hz in (-198, -207, 100))
    assert _match((twin, near, far), PAIR) == {PAIR.lines[0]: near}


def test_an_artefact_that_passes_for_a_line_counts_as_invented():
    class Humming(FidSample):
        def source(self, seed):
            clean = super().source(seed)
            return lambda number: clean(number) + np.exp(-2j * np.arange(64))

    (row,) = run_calibration("", Humming(ACQUISITION, LINE.lines), {}, snrs=[5], runs=2).rows
    assert (row.met, row.found, row.invented) == (2, 2, 2)


def test_runs_that_are_cut_off_give_no_figure():
    arguments = ("--points=64", "--snr=0", "--snr=0.01", "--runs=2", "--max-transients=20")
    for row in calibration(*arguments)["rows"]:
        assert (row["met"], row["transients"], row["transients_50"]) == (0, [None, None], None)
    out = spinstop("calibrate", *arguments)[1]
    assert all(words in out for words in ("noise alone", "> 20", "--max-transients allows more"))


def test_a_time_limit_is_a_limit_on_transients():
    result = calibration(*QUICK, "--repetition=2", "--set=time_limit_s=100")
    assert result["options"]["max_transients"] == 50
    assert result["rows"][0]["time_95_s"] == 2 * result["rows"][0]["transients_95"]


def test_a_measurement_gives_back_its_class(tmp_path):
    source, path = replace(PAIR, noise_rms=0.5).source(0), tmp_path / "<b>pair.npz"
    np.savez(path, transients=[1e4 * source(n) for n in range(400)], dwell_s=1e-3, spectrometer_mhz=100.0)
    status, out, _ = spinstop("calibrate", str(path), "--runs=2", "--json", f"--report={tmp_path}/new/r.html")
    (row,) = json.loads(out)["rows"]
    assert (status, row["scale"], row["found"]) == (0, 1, 2)
    assert row["snr"] == pytest.approx(2 * single_scan_snr(PAIR, PAIR.lines[1]), rel=0.1)
    page = (tmp_path / "new" / "r.html").read_text(encoding="utf-8")
    assert "Confidence spectrum" in page
    assert "<script src" not in page[:10_000] + page[-10_000:]
    assert "&lt;b&gt;pair.npz" in page


@pytest.mark.process
def test_a_block_too_large_for_memory_is_refused():
    """The block would take 8.6 GB, and the process may have 4."""
    resource = pytest.importorskip("resource")
    done = subprocess.run(
        [*SPINSTOP, "calibrate", "--points", "524288", "--block-size", "1024"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30)),
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        check=False,
    )
    refusal = "--block-size: 1,024 transients of 524,288 points need too much memory: use at most 16"
    assert (done.returncode, done.stderr) == (2, f"spinstop: {refusal}\n")


@pytest.mark.process
def test_processes_and_a_cluster_give_the_serial_results(tmp_path):
    serial = calibration(*QUICK)
    assert calibration(*QUICK, "--seed=1")["rows"] != serial["rows"]
    assert calibration(*QUICK, "--jobs=2") == serial
    distributed = pytest.importorskip("distributed")
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **places) as cluster:
        assert calibration(*QUICK, "--scheduler", cluster.scheduler_address) == serial


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--snr=-1", "--snr"),
        ("--snr=nan", "--snr"),
        ("--runs=0", "--runs"),
        ("--points=4", "too few"),
        ("--width=900", "width"),
        ("--width=nan", "width"),
        ("--dwell=0", "dwell_s"),
        ("--repetition=-1", "repetition_s"),
        ("--noise=pink", "--noise"),
        ("--window=9000:9100", "window"),
        ("--exclude=100:150", "no line in the searched bands"),
        ("--sample=whisky", "carbonyl"),
        ("--sample=noise --snr=1", "no line"),
        ("--sample=carbonyl --points=64", "only one of"),
        ("--sample=carbonyl --dwell=1e-3", "dwell_s"),
        ("--set=time_limit_s=60", "--repetition"),
        ("--report=scans.npz", "HTML"),
        ("missing.npz", "missing.npz"),
    ],
)
def test_bad_input_gets_one_line(arguments, cause):
    status, out, err = spinstop("calibrate", *arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err
