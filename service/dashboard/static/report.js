// Draws the report's figures. It follows plot.js in one inline module, which gives it `draw`.

const panels = JSON.parse(document.getElementById("figures").textContent);
const dark = matchMedia("(prefers-color-scheme: dark)");

function drawAll() {
  document.documentElement.dataset.theme = dark.matches ? "dark" : "light";
  for (const panel of panels) {
    panel.layout.uirevision = panel.id; // The reader's zoom then outlasts each redrawing, and is printed.
    draw(document.getElementById(`plot-${panel.id}`), panel, {
      doubleClick: "reset",
      modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
    });
  }
}

dark.addEventListener("change", drawAll);
drawAll();
