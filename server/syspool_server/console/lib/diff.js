// The difference between two texts, by lines.

const MOST_CELLS = 16_000_000; // beyond this, the changed middle is shown as replaced whole

/** Every line of both, as `{change: "same" | "removed" | "added", text, before, after}`. */
export function diffLines(before, after) {
  let start = 0;
  while (start < before.length && before[start] === after[start]) start += 1;
  const room = Math.min(before.length, after.length) - start;
  let end = 0;
  while (end < room && before.at(-1 - end) === after.at(-1 - end)) end += 1;

  const middle = (lines) => lines.slice(start, lines.length - end);
  const changes = [
    ...Array(start).fill("same"),
    ...shortestEdit(middle(before), middle(after)),
    ...Array(end).fill("same"),
  ];
  let [old, fresh] = [0, 0];
  return changes.map((change) => ({
    change,
    text: change === "added" ? after[fresh] : before[old],
    before: change === "added" ? null : (old += 1),
    after: change === "removed" ? null : (fresh += 1),
  }));
}

function shortestEdit(before, after) {
  if (before.length * after.length > MOST_CELLS) {
    return [...before.map(() => "removed"), ...after.map(() => "added")];
  }
  // common[i][j] is how many lines `before` from i on and `after` from j on have in common.
  const row = () => new Uint16Array(after.length + 1);
  const common = Array.from({ length: before.length + 1 }, row);
  for (let i = before.length - 1; i >= 0; i -= 1) {
    for (let j = after.length - 1; j >= 0; j -= 1) {
      const skipping = Math.max(common[i + 1][j], common[i][j + 1]);
      common[i][j] = before[i] === after[j] ? common[i + 1][j + 1] + 1 : skipping;
    }
  }
  const changes = [];
  let [i, j] = [0, 0];
  while (i < before.length || j < after.length) {
    let change = "added";
    if (before[i] === after[j]) change = "same";
    else if (i < before.length && common[i + 1][j] === common[i][j]) change = "removed";
    if (change !== "added") i += 1;
    if (change !== "removed") j += 1;
    changes.push(change);
  }
  return changes;
}
