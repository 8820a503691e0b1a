// The plots, tables and downloads of the run on show. The daemon lays them out; this keeps them fresh.

import { explain, request, runPath } from "./api.js";
import { byId, element, patch, setText } from "./dom.js";
import { PanelCard } from "./panel.js";
import { count } from "./words.js";

const SHORTEST_PAUSE_MS = 400;

const stampOf = (run) => [run.block, run.view_block, run.state === "ended"];

export class Board {
  #run = null;
  #board = null;
  #choice = { zoom: {} };
  #cards = new Map();
  #fetched = null;
  #busy = false;
  #wake = () => {};

  constructor(form, onAnswers) {
    Object.assign(this, { form, onAnswers });
    byId("block").addEventListener("input", ({ target }) => {
      this.#choose({ block: target.value === target.max ? null : this.#board.blocks[target.value] });
    });
  }

  show(run) {
    if (run?.id !== this.#run?.id) this.#clear();
    this.#run = run;
    if (run?.state !== "ended") this.#choice.block = null;
    for (const id of ["results", "downloads", "reuse"]) byId(id).hidden = !run;
    this.#keepFresh();
  }

  redraw() {
    const wait = this.#run?.state !== "ended";
    return Promise.all([...this.#cards.values()].map((card) => card.draw({ wait })));
  }

  #clear() {
    for (const card of this.#cards.values()) card.remove();
    this.#cards.clear();
    this.#board = this.#fetched = null;
    this.#choice = { zoom: {} };
    for (const id of ["tables", "exports", "board-error"]) byId(id).replaceChildren();
    byId("timeline").hidden = true;
    this.onAnswers([]);
    this.#wake();
  }

  #choose(changes) {
    Object.assign(this.#choice, changes);
    this.#wake();
    this.#keepFresh();
  }

  #wanted() {
    return this.#run && JSON.stringify([this.#run.id, stampOf(this.#run), this.#choice]);
  }

  /** One request at a time, with a pause that leaves a slow device most of its time. */
  async #keepFresh() {
    if (this.#busy) return;
    this.#busy = true;
    try {
      while (this.#run && !document.hidden && this.#fetched !== this.#wanted()) {
        const woken = new Promise((resolve) => (this.#wake = resolve));
        const drawingMs = await this.#fetch();
        await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, Math.max(SHORTEST_PAUSE_MS, 2 * drawingMs)))]);
      }
    } catch (error) {
      setText(byId("board-error"), `The plots are not up to date. ${explain(error)}`);
    }
    this.#busy = false;
  }

  async #fetch() {
    const [run, wanted] = [this.#run, this.#wanted()];
    const query = new URLSearchParams({ choice: JSON.stringify(this.#choice) });
    const board = await request(`dashboard/runs/${encodeURIComponent(run.id)}?${query}`);
    if (run.id !== this.#run?.id) return 0;
    const began = performance.now();
    this.#fetched = stampOf(run).every((part, index) => board.stamp[index] >= part) ? wanted : null;
    this.#board = board;
    setText(byId("board-error"), "");
    this.onAnswers(board.figures);
    this.#showTimeline(board);
    patch(byId("tables"), board.tables.map((table) => this.#table(table)));
    patch(byId("exports"), board.formats.map((format) => download(run, format)));
    this.#showPanels(board);
    await this.redraw();
    byId("results").dataset.block = board.shown?.block ?? 0;
    return performance.now() - began;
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
    const card = new PanelCard(panel, this.form, {
      onSwitch: (name, value) => this.#choose(name === "spectrum.mode" ? { spectrum: { mode: value } } : { [name]: value }),
      onZoom: (zoom) => this.#choose({ zoom: { ...this.#choice.zoom, [panel.id]: zoom } }),
    });
    this.#cards.set(panel.id, card);
    return card;
  }

  #showTimeline({ blocks, shown }) {
    const slider = byId("block");
    byId("timeline").hidden = this.#run.state !== "ended" || blocks.length < 2;
    slider.max = Math.max(blocks.length - 1, 0);
    if (!this.#choice.block) slider.value = slider.max;
    const name = shown ? `Block ${count(shown.block)} of ${count(this.#run.block)} · ${count(shown.transients)} transients` : "";
    setText(byId("block-name"), name);
    slider.setAttribute("aria-valuetext", name);
    setText(byId("block-sentence"), shown?.sentence ?? "");
    byId("block-sentence").hidden = !this.#choice.block;
  }

  #table({ title, columns, rows, note, spans }) {
    const onclick = ({ target }) => this.#cards.get("spectrum")?.focusOn(JSON.parse(target.dataset.span));
    const button = (name, span) => element("button",
      { type: "button", title: "Zoom to this line", "aria-label": `Zoom to line ${name}`, "data-span": JSON.stringify(span), onclick }, name);
    const head = element("tr", {}, ...columns.map((name) => element("th", { scope: "col" }, name)));
    const body = rows.map(([name, ...cells], index) =>
      element("tr", {}, ...[spans[index] ? button(name, spans[index]) : name, ...cells].map((cell) => element("td", {}, cell))));
    return element("section", { class: "card", "aria-label": title },
      element("h2", {}, title),
      element("div", { class: "table", tabindex: 0, hidden: rows.length ? null : "" },
        element("table", {}, element("thead", {}, head), element("tbody", {}, ...body))),
      element("p", { class: "note" }, note));
  }
}

function download(run, [format, title]) {
  const href = `${runPath(run.id)}/export?${new URLSearchParams({ format })}`;
  return element("a", { class: "button", href, download: "" }, title);
}
