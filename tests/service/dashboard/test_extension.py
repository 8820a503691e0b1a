"""A goal and a kind from outside the package reach the schema, the flags, the page and the exports."""

import csv
import io
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from support.daemon import SPINSTOP, Daemon

pytestmark = pytest.mark.process

INSTALLED = {"PYTHONPATH": str(Path(__file__).parents[2] / "support" / "toy")}


@pytest.fixture
def nutation(tmp_path):
    """32 passes over 12 pulse lengths, of which the fourth, 4 ms, is the right angle."""
    heights = np.sin(np.pi / 8 * np.arange(1, 13))[:, None] * np.exp(-np.arange(64) / 20)
    noise = np.random.default_rng(0).normal(0, 0.05, (32, 12, 64, 2)) @ [1, 1j]
    facts = {"kind": "nutation", "dwell_s": 1e-3, "spectrometer_mhz": 2.0, "pulse_step_s": 1e-3}
    np.savez(tmp_path / "nutation.npz", transients=heights + noise, **facts)
    return tmp_path / "nutation.npz"


def test_a_toy_goal_and_kind_reach_the_schema_the_form_and_the_report(nutation, tmp_path, visit):
    with Daemon(tmp_path, env=INSTALLED) as daemon:
        schemas = daemon.http.get(f"{daemon.url}/openapi.json").json()["components"]["schemas"]
        request = schemas["StartRequest"]["properties"]
        assert "tens" in request["goal"]["enum"]
        assert "nutation" in request["kind"]["anyOf"][0]["enum"]
        assert {"tens_wanted", "coil"} <= request.keys()
        assert "right_angle_s" in schemas["Run"]["properties"]
        refusal = daemon.http.post("/runs", json={"sample": "noise", "coil": "saddle"})
        assert (refusal.status_code, refusal.json()["detail"][0]["loc"]) == (422, ["body", "coil"])

        tab = visit(daemon.url)
        expect(tab.button("Start run")).to_be_enabled()
        tab["#more summary"].click()
        expect(tab.field("Coil")).to_be_hidden()
        tab["#file"].set_input_files(nutation)
        tab.field("Coil").select_option("Saddle")
        tab.field("Stop when").select_option("tens: enough tens are in")
        tab.field("Tens wanted").fill("3")
        tab.button("Analyse file").click()
        expect(tab["#sentence"]).to_have_text("Stop: 3 of 3 tens are in.")
        [run] = daemon.get("/runs")["runs"]
        expect(tab["#runs .result"]).to_have_text("90° pulse 4.00 ± 0.50 ms")

        def export(format):
            return daemon.http.get(f"/runs/{run['id']}/export", params={"format": format})

        (tmp_path / "report.html").write_bytes(export("html").content)
        for page in (tab, visit((tmp_path / "report.html").as_uri(), offline=True)):
            expect(page[".goal"]).to_have_text("Goal: tens · Stop when enough tens are in · Tens wanted: 3")
            expect(page[".tiles > div"].filter(has_text="90° pulse")).to_contain_text("4.00 ± 0.50 ms")
            expect(page[".tables tbody tr"]).to_have_count(12)
            expect(page[".records tr"].filter(has_text="Coil")).to_contain_text("Saddle")
            expect(page[".records tr"].filter(has_text="Pulse step")).to_contain_text("1 ms")
            pulses_ms, heights = page.curve("nutation", "Measured")
            assert heights == pytest.approx(np.sin(np.pi / 8 * np.array(pulses_ms)), abs=0.04)
        rows = list(csv.DictReader(io.StringIO(export("csv").text)))
        assert [(row["item"], row["right_angle_s"]) for row in rows] == [("step", "0.004")] * 12
        tab.page.close()


def test_they_reach_the_flags_and_the_terminal(nutation):
    command = [*SPINSTOP, "replay", nutation, "--tens-wanted=2", "--coil=saddle"]
    done = subprocess.run(
        command, env=os.environ | INSTALLED, capture_output=True, encoding="utf-8", check=True
    )
    for part in ("Goal met: 24 transients", "90° pulse: 4.00 ± 0.50 ms", "Pulse (ms)"):
        assert part in done.stdout
