// Requests to the daemon. Addresses are relative, so the page also works behind a proxy's prefix.

const TIMEOUT_MS = 30000;

export class NoAnswer extends Error {}

export class Refusal extends Error {
  /** `fields` lists {name, message} for each setting that the daemon named. */
  constructor(status, detail) {
    const problems = Array.isArray(detail) ? detail : [];
    const plain = typeof detail === "string" ? detail : `The daemon answered with status ${status}.`;
    super(problems.map((problem) => problem.msg).join(" ") || plain);
    this.status = status;
    this.fields = problems.map(({ loc, msg }) => ({ name: loc?.[loc[1] === "settings" ? 2 : 1], message: msg }));
  }
}

/** `body` goes as JSON, or as it is if it is a file. Gives the answer's JSON, or null if it has none. */
export async function request(path, { method = "GET", body, timeout = TIMEOUT_MS } = {}) {
  const silent = () => Promise.reject(new NoAnswer("The daemon did not answer."));
  const isFile = body instanceof Blob;
  const response = await fetch(path, {
    method,
    body: isFile ? body : body && JSON.stringify(body),
    headers: body ? { "Content-Type": isFile ? "application/octet-stream" : "application/json" } : {},
    cache: "no-store",
    signal: timeout ? AbortSignal.timeout(timeout) : null,
  }).catch(silent);
  if (response.ok) return response.status === 204 ? null : response.json().catch(silent);
  const answer = await response.json().catch(() => ({}));
  throw new Refusal(response.status, answer.detail);
}

export const runPath = (id) => `api/v1/runs/${encodeURIComponent(id)}`;

/** Words for the user. A fault of the page itself also goes to the console. */
export function explain(error) {
  if (error instanceof Refusal || error instanceof NoAnswer) return error.message;
  reportError(error);
  return "The page has failed: reload it.";
}
