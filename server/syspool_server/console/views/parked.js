// The outbox rows that the publisher gave up on, and trying them again.

import { h, redraw } from "../lib/dom.js";
import { capitalized, count, counted } from "../lib/format.js";
import { digits } from "../lib/json.js";
import { keepFresh } from "../lib/live.js";
import { links } from "../lib/routes.js";
import { toast } from "../widgets/dialog.js";
import { card, pageHeader, pager, timeAgo } from "../widgets/page.js";
import { empty } from "../widgets/states.js";
import { table } from "../widgets/table.js";

const PAGE = 100;
const REFRESH_SECONDS = 3;

export async function parkedView({ api, query }) {
  const list = h("div.stack");
  let shown = [];

  async function refresh() {
    const { rows } = await api.get("outbox/parked", { after: query.after, limit: PAGE + 1 });
    shown = rows.slice(0, PAGE);
    const turn = (label, after) => h("a.button", { href: links.parked({ after }) }, label);
    const retryAll = h("button.button.small", { onclick: () => retry(shown) }, "Retry all shown");
    redraw(
      list,
      shown.length
        ? card(counted(shown.length, "row"), parkedTable(shown, retry), retryAll)
        : card(
            null,
            empty("good", query.after ? "There are no further rows" : "Nothing is parked"),
          ),
      pager(
        query.after && turn("First"),
        rows.length > PAGE && turn("Next", digits(shown.at(-1).outbox_id)),
      ),
    );
  }

  async function retry(rows) {
    try {
      const outbox_ids = rows.map((row) => digits(row.outbox_id));
      const { retried } = await api.post("outbox/retry", { outbox_ids });
      toast(`Gave ${counted(retried, "row")} back to the publisher.`);
      await refresh();
    } catch (error) {
      if (!api.signal.aborted) toast(capitalized(error.message), "bad");
    }
  }

  await keepFresh(api.signal, REFRESH_SECONDS, refresh);
  const subtitle = "Events that the publisher gave up on. Mend the cause, and then retry them.";
  return [pageHeader("Parked rows", { subtitle }), list];
}

function parkedTable(rows, retry) {
  const problem = (row) => [
    h("code", row.subject ?? "(no subject)"),
    h("div.error-text", row.last_error),
  ];
  // An application's own rows name executions that the server does not know, so this is no link.
  const origin = (row) => [
    h("div", `event ${digits(row.event_id)}`),
    row.execution_id !== null && h("div.muted", `execution ${digits(row.execution_id)}`),
  ];
  const action = (row) => {
    const label = `Retry row ${digits(row.outbox_id)}`;
    return h("button.button.small", { "aria-label": label, onclick: () => retry([row]) }, "Retry");
  };
  const columns = [
    { heading: "Row", cell: (row) => digits(row.outbox_id) },
    { heading: "Subject and error", look: "main", cell: problem },
    { heading: "From", cell: origin },
    { heading: "Tries", look: "number", cell: (row) => count(row.attempts) },
    { heading: "Parked", cell: (row) => timeAgo(row.parked_at) },
    { heading: "", look: "number", cell: action },
  ];
  return table(columns, rows);
}
