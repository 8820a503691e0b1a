// The plots, tables and downloads of the run or the overlay on show. The daemon lays them out; this keeps them fresh.

import { explain, request, runPath } from "./api.js";
import { button, byId, element, patch, setText } from "./dom.js";
import { PanelCard } from "./panel.js";
import { Processing } from "./processing.js";
import { count } from "./words.js";

const SHORTEST_PAUSE_MS = 400;
/** On a narrower screen, labels must stand further apart. */
const NARROW_PX = 700;
const FORMATS_IN_VIEW = ["html", "npz"];

const stampOf = (run) => [run.block, run.view_block, run.state === "ended"];
/** Whether the first verdict has come, and not yet the arrays from which its spectrum is drawn. */
const awaitsView = ({ stamp }) => Boolean(stamp) && !stamp[1] && !stamp[2];

export class Results {
  /** What is on show: {path, query, run, version}. It is fetched again when its `version` changes. */
  #subject = null;
  #layout = null;
  #choice = { zoom: {} };
  #cards = new Map();
  #processing = new Processing(() => this.#choose({}));
  #fetched = null;
  #busy = false;
  #wake = () => {};

  /** `onLayout` gets each layout, or an empty one when the subject changes. */
  constructor(form, onLayout) {
    Object.assign(this, { form, onLayout });
    byId("block").addEventListener("input", ({ target }) => {
      this.#choose({ block: target.value === target.max ? null : this.#layout.blocks[target.value] });
    });
  }

  /** `news` is anything that changes when another run of its series does. */
  showRun(run, news) {
    if (!run) return this.#show(null);
    const version = [stampOf(run), run.state, run.settings, run.changes.length, run.series && news];
    this.#show({ path: `dashboard/runs/${encodeURIComponent(run.id)}`, query: [], run, version });
  }

  showOverlay(ids, news) {
    this.#show({ path: "dashboard/overlay", query: ids.map((id) => ["run", id]), version: news });
  }

  redraw() {
    const wait = Boolean(this.#subject?.run) && this.#subject.run.state !== "ended";
    return Promise.all([...this.#cards.values()].map((card) => card.draw({ wait })));
  }

  #show(subject) {
    const isOther = nameOf(subject) !== nameOf(this.#subject);
    this.#subject = subject;
    if (isOther) this.#clear();
    if (subject?.run?.state !== "ended") this.#choice.block = null;
    byId("results").hidden = !subject;
    byId("downloads").hidden = !subject?.run;
    this.#showLag();
    this.#keepFresh();
  }

  #clear() {
    for (const card of this.#cards.values()) card.remove();
    this.#cards.clear();
    this.#layout = this.#fetched = null;
    this.#choice = { zoom: {} };
    this.#processing.load(this.#subject?.run?.id);
    for (const id of ["tables", "records", "exports", "other-exports", "results-error"]) byId(id).replaceChildren();
    byId("timeline").hidden = true;
    delete byId("results").dataset.block;
    this.onLayout({});
    this.#wake();
  }

  #choose(changes) {
    Object.assign(this.#choice, changes);
    this.#wake();
    this.#keepFresh();
    this.#showLag();
  }

  #choiceText() {
    // The width goes in coarse steps, so that viewers can share an answer.
    const width = Math.max(200, 50 * Math.floor(document.documentElement.clientWidth / 50));
    return JSON.stringify({ ...this.#choice, spectrum: this.#processing.settings, width_px: width < NARROW_PX ? width : undefined });
  }

  #wanted() {
    return this.#subject && JSON.stringify([nameOf(this.#subject), this.#subject.version, this.#choiceText()]);
  }

  /** Sends one request at a time, with a pause that leaves a slow device most of its time. */
  async #keepFresh() {
    if (this.#busy) return;
    this.#busy = true;
    try {
      while (this.#subject && !document.hidden && this.#fetched !== this.#wanted()) {
        const woken = new Promise((resolve) => (this.#wake = resolve));
        const drawingMs = await this.#fetch();
        await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, Math.max(SHORTEST_PAUSE_MS, 2 * drawingMs)))]);
      }
    } catch (error) {
      setText(byId("results-error"), `${this.#layout ? "The plots are not up to date" : "There are no plots"}: ${explain(error)}`);
    }
    this.#busy = false;
  }

  async #fetch() {
    const [subject, wanted, choice] = [this.#subject, this.#wanted(), this.#choiceText()];
    const spectrum = JSON.stringify(this.#processing.settings);
    const layout = await request(`${subject.path}?${new URLSearchParams([...subject.query, ["choice", choice]])}`).catch((error) => {
      if (nameOf(subject) !== nameOf(this.#subject)) return null;
      if (error.status < 500) this.#fetched = wanted; // The same question would get the same refusal.
      throw error;
    });
    if (!layout || nameOf(subject) !== nameOf(this.#subject)) return 0;
    const [began, { run }] = [performance.now(), subject];
    const isFresh = !run || (stampOf(run).every((part, index) => layout.stamp[index] >= part) && layout.changes >= run.changes.length);
    this.#fetched = isFresh ? wanted : null;
    this.#layout = { ...layout, spectrum };
    setText(byId("results-error"), "");
    this.onLayout(layout);
    for (const id of ["tables", "records"]) patch(byId(id), (layout[id] ?? []).map((table) => this.#table(table)));
    if (run) {
      this.#showTimeline(layout);
      showDownloads(run, layout.formats, spectrum);
    }
    this.#showPanels(layout);
    await this.redraw();
    this.#showLag();
    byId("results").dataset.block = (!awaitsView(layout) && layout.shown?.block) || 0;
    return performance.now() - began;
  }

  /** The line stays in place during a run, so that the plots do not jump. */
  #showLag() {
    const [run, shown] = [this.#subject?.run, this.#layout?.shown];
    const plotted = shown && !awaitsView(this.#layout) ? shown.transients : 0;
    const behind = Boolean(shown) && !this.#choice.block && plotted < run.analysed;
    const predicting = Boolean(shown) && this.#processing.usesPrediction && this.#layout.spectrum !== JSON.stringify(this.#processing.settings);
    byId("lag").hidden = !shown || !(behind || predicting || run.state !== "ended");
    byId("lag").dataset.behind = behind || predicting;
    if (byId("lag").hidden) return;
    const lag = `The plots lag: they show ${count(plotted)} of the ${count(run.analysed)} transients in the verdict.`;
    setText(byId("lag"), predicting ? "Linear prediction is at work…" : behind ? lag : "The plots are up to date.");
  }

  #showPanels({ panels, further_panels: further }) {
    const ids = new Set([...panels, ...further].map((panel) => panel.id));
    for (const [id, card] of this.#cards) {
      if (ids.has(id)) continue;
      card.remove();
      this.#cards.delete(id);
    }
    for (const [parent, group] of [[byId("panels"), panels], [byId("further-panels"), further]]) {
      group.forEach((panel, index) => {
        const card = this.#cards.get(panel.id) ?? this.#addCard(panel);
        if (parent.children[index] !== card.node) parent.insertBefore(card.node, parent.children[index] ?? null);
        card.update(panel);
      });
    }
  }

  #addCard(panel) {
    const card = new PanelCard(panel, {
      form: this.form,
      processing: this.#processing,
      onSwitch: (name, value) => (name === "spectrum.mode" ? this.#processing.set({ mode: value }) : this.#choose({ [name]: value })),
      onZoom: (zoom) => this.#choose({ zoom: { ...this.#choice.zoom, [panel.id]: zoom } }),
    });
    this.#cards.set(panel.id, card);
    return card;
  }

  #showTimeline({ blocks, shown }) {
    const [slider, { run }] = [byId("block"), this.#subject];
    byId("timeline").hidden = run.state !== "ended" || blocks.length < 2;
    slider.max = Math.max(blocks.length - 1, 0);
    if (!this.#choice.block) slider.value = slider.max;
    const name = shown ? `Block ${count(shown.block)} of ${count(run.block)} · ${count(shown.transients)} transients` : "";
    setText(byId("block-name"), name);
    slider.setAttribute("aria-valuetext", name);
    setText(byId("block-sentence"), shown?.sentence ?? "");
    byId("block-sentence").hidden = !this.#choice.block;
  }

  #table({ title, columns, rows, note, spans, text_columns: textColumns }) {
    const onclick = ({ target }) => this.#cards.get("spectrum")?.focusOn(JSON.parse(target.dataset.span));
    const zoom = (name, span) => button(name, onclick, { "aria-label": `Zoom to ${columns[0].toLowerCase()} ${name}`, "data-span": JSON.stringify(span) });
    const side = (place) => (textColumns.includes(place) ? "text" : null);
    const head = element("tr", {}, ...columns.map((name, place) => element("th", { scope: "col", class: side(place) }, name)));
    const body = rows.map(([name, ...cells], index) =>
      element("tr", {}, ...[spans[index] ? zoom(name, spans[index]) : name, ...cells].map((cell, place) => element("td", { class: side(place) }, cell))));
    return element("section", { class: "card", "aria-label": title },
      element("h2", {}, title),
      element("div", { class: "table", tabindex: 0, hidden: rows.length ? null : "" },
        element("table", {}, element("thead", { hidden: columns.some(Boolean) ? null : "" }, head), element("tbody", {}, ...body))),
      element("p", { class: "note" }, note));
  }
}

const nameOf = (subject) => subject && `${subject.path}?${subject.query}`;

/** The formats that hold a processed spectrum get the viewer's processing. */
function showDownloads(run, formats, spectrum) {
  const link = ([format, title, processed]) => {
    const query = new URLSearchParams({ format, ...(processed && spectrum !== "{}" && { spectrum }) });
    return element("a", { class: "button", href: `${runPath(run.id)}/export?${query}`, download: "" }, title);
  };
  patch(byId("exports"), formats.filter(([name]) => FORMATS_IN_VIEW.includes(name)).reverse().map(link));
  patch(byId("other-exports"), formats.filter(([name]) => !FORMATS_IN_VIEW.includes(name)).map(link));
}
