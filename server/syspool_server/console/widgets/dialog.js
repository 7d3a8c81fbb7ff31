// Asking before a change, and saying afterwards how it went.

import { h, setChildren } from "../lib/dom.js";
import { capitalized } from "../lib/format.js";

const TOAST_MS = 6000;

/** The dialog stays open, with the error, if `act` fails. */
export function confirmAction({ title, content, label, isDangerous, act }) {
  const complaint = h("p.complaint", { role: "alert" });
  const submit = h("button.button.primary", { "data-tone": isDangerous && "bad" }, label);

  async function onsubmit(event) {
    event.preventDefault();
    submit.disabled = true;
    try {
      await act();
      dialog.close();
    } catch (error) {
      setChildren(complaint, capitalized(error.message));
      submit.disabled = false;
    }
  }

  function onkeydown(event) {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) submit.click();
  }

  const close = h("button.button", { type: "button", onclick: () => dialog.close() }, "Close");
  const form = h("form.stack", { onsubmit, onkeydown }, h("h2", title), content, complaint);
  form.append(h("div.row.end", close, submit));
  const dialog = h("dialog", { "aria-label": title, onclose: () => dialog.remove() }, form);
  document.body.append(dialog);
  dialog.showModal();
}

export function toast(text, tone = "good") {
  const message = h("div.toast", { "data-tone": tone }, text);
  document.querySelector(".toasts")?.append(message);
  setTimeout(() => message.remove(), TOAST_MS);
}
