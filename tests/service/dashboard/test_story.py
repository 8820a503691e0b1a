"""A lab's first week, as one user goes through it in Chromium.

With SPINSTOP_PICTURES set to a folder, each step leaves a screenshot there, and the printed report a PDF.
"""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from support.daemon import Daemon

pytestmark = pytest.mark.process

NOTE = "<i>Batch 7</i> 100 % 'dry' _"
A4_WIDTH_PX = 703  # 210 mm less two margins of 12 mm.


def picture(tab, name):
    if folder := os.environ.get("SPINSTOP_PICTURES"):
        tab.page.wait_for_timeout(2500)
        tab.page.screenshot(path=Path(folder) / f"{name}.png")


def on_show(tab, daemon):
    return daemon.run(tab["#run-facts code"].inner_text())


def wait_for_plots(tab, daemon):
    run = daemon.wait(on_show(tab, daemon)["id"])
    expect(tab["#results"]).to_have_attribute("data-block", str(run["block"]))
    return run


def history_row(tab, text):
    return tab["#runs li"].filter(has_text=text)


@pytest.mark.timeout(600)
def test_a_first_week(tmp_path, visit, data):
    with Daemon(tmp_path) as daemon:
        tab = visit(daemon.url, viewport={"width": 1500, "height": 1250})
        tab.page.on("dialog", lambda dialog: dialog.accept())
        tab.record_notifications()
        strychnine = stop_on_the_solvent(tab, daemon)
        go_on_without_the_solvent(tab, daemon, strychnine)
        go_on_for_a_night(tab)
        queue_two_samples(tab, daemon)
        change_the_goal_in_mid_run(tab, daemon, strychnine)
        derived = analyse_again(tab, daemon, strychnine)
        aspirin = open_a_bruker_zip(
            tab, daemon, shutil.make_archive(tmp_path / "aspirin", "zip", data, "bruker-aspirin")
        )
        find_by_note_and_overlay(tab, strychnine, derived)
        delete_the_parent(tab, daemon, strychnine, derived)
        print_a_report(tab, daemon, aspirin, visit, tmp_path)
        tab.page.close()


def stop_on_the_solvent(tab, daemon):
    tab.field("Sample").select_option("strychnine")
    picture(tab, "01-first-visit")
    tab["#more summary"].click()
    tab.field("Simulator seed").fill("1")
    tab["#more summary"].click()
    tab.field("Repetition").fill("0.1")
    tab.button("Start run").click()
    expect(tab["#state"]).to_have_text("Goal met")
    run = wait_for_plots(tab, daemon)
    assert [line["ppm"] for line in run["lines"]] == pytest.approx([77.16] * 3, abs=0.4)
    tab.page.wait_for_function("told.length")
    assert tab.page.evaluate("told")[0].startswith("Goal met: strychnine: 3 lines, S/N")
    picture(tab, "02-stopped-on-the-solvent")
    return run


def go_on_without_the_solvent(tab, daemon, run):
    tab.button("Exclude").click()
    tab.drag("spectrum", 79.5, 74.5)
    expect(tab["#form-title"]).to_have_text("Go on")
    tab.field("Lines wanted").fill("20")
    picture(tab, "03-going-on")
    tab.button("Go on").click()
    expect(tab["#goal"]).to_contain_text("Lines wanted: 20")
    now = wait_for_plots(tab, daemon)
    assert (now["id"], now["reason"]) == (run["id"], "goal_met")
    assert len(now["lines"]) >= 20
    assert now["changes"][0]["after"].keys() == {"exclude_ppm", "min_lines"}
    assert now["settings"]["exclude_ppm"] == [pytest.approx([74.5, 79.5], abs=0.5)]
    tab.button("Zoom").click()
    picture(tab, "03b-twenty-lines")


def go_on_for_a_night(tab):
    """This goal outlasts the next steps on any computer."""
    tab.button("Go on…").click()
    tab.field("Stop when").select_option("snr")
    tab.field("Signal-to-noise ratio").fill("300")
    tab.field("Transient limit").fill("")
    tab.button("Go on").click()
    expect(tab["#state"]).to_have_text("Acquiring")
    expect(tab["#disk"]).to_contain_text("free, enough for")


def queue_two_samples(tab, daemon):
    tab.field("Repetition").fill("")
    for place, sample in enumerate(("halbach", "whisky", "wine"), 1):
        tab.field("Sample").select_option(sample)
        tab.button("Add to queue").click()
        expect(tab["#queues li"]).to_have_count(place)
    tab.button("Cancel wine").click()
    expect(tab["#queues li"]).to_have_count(2)
    tab.button("Move whisky up").click()
    expect(tab["#queues li strong"]).to_have_text(["whisky", "halbach"])
    picture(tab, "04-queue")


def change_the_goal_in_mid_run(tab, daemon, run):
    tab.button("Change…").click()
    tab.field("Stop when").select_option("precision")
    tab.field("Precision").fill("40")
    picture(tab, "05-changing")
    tab.button("Apply").click()
    expect(tab["#sentence"]).to_contain_text(re.compile("^Stop: .* and 40 % was asked for"))
    ended = wait_for_plots(tab, daemon)
    assert (ended["id"], ended["reason"]) == (run["id"], "goal_met")
    assert max(line["amplitude_se"] / line["amplitude"] for line in ended["lines"]) <= 0.4
    assert not [line for line in ended["lines"] if 75 < line["ppm"] < 79]
    expect(tab["#records section"].filter(has_text="Changes")).to_contain_text("Lines wanted: 1 → 20")
    expect(tab["#queue"]).to_be_hidden()
    expect(history_row(tab, "whisky")).to_contain_text(re.compile(r"ethanol [\d.]+ ± [\d.]+ % by volume"))
    expect(history_row(tab, "halbach")).to_contain_text("Goal met")
    picture(tab, "06-goal-changed-and-met")


def analyse_again(tab, daemon, run):
    tab.button("Label and notes…").click()
    tab["#notes-dialog textarea"].fill(NOTE)
    tab.button("Save").click()
    expect(tab["#run-notes"]).to_have_text(NOTE)
    tab.button("Analyse again…").click()
    tab.field("Label").fill("With its solvent")
    tab.field("Stop when").select_option("absence")
    tab.field("Amplitude to rule out").fill("0.02")
    tab.button("Remove").click()
    tab.field("Judge all scans").check()
    tab.button("Analyse").click()
    expect(tab["#state"]).to_have_text("Present")
    expect(tab["#status"]).to_have_attribute("data-tone", "found")
    derived = wait_for_plots(tab, daemon)
    assert (derived["parent"], derived["transients"]) == (run["id"], daemon.run(run["id"])["transients"])
    picture(tab, "07-analysed-again")
    return derived


def open_a_bruker_zip(tab, daemon, path):
    tab["#file"].set_input_files(path)
    tab.button("Analyse file").click()
    expect(tab["#run-label"]).to_have_text("aspirin.zip")
    expect(tab.button("Start run")).not_to_be_focused()
    run = wait_for_plots(tab, daemon)
    shifts, heights = tab.curve("spectrum", "Average")
    assert shifts[np.argmax(heights)] == pytest.approx(2.29, abs=0.01)
    assert min(heights) > -0.005 * max(heights)

    tab.button("Process").click()
    methyl = max(run["lines"], key=lambda line: line["amplitude"] / line["width_hz"])
    tab[".processing"].get_by_label("Reference").select_option(str(methyl["ppm"]))
    for label, text in (("Known shift", "2,35"), ("Broadening", "0.3"), ("Known integral", "3")):
        tab.page.get_by_label(label).fill(text)
        tab.page.get_by_label(label).press("Tab")
    regions = tab.page.get_by_label("Integral of")
    regions.select_option(index=regions.locator("option").count() - 1)
    integrals = tab["#tables section"].filter(has_text="Relative integral").locator("td:nth-child(4)")
    expect(integrals.last).to_contain_text("3.000")
    aromatic = [float(text.split()[0]) for text in integrals.all_inner_texts()[-4:-1]]
    assert aromatic[::2] == pytest.approx([1, 1], abs=0.08)  # The middle one shares its region with CHCl3.
    tab.drag("spectrum", 9, 1.5)
    picture(tab, "08-bruker-file")
    return run


def find_by_note_and_overlay(tab, run, derived):
    history_row(tab, "With its solvent").get_by_role("checkbox").check()
    tab.page.get_by_label("Search the history").fill("<i>batch 100 % '")
    expect(tab["#runs li"]).to_have_count(1)
    expect(tab["#runs a"]).to_have_attribute("href", f"#run={run['id']}")
    expect(tab["#runs .remark"]).to_have_text(NOTE)
    tab["#runs li"].get_by_role("checkbox").check()
    tab.page.get_by_role("link", name="Overlay 2 runs").click()
    tab.page.get_by_label("Heights").select_option("stacked")
    tab.wait("spectrum", "return Math.abs(Math.max(...plot._fullData[0].y) - 2) < 1e-6")
    shifts, heights = tab.curve("spectrum", "2: strychnine")
    assert (shifts[np.argmax(heights)], max(heights)) == pytest.approx((77.16, 1), abs=0.4)
    assert tab["i"].count() == 0
    picture(tab, "09-found-and-overlaid")


def delete_the_parent(tab, daemon, run, derived):
    scans = daemon.http.get(f"/runs/{derived['id']}/export", params={"format": "nmrpipe"}).content
    tab["#runs a"].click()
    tab.button("Delete…").click()
    expect(tab["#page-name"]).to_have_text("No run matches.")
    tab.excuse("status of 404")  # A question that was under way may come too late.
    assert daemon.http.get(f"/runs/{run['id']}").status_code == 404
    assert daemon.http.get(f"/runs/{derived['id']}/export", params={"format": "nmrpipe"}).content == scans
    tab.page.get_by_label("Search the history").fill("")
    expect(tab["#runs li"].filter(has_not_text="wine")).to_have_count(4)
    picture(tab, "10-deleted")


def print_a_report(tab, daemon, run, visit, folder):
    history_row(tab, "aspirin.zip").get_by_role("link").click()
    link = tab.page.get_by_role("link", name="HTML report")
    expect(link).to_have_attribute("href", re.compile(f"{run['id']}.*reference_ppm"))
    with tab.page.expect_download() as download:
        link.click()
    download.value.save_as(folder / "report.html")
    wide_and_dark = {"viewport": {"width": 1900, "height": 1000}, "color_scheme": "dark"}
    report = visit((folder / "report.html").as_uri(), offline=True, **wide_and_dark)
    shifts, heights = report.curve("spectrum", "Average")
    assert shifts[np.argmax(heights)] == pytest.approx(2.35, abs=0.003)
    right_edges = (
        "[...document.querySelectorAll('.main-svg, table')].map((node) => node.getBoundingClientRect().right)"
    )
    left = "document.querySelector('main').getBoundingClientRect().left"
    report.page.evaluate(
        f"addEventListener('beforeprint', () => (window.printed = Math.max(...{right_edges}) - {left}))"
    )
    report.drag("spectrum", 9, 1.5)
    report.wait("spectrum", "return plot._fullLayout.xaxis.range[0] < 10")
    report.page.pdf(path=Path(os.environ.get("SPINSTOP_PICTURES", folder)) / "report.pdf", format="A4")
    assert 600 < report.page.evaluate("printed") <= A4_WIDTH_PX
    assert report.range("spectrum") == pytest.approx([9, 1.5], abs=0.1)
    assert report["#plot-spectrum .main-svg"].first.bounding_box()["width"] > 1000


def test_a_real_instrument_comes_first_and_keeps_its_own_settings_and_recipes(tmp_path, visit):
    with Daemon(tmp_path, {"magnet": {"driver": "simulator"}}) as daemon:
        tab = visit(daemon.url)
        tab.page.on("dialog", lambda dialog: dialog.accept())
        expect(tab.field("Instrument").first).to_have_value("magnet")
        expect(tab["#disk"]).to_have_text(re.compile(r"\d [MGT]B free"))
        instrument = tab["#field-instrument"]
        instrument.select_option("simulator")
        tab.field("Sample").select_option("halbach")
        tab.field("Stop when").select_option("precision")
        tab.field("Precision").fill("15")
        tab["#more summary"].click()
        tab.field("Runs in a series").fill("3")
        name = "<b>a/b?c=%20</b>"
        tab.field("Name of the recipe").fill(name)
        tab.field("Name of the recipe").press("Enter")
        expect(tab["#recipe"]).to_have_value(name)

        instrument.select_option("magnet")
        expect(tab.field("Stop when")).to_have_value("gap")
        expect(tab.field("Runs in a series")).to_have_value("")
        tab["#recipe"].select_option(name)
        picture(tab, "11-recipe")
        tab.button("Start run").click()
        tab.wait("series", "return plot._fullData[0]?.x.length === 3")
        runs = daemon.get("/runs")["runs"][::-1]
        assert {(run["instrument"], run["settings"]["precision"]) for run in runs} == {("simulator", 0.15)}
        drawn = tab.wait("series", "return [[...plot._fullData[0].x], [...plot._fullData[0].y]]")
        assert drawn[0] == sorted(drawn[0])
        # A Halbach's interference can be listed as a spur, which the plot leaves out.
        resonances = [line for run in runs for line in run["lines"] if not line["undamped"]]
        assert drawn[1] == pytest.approx([line["amplitude"] for line in resonances])
        picture(tab, "12-series")
        tab.button("Delete recipe").click()
        expect(tab["#recipes"]).to_be_hidden()
        assert daemon.get("/recipes") == []
        tab.page.close()
