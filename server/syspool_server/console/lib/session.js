// The token, kept for as long as the tab is open. It is sent only in the Authorization header.

const KEY = "syspool.session";

/** `{token, tenant}`, where `tenant` is named only with an identity provider's token. */
export function credentials() {
  return JSON.parse(sessionStorage.getItem(KEY));
}

export function signIn(given) {
  sessionStorage.setItem(KEY, JSON.stringify(given));
  dispatchEvent(new CustomEvent("sessionchange"));
}

/** `reason` is shown on the sign-in page. */
export function signOut(reason = null) {
  if (!credentials()) return;
  sessionStorage.removeItem(KEY);
  dispatchEvent(new CustomEvent("sessionchange", { detail: reason }));
}
