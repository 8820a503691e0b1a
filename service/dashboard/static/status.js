// The top of the page: what can be read from across the lab.

import { explain, request, runPath } from "./api.js";
import { byId, element, patch, setText } from "./dom.js";
import { count, duration, moment, outcome, runName } from "./words.js";

const ASK_BEFORE_STOPPING_S = 600;

function sentence(run) {
  if (run.state === "starting") return "Waiting for the instrument.";
  if (run.state !== "ended") return run.sentence || "Waiting for the first block of transients.";
  if (!run.sentence) return "The run ended before its first verdict.";
  return run.goal_met ? run.sentence : run.sentence.replace(/^Go on: /, "Goal not met: ");
}

function forecastTile({ forecast, goal_met, goal_met_at, state }) {
  if (goal_met) return ["Goal met at", count(goal_met_at), "transients"];
  const name = state === "ended" ? "Was still needed" : "Still needed";
  if (!forecast) return [name, "–", "no forecast"];
  const sign = forecast.at_least ? "≥" : "≈";
  const more = `${count(forecast.transients)} more transients`;
  if (!forecast.time_s) return [name, `${sign} ${count(forecast.transients)}`, "more transients"];
  return [name, `${sign} ${duration(forecast.time_s)}`, more];
}

/** What would be left of the nearer limit when the goal is met, or null where that is not known. */
function foreseenSaving({ forecast, analysed, goal_met_at, acquisition, settings, elapsed_s, transients }) {
  if (!forecast || forecast.at_least || forecast.out_of_reach) return null;
  const pace = acquisition.repetition_s || elapsed_s / transients;
  const allowed = Math.min(settings.time_limit_s ?? Infinity, settings.max_transients ? settings.max_transients * pace : Infinity);
  return Math.max(0, allowed - (goal_met_at ?? analysed + forecast.transients) * pace);
}

function savedTile(run) {
  const { max_transients: most, time_limit_s: longest, advice_only: advice } = run.settings;
  if (!most && !longest) return ["Time saved", "–", "the run has no limit"];
  const limit = `against ${longest ? "the run's limit" : `${count(most)} transients`}`;
  if (run.time_saved_s != null) return ["Time saved", duration(run.time_saved_s), limit];
  const saving = foreseenSaving(run);
  if (advice && run.goal_met_at && saving != null) return ["Stopping would save", duration(saving), limit];
  if (run.state === "ended") return ["Time saved", "–", ""];
  if (run.forecast?.out_of_reach) return ["Time saved", "–", "the limit may come first"];
  return saving == null ? ["Time saved", "–", "not known yet"] : ["Time saved", `≈ ${duration(saving)}`, "if the forecast holds"];
}

function tiles(run) {
  const time = `${run.state === "ended" ? "in" : "after"} ${duration(run.elapsed_s)}`;
  return [
    ["Transients", count(run.transients), run.behind || (run.state === "ended" && run.transients - run.analysed > run.settings.block_size) ? `${count(run.analysed)} analysed` : time],
    forecastTile(run),
    savedTile(run),
  ];
}

function notices(run) {
  const found = run.warnings.map((text) => [text, "warn"]);
  if (run.error) found.unshift([run.error, "bad"]);
  if (run.set_aside) found.push([`Transients set aside as unusable: ${count(run.set_aside)}.`, "warn"]);
  return found;
}

function showProgress(run) {
  const bar = byId("progress");
  bar.hidden = !run || run.state === "ended";
  if (bar.hidden) return;
  const share = run.forecast ? Math.min(1, run.transients / (run.analysed + run.forecast.transients)) : 0;
  bar.firstElementChild.style.width = `${100 * share}%`;
  bar.dataset.open = Boolean(run.forecast?.at_least);
  bar.setAttribute("aria-valuenow", Math.round(100 * share));
}

export class Status {
  #run = null;
  #answers = [];

  /** `onRun` gets the run as the daemon gives it back after Stop or Resume. */
  constructor({ outcomes, resumable }, onRun) {
    Object.assign(this, { outcomes, resumable });
    for (const action of ["stop", "resume"]) {
      byId(action).addEventListener("click", () => this.#act(action, onRun));
    }
  }

  async #act(action, onRun) {
    const run = this.#run;
    const long = action === "stop" && run.elapsed_s > ASK_BEFORE_STOPPING_S;
    if (long && !confirm(`Stop “${runName(run)}” after ${duration(run.elapsed_s)}? Its data are kept.`)) return;
    byId(action).disabled = true;
    setText(byId("action-error"), "");
    try {
      onRun(await request(`${runPath(run.id)}/${action}`, { method: "POST" }));
    } catch (error) {
      setText(byId("action-error"), `Could not ${action} the run. ${explain(error)}`);
    }
    byId(action).disabled = false;
  }

  /** Shows the measured values beside the run's own figures. */
  answer(answers) {
    this.#answers = answers;
    patch(byId("tiles"), (this.#run ? [...tiles(this.#run), ...answers] : []).map(([name, value, note]) =>
      element("div", {}, element("dt", {}, name), element("dd", { class: "value" }, value), element("dd", { class: "note" }, note))));
  }

  /** With no run, shows `word` and `text` instead. */
  show(run, word = "Ready", text = "No run yet. Choose an instrument and a goal, then press Start run.") {
    if (run?.id !== this.#run?.id) setText(byId("action-error"), "");
    this.#run = run;
    const [state, tone] = run ? outcome(run, this.outcomes) : [word, "idle"];
    const live = Boolean(run) && run.state !== "ended";
    Object.assign(byId("status").dataset, { tone, live });
    document.title = run ? `${state} · ${count(run.transients)} · ${runName(run)} · spinstop` : "spinstop";
    setText(byId("state"), state);
    setText(byId("sentence"), run ? sentence(run) : text);
    setText(byId("run-label"), run ? runName(run) : "");
    const facts = run ? [run.label && run.settings.sample, run.instrument, `started ${moment(run.started_at)}`] : [];
    setText(byId("run-facts"), facts.filter(Boolean).join(" · "));
    byId("stop").hidden = !live;
    byId("resume").hidden = !this.resumable.includes(run?.reason);
    showProgress(run);
    this.answer(this.#answers);
    patch(byId("notices"), (run ? notices(run) : []).map(([notice, kind]) => element("li", { "data-tone": kind }, notice)));
  }
}
