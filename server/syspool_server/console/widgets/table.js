// A table, whose rows become small stacks on a narrow screen.

import { h } from "../lib/dom.js";

/**
 * Each column is `{heading, cell(row), look}`. The looks are `main` (it takes the spare room),
 * `number`, and `minor` (it is the first to go when there is no room).
 */
export function table(columns, rows) {
  const shown = columns.filter(Boolean);
  const heading = ({ heading, look }) => h("th", { scope: "col", class: look }, heading);
  const cell = (row, { heading, look, cell }) => {
    return h("td", { class: look, "data-heading": heading }, cell(row));
  };
  const line = (row) =>
    h(
      "tr",
      shown.map((column) => cell(row, column)),
    );
  return h(
    "div.table",
    h("table", h("thead", h("tr", shown.map(heading))), h("tbody", rows.map(line))),
  );
}
