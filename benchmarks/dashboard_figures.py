"""The pictures of the dashboard in the README and the manual. Needs Chromium, and the data of aspirin.

python -m benchmarks.dashboard_figures
"""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from playwright.sync_api import Browser, expect, sync_playwright

from benchmarks.phasing import DATA
from tests.support.browser import Tab, launch
from tests.support.daemon import Daemon

FOLDER = Path(__file__).parents[1] / "docs" / "img"
SCREEN = {"width": 1440, "height": 1290}

# Each picture's theme and run.
PICTURES: dict[str, tuple[str, dict[str, Any]]] = {
    "dashboard-fid": ("dark", {"sample": "carbonyl", "max_transients": 1024, "repetition_s": 0.1}),
    "dashboard": (
        "light",
        {
            "sample": "whisky",
            "compounds": ["ethanol"],
            "precision": 0.02,
            "max_transients": 256,
            "repetition_s": 1,
        },
    ),
}


def simulated_runs(browser: Browser, daemon: Daemon) -> None:
    for name, (theme, settings) in PICTURES.items():
        run = daemon.wait(daemon.start_run(seed=2, **settings), timeout=600)
        tab = Tab(browser, daemon.url, viewport=SCREEN, color_scheme=theme)
        tab[f"#results[data-block='{run['block']}']"].wait_for()
        tab.button("Like this run").dispatch_event("click")
        tab.page.screenshot(path=FOLDER / f"{name}.png")
        tab.context.close()


def a_real_file(browser: Browser, daemon: Daemon) -> None:
    """The form for a zipped Bruker folder, its result, and its spectrum zoomed and integrated."""
    path = shutil.make_archive(str(daemon.folder / "aspirin"), "zip", DATA, "bruker-aspirin")
    tab = Tab(browser, daemon.url, viewport=SCREEN | {"height": 970})
    expect(tab.button("Start run")).to_be_enabled()
    tab["#file"].set_input_files(path)
    tab.page.screenshot(path=FOLDER / "file-open.png", clip={"x": 0, "y": 0, "width": 1440, "height": 830})

    tab.button("Analyse file").click()
    expect(tab["#runs .outcome"]).to_have_text("Goal met")
    tab["#results[data-block='1']"].wait_for()
    tab.page.screenshot(path=FOLDER / "file-result.png")

    tab.button("Process").click()
    regions = tab.page.get_by_label("Integral of")
    regions.select_option(index=regions.locator("option").count() - 1)
    tab.page.get_by_label("Known integral").fill("3")
    tab.page.get_by_label("Known integral").press("Tab")
    tab.drag("spectrum", 8.7, 6.8)
    tab.wait("spectrum", "return plot._fullData[0].x[0] > 6")
    tab.page.mouse.move(0, 0)
    tab.button("Reset").blur()
    tab[".panel:has(#plot-spectrum)"].screenshot(path=FOLDER / "file-spectrum.png")
    tab.context.close()


def main() -> None:
    with sync_playwright() as playwright, launch(playwright) as browser:
        for take_pictures in (a_real_file, simulated_runs):
            with TemporaryDirectory() as folder, Daemon(folder) as daemon:
                take_pictures(browser, daemon)


if __name__ == "__main__":
    main()
