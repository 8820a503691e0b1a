"""The whole loop: simulated samples and real Kea scans through daemon, worker and store."""

import json
from io import BytesIO

import numpy as np
import pytest

from spinstop.drivers.formats import read_recording
from spinstop.service.cli import main
from support.daemon import Daemon

pytestmark = pytest.mark.process

# Where the line lies during the 16 scans of each set, as its source describes it.
DRIFT_HZ = {"1": (-54, -11), "2": (-123, -78), "5": (2, 33)}


@pytest.fixture(scope="module")
def kea(tmp_path_factory, data):
    folders = {name: data / "kea-single-scans" / name for name in DRIFT_HZ}
    folders |= {name: data / name for name in ("kea-phase-cycle", "kea-fid")}
    instruments = {name: {"driver": "replay", "path": folder} for name, folder in folders.items()}
    with Daemon(tmp_path_factory.mktemp("kea"), instruments) as running:
        yield running


def tallest(run):
    record_s = run["acquisition"]["dwell_s"] * run["acquisition"]["shape"][0]
    line = max(run["lines"], key=lambda line: line["amplitude"] / (line["width_hz"] + 1 / record_s))
    return line["frequency_hz"]


def test_carbonyl_stops_by_itself_and_its_export_replays_to_the_same_block(rig, tmp_path, capsys):
    run = rig.wait(rig.start_run(sample="carbonyl", max_transients=640, repetition_s=0.02, seed=1))
    assert run["reason"] == "goal_met"
    assert 96 <= run["goal_met_at"] <= 512
    assert [line["ppm"] for line in run["lines"]] == [pytest.approx(169.3, abs=0.02)]

    export = tmp_path / "run.npz"
    export.write_bytes(rig.http.get(f"/runs/{run['id']}/export", params={"format": "npz"}).content)
    with pytest.raises(SystemExit):
        main(["replay", str(export), "--json"])
    replayed = json.loads(capsys.readouterr().out)
    assert (replayed["reason"], replayed["block"]) == ("goal_met", run["block"])
    assert (replayed["transients"], replayed["lines"]) == (run["goal_met_at"], run["lines"])


def test_noise_runs_on_to_its_limit(rig):
    run = rig.wait(rig.start_run(sample="noise", max_transients=256, repetition_s=0, seed=1))
    assert (run["reason"], run["transients"], run["block"], run["lines"]) == ("max_transients", 256, 32, [])


@pytest.mark.parametrize("name", DRIFT_HZ)
def test_real_kea_scans_give_their_line(kea, data, name):
    run = kea.wait(kea.start_run(instrument=name, advice_only=True))
    low, high = DRIFT_HZ[name]
    assert (run["reason"], run["transients"], run["analysed"]) == ("source_ended", 16, 16)
    assert low <= tallest(run) <= high
    with np.load(BytesIO(kea.http.get(f"/runs/{run['id']}/export").content)) as export:
        read = read_recording(data / "kea-single-scans" / name).transients
        assert np.array_equal(export["transients"], read)


@pytest.mark.parametrize(
    ("name", "scans", "line_hz", "width_hz"), [("kea-phase-cycle", 4, -6879, 250), ("kea-fid", 1, 40, 10)]
)
def test_short_real_recordings_give_their_known_answers(kea, name, scans, line_hz, width_hz):
    run = kea.wait(kea.start_run(instrument=name))
    assert run["reason"] in ("goal_met", "source_ended")
    assert run["analysed"] == scans
    assert tallest(run) == pytest.approx(line_hz, abs=width_hz / 4)
