// The top of the page: what can be read from across the lab.

import { byId, element, patch, setText } from "./dom.js";
import { runLink } from "./history.js";
import { count, counted, duration, moment, outcome, runName } from "./words.js";

/** For a run that has ended, this is as `sentence_at_end` in present/words.py gives it. */
function sentence(run) {
  if (run.state === "queued") return run.not_before ? `The run is due at ${moment(run.not_before)}.` : "The run waits for its turn.";
  if (run.state === "starting") return run.stored_only ? "The analysis is starting." : "Waiting for the instrument.";
  if (run.state !== "ended") return run.sentence || "Waiting for the first block of transients.";
  if (!run.sentence) return "The run ended before its first verdict.";
  const text = run.sentence.replace("Go on: ", "Goal not met: ");
  const bound = run.reason === "source_ended" && run.forecast?.at_least && run.forecast.sentence;
  return bound ? text.replace(` ${bound}`, "") : text;
}

function forecastTile({ forecast, goal_met, goal_met_at, state, reason, transients }) {
  if (goal_met) return state === "ended" && goal_met_at === transients ? null : ["Goal met at", count(goal_met_at), "transients"];
  if (state === "ended" && (!forecast || reason === "failed" || (reason === "source_ended" && forecast.at_least))) return null;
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
  if (!most && !longest) return run.state === "ended" ? null : ["Time saved", "–", "the run has no limit"];
  const limit = `against ${longest ? "the run's limit" : `${count(most)} transients`}`;
  if (run.time_saved_s) return ["Time saved", duration(run.time_saved_s), limit];
  const saving = foreseenSaving(run);
  if (advice && run.goal_met_at && saving != null) return ["Stopping would save", duration(saving), limit];
  if (run.state === "ended") return null;
  if (run.forecast?.out_of_reach) return ["Time saved", "–", "the limit may come first"];
  return saving == null ? ["Time saved", "–", "not known yet"] : ["Time saved", `≈ ${duration(saving)}`, "if the forecast holds"];
}

function tiles(run) {
  if (run.state === "queued") return [];
  const analysed = `${count(run.analysed)} analysed`;
  if (run.stored_only) return [["Transients", count(run.transients), run.analysed < run.transients ? analysed : ""], !run.all_scans && forecastTile(run)];
  const time = `${run.state === "ended" ? "in" : "after"} ${duration(run.elapsed_s)}`;
  return [
    ["Transients", count(run.transients), run.behind || (run.state === "ended" && run.transients - run.analysed > run.settings.block_size) ? analysed : time],
    forecastTile(run),
    savedTile(run),
  ];
}

/** Each [heading, text, tone], as `notices` in present/summary.py gives them for the report. */
function notices(run) {
  const found = run.warnings.map((text, index) => (index < run.failed_checks.length ? ["Failed check", text, "bad"] : ["Warning", text, "warn"]));
  if (run.error && !run.sentence.includes(run.error)) found.unshift(["", run.error, "bad"]);
  if (run.set_aside) found.push(["Warning", `${counted(run.set_aside, "transient")} set aside for NaN, infinity or the wrong shape.`, "warn"]);
  return found;
}

function facts(run) {
  const origin = run.parent ? ["analysed again from ", element("a", { href: runLink(run.parent) }, run.parent)] : [run.instrument];
  const sample = run.label && run.settings.sample ? `${run.settings.sample} · ` : "";
  const place = run.series ? ` · run ${run.series_index + 1} of a series` : "";
  const when = `${run.state === "queued" ? "asked for" : "started"} ${moment(run.started_at)}`;
  return [element("span", {}, sample, ...origin, `${place} · ${when} · id `, element("code", {}, run.id))];
}

function showProgress(run) {
  const bar = byId("progress");
  bar.hidden = !run || ["ended", "queued"].includes(run.state);
  if (bar.hidden) return;
  const share = run.forecast ? Math.min(1, run.transients / (run.analysed + run.forecast.transients)) : 0;
  bar.firstElementChild.style.width = `${100 * share}%`;
  bar.dataset.open = Boolean(run.forecast?.at_least);
  bar.setAttribute("aria-valuenow", Math.round(100 * share));
}

export class Status {
  #run = null;
  #figures = [];

  constructor({ outcomes, resumable }) {
    Object.assign(this, { outcomes, resumable });
  }

  /** Shows what the daemon has put into words: the goal, and the measured values beside the run's own figures. */
  describe({ figures = [], goal = "" }) {
    this.#figures = figures;
    setText(byId("goal"), goal);
    this.#showTiles();
  }

  /** With no run, shows `word` and `text` instead. */
  show(run, word = "Ready", text = "No run yet. Choose an instrument and a goal, then press Start run. To try your own data, press Open a file.") {
    if (run?.id !== this.#run?.id) setText(byId("action-error"), "");
    this.#run = run;
    const [state, tone] = run ? outcome(run, this.outcomes) : [word, "idle"];
    const [ended, queued] = [run?.state === "ended", run?.state === "queued"];
    const live = Boolean(run) && !ended && !queued;
    Object.assign(byId("status").dataset, { tone, live });
    document.title = run ? `${state} · ${count(run.transients)} · ${runName(run)} · spinstop` : "spinstop";
    setText(byId("state"), state);
    setText(byId("badge"), run?.failed_checks.length ? counted(run.failed_checks.length, "failed check") : "");
    setText(byId("sentence"), run ? sentence(run) : text);
    setText(byId("run-label"), run ? runName(run) : "");
    setText(byId("run-notes"), run?.notes ?? "");
    patch(byId("run-facts"), run ? facts(run) : []);
    const hasInstrument = run?.instrument !== "file";
    const offered = {
      stop: live,
      resume: hasInstrument && !run?.stored_only && this.resumable.includes(run?.reason),
      "go-on": ended && hasInstrument,
      change: (live && !run.stored_only) || queued,
      reanalyse: run?.transients > 0,
      "edit-notes": run,
      delete: ended || queued,
    };
    for (const [id, isOffered] of Object.entries(offered)) byId(id).hidden = !isOffered;
    showProgress(run);
    this.#showTiles();
    patch(byId("notices"), (run ? notices(run) : []).map(([heading, notice, kind]) =>
      element("li", { "data-tone": kind }, element("strong", {}, heading && `${heading}: `), notice)));
  }

  #showTiles() {
    patch(byId("tiles"), (this.#run ? [...tiles(this.#run), ...this.#figures] : []).filter(Boolean).map(([name, value, note, isAnswer]) =>
      element("div", { class: isAnswer ? "answer" : null }, element("dt", {}, name), element("dd", { class: "value" }, value), element("dd", { class: "note" }, note))));
  }
}
