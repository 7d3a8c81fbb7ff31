// The console's start: sign in, and then show the view that the URL names.
//
// A view is `async (page) => elements`. `page` has `api`, `caller`, and the route's `name` and
// `query`. When the page is left its `api.signal` aborts, which ends its calls and its refreshing.

import { Api, ApiError } from "./lib/api.js";
import { h, setChildren } from "./lib/dom.js";
import { currentRoute } from "./lib/routes.js";
import { credentials } from "./lib/session.js";
import { listenForShortcuts } from "./lib/shortcuts.js";
import { applyTheme } from "./lib/theme.js";
import { catalogView } from "./views/catalog.js";
import { executionView } from "./views/execution.js";
import { executionsView } from "./views/executions.js";
import { overviewView } from "./views/overview.js";
import { parkedView } from "./views/parked.js";
import { playbookView } from "./views/playbook.js";
import { signInView } from "./views/sign_in.js";
import { SECTIONS, Shell } from "./widgets/shell.js";
import { failure, loading } from "./widgets/states.js";

const PATIENCE_MS = 200; // a view that comes sooner replaces the old one with no flicker between

let shell = null;
let caller = null;
let visit = new AbortController();

function viewOf({ section, name }) {
  if (section === "") return overviewView;
  if (section === "catalog") return name ? playbookView : catalogView;
  if (section === "executions") return name ? executionView : executionsView;
  if (section === "parked") return parkedView;
  throw new ApiError(404, "The console has no such page.");
}

function beginVisit() {
  visit.abort();
  visit = new AbortController();
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  return visit.signal;
}

async function start(reason = null) {
  const signal = beginVisit();
  shell = null;
  document.title = "syspool";
  if (credentials()) {
    try {
      caller = await new Api(signal).get("whoami");
    } catch (error) {
      const trouble = h(
        "main.doorway",
        h(
          "div.card",
          failure(error, () => start()),
        ),
      );
      if (!signal.aborted) setChildren(document.body, trouble);
      return;
    }
    shell = new Shell(caller);
    setChildren(document.body, shell.element);
    await show();
  } else {
    setChildren(document.body, signInView(signal, reason));
    document.querySelector("input").focus();
  }
}

async function show() {
  if (!shell) return;
  const [signal, route, { main }] = [beginVisit(), currentRoute(), shell];
  const focused = main.contains(document.activeElement) ? document.activeElement : null;
  shell.markSection(route.section);
  shell.markStale(null);
  main.ariaBusy = "true";
  const waiting = setTimeout(() => signal.aborted || setChildren(main, loading()), PATIENCE_MS);
  let content;
  try {
    content = await viewOf(route)({ ...route, caller, api: new Api(signal) });
  } catch (error) {
    content = h("div.card", failure(error, show));
    if (!(error instanceof ApiError) && !signal.aborted) reportError(error);
  }
  clearTimeout(waiting);
  if (signal.aborted) return;
  setChildren(main, content);
  main.ariaBusy = null;
  arrive(main, focused);
}

/** After a tab or a filter, the focus stays on it. On a new page it goes to the heading. */
function arrive(main, focused) {
  const heading = main.querySelector("h1");
  const title = heading ? `${heading.textContent} · syspool` : "syspool";
  const isTwin = (each) => each.name === focused.name && each.textContent === focused.textContent;
  const candidates =
    focused && title === document.title ? main.querySelectorAll(focused.tagName) : [];
  const twin = [...candidates].find(isTwin);
  document.title = title;
  (twin ?? heading ?? main).focus({ preventScroll: true });
  if (!twin || twin.closest(".pager")) scrollTo(0, 0);
}

applyTheme();
listenForShortcuts(SECTIONS);
addEventListener("hashchange", show);
addEventListener("sessionchange", (event) => start(event.detail));
addEventListener("freshness", (event) => shell?.markStale(event.detail));
start();
