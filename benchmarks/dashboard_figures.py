"""The pictures of the dashboard in the README and docs/dashboard.md. Needs Chromium.

python -m benchmarks.dashboard_figures
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from playwright.sync_api import sync_playwright

from tests.support.browser import Tab, launch
from tests.support.daemon import Daemon

FOLDER = Path(__file__).parents[1] / "docs" / "img"
SCREEN = {"width": 1440, "height": 1200}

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


def main() -> None:
    with TemporaryDirectory() as folder, Daemon(folder) as daemon, sync_playwright() as playwright:
        browser = launch(playwright)
        for name, (theme, settings) in PICTURES.items():
            run = daemon.wait(daemon.start_run(seed=2, **settings), timeout=600)
            tab = Tab(browser, daemon.url, viewport=SCREEN, color_scheme=theme)
            tab[f"#results[data-block='{run['block']}']"].wait_for()
            tab.button("Like this run").dispatch_event("click")
            tab.page.screenshot(path=FOLDER / f"{name}.png")
            tab.context.close()


if __name__ == "__main__":
    main()
