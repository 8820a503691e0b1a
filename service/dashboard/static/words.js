// Numbers, times and states as a person reads them.

export const count = (value) => value.toLocaleString("en");

export function duration(seconds) {
  if (seconds < 9.95) return `${seconds.toFixed(1)} s`;
  if (seconds < 89.5) return `${Math.round(seconds)} s`;
  const minutes = Math.round(seconds / 60);
  if (minutes < 90) return `${minutes} min`;
  if (minutes < 48 * 60) return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
  const days = minutes / 1440;
  return `${days < 99 ? days.toFixed(1) : count(Math.round(days))} days`;
}

export function moment(time) {
  const date = new Date(time);
  const day = date.toDateString() === new Date().toDateString() ? {} : { month: "short", day: "numeric" };
  const year = date.getFullYear() === new Date().getFullYear() ? {} : { year: "numeric" };
  return date.toLocaleString("en-GB", { ...year, ...day, hour: "2-digit", minute: "2-digit" });
}

export const runName = (run) => run.label || run.settings.sample || run.id;

export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export const asSentence = (text) => text[0].toUpperCase() + text.slice(1) + (text.endsWith(".") ? "" : ".");

export function bytes(size) {
  const [unit, factor] = [["TB", 1e12], ["GB", 1e9]].find(([, least]) => size >= least) ?? ["MB", 1e6];
  return `${(size / factor).toFixed(size < 10 * factor ? 1 : 0)} ${unit}`;
}

/** The [words, tone] of a run, from the daemon's table. It chooses as `outcome` in present/outcomes.py does. */
export function outcome(run, outcomes) {
  let key = run.reason ?? run.state;
  if (run.goal_met && ["running", "goal_met"].includes(key)) {
    key = run.finding ?? (run.settings.goal === "absence" ? "answered" : key === "running" ? "can_stop" : key);
  } else if (key === "running" && run.stored_only) key = "analysing";
  else if (key === "stopped" && !run.transients && !run.set_aside) key = "cancelled";
  const [words, tone] = outcomes[key] ?? [key, "idle"];
  return [words, run.failed_checks.length && tone === "good" ? "warn" : tone];
}
