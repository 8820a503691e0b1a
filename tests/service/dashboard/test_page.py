"""The dashboard in real Chromium, against a real daemon."""

import io
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from spinstop.processing.rule.goals import GOALS
from support.daemon import Daemon

pytestmark = pytest.mark.process

LABEL = "<b>5 %</b> =1+1 &lt; </script>"
TABLET = {"viewport": {"width": 820, "height": 1180}, "has_touch": True}
LOST = ("ERR_CONNECTION", "ERR_EMPTY_RESPONSE", "ERR_SOCKET_NOT_CONNECTED", "ERR_CONTENT_LENGTH_MISMATCH")
# Whether a menu has room for its text beside an arrow of 16 px, on one line or, if it may wrap, on two.
FITS = """(menu) => {
  const [style, pen] = [getComputedStyle(menu), document.createElement("canvas").getContext("2d")];
  pen.font = `${style.fontSize} ${style.fontFamily}`;
  const room = menu.clientWidth - 2 * parseFloat(style.paddingLeft) - 16;
  const wraps = style.whiteSpace === "normal" && menu.clientHeight > 2.4 * parseFloat(style.fontSize);
  return pen.measureText(menu.selectedOptions[0].text).width <= room * (wraps ? 2 : 1);
}"""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("dashboard")) as daemon:
        yield daemon


@pytest.fixture
def daemon(service):
    """Free for the next test, whatever this one leaves running."""
    yield service
    for run in service.get("/runs")["runs"]:
        if not run["reason"]:
            service.http.post(f"/runs/{run['id']}/stop")
            service.wait(run["id"])


@pytest.fixture(scope="module")
def strychnine(service):
    settings = {"sample": "strychnine", "label": LABEL, "seed": 1, "count": 24, "max_transients": 24}
    return service.wait(service.start_run(**settings))


def link(daemon, run):
    return f"{daemon.url}/#run={run['id']}"


def run_on_show(tab, daemon):
    expect(tab.page).to_have_url(re.compile("#run="))
    return daemon.run(tab.page.url.partition("#run=")[2])


def wait_for_new_spectrum(tab):
    first = tab.curve("spectrum", "Average")[1][0]
    tab.wait("spectrum", f"return plot._fullData[0].y[0] !== {first!r}")


def transients(tab):
    return int(tab["#tiles .value"].first.inner_text().replace(",", ""))


def test_a_run_from_the_form_stops_on_its_goal(daemon, visit):
    tab = visit(daemon.url)
    tab.field("Sample").select_option("whisky")
    tab.field("Stop when").select_option("precision")
    tab.field("Precision").fill("2,5")
    tab["#new-run"].get_by_label("ethanol").check()
    tab.field("Transient limit").fill("4000")
    tab.field("Time limit").fill("90")
    tab.field("Repetition").fill("0.05")
    tab.button("Start run").click()

    settings = run_on_show(tab, daemon)["settings"]
    assert (settings["precision"], settings["time_limit_s"]) == (0.025, 5400)
    assert (settings["compounds"], settings["max_transients"]) == (["ethanol"], 4000)
    expect(tab["#state"]).to_have_text("Goal met")
    run = run_on_show(tab, daemon)
    expect(tab["#sentence"]).to_have_text(run["sentence"])
    expect(tab["#goal"]).to_contain_text("Stop when the result is precise enough · Precision: 2.5 %")
    expect(tab["#results"]).to_have_attribute("data-block", str(run["block"]))
    assert transients(tab) == run["transients"]
    expect(tab["#tiles > div"].filter(has_text="Time saved")).to_contain_text(re.compile(r"\d (s|min)"))

    ethanol = run["compounds"][0]
    shown = tab["#tiles > div"].filter(has_text="ethanol").locator(".value").inner_text()
    assert float(shown.split()[0]) == pytest.approx(ethanol["abv_percent"], abs=0.06)
    assert tab.curve("estimate", "ethanol")[1][-1] == pytest.approx(100 * ethanol["mole_fraction"])
    assert len(tab.curve("train", "Echo tops")[0]) == run["acquisition"]["shape"][0]
    notched = max(tab.curve("j-spectrum", "Fit")[1])
    tab.button("Whole").click()
    tab.wait("j-spectrum", f"return Math.max(...plot._fullData[1].y) > {5 * notched}")


def test_plots_change_survive_a_reload_and_the_run_stops_by_hand(daemon, visit):
    run_id = daemon.start_run(sample="noise", count=10**6, repetition_s=0.1)
    tab = visit(daemon.url)
    expect(tab["#state"]).to_have_text("Acquiring")
    wait_for_new_spectrum(tab)
    expect(tab["#tiles"]).to_contain_text("more transients")

    before = transients(tab)
    tab.page.reload()
    expect(tab["#state"]).to_have_text("Acquiring")
    assert transients(tab) >= before
    wait_for_new_spectrum(tab)

    late = visit(daemon.url, **TABLET)
    late.button("Stop run").tap()
    for viewer in (tab, late):
        expect(viewer["#state"]).to_have_text("Stopped")
        assert transients(viewer) == daemon.run(run_id)["transients"]
    assert daemon.run(run_id)["reason"] == "stopped"
    assert late.page.evaluate("document.documentElement.scrollWidth") <= TABLET["viewport"]["width"]


def test_the_daemon_restarts_under_an_open_page(daemon, visit):
    run_id = daemon.start_run(sample="noise", count=10**6, repetition_s=0.1)
    tab = visit(daemon.url)
    tab.curve("spectrum", "Average")
    daemon.kill()
    try:
        expect(tab["#offline"]).to_contain_text("Connection lost")
        expect(tab.page).to_have_title(re.compile("Connection lost"))
    finally:
        daemon.start()
    expect(tab["#state"]).to_have_text("Interrupted")
    expect(tab["#offline"]).to_be_hidden()
    assert transients(tab) == daemon.run(run_id)["transients"]
    tab.excuse(*LOST)

    tab.button("Resume run").click()
    expect(tab["#state"]).to_have_text("Acquiring")
    wait_for_new_spectrum(tab)


def test_a_label_stays_text_in_the_page_and_in_the_downloaded_report(daemon, strychnine, visit, tmp_path):
    tab = visit(link(daemon, strychnine))
    with tab.page.expect_download() as download:
        tab.page.get_by_role("link", name="HTML report").click()
    name = download.value.suggested_filename
    assert re.fullmatch(r"[\w-]+\.html", name, re.ASCII)
    download.value.save_as(tmp_path / name)
    expect(tab["#runs [aria-current=true] strong"]).to_have_text(LABEL)

    report = visit((tmp_path / name).as_uri(), offline=True)
    for each in (tab, report):
        expect(each[".run-name strong"]).to_have_text(LABEL)
        expect(each["#plot-spectrum .annotation-text"]).to_have_text(f"{LABEL} · n = 24")
        expect(each[".tables section"].first.locator("tbody tr")).to_have_count(len(strychnine["lines"]))
        assert LABEL in each.page.title()
        assert each["b"].count() == 0
    assert len(report.curve("spectrum", "Average")[0]) == 2 * 16_384
    expect(report[".plot.js-plotly-plot"]).to_have_count(tab[".plot"].count())


def test_a_dropped_file_shows_its_failed_check_and_can_be_processed(daemon, visit, tmp_path):
    """Four lines after an undeclared delay of 300 µs, in scans whose phase cycle was not applied."""
    sizes, time_s = {-1710: 1.0, -430: 2.0, 655: 3.0, 1905: 1.5}, 300e-6 + 2e-4 * np.arange(512)
    fid = sum(a * np.exp(1j + (2j * np.pi * f - 16 * np.pi) * time_s) for f, a in sizes.items())
    noise = np.random.default_rng(0).normal(0, 0.05, (8, 512, 2)) @ [1, 1j]
    scans, file = (np.outer(1j ** np.arange(8), fid) + noise).astype("c8"), io.BytesIO()
    np.savez(file, transients=scans, dwell_s=2e-4, spectrometer_mhz=2.0)
    tab = visit(daemon.url)
    expect(tab.button("Start run")).to_be_enabled()
    tab.record_notifications()
    tab.drop("<b>empty.npz", b"PK")
    expect(tab["#form-error"]).to_contain_text("truncated or damaged")
    expect(tab["#form-subject"]).to_contain_text("<b>empty.npz")
    tab.excuse("status of 422")
    tab.drop("cycled.npz", file.getvalue())
    expect(tab["#runs [aria-current=true]"]).to_contain_text(re.compile("4 lines.*1 failed check"))
    tab.page.wait_for_function("told.some((text) => text.startsWith('Failed check: cycled.npz: '))")
    run = run_on_show(tab, daemon)
    (tmp_path / "r.html").write_bytes(daemon.http.get(f"/runs/{run['id']}/export?format=html").content)
    for each in (tab, visit((tmp_path / "r.html").as_uri(), offline=True)):
        expect(each[".status"]).to_have_attribute("data-tone", "warn")
        expect(each[".badge"]).to_have_text("1 failed check")
        expect(each[".notices li"].first).to_have_text(f"Failed check: {run['warnings'][0]}")

    def heights(name="Average"):
        return np.interp(list(sizes), *tab.curve("spectrum", name)) * 16 * np.pi * 2e-4

    true, note = np.array([*sizes.values()]), tab[".panel:has(#plot-spectrum) .note"]
    assert heights() == pytest.approx(true, abs=0.25)
    tab.button("Process").click()
    tab.page.get_by_label("Fill the dead time").check()
    tab.page.get_by_label("Extend the FID").check()
    expect(note).to_contain_text(re.compile("has filled [12] points? of dead time.*has doubled"))
    zero_order = tab.page.get_by_label("Zero order")
    zero_order.fill(str(int(zero_order.get_attribute("placeholder").split()[-1]) + 180))
    zero_order.press("Tab")
    tab.wait("spectrum", "return Math.min(...plot._fullData[0].y) < -200")
    assert heights() == pytest.approx(-true, abs=0.25)
    tab.page.get_by_label("Part").select_option("absorption")
    assert heights("Predicted") == pytest.approx(true, abs=0.25)
    assert tab["b"].count() == 0


def test_a_narrow_page_asks_for_fewer_labels_and_a_file_for_no_more_transients(daemon, visit):
    file, noise = io.BytesIO(), np.random.default_rng(0).normal(size=(8, 64, 2)) @ [1, 1j]
    np.savez(file, transients=noise, dwell_s=1e-3, spectrometer_mhz=2.0)
    sent = daemon.http.post("/runs/upload", params={"name": "noise.npz"}, content=file.getvalue())
    run = daemon.wait(sent.json()["id"])
    tab = visit(link(daemon, run), viewport={"width": 390, "height": 800})
    expect(tab["#results"]).to_have_attribute("data-block", "1")
    assert any("width_px" in address for address in tab.addresses)
    why, bound = run["sentence"].removeprefix("Go on: ").split(" At least ")
    assert run["forecast"]["sentence"] == f"At least {bound}"
    expect(tab["#sentence"]).to_have_text(f"Goal not met: {why}")


def test_a_run_that_left_the_queue_reads_as_cancelled(daemon, visit):
    daemon.start_run(sample="noise", repetition_s=600)
    queued = daemon.start_run(sample="noise", queue=True)
    tab = visit(link(daemon, daemon.http.post(f"/runs/{queued}/stop").json()))
    expect(tab["#state"]).to_have_text("Cancelled")
    expect(tab["#runs [aria-current=true]"]).to_contain_text("Cancelled")


@pytest.mark.parametrize("width", [1400, 340])
def test_the_goal_menu_shows_each_title_whole(daemon, visit, width):
    menu = visit(daemon.url, viewport={"width": width, "height": 900}).field("Stop when")
    for goal in GOALS:
        menu.select_option(goal)
        assert menu.evaluate(FITS), goal


def test_zoom_units_and_looking_back(daemon, strychnine, visit):
    tab = visit(link(daemon, strychnine))
    left, right = tab.range("spectrum")
    assert left > 200 > 0 > right
    x, y = tab.curve("spectrum", "Average")
    assert len(x) < 4000
    assert x[np.argmax(y)] == pytest.approx(77.16, abs=0.4)

    tab.drag("spectrum", 85, 70)
    tab.wait("spectrum", "return plot._fullData[0].x[0] > 60")
    assert tab.range("spectrum") == pytest.approx([85, 70], abs=0.5)
    assert np.diff(tab.curve("spectrum", "Average")[0]) == pytest.approx(20_000 / (2 * 16_384) / 90.6)

    tab.button("Hz").click()
    expect(tab["#plot-spectrum .xtitle"]).to_contain_text("Hz")
    assert tab.range("spectrum") == pytest.approx([-15 * 90.6, -30 * 90.6], abs=45)

    width = np.ptp(tab.range("spectrum"))
    tab["#plot-spectrum"].press("+")
    tab.wait(
        "spectrum", f"const [a, b] = plot._fullLayout.xaxis.range; return Math.abs(a - b - {width / 2}) < 1"
    )
    tab["#plot-spectrum"].press("0")
    tab.wait("spectrum", "return plot._fullLayout.xaxis.range[0] > 9000")

    tab.page.get_by_label("Sub-band").select_option(index=1)
    expect(tab[".panel:has(#plot-singular) .note"]).to_contain_text(
        re.compile("The gap is shut|No signal is certain")
    )

    tab.page.get_by_label("Look back").press("Home")
    first = daemon.get(f"/runs/{strychnine['id']}/verdicts")[0]
    expect(tab["#block-sentence"]).to_have_text(first["sentence"])
    expect(tab["#plot-spectrum .annotation-text"]).to_contain_text("n = 8")
    expect(tab["#tables section"].first.locator("tbody tr")).to_have_count(len(first["lines"]))


def test_dragged_windows_and_mistakes_in_the_form(daemon, strychnine, visit):
    tab = visit(link(daemon, strychnine))
    tab.button("Like this run").click()
    expect(tab.field("Label")).to_have_value(LABEL)
    whole = tab.range("spectrum")
    for tool, edges in (("Set window", (145, 120)), ("Exclude", (70, 85))):
        tab.button(tool).click()
        tab.drag("spectrum", *edges)
        tab.wait("spectrum", f"return Math.abs(plot._fullLayout.xaxis.range[0] - {whole[0]}) < 1e-6")
    expect(tab[".band"]).to_have_count(2)

    tab.field("Transient limit").fill("1,024")
    tab.field("Repetition").fill("-1")
    tab.button("Start run").click()
    expect(tab.field("Transient limit")).to_have_accessible_description("Write 1024 or 1.024.")
    expect(tab.field("Transient limit")).to_be_focused()
    expect(tab.field("Repetition")).to_have_accessible_description("Must be at least 0.")

    tab.field("Transient limit").fill("8")
    tab.field("Repetition").fill("")
    tab.button("Add to Windows").click()
    for key in ("5", "Tab", "5", "Enter"):
        tab.page.keyboard.press(key)
    expect(tab["#field-windows-error"]).to_have_text("A band needs two different edges.")
    tab.excuse("status of 422")
    tab.button("Remove").nth(1).click()
    tab.field("Label").press("Enter")
    expect(tab.page).not_to_have_url(link(daemon, strychnine))
    settings = run_on_show(tab, daemon)["settings"]
    assert settings["windows_ppm"] == [pytest.approx([120, 145], abs=0.6)]
    assert settings["exclude_ppm"] == [pytest.approx([70, 85], abs=0.6)]

    tab[f"#runs a[href$='{strychnine['id']}']"].click()
    expect(tab["#plot-spectrum .annotation-text"]).to_contain_text("n = 24")


def test_a_link_in_the_history_keeps_its_run_when_another_starts(daemon, visit):
    older = daemon.wait(daemon.start_run(sample="noise", max_transients=8))
    tab = visit(daemon.url)
    tab[f"#runs a[href$='{older['id']}']"].focus()
    newer = daemon.wait(daemon.start_run(sample="noise", max_transients=8))
    expect(tab["#runs a"].first).to_have_attribute("href", f"#run={newer['id']}")
    tab.page.keyboard.press("Enter")
    expect(tab.page).to_have_url(link(daemon, older))


@pytest.mark.parametrize(("sample", "second"), [("eldor", "estimate"), ("vacsy", "powder")])
def test_two_dimensions_show_contours_in_both_themes(daemon, visit, sample, second):
    run = daemon.wait(daemon.start_run(sample=sample, seed=1, count=16, max_transients=16))
    tab = visit(link(daemon, run), color_scheme="dark")
    contour = tab["#plot-map .contourlevel path"].first
    expect(contour).to_have_css("stroke", "rgb(103, 176, 255)")
    expect(tab[f"#plot-{second} .trace"].first).to_be_attached()
    expect(tab["#tables tbody tr"]).to_have_count(len(run["peaks"] or run["sites"]))
    tab.button("Light theme").click()
    expect(contour).to_have_css("stroke", "rgb(23, 101, 193)")


def test_a_daemon_with_a_token(visit, tmp_path):
    with Daemon(tmp_path, token="correct-horse-battery-staple") as guarded:
        tab = visit(guarded.url)
        tab.page.get_by_label("Token").fill(guarded.token)
        tab.page.keyboard.press("Enter")
        expect(tab["#sentence"]).to_contain_text("No run yet")
        tab.excuse("status of 401")
        guarded.start_run(sample="noise", count=10**6, repetition_s=0.1)
        tab.curve("spectrum", "Average")
        tab.page.close()


def test_the_routes_refuse_what_they_do_not_have(daemon, strychnine):
    def get(path, **options):
        return daemon.http.get(daemon.url + path, **options)

    script = get("/static/main.js")
    assert script.headers["content-type"].startswith("text/javascript")
    assert get("/static/main.js", headers={"If-None-Match": script.headers["etag"]}).status_code == 304
    assert get("/static/routes.py").status_code == get("/dashboard/runs/none").status_code == 404
    for choice, status in (
        ("{", 422),
        ('{"block": 0}', 422),
        ('{"zoom": {"spectrum": {"x": [NaN, 1]}}}', 422),
        ('{"window": 99999999999999999999999, "block": 99999}', 200),
        ('{"zoom": {"spectrum": {"x": [1e308, -1e308]}, "fid": {"x": [-2, -2]}}}', 200),
    ):
        assert get(f"/dashboard/runs/{strychnine['id']}", params={"choice": choice}).status_code == status
