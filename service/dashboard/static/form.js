// The one form for a run's settings. It starts a run, goes on with one, changes one, analyses one again, or opens a
// file. It shows, and sends, only the settings that apply.

import { explain, request, runPath } from "./api.js";
import { Mistake, makeControl } from "./controls.js";
import { byId, element, patch, setText } from "./dom.js";
import { runLink } from "./history.js";
import { Recipes } from "./recipes.js";
import { asSentence, bytes, runName } from "./words.js";

const USUAL_PRECISION = 0.02;
// A simulated run gets a limit unless the user says otherwise. A real one never gets a limit unasked.
const SIMULATED_LIMIT = 1024;
const SIMULATOR = "simulator";
const RUNS_ON_OFFER = 100;
// For each use of the form: its title, its button, and what it does to the run or the file that it names.
const USES = {
  new: ["New run", "Start run", () => ""],
  resume: ["Go on", "Go on", (name) => `“${name}” keeps its transients, and adds more under these settings.`],
  change: ["Change the run", "Apply", (name) => `“${name}” is judged by these from its next block. The instrument is not touched.`],
  reanalyse: ["Analyse again", "Analyse", (name) => `A new run judges the transients of “${name}”, which stays as it is.`],
  file: ["Open a file", "Analyse file", (name) => `“${name}” joins the history. What it does not say of itself goes under More settings.`],
};

const isSame = (one, other) => JSON.stringify(one ?? null) === JSON.stringify(other ?? null);

export class RunForm {
  /** The largest file that the daemon takes, in bytes. */
  largestFile = Infinity;
  #instruments = [];
  #busy = {};
  #controls = {};
  #facts = {};
  #use = "new";
  /** The run or the file that the form is about, unless it is for a new run. */
  #subject = null;
  #onShow = null;
  /** The settings of a new run, by instrument, while the form is used for something else. */
  #drafts = new Map();
  #instrument = null;
  #isEdited = false;
  #isSending = false;
  #isLimitChosen = false;

  /** `onSent` gets the run that the daemon answers with. `onBands` is called when the bands may have changed. */
  constructor({ fields, file_fields: fileFields }, onSent, onBands) {
    Object.assign(this, { onSent, onBands });
    for (const field of fields) this.#controls[field.name] = this.#addControl(field);
    for (const field of fileFields) this.#facts[field.name] = this.#addControl({ ...field, prefix: "fact" });
    this.recipes = new Recipes(this);
    byId("new-run").addEventListener("submit", (event) => {
      event.preventDefault();
      this.attempt(() => this.#send());
    });
    byId("cancel").addEventListener("click", () => this.#backToNew());
    byId("reuse").addEventListener("click", () => this.fill({ ...this.#onShow.settings, seed: null }));
    byId("more").addEventListener("toggle", ({ target }) => target.open && offerRuns());
    this.#write({});
  }

  /** A lab that has an instrument of its own starts on that, and not on the simulator. */
  offer(instruments) {
    this.#instruments = instruments;
    this.#controls.instrument.offer(instruments.map(({ name }) => [name, name]));
    if (!this.#instrument) this.#controls.instrument.set((instruments.find(({ name }) => name !== SIMULATOR) ?? instruments[0])?.name);
    this.#instrument = this.#controls.instrument.value();
    this.adapt();
  }

  /** Takes the run on show, and for each busy instrument the id of a run that it serves. */
  follow(run, busy = this.#busy) {
    [this.#onShow, this.#busy] = [run, busy];
    if (this.#subject?.id && this.#subject.id !== run?.id) this.#backToNew();
    else if (["resume", "change"].includes(this.#use)) this.#use = run.state === "ended" ? "resume" : "change";
    this.adapt();
  }

  /** Makes the form that of a new run with these settings. */
  fill(settings) {
    this.#backToNew();
    this.#keepDraft();
    const isKnown = this.#instruments.some(({ name }) => name === settings.instrument);
    const { count, interval_s } = settings.repeat ?? {};
    this.#write({ ...settings, instrument: isKnown ? settings.instrument : this.#instrument, repeat_count: count, repeat_interval_s: interval_s });
    this.#isEdited = true;
  }

  /** Turns the form to going on with `run`, changing it or analysing it again. What was typed for it stays. */
  use(use, run, { quietly = false } = {}) {
    const isNewSubject = this.#subject?.id !== run.id;
    this.#turnTo(use, run);
    if (isNewSubject) this.#write({ ...run.settings, all_scans: run.all_scans, instrument: this.#instrument });
    this.adapt();
    if (!quietly) this.#controls.goal.input.focus();
  }

  useFile(file, { atOnce = false } = {}) {
    this.#turnTo("file", file);
    this.#write({ all_scans: true, max_transients: null, instrument: this.#instrument });
    byId("start").focus();
    if (atOnce) this.attempt(() => this.#send());
  }

  bands(name) {
    return this.#controls[name].bands();
  }

  /** A band that is dragged on a run's spectrum is meant for that run, unless the user is preparing a new one.
   *  Its edges are rounded to about a hundredth of its width. */
  addBand(name, unit, [low, high]) {
    const run = this.#onShow;
    if (this.#use === "new" && !this.#isEdited) {
      this.use(run.stored_only ? "reanalyse" : run.state === "ended" ? "resume" : "change", run, { quietly: true });
    }
    const places = Math.min(Math.max(2 - Math.floor(Math.log10(high - low)), 0), 12);
    this.#controls[name].add(unit, [low, high].map((edge) => edge.toFixed(places)));
  }

  /** The body of a request for a new run, or null after pointing at a mistake. */
  settings() {
    const { repeat_count: count, repeat_interval_s: interval_s, ...body } = this.#read(this.#controls);
    if (interval_s != null && !count) this.#controls.repeat_count.complain("Say how many runs.");
    return this.#pointAtMistake() ? null : { ...body, ...(count && { repeat: { count, interval_s: interval_s ?? 0 } }) };
  }

  /** Runs an action that talks to the daemon, one at a time, and shows each refusal at its field. */
  async attempt(action) {
    if (this.#isSending) return;
    setText(byId("form-error"), "");
    this.#isSending = true;
    this.adapt();
    try {
      await action();
    } catch (error) {
      this.#showRefusal(error);
    }
    this.#isSending = false;
    this.adapt();
  }

  /** Shows the fields and the words that suit the use, the instrument, the experiment and the goal. */
  adapt() {
    const [controls, use, isNew] = [this.#controls, this.#use, this.#use === "new"];
    const instrument = this.#instruments.find(({ name }) => name === controls.instrument.value());
    const { samples = [], parameters = [] } = instrument ?? {};
    controls.sample.offer(samples.map(({ name }) => [name, name]));
    controls.parameters.offer(parameters);
    const preset = isNew && samples.find(({ name }) => name === controls.sample.value());
    const busyWith = this.#busy[instrument?.name];
    setText(controls.sample.hint, preset ? asSentence(preset.description) : "");
    patch(controls.instrument.hint, instrument ? describe(instrument, busyWith) : []);
    if (!this.#isLimitChosen) controls.max_transients.set(preset && controls.goal.value() !== "count" ? SIMULATED_LIMIT : null);
    const kind = isNew ? (preset?.kind ?? controls.kind.value()) : (this.#subject.acquisition?.kind ?? this.#facts.kind.value());
    for (const control of this.#all()) {
      const { uses, goal, kinds, ppm_kinds: ppmKinds } = control.field;
      const suits = (names) => !kind || !names.length || names.includes(kind);
      control.node.hidden = !uses.includes(use) || Boolean(goal && goal !== controls.goal.value()) || !suits(kinds);
      control.usualUnit = suits(ppmKinds) ? "ppm" : "hz";
    }
    controls.kind.node.hidden ||= Boolean(preset);
    controls.seed.node.hidden ||= !preset;
    controls.parameters.node.hidden ||= !parameters.length;
    const [title, action, explanation] = USES[use];
    byId("new-run").dataset.use = use;
    setText(byId("form-title"), title);
    setText(byId("form-subject"), explanation(this.#subject && (this.#subject.name ?? runName(this.#subject))));
    setText(byId("start"), use === "file" && this.#isSending ? "Reading the file…" : isNew && busyWith ? "Add to queue" : action);
    byId("start").disabled = isNew && !instrument;
    byId("cancel").hidden = isNew;
    byId("new-recipe").hidden = !isNew;
    byId("recipes").hidden = !isNew || !this.recipes.all.length;
    byId("reuse").hidden = !isNew || !this.#onShow;
  }

  #addControl(field) {
    const control = makeControl(field);
    byId(field.more ? "more-fields" : "fields").append(control.node);
    control.node.addEventListener("input", () => {
      control.complain("");
      if (field.name === "instrument") return this.#changeInstrument();
      this.#isEdited = true;
      this.#isLimitChosen ||= field.name === "max_transients";
      this.adapt();
      if (field.control === "bands") this.onBands();
    });
    return control;
  }

  #all() {
    return [...Object.values(this.#controls), ...Object.values(this.#facts)];
  }

  /** Each instrument has settings of its own, so that those for the simulator never reach a real one. */
  #changeInstrument() {
    const instrument = this.#controls.instrument.value();
    this.#keepDraft();
    this.recipes.choose("");
    this.#write({ ...this.#drafts.get(instrument), instrument });
  }

  #keepDraft() {
    if (this.#use !== "new") return;
    const draft = this.#read(this.#controls);
    if (this.#isLimitChosen) draft.max_transients ??= null;
    else delete draft.max_transients;
    this.#drafts.set(this.#instrument, draft);
  }

  #turnTo(use, subject) {
    this.#keepDraft();
    [this.#use, this.#subject] = [use, subject];
    setText(byId("form-error"), "");
  }

  #backToNew() {
    if (this.#use === "new") return;
    this.#turnTo("new", null);
    this.#write({ ...this.#drafts.get(this.#instrument), instrument: this.#instrument });
    this.#isEdited = false;
  }

  /** Sets every control, to its default where `settings` has nothing for it. */
  #write(settings) {
    this.#isLimitChosen = "max_transients" in settings;
    this.#controls.instrument.write(settings);
    this.#instrument = this.#controls.instrument.value();
    this.adapt(); // The samples and the parameters on offer depend on the instrument.
    for (const control of Object.values(this.#controls)) control.write({ ...settings, precision: settings.precision ?? USUAL_PRECISION });
    for (const control of Object.values(this.#facts)) control.write({});
    for (const control of this.#all()) control.complain("");
    this.adapt();
    this.onBands();
  }

  #read(controls) {
    const body = {};
    for (const control of Object.values(controls)) {
      control.complain("");
      try {
        if (!control.node.hidden) Object.assign(body, control.read());
      } catch (error) {
        if (!(error instanceof Mistake)) throw error;
        control.complain(error.message);
      }
    }
    return body;
  }

  /** The fields in view that differ from `before`. Both units of a band go together, as one replaces the other. */
  #changes(controls, before) {
    const [typed, changes] = [this.#read(controls), {}];
    for (const control of Object.values(controls).filter(({ node }) => !node.hidden)) {
      const pairs = Object.entries(control.defaults()).map(([name, usual]) => [name, typed[name] ?? usual, before[name] ?? usual]);
      if (pairs.some(([, now, then]) => !isSame(now, then))) for (const [name, now] of pairs) changes[name] = now;
    }
    return changes;
  }

  async #send() {
    const [use, subject] = [this.#use, this.#subject];
    const body = use === "new" ? this.settings() : this.#changes(this.#controls, subject.settings ?? {});
    const facts = this.#changes(this.#facts, {});
    if (!body || this.#pointAtMistake()) return;
    if (["reanalyse", "file"].includes(use)) body.all_scans = this.#controls.all_scans.value();
    if (subject?.size > this.largestFile) throw new Mistake(`The file has ${bytes(subject.size)}, and the daemon takes at most ${bytes(this.largestFile)}.`);
    const post = (path, content) => request(path, { method: "POST", body: content, timeout: null });
    const run = await {
      new: () => post("api/v1/runs", { ...body, queue: Boolean(this.#busy[body.instrument]) }),
      resume: () => post(`${runPath(subject.id)}/resume`, body),
      change: () => request(runPath(subject.id), { method: "PATCH", body }),
      reanalyse: () => post(`${runPath(subject.id)}/reanalyse`, body),
      file: () => post(`api/v1/runs/upload?${uploadQuery(subject, body, facts)}`, subject),
    }[use]();
    if (use !== "new") byId("start").blur(); // It now starts a run, which a second press of Enter must not do.
    this.#backToNew();
    this.#isEdited = false;
    this.onSent(run);
  }

  /** Brings the first field with a mistake into view, if there is one. */
  #pointAtMistake() {
    const wrong = this.#all().filter((control) => control.error.textContent);
    if (wrong.some((control) => control.field.more)) byId("more").open = true;
    wrong[0]?.node.querySelector("input, select, textarea")?.focus();
    return wrong.length > 0;
  }

  #showRefusal(error) {
    const unplaced = [];
    for (const { name, message } of error.fields ?? []) {
      const field = name === "repeat" ? "repeat_count" : name;
      const control = this.#all().find((each) => each.names.includes(field) && !each.node.hidden);
      if (control) control.complain(asSentence(message));
      else unplaced.push(asSentence(name && name !== "file" ? `${name}: ${message}` : message));
    }
    setText(byId("form-error"), error.fields?.length ? unplaced.join(" ") : asSentence(error instanceof Mistake ? error.message : explain(error)));
    if (!this.#pointAtMistake()) byId("form-error").scrollIntoView({ block: "nearest" });
  }
}

function describe({ connected, detail }, busyWith) {
  if (busyWith) return [element("a", { href: runLink(busyWith) }, "Busy with a run")];
  const text = [connected === false && "Not connected", detail].filter(Boolean).join(": ");
  return text ? [element("span", { class: connected === false ? "error" : null }, text)] : [];
}

/** A fact that is a list goes as one parameter for each of its values. */
function uploadQuery(file, settings, facts) {
  const pairs = Object.entries(facts).flatMap(([name, value]) => [value].flat().map((each) => [name, each]));
  return new URLSearchParams([["name", file.name], ["settings", JSON.stringify(settings)], ...pairs]);
}

/** Lists the latest runs for the fields that name one. An id can also be typed, so a failure here is no matter. */
async function offerRuns() {
  const { page } = await request(`dashboard/overview?limit=${RUNS_ON_OFFER}`).catch(() => ({ page: { rows: [] } }));
  const usable = page.rows.filter((row) => row.state === "ended" && row.transients);
  patch(byId("ended-runs"), usable.map((row) => element("option", { value: row.id }, `${row.name} · ${row.origin}`)));
}
