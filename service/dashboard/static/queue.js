// The runs that wait for each instrument, which can be reordered, cancelled and paused.

import { explain, request, runPath } from "./api.js";
import { button, byId, element, patch, setText } from "./dom.js";
import { runLink } from "./history.js";
import { asSentence, counted, moment } from "./words.js";

export class Queues {
  #queues = [];

  constructor(onChange) {
    this.onChange = onChange;
  }

  /** Each queue is {instrument, paused, total, rows}. A long one has only its first rows. */
  show(queues) {
    this.#queues = queues;
    byId("queue").hidden = !queues.length;
    patch(byId("queues"), queues.map((queue) => this.#queue(queue)));
  }

  #queue({ instrument, paused, total, rows }) {
    const path = `api/v1/queue/${encodeURIComponent(instrument)}`;
    const now = () => this.#queues.find((queue) => queue.instrument === instrument);
    const clear = () => confirm(`Cancel ${counted(now().total, "waiting run")} on ${instrument}?`) && this.#send(path, "DELETE");
    const moveUp = (id) => {
      const ids = now().rows.map((row) => row.id);
      const place = ids.indexOf(id);
      if (place > 0) this.#send(path, "PATCH", { order: [...ids.slice(0, place - 1), id] });
    };
    const entry = (row, place) => element("li", { "data-key": row.id },
      element("a", { href: runLink(row.id) }, element("strong", {}, row.name), element("span", { class: "note" }, row.not_before ? moment(row.not_before) : "")),
      button("↑", () => moveUp(row.id), { "aria-label": `Move ${row.name} up`, disabled: place ? null : "" }),
      button("×", () => this.#send(`${runPath(row.id)}/stop`, "POST"), { "aria-label": `Cancel ${row.name}` }));
    return element("div", { "data-key": instrument },
      element("div", { class: "heading" }, element("h3", {}, `${instrument} (${total})`),
        button(paused ? "Continue" : "Pause", () => this.#send(path, "PATCH", { paused: !now().paused })), button("Clear", clear)),
      element("p", { class: "paused" }, paused ? `Paused: ${paused}.` : ""),
      element("ol", { class: "runs" }, ...rows.map(entry)));
  }

  async #send(path, method, body) {
    setText(byId("queue-error"), "");
    try {
      await request(path, { method, body });
    } catch (error) {
      setText(byId("queue-error"), asSentence(explain(error)));
    }
    this.onChange();
  }
}
