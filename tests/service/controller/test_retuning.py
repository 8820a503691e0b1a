"""The carrier follows a drifting line."""

import io
import json
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from spinstop.drivers.kea2.bridge import BridgeConfig, run_bridge
from spinstop.drivers.retuning import in_run_frame, with_retune_range
from spinstop.processing import Options, StopRule
from spinstop.service.controller.retuning import next_offset_hz
from spinstop.simulator.band import SAMPLES
from support.daemon import SPINSTOP, Daemon, wait_for
from support.instruments import console, prospa

NIGHT = SAMPLES["halbach-night"]


@pytest.mark.parametrize(
    ("offset_hz", "drift_hz", "expected_hz"),
    [(100, 139, 100), (100, 141, 141), (100, -2000, -400), (2900, 9000, 3000), (3000, 9000, 3000)],
    ids=["under 2 % of the band", "over", "a quarter of the band at most", "to the range", "at the range"],
)
def test_the_steps_of_the_carrier(offset_hz, drift_hz, expected_hz):
    acquisition = NIGHT.acquisition.model_copy(update={"retune_range_hz": 3000.0})
    assert next_offset_hz(offset_hz, drift_hz, acquisition) == expected_hz


def latest_offset_hz(daemon, run_id):
    with np.load(io.BytesIO(daemon.http.get(f"/runs/{run_id}/export").content)) as export:
        return export.get("carrier_offsets_hz", [0])[-1]


@pytest.mark.process
def test_carriers_are_stored_survive_a_resume_and_replay_gives_the_same_verdict(tmp_path):
    with console("--sample=halbach-night", "--pace-s=0.04") as standin:
        table = {"driver": "stream", "address": standin.address, "retune_range_hz": 10_000}
        with Daemon(tmp_path, {"console": table}) as daemon:
            daemon.worker_pid()
            run_id = daemon.start_run(instrument="console", advice_only=True)
            daemon.wait(run_id, lambda run: run["drift_hz"] > 60)
            wait_for(lambda: latest_offset_hz(daemon, run_id) >= 40, pause=0.2)
            daemon.http.post(f"/runs/{run_id}/stop")
            before = daemon.wait(run_id)["transients"]
            most = 8 * (before // 8 + 3)
            assert daemon.http.post(f"/runs/{run_id}/resume", json={"max_transients": most}).is_success
            run = daemon.wait(run_id)
            (path := tmp_path / "run.npz").write_bytes(daemon.http.get(f"/runs/{run_id}/export").content)
    exported = np.load(io.BytesIO(path.read_bytes()))
    offsets_hz, source = exported["carrier_offsets_hz"], NIGHT.tuned_source(1)
    assert (len(offsets_hz), offsets_hz[0], offsets_hz[before]) == (most, 0, offsets_hz[before - 1])
    assert offsets_hz[before] >= 40
    recorded = [in_run_frame(source(n, hz), hz, NIGHT.acquisition) for n, hz in enumerate(offsets_hz)]
    assert np.array_equal(exported["transients"], recorded)
    replayed = json.loads(subprocess.check_output([*SPINSTOP, "replay", path, "--json"]))
    assert (replayed["lines"], replayed["drift_hz"]) == (run["lines"], run["drift_hz"])


@pytest.mark.process
def test_each_run_of_a_series_on_a_remote_kea_starts_on_the_line(tmp_path):
    """The line is at 2.1505 MHz, and the bridge's own b1Freq 1,500 Hz below it."""
    pulses = {"90Amplitude": -18, "pulseLength": 100, "nrPnts": 512, "dwellTime": 100, "repTime": 500}
    fid = {"experiment": "My1Pulse", "parameters": {"b1Freq": 2.149, **pulses}}
    config = BridgeConfig(
        spool=tmp_path / "spool", listen="tcp://127.0.0.1:0", remote={"max_amplitude_db": -9, "fid": fid}
    )
    with (
        prospa(config.spool, "--sample=doped-water", "--pace-s=0.01") as standin,
        run_bridge(config, lambda _: standin.scans()) as address,
    ):
        table = {"driver": "kea2", "address": address, "retune_range_hz": 5000, "recentre_at_hz": 200}
        with Daemon(tmp_path, {"kea": table}) as daemon:
            first = daemon.start_run(instrument="kea", max_transients=8, repeat={"count": 3})
            series = daemon.get(f"/runs?series={first}")["runs"]
            runs = [daemon.wait(each["id"]) for each in sorted(series, key=lambda run: run["series_index"])]
    carriers_mhz = [run["acquisition"]["spectrometer_mhz"] for run in runs]
    assert carriers_mhz == pytest.approx([2.149, 2.1503, 2.1503], abs=3e-6)
    assert [run["resonance_hz"] for run in runs] == pytest.approx([1500, 200, 200], abs=3)


def night(seed, range_hz, scans, hz_per_scan=6000 / 720):
    """The verdicts of a night with four times the preset's drift, and each scan's share of the line."""
    sample = replace(NIGHT, drift_hz_per_scan=hz_per_scan)
    acquisition, source = with_retune_range(sample.acquisition, range_hz), sample.tuned_source(seed)
    rule, offset_hz, verdicts, shares = (
        StopRule(acquisition, Options(advice_only=True, max_transients=720)),
        0.0,
        [],
        [],
    )
    for first in range(0, scans, 8):
        numbers = range(first, first + 8)
        block = [in_run_frame(source(n, offset_hz), offset_hz, acquisition) for n in numbers]
        shares += [sample.response(n, offset_hz) for n in numbers]
        verdicts.append(rule.update(np.array(block)))
        offset_hz = next_offset_hz(offset_hz, verdicts[-1].drift_hz, acquisition)
    return verdicts, shares


def test_a_drift_of_three_bandwidths_keeps_the_line_and_its_amplitude():
    verdicts, shares = night(1, 10_000, 720)
    line = max(verdicts[-1].lines, key=lambda line: line.amplitude)
    assert min(shares) > 0.98
    assert abs(line.amplitude - NIGHT.line.amplitude * NIGHT.response(0)) < 3 * line.amplitude_se
    assert verdicts[-1].resonance_hz == pytest.approx(6100, abs=40)
    assert not any("band" in code for verdict in verdicts for code in verdict.failed_checks)


def test_without_retuning_the_warning_comes_before_a_tenth_is_lost():
    verdicts, shares = night(1, 0, 104)
    assert min(shares) > 0.9
    assert "leaving_band" in verdicts[-1].failed_checks
