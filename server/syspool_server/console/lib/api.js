// Calls to the public API. Routes are relative, so the console also works behind a path prefix.

import { parseExactly } from "./json.js";
import { credentials, signOut } from "./session.js";

const TIMEOUT_MS = 60_000; // longer than any route waits
const PAGE = 1000;
// The API answers 403 both to a bad token and to a good one that lacks a role.
const BAD_TOKEN = /^(Invalid service-account token|the token is )/;

export class ApiError extends Error {
  /** `status` is 0 if no answer came. */
  constructor(status, message) {
    super(message);
    this.status = status;
  }

  get isBadToken() {
    return this.status === 403 && BAD_TOKEN.test(this.message);
  }
}

/** Its calls end when `signal` aborts, which is when their page is left. */
export class Api {
  constructor(signal, given = credentials()) {
    this.signal = signal;
    this.headers = { Authorization: `Bearer ${given.token}`, "Content-Type": "application/json" };
    if (given.tenant) this.headers["X-Syspool-Tenant"] = given.tenant;
  }

  async get(route, query = {}) {
    return parseExactly(await this.getText(route, query));
  }

  getText(route, query = {}) {
    return this.#call("GET", route + queryText(query));
  }

  /** A `body` that is a string is sent as it is. */
  async post(route, body = {}) {
    const text = typeof body === "string" ? body : JSON.stringify(body);
    return parseExactly(await this.#call("POST", route, text));
  }

  /** Every page of `catalog/versions`, oldest first. */
  async versions(query) {
    const found = [];
    for (;;) {
      const after = found.at(-1)?.catalog_id;
      const { versions } = await this.get("catalog/versions", { ...query, after, limit: PAGE });
      found.push(...versions);
      if (versions.length < PAGE) return found;
    }
  }

  async #call(method, route, body) {
    const signal = AbortSignal.any([this.signal, AbortSignal.timeout(TIMEOUT_MS)]);
    const request = { method, body, headers: this.headers, signal, cache: "no-store" };
    let response, text;
    try {
      response = await fetch(`api/${route}`, request);
      text = await response.text();
    } catch {
      this.signal.throwIfAborted();
      throw new ApiError(0, "The server does not answer.");
    }
    if (response.ok) return text;
    const error = new ApiError(response.status, describeRefusal(response.status, text));
    if (error.isBadToken) signOut("The server no longer accepts your token.");
    throw error;
  }
}

/** What `call` gives, or null if it is not there or not the caller's to see. */
export async function ifAvailable(call) {
  try {
    return await call;
  } catch (error) {
    if (error.status === 403 || error.status === 404) return null;
    throw error;
  }
}

/** With its `?`, and without the values that are empty. */
export function queryText(query) {
  const text = String(new URLSearchParams(Object.entries(query).filter(([, value]) => value)));
  return text && `?${text}`;
}

function describeRefusal(status, text) {
  try {
    const { detail } = JSON.parse(text);
    if (!Array.isArray(detail)) return detail.message ?? String(detail);
    return detail.map((fault) => `${fault.loc.slice(1).join(".")}: ${fault.msg}`).join("; ");
  } catch {
    return `The server answered with status ${status}.`; // a proxy's page, perhaps
  }
}
