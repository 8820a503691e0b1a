// One plot's card: its switches, its zoom by pointer and keyboard, and the bands dragged on it.

import { button, element, options, patch, setText } from "./dom.js";
import { draw } from "./plot.js";

const MOST_BUTTONS = 2;
const DRAG_TOOLS = [["zoom", "Zoom"], ["windows", "Set window"], ["exclude", "Exclude"]];
const INTEGRATE = ["integrate", "Integrate"];
const BAND_COLOURS = { windows: "--good", exclude: "--bad" };
const KEY_HELP = "Plus and minus zoom, the arrows move, and 0 shows all.";

const rising = (span) => [Math.min(...span), Math.max(...span)];

export class PanelCard {
  #panel;
  #zoom = {};
  #tool = "zoom";
  #held = false;
  #drawn = null;
  #inView = true;
  #watcher = new IntersectionObserver((entries) => {
    this.#inView = entries.at(-1).isIntersecting;
    if (this.#inView) this.draw();
  });

  /** `processing` holds the controls for a spectrum, which the card shows if its plot is one. */
  constructor(panel, { form, processing, onSwitch, onZoom }) {
    Object.assign(this, { form, onSwitch, onZoom, processing: panel.processing && processing });
    this.title = element("h2");
    this.tools = element("div", { class: "tools" });
    this.note = element("p", { class: "note" });
    this.plot = element("div", { class: "plot", id: `plot-${panel.id}`, role: "figure", "aria-label": panel.title });
    this.node = element("section", { class: "card panel" }, element("header", {}, this.title, this.tools),
      this.processing?.node, this.plot, this.note);
    this.#watcher.observe(this.node);
    if (!panel.zoomable) return;
    Object.assign(this.plot, { tabIndex: 0, ariaLabel: `${panel.title}. ${KEY_HELP}` });
    this.plot.addEventListener("keydown", (event) => this.#press(event));
    this.plot.addEventListener("pointerdown", () => this.#hold(), true);
  }

  update(panel) {
    this.#panel = panel;
    this.node.dataset.size = panel.size;
    setText(this.title, panel.title);
    this.processing?.describe(panel.processing);
    this.#showTools();
  }

  remove() {
    Plotly.purge(this.plot);
    this.#watcher.disconnect();
    this.node.remove();
  }

  focusOn(spanHz) {
    this.#setZoom({ x: spanHz });
    this.node.scrollIntoView({ block: "nearest" });
  }

  /** Drawing is the page's main cost, so an unchanged plot is left alone, and one out of view may `wait`. */
  async draw({ wait = false } = {}) {
    if (this.#held || !this.node.isConnected || (wait && !this.#inView)) return;
    const panel = this.#panel;
    const layout = structuredClone(panel.layout);
    layout.dragmode = panel.zoomable && "zoom";
    layout.legend = { uirevision: panel.id };
    layout.yaxis.fixedrange = this.#tool !== "zoom";
    for (const [name, span] of Object.entries(this.#zoom)) {
      const axis = layout[`${name}axis`];
      const edges = span.map((edge) => this.#toAxis(name, edge));
      axis.range = axis.range?.[0] > axis.range?.[1] ? edges.reverse() : edges;
    }
    if (panel.band_ppm) layout.shapes.push(...this.#draftBands());
    const [first, wanted] = [!this.plot.on, JSON.stringify([panel.data, layout, document.documentElement.dataset.theme])];
    if (wanted === this.#drawn) return;
    this.#drawn = wanted;
    await draw(this.plot, { ...panel, layout });
    if (!first || !panel.zoomable || !this.node.isConnected) return;
    this.plot.on("plotly_relayout", (change) => this.#dragged(change));
    this.plot.on("plotly_doubleclick", () => this.#setZoom({}));
  }

  /** Drawing would break a drag off, so it waits for the pointer to lift. */
  #hold() {
    this.#held = true;
    const done = new AbortController();
    const release = () => {
      done.abort();
      setTimeout(() => {
        this.#held = false;
        this.draw();
      }, 50);
    };
    for (const name of ["pointerup", "pointercancel", "blur"]) {
      addEventListener(name, release, { signal: done.signal });
    }
  }

  /** [offset, slope]: an axis reads offset + slope × what the zoom holds. */
  #scale(name) {
    return this.#panel[name === "x" ? "scale" : "y_scale"]?.slice(1) ?? [0, 1];
  }

  #toAxis(name, value) {
    const [offset, slope] = this.#scale(name);
    return offset + slope * value;
  }

  #fromAxis(name, range) {
    const [offset, slope] = this.#scale(name);
    return rising(range.map((edge) => (edge - offset) / slope));
  }

  #setZoom(zoom) {
    this.#zoom = zoom;
    this.onZoom(zoom);
    this.#showTools();
    this.draw();
  }

  #dragged(change) {
    const ranges = ["x", "y"]
      .map((name) => [name, [0, 1].map((end) => change[`${name}axis.range[${end}]`])])
      .filter(([, range]) => range.every(Number.isFinite));
    if (!ranges.length) return;
    this.#drawn = null;
    const spans = Object.fromEntries(ranges.map(([name, range]) => [name, this.#fromAxis(name, range)]));
    if (this.#tool === "zoom") return this.#setZoom({ ...this.#zoom, ...spans });
    const inPpm = this.#panel.scale[0] === "ppm";
    const [, offset, slope] = this.#panel.band_ppm;
    if (this.#tool === "integrate") this.processing.addRegion(spans.x);
    else this.form.addBand(this.#tool, inPpm ? "ppm" : "hz", inPpm ? spans.x.map((hz) => offset + slope * hz) : spans.x);
    this.draw();
  }

  #draftBands() {
    const [, offset, slope] = this.#panel.band_ppm;
    const toHz = (unit, edge) => (unit === "ppm" ? (edge - offset) / slope : edge);
    return Object.entries(BAND_COLOURS).flatMap(([name, color]) =>
      this.form.bands(name).map(({ unit, span }) => {
        const [x0, x1] = span.map((edge) => this.#toAxis("x", toHz(unit, edge)));
        return { type: "rect", x0, x1, yref: "y domain", y0: 0, y1: 1, line: { color, width: 1.5, dash: "dot" } };
      }));
  }

  /** Stretches an axis by `factor` about its centre, and moves it by `shift` of its length on the screen. */
  #moved(name, factor, shift) {
    const [from, to] = this.plot.layout[`${name}axis`].range;
    const [centre, reach] = [(from + to) / 2 + shift * (to - from), (factor * Math.abs(to - from)) / 2];
    const [least, most] = rising(this.#panel.layout[`${name}axis`].range);
    if (2 * reach >= (most - least) * 0.999) return null;
    const middle = Math.min(Math.max(centre, least + reach), most - reach);
    return this.#fromAxis(name, [middle - reach, middle + reach]);
  }

  #scaledHeight(factor) {
    return this.plot.layout.yaxis.range.map((edge) => edge * factor);
  }

  #act(key) {
    const map = this.#panel.size === "map";
    const zoomed = (factor) => ({ x: this.#moved("x", factor, 0), ...(map && { y: this.#moved("y", factor, 0) }) });
    const vertical = (sign) => ({ y: map ? this.#moved("y", 1, sign / 4) : this.#scaledHeight(2 ** -sign) });
    const change = {
      "+": () => zoomed(0.5),
      "=": () => zoomed(0.5),
      "-": () => zoomed(2),
      ArrowLeft: () => ({ x: this.#moved("x", 1, -0.25) }),
      ArrowRight: () => ({ x: this.#moved("x", 1, 0.25) }),
      ArrowUp: () => vertical(1),
      ArrowDown: () => vertical(-1),
      0: () => ({ x: null, y: null }),
    }[key]?.();
    if (change) this.#setZoom(Object.fromEntries(Object.entries({ ...this.#zoom, ...change }).filter(([, span]) => span)));
    return Boolean(change);
  }

  #press(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (this.#act(event.key)) event.preventDefault();
  }

  #pick(name, value) {
    if (name === "tool") {
      this.#tool = value;
      this.#showTools();
      return this.draw();
    }
    // Another curve has another height.
    if (this.#zoom.y && name !== "unit" && this.#panel.size !== "map") this.#setZoom(this.#zoom.x ? { x: this.#zoom.x } : {});
    this.onSwitch(name, value || null);
  }

  #switch({ name, label, options: pairs, value }) {
    const pick = ({ target }) => this.#pick(name, target.value);
    if (pairs.length > MOST_BUTTONS && name !== "tool") {
      return element("select", { "aria-label": label, "data-value": value, onchange: pick }, ...options(pairs));
    }
    return element("div", { class: "switch", role: "group", "aria-label": label }, ...pairs.map(([option, text]) =>
      element("button", { type: "button", value: option, "aria-pressed": option === value, onclick: pick }, text)));
  }

  #toggleProcessing() {
    this.processing.node.hidden = !this.processing.node.hidden;
    this.#showTools();
    this.draw();
  }

  #showTools() {
    const panel = this.#panel;
    const switches = [...panel.switches];
    const processing = this.processing && !this.processing.node.hidden;
    const tools = processing ? [...DRAG_TOOLS, INTEGRATE] : DRAG_TOOLS;
    if (!tools.some(([name]) => name === this.#tool)) this.#tool = "zoom";
    if (panel.band_ppm) switches.push({ name: "tool", label: "What a drag does", options: tools, value: this.#tool });
    const whole = Object.keys(this.#zoom).length ? null : "";
    const reset = button("Show all", () => this.#act("0"), { disabled: whole });
    const toggle = button("Process", () => this.#toggleProcessing(), { "aria-expanded": processing });
    patch(this.tools, [...switches.map((each) => this.#switch(each)), this.processing && toggle, panel.zoomable && reset].filter(Boolean));
    for (const select of this.tools.querySelectorAll("select:not(:focus)")) select.value = select.dataset.value;
    const hint = this.#tool === "integrate" ? "Drag across each region to integrate." : "Drag across the spectrum. The band goes to the form.";
    setText(this.note, this.#tool === "zoom" ? panel.note : hint);
  }
}
