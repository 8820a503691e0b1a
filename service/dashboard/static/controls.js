// The controls of the form. Each has a `node`, gives its part of a request by `read`, and takes it by `write`.

import { element, options, setText } from "./dom.js";

export class Mistake extends Error {}

const tidy = (number) => String(Number(number.toPrecision(12)));

/** Takes a decimal comma, but not "1,024", which could mean two things. */
export function parseNumber(typed) {
  const text = typed.trim().replace("−", "-");
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(text)) throw new Mistake(`Write ${text.replace(",", "")} or ${text.replace(",", ".")}.`);
  const plain = text.replace(",", ".");
  if (!/^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(plain) || !Number.isFinite(Number(plain))) throw new Mistake("Enter a number.");
  return Number(plain);
}

/** In the form's own unit, which the daemon's message would not be. */
function checkLimits(value, { schema, factor }) {
  if (schema.type === "integer" && !Number.isInteger(value)) throw new Mistake("Enter a whole number.");
  const limits = [
    [value < schema.minimum, "at least", schema.minimum],
    [value <= schema.exclusiveMinimum, "more than", schema.exclusiveMinimum],
    [value > schema.maximum, "at most", schema.maximum],
    [value >= schema.exclusiveMaximum, "less than", schema.exclusiveMaximum],
  ];
  for (const [broken, words, limit] of limits) {
    if (broken) throw new Mistake(`Must be ${words} ${tidy(limit / factor)}.`);
  }
}

export const textBox = (attributes) => element("input", { type: "text", spellcheck: "false", ...attributes });

class Control {
  constructor(field) {
    this.field = field;
    this.id = `${field.prefix ?? "field"}-${field.name}`;
    this.error = element("p", { class: "error", id: `${this.id}-error` });
    this.hint = element("p", { class: "note", id: `${this.id}-hint` }, field.hint);
    this.described = { id: this.id, "aria-describedby": `${this.id}-error ${this.id}-hint` };
    this.node = element("div", { class: field.half ? "field half" : "field" });
  }

  /** The request's fields that it stands for. */
  get names() {
    return [this.field.name];
  }

  lay(...parts) {
    this.node.append(...parts, this.error, this.hint);
  }

  layInput(input) {
    const { label, unit } = this.field;
    this.input = input;
    this.lay(element("label", { for: this.id }, label, unit ? element("span", { class: "unit" }, ` (${unit})`) : null), input);
  }

  layGroup(body, tool = null) {
    Object.assign(this.node, { role: "group", ariaLabel: this.field.label });
    this.lay(element("div", { class: "heading" }, this.field.label, tool), body);
  }

  complain(message) {
    setText(this.error, message);
    this.input?.setAttribute("aria-invalid", Boolean(message));
  }

  read() {
    const value = this.value();
    return value == null ? {} : { [this.field.name]: value };
  }

  write(settings) {
    this.set(settings[this.field.name] ?? this.field.schema.default);
  }

  /** What the daemon takes for each of its fields when that is left out. */
  defaults() {
    return { [this.field.name]: this.field.schema.default };
  }

  value() {
    return this.input.value.trim() || null;
  }

  set(value) {
    this.input.value = value ?? "";
  }
}

class Text extends Control {
  constructor(field) {
    super(field);
    this.layInput(textBox({ ...this.described, maxlength: field.schema.maxLength }));
  }
}

/** The id of another run. The list `ended-runs` offers the latest by name. */
class RunId extends Control {
  constructor(field) {
    super(field);
    this.layInput(textBox({ ...this.described, list: "ended-runs", placeholder: "none" }));
  }
}

class Numeric extends Control {
  constructor(field) {
    super(field);
    const usual = field.schema.default;
    const placeholder = usual == null ? field.blank : tidy(usual / field.factor);
    this.layInput(textBox({ ...this.described, placeholder, inputmode: "decimal" }));
  }

  value() {
    if (!this.input.value.trim()) {
      if (this.field.goal) throw new Mistake("This goal needs a value.");
      return null;
    }
    const typed = parseNumber(this.input.value);
    const value = this.field.factor === 1 ? typed : Number(tidy(typed * this.field.factor));
    checkLimits(value, this.field);
    return value;
  }

  set(value) {
    const { schema, factor } = this.field;
    super.set(value == null || value === schema.default ? "" : factor === 1 ? value : tidy(value / factor));
  }
}

class Select extends Control {
  constructor(field) {
    super(field);
    const unset = field.schema.default == null && field.choices.length ? [["", field.blank || "Automatic"]] : [];
    this.layInput(element("select", this.described, ...options([...unset, ...field.choices])));
    this.set(field.schema.default);
  }

  /** Keeps the present choice if it is still on offer. */
  offer(pairs) {
    if (String(pairs) === String(this.offered)) return;
    this.offered = pairs;
    const chosen = this.input.value;
    this.input.replaceChildren(...options(pairs));
    this.set(chosen);
  }

  set(value) {
    super.set(value);
    if (this.input.selectedIndex < 0) this.input.selectedIndex = 0;
  }
}

/** A list where the instrument has presets, and otherwise a name to type. */
class Sample extends Select {
  list = this.input;
  box = textBox({ ...this.described, maxlength: this.field.schema.maxLength });

  offer(pairs) {
    const wanted = pairs.length ? this.list : this.box;
    if (wanted !== this.input) this.input.replaceWith(wanted);
    this.input = wanted;
    if (pairs.length) super.offer(pairs);
  }
}

class Check extends Control {
  constructor(field) {
    super(field);
    this.input = element("input", { ...this.described, type: "checkbox" });
    this.lay(element("label", { class: "check" }, this.input, field.label));
    this.set(field.schema.default);
  }

  value() {
    return this.input.checked;
  }

  set(value) {
    this.input.checked = value;
  }
}

class Choices extends Control {
  constructor(field) {
    super(field);
    this.boxes = element("div", { class: "choices" });
    this.layGroup(this.boxes);
    this.set([]);
  }

  value() {
    return [...this.boxes.querySelectorAll(":checked")].map((box) => box.value);
  }

  set(chosen) {
    const names = new Set([...this.field.choices.map(([name]) => name), ...chosen]);
    this.boxes.replaceChildren(...[...names].map((value) =>
      element("label", { class: "check" }, element("input", { type: "checkbox", value, checked: chosen.includes(value) ? "" : null }), value)));
  }
}

class Json extends Control {
  constructor(field) {
    super(field);
    this.layInput(element("textarea", { ...this.described, rows: 2, spellcheck: "false" }));
  }

  value() {
    try {
      return JSON.parse(super.value());
    } catch (error) {
      throw new Mistake(`This is not JSON: ${error.message}`);
    }
  }

  set(value) {
    super.set(value == null || value.length === 0 ? "" : JSON.stringify(value));
  }
}

/** A number for each of the settings that the instrument lists. */
class Parameters extends Control {
  constructor(field) {
    super(field);
    this.boxes = element("div", { class: "fields" });
    this.layGroup(this.boxes);
  }

  offer(names) {
    if (String(names) === String(this.offered)) return;
    this.offered = names;
    this.boxes.replaceChildren(...names.map((name) =>
      element("label", { class: "field half" }, name, textBox({ "data-name": name, placeholder: "as set" }))));
  }

  value() {
    const typed = [...this.boxes.querySelectorAll("input")].filter((box) => box.value.trim());
    return Object.fromEntries(typed.map((box) => [box.dataset.name, parseNumber(box.value)]));
  }

  set(values) {
    for (const box of this.boxes.querySelectorAll("input")) box.value = values?.[box.dataset.name] ?? "";
  }
}

const BAND_UNITS = [["ppm", "ppm"], ["hz", "Hz"]];

class Bands extends Control {
  usualUnit = "ppm";

  constructor(field) {
    super(field);
    this.rows = element("div", { class: "bands" });
    const onclick = () => this.add(this.rows.lastChild?.querySelector("select").value ?? this.usualUnit).querySelector("input").focus();
    this.adder = element("button", { type: "button", "aria-label": `Add to ${field.label}`, onclick }, "Add");
    this.layGroup(this.rows, this.adder);
  }

  get names() {
    return BAND_UNITS.map(([unit]) => `${this.field.name}_${unit}`);
  }

  defaults() {
    return Object.fromEntries(this.names.map((name) => [name, []]));
  }

  add(unit, [low, high] = []) {
    const select = element("select", { "aria-label": "Unit" }, ...options(BAND_UNITS));
    select.value = unit;
    const remove = () => {
      row.remove();
      this.adder.focus();
      this.node.dispatchEvent(new Event("input", { bubbles: true }));
    };
    const row = element("div", { class: "band" },
      textBox({ "aria-label": "From", value: low }), "to", textBox({ "aria-label": "To", value: high }), select,
      element("button", { type: "button", "aria-label": "Remove", onclick: remove }, "×"));
    this.rows.append(row);
    return row;
  }

  /** Each {unit, span}. Unless `strict`, rows that are half typed are passed over. */
  bands(strict = false) {
    return [...this.rows.children].flatMap((row) => {
      const edges = [...row.querySelectorAll("input")].map((box) => box.value.trim());
      try {
        return edges.some(Boolean) ? [{ unit: row.querySelector("select").value, span: edges.map(parseNumber) }] : [];
      } catch (mistake) {
        if (strict) throw mistake;
        return [];
      }
    });
  }

  read() {
    const bands = this.bands(true);
    return Object.fromEntries(BAND_UNITS.map(([unit], index) =>
      [this.names[index], bands.filter((band) => band.unit === unit).map((band) => band.span)]));
  }

  write(settings) {
    this.rows.replaceChildren();
    BAND_UNITS.forEach(([unit], index) => settings[this.names[index]]?.forEach((span) => this.add(unit, span)));
  }
}

const CONTROLS = {
  text: Text, number: Numeric, select: Select, sample: Sample, check: Check,
  choices: Choices, json: Json, parameters: Parameters, bands: Bands, run: RunId,
};

export const makeControl = (field) => new CONTROLS[field.control](field);
