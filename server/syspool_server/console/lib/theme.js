// Light or dark. It follows the system until the user picks the other one.

const KEY = "syspool.theme";
const prefersDark = matchMedia("(prefers-color-scheme: dark)");

export function applyTheme() {
  document.documentElement.dataset.theme = localStorage.getItem(KEY) ?? "system";
}

export function switchTheme() {
  if (localStorage.getItem(KEY)) localStorage.removeItem(KEY);
  else localStorage.setItem(KEY, prefersDark.matches ? "light" : "dark");
  applyTheme();
}
