// Puts the page together, and keeps it in step with the daemon.
// "#run=ID" shows one run and "#overlay=ID,ID" several. With neither, the page follows the newest run.

import { connectActions } from "./actions.js";
import { NoAnswer, explain, request, runPath } from "./api.js";
import { byId, setText } from "./dom.js";
import { Feed } from "./feed.js";
import { RunForm } from "./form.js";
import { RunList, runLink } from "./history.js";
import { Notifier } from "./notifications.js";
import { Queues } from "./queue.js";
import { Results } from "./results.js";
import { Status } from "./status.js";
import { startTheme } from "./theme.js";
import { bytes, duration, moment } from "./words.js";

const POLL_MS = 2000;
const POLL_TIMEOUT_MS = 8000;
// Instruments, recipes and the disk are asked for less often.
const SLOW_POLL_MS = 15000;

let status, list, form, results, queues, notifier;
let current = null;
/** Changes whenever a run starts or ends. */
let news = "";
/** The id of a run that is being deleted, or that the daemon does not have. It is not asked for again. */
let gone = null;
let heardAt = null;
let slowPollAt = 0;
let wake = () => {};
let isHurried = false;

const feed = new Feed(onEvent, refresh);
const inAddress = (name) => new URLSearchParams(location.hash.slice(1)).get(name);
const ask = (path) => request(path, { timeout: POLL_TIMEOUT_MS });

/** Asks the daemon now, and not at the next poll. */
function refresh() {
  isHurried = true;
  wake();
}

function onEvent(run) {
  if (run.state !== current?.state) refresh();
  show(run);
}

function show(run, ...wordsWithoutRun) {
  current = run;
  const overlaid = !run && inAddress("overlay")?.split(",");
  status.show(run, ...(overlaid ? ["Overlay", "Tick runs in the history to compare others."] : wordsWithoutRun));
  list.show(run?.id);
  form.follow(run);
  if (overlaid) results.showOverlay(overlaid, news);
  else results.showRun(run, news);
  if (run && run.state !== "ended") feed.follow(run.id);
  else feed.close();
}

/** Goes to a run that the form has sent. One that only joined the queue leaves the page where it is. */
function open(run) {
  if (run.state !== "queued" || run.id === current?.id) {
    const isFollowed = run.series && run.id !== current?.id;
    history.pushState(null, "", isFollowed ? "#" : runLink(run.id));
    list.offset = 0;
    show(run);
    scrollTo({ top: 0 });
  }
  refresh();
}

function onDeleted(id, isDone) {
  gone = id;
  if (!isDone) return;
  list.tick(id, false);
  history.replaceState(null, "", "#");
  show(null, "Deleted", "The run has been deleted.");
  slowPollAt = 0;
  refresh();
}

function build(setup) {
  status = new Status(setup);
  list = new RunList(refresh);
  queues = new Queues(refresh);
  notifier = new Notifier();
  form = new RunForm(setup, open, () => results?.redraw());
  results = new Results(form, (layout) => status.describe(layout));
  connectActions({ current: () => current, form, onChanged: refresh, onDeleted });
}

async function findRun(id) {
  if (!id || id === gone) return null;
  try {
    return await ask(runPath(id));
  } catch (error) {
    if (error.status !== 404 && error.status !== 422) throw error;
    gone = id;
    return null;
  }
}

async function poll() {
  if (!status) build(await ask("dashboard/setup"));
  if (!slowPollAt) await pollSlowly();
  const [address, before] = [location.hash, current];
  const overview = await ask(`dashboard/overview?${new URLSearchParams([...list.query(), ...notifier.watched().map((id) => ["watch", id])])}`);
  const id = inAddress("overlay") ? null : (inAddress("run") ?? overview.newest);
  const run = await findRun(id);
  const states = String(overview.watched.map((row) => row.id + row.state));
  if (news && news !== states) slowPollAt = 0; // How long the disk lasts depends on the runs under way.
  news = states;
  notifier.update(overview.watched);
  queues.show(overview.queues);
  if (address !== location.hash) return;
  const isOvertakenByEvent = current !== before && run?.id === current?.id;
  if (!isOvertakenByEvent) show(run, ...(id && !run ? ["No such run", "This daemon has no run with that id. Choose one from the history."] : []));
  list.show(current?.id, overview.page);
  form.follow(current, overview.busy);
  if (Date.now() - slowPollAt > SLOW_POLL_MS) await pollSlowly();
}

async function pollSlowly() {
  const [instruments, health] = await Promise.all([ask("api/v1/instruments?all_kinds=true"), ask("api/v1/health"), form.recipes.load()]);
  slowPollAt = Date.now();
  form.offer(instruments);
  list.offer(instruments);
  form.largestFile = health.max_upload_bytes;
  const { free_bytes: free, lasts_s: lasts, warning } = health.disk ?? {};
  setText(byId("disk"), free == null ? "" : `${bytes(free)} free${lasts ? `, enough for ${duration(lasts)}` : ""}`);
  const trouble = [warning, health.store_error && `The store cannot be written: ${health.store_error}`].filter(Boolean).join(" ");
  setText(byId("trouble"), trouble);
  byId("trouble").hidden = !trouble;
}

function showLink(word, tone, alarm = "") {
  setText(byId("link"), word);
  byId("link").dataset.tone = tone;
  setText(byId("offline"), alarm);
  byId("offline").hidden = !alarm;
  document.body.classList.toggle("offline", Boolean(alarm));
}

async function keepInStep() {
  for (;;) {
    isHurried = false;
    try {
      await poll();
      heardAt = Date.now();
      showLink("Connected", "good");
    } catch (error) {
      feed.close();
      slowPollAt = 0;
      if (error.status === 401) return location.reload(); // The daemon then asks for its token.
      const cause = error instanceof NoAnswer ? "Connection lost." : `Out of step: ${explain(error).replace(/\.?$/, ".")}`;
      const age = heardAt ? ` This page shows the state at ${moment(heardAt)}.` : "";
      showLink("Not connected", "bad", `${cause}${age} Trying again…`);
      document.title = "Connection lost · spinstop";
    }
    if (isHurried) continue;
    await new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, POLL_MS);
    });
  }
}

function goTo(card, control) {
  card.scrollIntoView();
  control?.focus({ preventScroll: true });
}

startTheme(() => results?.redraw());
byId("to-form").addEventListener("click", () => goTo(byId("new-run"), byId("field-instrument")));
byId("to-history").addEventListener("click", () => goTo(byId("history"), byId("history")));
addEventListener("hashchange", () => {
  scrollTo({ top: 0 });
  refresh();
});
document.addEventListener("visibilitychange", refresh);
keepInStep();
