// Light or dark: the system's choice, until the user makes one.

import { byId, recall, remember } from "./dom.js";

export function startTheme(onChange) {
  const system = matchMedia("(prefers-color-scheme: dark)");
  const root = document.documentElement;
  let chosen = recall("theme");
  const systemTheme = () => (system.matches ? "dark" : "light");
  const other = () => (root.dataset.theme === "dark" ? "light" : "dark");

  function apply() {
    root.dataset.theme = chosen || systemTheme();
    byId("theme").textContent = other() === "dark" ? "Dark theme" : "Light theme";
    onChange();
  }

  byId("theme").addEventListener("click", () => {
    chosen = other() === systemTheme() ? "" : other();
    apply();
    remember("theme", chosen);
  });
  system.addEventListener("change", apply);
  apply();
}
