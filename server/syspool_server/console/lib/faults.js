// Finds the lines of a source at which an execution failed or was denied something.

const PLACED_ERROR = /^step `(.*?)`, line (\d+): (.*)$/s;
const MISSING_CAPABILITY = /its grant would need the capability (\w+)/;

/** Whether a step's lines are this source's. A module's are not, nor those of `formulas_from`. */
export function hasLinesInSource(graph, step) {
  return Boolean(graph?.nodes.find((node) => node.name === step)?.line);
}

/** `{step, line, text}`, or null if the error names no place. */
export function placedError(error) {
  const [, step, line, text] = error?.match(PLACED_ERROR) ?? [];
  return step ? { step, line: Number(line), text } : null;
}

/** As remarks for `sourceListing`, with the one that ended the execution first. */
export function faultsOf({ execution, graph, log, tasks }) {
  const errors = [execution.error, ...(tasks?.tasks ?? []).map((task) => task.error)];
  const failures = errors.map((error) => placeOf(error ?? "", graph)).filter(Boolean);
  const denials = log
    .filter((each) => each.event_type === "effect.denied" && each.context?.path === execution.path)
    .filter((each) => hasLinesInSource(graph, each.step))
    .map((each) => ({
      line: each.context.line,
      tone: "warn",
      text: each.error ?? each.context.error,
    }));
  const isSaid = ({ line, text }) => failures.some((f) => f.line === line && f.text.includes(text));
  return [...failures, ...denials.filter((denial) => denial.line && !isSaid(denial))];
}

function placeOf(error, graph) {
  const placed = placedError(error);
  if (placed) return hasLinesInSource(graph, placed.step) && { ...placed, tone: "bad" };
  // A capability is denied before the first step runs, so the error names no line.
  const capability = error.match(MISSING_CAPABILITY)?.[1];
  const user = capability && graph?.nodes.find((node) => node.tools.includes(capability));
  return user?.line && { line: user.line, tone: "bad", text: error };
}
