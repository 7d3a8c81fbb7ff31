// YAML and JSON with colours and line numbers, with remarks at lines, and as a difference.

import { diffLines } from "../lib/diff.js";
import { h } from "../lib/dom.js";
import { count, counted, shortened } from "../lib/format.js";
import { indented } from "../lib/json.js";

const LINE_CHARACTERS = 2000;
const JSON_CHARACTERS = 200_000;
const LINES_IN_CHUNK = 100; // the browser lays out only the chunks in sight
const CONTEXT_LINES = 3;

const TOKEN = new RegExp(
  [
    /(?<comment>(?<=^|\s)#.*)/,
    /(?<key>(?:"(?:[^"\\]|\\.)*"|(?<![\w./-])[\w./-]+)(?=:(?:\s|$)))/,
    /(?<template>\{\{.*?\}\}|\{%.*?%\})/,
    /(?<string>"(?:[^"\\{]|\\.|\{(?![{%]))*"(?=[,\]}\s]|$)|(?<!\w)'[^']*')/,
    /(?<literal>(?<=[\s[])(?:-?\d+(?:\.\d+)?|true|false|null)(?=[,\]}]|\s*$))/,
  ]
    .map((pattern) => pattern.source)
    .join("|"),
  "g",
);

function coloured(line) {
  const text = shortened(line, LINE_CHARACTERS);
  const pieces = [];
  let done = 0;
  for (const match of text.matchAll(TOKEN)) {
    const kind = Object.keys(match.groups).find((name) => match.groups[name]);
    pieces.push(text.slice(done, match.index), h(`span.${kind}`, match[0]));
    done = match.index + match[0].length;
  }
  const code = h("code", pieces, text.slice(done));
  // Indentation has a meaning, so the rest of a wrapped line must not start further left.
  code.style.setProperty("--indent", `${Math.max(text.search(/\S/), 0)}ch`);
  return code;
}

/** Split as YAML counts lines. */
function linesOf(text) {
  return text.replace(/(\r\n|[\r\n])$/, "").split(/\r\n|[\r\n\x85\u2028\u2029]/);
}

function listing(label, rows) {
  const chunks = [];
  for (let start = 0; start < rows.length; start += LINES_IN_CHUNK) {
    const look = rows.length > 5 * LINES_IN_CHUNK ? "div.chunk" : "div";
    chunks.push(h(look, rows.slice(start, start + LINES_IN_CHUNK)));
  }
  return h("div.listing", { tabindex: 0, role: "group", "aria-label": label }, chunks);
}

function numbered(numbers, text, attributes) {
  const gutter = numbers.map((number) => h("span.gutter", { "data-number": number }));
  return h("div.line", attributes, gutter, coloured(text));
}

/**
 * `remarks` are `{line, tone, text}`. Returns the element, and `reveal(line)`, which marks a line
 * and scrolls the listing to it.
 */
export function sourceListing(text, remarks = []) {
  const remarksAt = Map.groupBy(remarks, (remark) => remark.line);
  const rows = linesOf(text).map((line, index) => {
    const here = remarksAt.get(index + 1) ?? [];
    const row = numbered([index + 1], line, { "data-line": index + 1, "data-tone": here[0]?.tone });
    return [row, here.map(({ tone, text }) => h("div.remark", { "data-tone": tone }, text))];
  });
  const element = listing("Source", rows);

  function reveal(line) {
    element.querySelector(".marked")?.classList.remove("marked");
    const row = rows[line - 1]?.[0];
    row?.classList.add("marked");
    // A view is built before it is put on the page.
    requestAnimationFrame(() => {
      if (!row) return;
      const offset = row.getBoundingClientRect().top - element.getBoundingClientRect().top;
      element.scrollTop += offset - element.clientHeight / 3;
    });
  }
  return { element, reveal };
}

export function jsonListing(label, text) {
  const shown = indented(text.slice(0, JSON_CHARACTERS));
  const rows = shown.split("\n").map((line) => h("div.line", coloured(line)));
  if (text.length > JSON_CHARACTERS) {
    rows.push(
      h("div.fold", `The first ${count(JSON_CHARACTERS)} of ${count(text.length)} characters`),
    );
  }
  return listing(label, rows);
}

/** Null if the lines are the same. */
export function diffListing(before, after) {
  const lines = diffLines(linesOf(before), linesOf(after));
  const isChanged = (line) => line.change !== "same";
  if (!lines.some(isChanged)) return null;
  const rows = [];
  let hidden = 0;
  const fold = () => hidden > 0 && h("div.fold", counted(hidden, "unchanged line"));
  for (const [index, line] of lines.entries()) {
    const around = lines.slice(Math.max(index - CONTEXT_LINES, 0), index + CONTEXT_LINES + 1);
    if (!around.some(isChanged)) {
      hidden += 1;
      continue;
    }
    const row = numbered([line.before, line.after], line.text, { "data-change": line.change });
    rows.push([fold(), row]);
    hidden = 0;
  }
  return listing("Difference", [...rows, fold()]);
}
