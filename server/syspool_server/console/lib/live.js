// Keeps a view fresh, and tells the shell while it cannot.

export const DONE = Symbol("nothing more will change");

const RETRY_SECONDS = 2;

/**
 * Calls `refresh` now, and then after each pause until it returns `DONE` or the page is left.
 * The first call's failure is the caller's to show. A hidden tab asks for nothing.
 */
export async function keepFresh(signal, seconds, refresh) {
  if ((await refresh()) !== DONE) repeat(signal, seconds, refresh);
}

async function repeat(signal, seconds, refresh) {
  let failure = null;
  let outcome = null;
  while (outcome !== DONE) {
    await new Promise((wake) => setTimeout(wake, 1000 * (failure ? RETRY_SECONDS : seconds)));
    if (signal.aborted) return;
    if (document.hidden) continue;
    try {
      outcome = await refresh();
      failure = null;
    } catch (error) {
      if (signal.aborted) return;
      failure = error;
    }
    dispatchEvent(new CustomEvent("freshness", { detail: failure }));
  }
}
