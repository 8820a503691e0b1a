// The controls that phase, broaden, reference and integrate a spectrum. The browser keeps them for each run.

import { Mistake, parseNumber, textBox } from "./controls.js";
import { button, element, options, patch, recall, remember, setText } from "./dom.js";

const PREDICTIONS = [["fill_dead_time", "Fill the dead time"], ["extend", "Extend the FID"]];

export class Processing {
  /** The fields of the daemon's `SpectrumSettings` that the viewer has set. */
  settings = {};
  #runId = null;
  #shown = {};

  constructor(onChange) {
    this.onChange = onChange;
    const label = (...parts) => element("label", {}, ...parts);
    // These step with the arrow keys, from the automatic value on.
    const phase = (name, step) => element("input", { type: "number", step, name, onfocus: ({ target }) => this.#startFromAutomatic(target) });
    const inputs = (this.inputs = {
      phase0: phase("phase0_deg", "any"),
      phase1: phase("phase1_deg", "any"),
      broadening: textBox({ placeholder: "0", inputmode: "decimal" }),
      line: element("select"),
      shift: textBox({ "aria-label": "Known shift (ppm)", placeholder: "ppm" }),
      region: element("select"),
      integral: textBox({ "aria-label": "Known integral", placeholder: "1", inputmode: "decimal" }),
      ...Object.fromEntries(PREDICTIONS.map(([name]) => [name, element("input", { type: "checkbox" })])),
    });
    this.error = element("p", { class: "error", role: "alert" });
    this.node = element("div", { class: "processing", role: "group", "aria-label": "Processing", hidden: "", onchange: () => this.#read() },
      element("div", {},
        label("Zero order (°)", inputs.phase0), label("First order (°)", inputs.phase1), label("Broadening (Hz)", inputs.broadening),
        ...PREDICTIONS.map(([name, text]) => element("label", { class: "check" }, inputs[name], text))),
      element("div", {},
        element("span", { class: "row" }, label("Reference", inputs.line), "is at", inputs.shift),
        element("span", { class: "row" }, label("Integral of", inputs.region), "is", inputs.integral),
        button("Reset", () => this.#replace({}))),
      this.error);
  }

  get usesPrediction() {
    return this.settings.mode === "absorption" || PREDICTIONS.some(([name]) => this.settings[name]);
  }

  /** Takes what was last chosen for this run. Linear prediction can take seconds, and is asked for anew. */
  load(runId) {
    this.#runId = runId;
    this.settings = JSON.parse((runId && recall(`spectrum-${runId}`)) || "{}");
    this.#shown = {};
    this.#write();
  }

  set(changes) {
    this.settings = Object.fromEntries(Object.entries({ ...this.settings, ...changes }).filter(([, value]) => value != null && value !== false));
    const { mode, fill_dead_time, extend, ...kept } = this.settings;
    if (this.#runId) remember(`spectrum-${this.#runId}`, Object.keys(kept).length ? JSON.stringify(kept) : "");
    this.onChange();
  }

  addRegion(spanHz) {
    this.set({ integrals_hz: [...(this.settings.integrals_hz ?? []), spanHz] });
  }

  /** Takes the phases that were applied, the lines as [ppm, name], and the number of integrated regions. */
  describe(shown) {
    const { phase0, phase1, line, region } = this.inputs;
    this.#shown = shown;
    for (const input of [phase0, phase1]) input.placeholder = `auto ${Math.round(shown[input.name]) || 0}`;
    const seen = this.settings.reference_ppm?.[0] ?? (line.value ? Number(line.value) : null);
    const chosen = region.value || this.settings.integral_scale?.[0] || 1;
    patch(line, options([["", "no line"], ...shown.lines]));
    patch(region, options(Array.from({ length: Math.max(shown.regions, 1) }, (_, index) => [index + 1, `region ${index + 1}`])));
    // A line's shift moves a little from block to block.
    const nearest = shown.lines.map(([ppm]) => ppm).sort((a, b) => Math.abs(a - seen) - Math.abs(b - seen))[0];
    line.value = seen == null ? "" : (nearest ?? "");
    region.value = Math.min(chosen, region.length);
  }

  #startFromAutomatic(input) {
    if (input.value) return;
    const automatic = (input.value = Math.round(this.#shown[input.name]) || 0);
    input.select();
    input.addEventListener("blur", () => {
      if (input.value === String(automatic) && this.settings[input.name] == null) input.value = "";
    }, { once: true });
  }

  #replace(settings) {
    this.settings = settings;
    this.#write();
    this.set({});
  }

  #write() {
    const [inputs, settings] = [this.inputs, this.settings];
    const texts = {
      phase0: settings.phase0_deg,
      phase1: settings.phase1_deg,
      broadening: settings.line_broadening_hz,
      line: "",
      shift: settings.reference_ppm?.[1],
      region: "",
      integral: settings.integral_scale?.[1],
    };
    for (const [name, text] of Object.entries(texts)) inputs[name].value = text ?? "";
    for (const [name] of PREDICTIONS) inputs[name].checked = Boolean(settings[name]);
    setText(this.error, "");
  }

  #read() {
    // Shifts such as 1,234 have three decimals far more often than they have thousands.
    const number = (name) => (this.inputs[name].value.trim() ? parseNumber(this.inputs[name].value.replace(",", ".")) : null);
    try {
      const [broadening, line, shift, integral] = ["broadening", "line", "shift", "integral"].map(number);
      if (broadening < 0 || (integral != null && integral <= 0)) throw new Mistake("The broadening and the integral must be positive.");
      setText(this.error, "");
      this.set({
        phase0_deg: number("phase0"),
        phase1_deg: number("phase1"),
        line_broadening_hz: broadening,
        reference_ppm: line != null && shift != null && [line, shift],
        integral_scale: (integral != null || number("region") > 1) && [number("region") ?? 1, integral ?? 1],
        ...Object.fromEntries(PREDICTIONS.map(([name]) => [name, this.inputs[name].checked])),
      });
    } catch (error) {
      if (!(error instanceof Mistake)) throw error;
      setText(this.error, error.message);
    }
  }
}
