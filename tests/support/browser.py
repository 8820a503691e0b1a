"""Real Chromium, and a page that remembers what it should not have done."""

import os
import shutil

import pytest
from playwright.sync_api import expect

PATIENCE_MS = 90_000
_NAMES = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable", "chrome")
# With no graphics card, emulating one takes more processor time than the page does.
_FRUGAL = ["--disable-gpu", "--disable-software-rasterizer"]
# Chromium without a screen shows no notifications, so the page's calls are recorded.
_RECORD_NOTIFICATIONS = """
window.Notification = class {
  static permission = "granted";
  static requestPermission = async () => "granted";
  constructor(title, { body }) { told.push(`${title}: ${body}`); }
};
window.told = [];
"""


def launch(playwright):
    setting = os.environ.get("SPINSTOP_CHROMIUM")
    path = next(filter(None, map(shutil.which, [setting] if setting else _NAMES)), None)
    if not path:
        missing = pytest.fail if os.environ.get("CI") else pytest.skip
        missing("no Chromium: put it on PATH, or set SPINSTOP_CHROMIUM")
    expect.set_options(timeout=PATIENCE_MS)
    return playwright.chromium.launch(executable_path=path, args=_FRUGAL)


class Tab:
    """`errors` are those of the console, and `addresses` all that was requested."""

    def __init__(self, browser, url, **options):
        self.context = browser.new_context(**{"viewport": {"width": 1400, "height": 1000}, **options})
        self.context.set_default_timeout(PATIENCE_MS)
        self.page = page = self.context.new_page()
        self.errors, self.addresses = [], []
        page.on("console", lambda message: message.type == "error" and self.errors.append(message.text))
        page.on("pageerror", lambda error: self.errors.append(error.stack))
        page.on("request", lambda request: self.addresses.append(request.url))
        page.on("websocket", lambda socket: self.addresses.append(socket.url.replace("ws", "http", 1)))
        page.goto(url)

    def __getitem__(self, selector):
        return self.page.locator(selector)

    def field(self, label):
        return self["#new-run"].get_by_label(label)

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def record_notifications(self):
        """Switches them on. They are then listed in the page's `told`."""
        self.page.evaluate(_RECORD_NOTIFICATIONS)
        self.button("Notify me").click()

    def drop(self, name, content):
        """Drops a file on the page."""
        self.page.evaluate(
            """([name, bytes]) => {
              const dataTransfer = new DataTransfer();
              dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
              dispatchEvent(new DragEvent("drop", { dataTransfer }));
            }""",
            [name, list(content)],
        )

    def excuse(self, *causes):
        """Chromium itself logs each request that fails. Those that a test provokes are taken off the list."""
        self.errors = [error for error in self.errors if not any(cause in error for cause in causes)]

    def curve(self, plot, name):
        """The x and y of a trace, as plotly has drawn it."""
        return self.wait(
            plot,
            f"const t = plot._fullData.find((t) => t.name === {name!r}); return t?.x && [[...t.x], [...t.y]]",
        )

    def range(self, plot):
        return self.wait(plot, "return plot._fullLayout.xaxis.range")

    def wait(self, plot, script):
        """The first true value of a function body that sees the drawn `plot`."""
        found = f"const plot = document.getElementById('plot-{plot}'); if (!plot?._fullData) return null;"
        return self.page.wait_for_function(f"() => {{ {found} {script} }}", polling=100).json_value()

    def drag(self, plot, start, end):
        """Between two values on the x axis."""
        area = self[f"#plot-{plot} .nsewdrag"].first
        area.scroll_into_view_if_needed()
        box, (left, right) = area.bounding_box(), self.range(plot)
        x = [box["x"] + box["width"] * (value - left) / (right - left) for value in (start, end)]
        y = box["y"] + box["height"] / 2
        self.page.mouse.move(x[0], y)
        self.page.mouse.down()
        self.page.mouse.move(x[1], y, steps=4)
        self.page.mouse.up()
