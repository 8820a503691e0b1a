// Settings that are saved under a name.

import { request } from "./api.js";
import { Mistake } from "./controls.js";
import { byId, options, patch } from "./dom.js";

const pathOf = (name) => `api/v1/recipes/${encodeURIComponent(name)}`;

export class Recipes {
  all = [];

  /** `form` gives `fill(settings)`, `settings()`, `attempt(action)` and `adapt()`. */
  constructor(form) {
    const list = byId("recipe");
    list.addEventListener("input", () => {
      const chosen = this.all.find(({ name }) => name === list.value);
      if (chosen) form.fill(chosen.settings);
      this.choose(list.value);
    });
    byId("save-recipe").addEventListener("click", () => form.attempt(() => this.#save(form)));
    byId("recipe-name").addEventListener("keydown", (event) => {
      if (event.key !== "Enter") return;
      event.preventDefault(); // Enter would otherwise start a run.
      byId("save-recipe").click();
    });
    byId("delete-recipe").addEventListener("click", () => form.attempt(async () => {
      if (!confirm(`Delete the recipe “${list.value}”?`)) return;
      await request(pathOf(list.value), { method: "DELETE" });
      await this.load();
      form.adapt();
    }));
  }

  async load() {
    this.all = await request("api/v1/recipes");
    const chosen = byId("recipe").value;
    patch(byId("recipe"), options([["", "Choose a recipe…"], ...this.all.map(({ name }) => [name, name])]));
    this.choose(chosen);
  }

  choose(name) {
    byId("recipe").value = this.all.some((recipe) => recipe.name === name) ? name : "";
    byId("delete-recipe").hidden = !byId("recipe").value;
  }

  async #save(form) {
    const [name, body] = [byId("recipe-name").value.trim(), form.settings()];
    if (!name) throw new Mistake("Give the recipe a name.");
    if (!body || (this.all.some((recipe) => recipe.name === name) && !confirm(`Replace the recipe “${name}”?`))) return;
    await request(pathOf(name), { method: "PUT", body });
    await this.load();
    this.choose(name);
    byId("recipe-name").value = "";
    form.adapt();
    byId("recipe").focus();
  }
}
