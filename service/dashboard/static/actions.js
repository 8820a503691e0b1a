// What the buttons under a run's state do, and the opening of a file.

import { explain, request, runPath } from "./api.js";
import { byId, remember, setText } from "./dom.js";
import { asSentence, counted, duration, runName } from "./words.js";

const ASK_BEFORE_STOPPING_S = 600;

/** `current` gives the run on show. `onChanged` is called after a change to it, and `onDeleted` with its id. */
export function connectActions({ current, form, onChanged, onDeleted }) {
  const onClick = (id, act) => byId(id).addEventListener("click", () => act(current()));

  async function send(id, path, method) {
    byId(id).disabled = true;
    setText(byId("action-error"), "");
    try {
      await request(path, { method, timeout: null });
      return true;
    } catch (error) {
      setText(byId("action-error"), `Could not ${id} the run. ${asSentence(explain(error))}`);
      return false;
    } finally {
      byId(id).disabled = false;
      onChanged();
    }
  }

  onClick("stop", (run) => {
    const question = `Stop “${runName(run)}” after ${duration(run.elapsed_s)}? Its data are kept.`;
    if (run.elapsed_s <= ASK_BEFORE_STOPPING_S || confirm(question)) send("stop", `${runPath(run.id)}/stop`, "POST");
  });
  onClick("resume", (run) => send("resume", `${runPath(run.id)}/resume`, "POST"));
  onClick("delete", async (run) => {
    if (!confirm(`Delete “${runName(run)}” with its ${counted(run.transients, "transient")}? This cannot be undone.`)) return;
    onDeleted(run.id, false);
    if (!(await send("delete", runPath(run.id), "DELETE"))) return onDeleted(null, false);
    remember(`spectrum-${run.id}`, "");
    onDeleted(run.id, true);
  });
  for (const [id, use] of [["go-on", "resume"], ["change", "change"], ["reanalyse", "reanalyse"]]) onClick(id, (run) => form.use(use, run));
  connectNotes(onClick, onChanged);
  connectFiles(form);
}

function connectNotes(onClick, onChanged) {
  const dialog = byId("notes-dialog");
  const { label, notes } = dialog.querySelector("form").elements;
  let edited;
  onClick("edit-notes", (run) => {
    edited = run;
    [label.value, notes.value] = [run.label, run.notes];
    setText(byId("notes-error"), "");
    dialog.showModal();
  });
  byId("close-notes").addEventListener("click", () => dialog.close());
  dialog.addEventListener("submit", async (event) => {
    event.preventDefault();
    try {
      await request(runPath(edited.id), { method: "PATCH", body: { label: label.value, notes: notes.value } });
      dialog.close();
      onChanged();
    } catch (error) {
      setText(byId("notes-error"), asSentence(explain(error)));
    }
  });
}

function connectFiles(form) {
  byId("open-file").addEventListener("click", () => byId("file").click());
  byId("file").addEventListener("change", ({ target }) => {
    if (target.files.length) form.useFile(target.files[0]);
    target.value = "";
  });
  for (const name of ["dragover", "dragleave", "drop"]) {
    addEventListener(name, (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault();
      document.body.classList.toggle("dropping", name === "dragover");
      if (name !== "drop") return;
      const { files, items } = event.dataTransfer;
      const isOneFile = files.length === 1 && !items[0].webkitGetAsEntry()?.isDirectory;
      if (isOneFile) form.useFile(files[0], { atOnce: true });
      else alert("Drop one file at a time. An experiment's folder must be zipped first.");
    });
  }
}
