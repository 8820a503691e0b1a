// Draws one figure in the colours of the theme. The report embeds this file, so it imports nothing.

const CONFIG = {
  displaylogo: false,
  showSendToCloud: false,
  showTips: false,
  typesetMath: false,
  doubleClick: false,
  modeBarButtons: [["toImage"]],
};

const AXIS = {
  gridcolor: "--grid",
  linecolor: "--rule",
  zerolinecolor: "--rule",
  tickcolor: "--rule",
  showline: true,
  ticks: "outside",
  ticklen: 4,
  automargin: true,
  exponentformat: "SI",
  title: { standoff: 8 },
};

const TEMPLATE = {
  layout: {
    paper_bgcolor: "--card",
    plot_bgcolor: "--card",
    font: { color: "--muted", size: 12, family: 'system-ui, "Segoe UI", Roboto, "Liberation Sans", sans-serif' },
    margin: { l: 56, r: 10, t: 28, b: 42 },
    xaxis: { ...AXIS, zeroline: false },
    yaxis: AXIS,
    hovermode: "closest",
    hoverlabel: { bgcolor: "--card", bordercolor: "--edge", font: { color: "--ink" }, namelength: -1 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", bgcolor: "rgba(0,0,0,0)" },
    modebar: { bgcolor: "rgba(0,0,0,0)", color: "--edge", activecolor: "--accent" },
  },
};

/** A copy of `value` in which each colour named "--variable" or "--variable/opacity" is filled in. */
function painted(value, style, isColour = false) {
  if (typeof value === "string" && isColour && value.startsWith("--")) {
    const [name, opacity = 1] = value.split("/");
    const channels = style.getPropertyValue(name).match(/[0-9a-f]{2}/gi);
    return `rgba(${channels.map((pair) => parseInt(pair, 16))},${opacity})`;
  }
  if (Array.isArray(value)) return value.map((item) => painted(item, style, isColour));
  if (value === null || typeof value !== "object") return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, painted(item, style, key.includes("color"))]));
}

const sizes = new ResizeObserver((entries) => {
  for (const { target, contentRect } of entries) {
    if (!target.isConnected) sizes.unobserve(target);
    else if (contentRect.width && target.layout && Math.abs(target.drawnWidth - contentRect.width) > 1) {
      target.drawnWidth = contentRect.width;
      Plotly.Plots.resize(target);
    }
  }
});

export function draw(node, { id, data, layout }, config = {}) {
  node.drawAgain = (size = {}) => {
    const figure = painted({ data, layout: { ...layout, ...size, template: TEMPLATE } }, getComputedStyle(document.documentElement));
    node.drawnWidth = node.clientWidth;
    const toImageButtonOptions = { filename: `spinstop-${id}`, scale: 2 };
    return Plotly.react(node, figure.data, figure.layout, { ...CONFIG, toImageButtonOptions, ...config });
  };
  sizes.observe(node);
  return node.drawAgain();
}

// A browser lays out the paper only after this event, and runs no script then. So the page takes the paper's
// width and colours now, and each plot is drawn again at that size.
for (const [event, printing] of [["beforeprint", true], ["afterprint", false]]) {
  addEventListener(event, () => {
    document.documentElement.classList.toggle("printing", printing);
    for (const node of document.querySelectorAll(".plot")) {
      node.drawAgain?.({ width: node.clientWidth, height: node.clientHeight, font: { size: 10 } });
      if (!printing) node.drawAgain?.({ autosize: true });
    }
  });
}
