// Tells the user through the browser when any run ends or fails a check, while this page is open.

import { byId, recall, remember } from "./dom.js";
import { runLink } from "./history.js";

export class Notifier {
  /** The latest row of each run that has been seen, by its id. It is null before the first news. */
  #known = null;

  constructor() {
    byId("notify").addEventListener("click", () => this.#toggle());
    this.#showState();
  }

  /** The runs that were under way when last seen. */
  watched() {
    return [...(this.#known?.values() ?? [])].filter((row) => row.state !== "ended").map((row) => row.id);
  }

  /** Takes the rows of the runs under way, of those that were, and of the newest. */
  update(rows) {
    const known = this.#known;
    this.#known = new Map(rows.map((row) => [row.id, row]));
    if (!known || !this.#isOn()) return;
    const latest = Math.max(0, ...[...known.values()].map((row) => Date.parse(row.started_at)));
    for (const row of rows) {
      const before = known.get(row.id);
      if (!before && row.state === "ended" && Date.parse(row.started_at) <= latest) continue;
      for (const [code, sentence] of Object.entries(row.failed_checks)) {
        if (!before?.failed_checks[code]) tell(row, "Failed check", sentence, code);
      }
      if (row.state === "ended" && row.ended_at !== before?.ended_at) tell(row, row.words, row.error || row.result, "end");
    }
  }

  #isOn() {
    return Boolean(recall("notify")) && window.Notification?.permission === "granted";
  }

  async #toggle() {
    const isWanted = !this.#isOn();
    remember("notify", isWanted ? "on" : "");
    if (isWanted && (await window.Notification?.requestPermission()) !== "granted") {
      alert("The browser allows this page no notifications. It needs your permission, and an address on localhost or with https.");
    }
    this.#showState();
  }

  #showState() {
    byId("notify").setAttribute("aria-pressed", this.#isOn());
  }
}

/** The tag keeps several open pages from telling the same thing twice. */
function tell(row, title, body, subject) {
  try {
    new Notification(`${title}: ${row.name}`, { body, tag: `${row.id}-${subject}-${row.ended_at}`, icon: "static/icon.svg" }).onclick = () => {
      location.hash = runLink(row.id);
      focus();
    };
  } catch {
    // Browsers on phones take notifications only from a service worker.
  }
}
