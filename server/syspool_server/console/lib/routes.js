// Where each view lives. All is in the URL's fragment, so any view can be linked to.

import { queryText } from "./api.js";

export const links = {
  overview: () => "#/",
  catalog: (query = {}) => `#/catalog${queryText(query)}`,
  playbook: (path, query = {}) => {
    return `#/catalog/${path.split("/").map(encodeURIComponent).join("/")}${queryText(query)}`;
  },
  executions: (query = {}) => `#/executions${queryText(query)}`,
  execution: (id, query = {}) => `#/executions/${id}${queryText(query)}`,
  parked: (query = {}) => `#/parked${queryText(query)}`,
};

/** `#/catalog/a/b?tab=needs` has the section `catalog`, the name `a/b` and the query `{tab}`. */
export function currentRoute() {
  const [, section, name, query] = location.hash.match(/^#?\/?([^/?]*)\/?([^?]*)\??(.*)$/);
  return { section, name: decoded(name), query: Object.fromEntries(new URLSearchParams(query)) };
}

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text; // typed by hand, with a stray %
  }
}

/** Shows the view, and loads it afresh if it is the current one. */
export function go(link) {
  if (location.hash === link) dispatchEvent(new HashChangeEvent("hashchange"));
  else location.hash = link;
}

/** Puts a view's state in the URL, without loading the view again. */
export function remember(link) {
  history.replaceState(null, "", link);
}
