// The list of runs, a page at a time, with its search and the choice of runs to overlay.

import { byId, element, options, patch, setText } from "./dom.js";
import { count, moment } from "./words.js";

const PAGE_SIZE = 8;
const TYPING_MS = 250;

export const runLink = (id) => `#run=${encodeURIComponent(id)}`;

export class RunList {
  offset = 0;
  #page = { rows: [], total: 0, offset: 0 };
  #ticked = new Set();
  #fields = byId("search").elements;

  /** `onChange` is called when another page or other runs are wanted. */
  constructor(onChange) {
    for (const [name, step] of [["newer", -PAGE_SIZE], ["older", PAGE_SIZE]]) {
      byId(name).addEventListener("click", () => {
        this.offset = Math.max(0, this.#page.offset + step);
        onChange();
      });
    }
    let typing;
    byId("search").addEventListener("submit", (event) => event.preventDefault());
    byId("search").addEventListener("input", () => {
      this.offset = 0;
      clearTimeout(typing);
      typing = setTimeout(onChange, TYPING_MS);
    });
    byId("runs").addEventListener("change", ({ target }) => this.tick(target.value, target.checked));
  }

  offer(instruments) {
    const chosen = this.#fields.instrument.value;
    patch(this.#fields.instrument, options([["", "Any"], ...instruments.map(({ name }) => [name, name]), ["file", "opened files"]]));
    this.#fields.instrument.value = chosen;
  }

  /** The pairs of a query for the page that is wanted. */
  query() {
    return [["limit", PAGE_SIZE], ["offset", this.offset], ...this.#filters()];
  }

  /** Adds a run to those to overlay, or takes it off. */
  tick(id, isTicked) {
    this.#ticked[isTicked ? "add" : "delete"](id);
    const link = byId("overlay");
    link.hidden = !this.#ticked.size;
    setText(link, this.#ticked.size > 1 ? `Overlay ${this.#ticked.size} runs` : "Tick another to overlay");
    if (this.#ticked.size > 1) link.href = `#overlay=${[...this.#ticked].map(encodeURIComponent)}`;
    else link.removeAttribute("href");
  }

  show(currentId, page = this.#page) {
    this.#page = page;
    const { rows, total, offset } = page;
    if (offset && !rows.length) this.offset = 0;
    patch(byId("runs"), rows.map((row) => entry(row, row.id === currentId)));
    for (const box of byId("runs").querySelectorAll("input")) box.checked = this.#ticked.has(box.value);
    const isFiltered = this.#filters().length > 0;
    const range = `${count(offset + 1)}–${count(offset + rows.length)} of ${count(total)}`;
    setText(byId("page-name"), total ? (total > PAGE_SIZE ? range : "") : isFiltered ? "No run matches." : "Runs will be listed here.");
    byId("search").hidden = !total && !isFiltered && !byId("search").contains(document.activeElement);
    byId("newer").hidden = byId("older").hidden = total <= PAGE_SIZE;
    byId("newer").disabled = !offset;
    byId("older").disabled = offset + rows.length >= total;
  }

  /** Days are those of the viewer's clock. */
  #filters() {
    const { q, instrument, since, until } = this.#fields;
    const time = (day, clock) => /^[12]\d{3}-/.test(day) && new Date(`${day}T${clock}`).toISOString();
    const all = { q: q.value.trim(), instrument: instrument.value, since: time(since.value, "00:00"), until: time(until.value, "23:59:59.999") };
    return Object.entries(all).filter(([, value]) => value);
  }
}

function entry(row, isCurrent) {
  return element("li", { "data-key": row.id },
    element("input", { type: "checkbox", value: row.id, "aria-label": `Overlay ${row.name}`, title: "Tick runs to overlay them" }),
    element("a", { href: runLink(row.id), "aria-current": isCurrent, "data-tone": row.tone },
      element("strong", {}, row.name),
      element("span", { class: "outcome" }, row.words),
      element("span", { class: "note" }, `${moment(row.started_at)} · ${row.origin}`),
      element("span", { class: "note" }, `n = ${count(row.transients)}`),
      element("span", { class: "result" }, row.result),
      element("span", { class: "remark", title: row.notes || null }, row.notes)));
}
