"""A T1 run through the daemon, its exports and the command line."""

import csv
import json

import numpy as np
import pytest

from spinstop.service.cli import main
from spinstop.simulator.recovery import ACQUISITION, T1_S

pytestmark = pytest.mark.process


def test_a_live_run_stops_on_t1_and_its_exports_hold_it(rig, tmp_path, capsys):
    run = rig.wait(rig.start_run(sample="t1", precision=0.03, max_transients=128, repetition_s=0.02, seed=1))
    assert (run["reason"], run["failed_checks"]) == ("goal_met", [])
    assert abs(run["t1_s"] - T1_S) < 3.5 * run["t1_s_se"]

    def export(name):
        response = rig.http.get(f"/runs/{run['id']}/export", params={"format": name})
        assert response.status_code == 200, response.text
        return response

    def rows(name):
        return list(csv.DictReader(export(name).text.lstrip("\ufeff").splitlines()))

    curve = rows("spectrum")
    assert [float(row["delay_s"]) for row in curve] == list(ACQUISITION.delays_s)
    assert np.sign([float(curve[end]["height"]) for end in (0, -1)]).tolist() == [-1, 1]
    assert float(rows("csv")[0]["t1_s"]) == run["t1_s"]
    assert "T1 of each line" in export("html").text

    (tmp_path / "run.npz").write_bytes(export("npz").content)
    with pytest.raises(SystemExit):
        main(["replay", str(tmp_path / "run.npz"), "--json"])
    replayed = json.loads(capsys.readouterr().out)
    assert replayed["transients"] == run["goal_met_at"]
    assert replayed["t1_s"] == pytest.approx(run["t1_s"], abs=run["t1_s_se"])
