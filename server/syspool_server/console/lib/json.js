// JSON whose numbers keep their digits. A double would round a 64-bit id, or a long decimal.

/** Such a number becomes `JSON.rawJSON`, which `JSON.stringify` writes back as it was. */
export function parseExactly(text) {
  return JSON.parse(text, (key, value, context) => {
    const isRounded = typeof value === "number" && context && String(value) !== context.source;
    return isRounded ? JSON.rawJSON(context.source) : value;
  });
}

/** The text of a number from `parseExactly`. */
export function digits(number) {
  return number.rawJSON ?? String(number);
}

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|\{\s*\}|\[\s*\]|[{}[\],:]|[^\s"{}[\],:]+/g;

/** Indents JSON without parsing it, so that the order of keys stays too. */
export function indented(text) {
  let depth = 0;
  const newLine = (change) => `\n${"  ".repeat((depth += change))}`;
  const pieces = text.match(TOKEN).map((token) => {
    if (token === "{" || token === "[") return token + newLine(1);
    if (token === "}" || token === "]") return newLine(-1) + token;
    if (token === ",") return token + newLine(0);
    return token === ":" ? ": " : token;
  });
  return pieces.join("");
}

/** The text of one member of a JSON object, or null if it has none of that name. */
export function memberText(text, name) {
  let depth = 0;
  let previous = "";
  let start = null;
  for (const { 0: token, index } of text.matchAll(TOKEN)) {
    if (depth === 1 && start !== null && (token === "," || token === "}")) {
      return text.slice(start, index);
    }
    if (depth === 1 && token === ":" && previous === JSON.stringify(name)) start = index + 1;
    if (token === "{" || token === "[") depth += 1;
    if (token === "}" || token === "]") depth -= 1;
    previous = token;
  }
  return null;
}
