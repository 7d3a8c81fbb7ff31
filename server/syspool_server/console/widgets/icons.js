// Line icons on a grid of 24.

import { svg } from "../lib/dom.js";

const PATHS = {
  overview: "M3 12h4l3-7 4 14 3-7h4",
  catalog: "M12 3l9 5-9 5-9-5zM3 12.5l9 5 9-5M3 17l9 5 9-5",
  executions: "M7 4.5v15l12-7.5z",
  parked: "M3 13l3-8h12l3 8v6H3zM3 13h5l1.5 3h5l1.5-3h5",
  reference: "M8 7l-5 5 5 5M16 7l5 5-5 5",
  theme: "M12 3a9 9 0 1 0 9 9 7 7 0 0 1-9-9z",
  leave: "M10 4H5v16h5M15 8l4 4-4 4M19 12H9",
  replay: "M4 4v5h5M4.5 9A8 8 0 1 1 4 13",
  good: "M5 12.5l4.5 4.5L19 7.5",
  bad: "M6 6l12 12M18 6L6 18",
  warn: "M12 4l9 16H3zM12 10v4M12 17v.01",
  search: "M11 4a7 7 0 1 0 0 14 7 7 0 0 0 0-14zM16 16l4 4",
};

export function icon(name) {
  const attributes = { viewBox: "0 0 24 24", "aria-hidden": "true" };
  return svg("svg.icon", attributes, svg("path", { d: PATHS[name] }));
}
