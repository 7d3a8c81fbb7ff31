// Starts a version with a payload, and goes to its execution.

import { h } from "../lib/dom.js";
import { indented } from "../lib/json.js";
import { go, links } from "../lib/routes.js";
import { jsonListing } from "../widgets/code.js";
import { confirmAction } from "../widgets/dialog.js";

export function openRunDialog(api, entry, payloadText = "{}") {
  const payload = h("textarea", { rows: 8, spellcheck: "false" }, indented(payloadText));
  const workload = entry.payload?.workload;
  const defaults =
    workload &&
    h(
      "details",
      { open: true },
      h("summary", "The payload is laid over these defaults"),
      jsonListing("Defaults", JSON.stringify(workload)),
    );
  confirmAction({
    title: `Run ${entry.path}, version ${entry.version}`,
    content: [h("label", "Payload, as JSON", payload), defaults],
    label: "Run",
    async act() {
      // It goes as it was typed, so that its digits and the order of its keys stay.
      const body = `{"catalog_id": "${entry.catalog_id}", "payload": ${checked(payload.value)}}`;
      const started = await api.post("execute", body);
      go(links.execution(started.execution_id));
    },
  });
}

function checked(text) {
  if (!text.trim()) return "{}";
  try {
    JSON.parse(text);
  } catch (error) {
    throw new Error(`The payload is not JSON: ${error.message}`);
  }
  if (!text.trim().startsWith("{")) throw new Error("The payload must be a JSON object.");
  return text;
}
