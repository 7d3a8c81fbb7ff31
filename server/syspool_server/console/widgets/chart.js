// A small area chart of the last few minutes.

import { h, svg } from "../lib/dom.js";
import { compact } from "../lib/format.js";

const LEAST_SECONDS = 60;
const GAP_SECONDS = 10; // samples further apart are not joined: nobody was looking

/** `samples` are `{at, value}`, with `at` in seconds, oldest first. */
export function chart(label, samples) {
  const now = samples.at(-1)?.at ?? 0;
  const covered = now - (samples[0]?.at ?? now);
  const span = Math.max(Math.ceil(covered / LEAST_SECONDS), 1) * LEAST_SECONDS;
  const peak = Math.max(0, ...samples.map((sample) => sample.value));
  const top = roundedUp(peak);
  const x = ({ at }) => (100 - (100 * (now - at)) / span).toFixed(2);
  const y = ({ value }) => (100 - (100 * value) / top).toFixed(2);

  const shapes = unbrokenRuns(samples).map((run) => {
    const line = `M${run.map((sample) => `${x(sample)} ${y(sample)}`).join("L")}`;
    return [
      svg("path.area", { d: `${line}V100H${x(run[0])}Z` }),
      svg("path.trace", { d: `${line}h0` }),
    ];
  });
  const minutes = `${span / 60} min`;
  const description = `${label}: at most ${compact(peak)} in the last ${minutes}`;
  return h(
    "div.chart",
    { role: "img", "aria-label": description },
    h(
      "div.scale",
      [top, top / 2, 0].map((value) => h("span", compact(value))),
    ),
    svg(
      "svg",
      { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" },
      svg("path.grid", { d: "M0 0H100M0 50H100M0 100H100" }),
      shapes,
    ),
    h("div.times", h("span", `${minutes} ago`), h("span", "now")),
  );
}

function roundedUp(peak) {
  const power = 10 ** Math.floor(Math.log10(Math.max(peak, 10)));
  return power * [1, 2, 4, 6, 8, 10].find((factor) => factor * power >= peak);
}

function unbrokenRuns(samples) {
  const runs = [];
  for (const [index, sample] of samples.entries()) {
    if (index === 0 || sample.at - samples[index - 1].at > GAP_SECONDS) runs.push([]);
    runs.at(-1).push(sample);
  }
  return runs;
}
