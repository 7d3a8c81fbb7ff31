// Asks for a token, and keeps it only once the server has accepted it.

import { Api } from "../lib/api.js";
import { h, setChildren } from "../lib/dom.js";
import { capitalized } from "../lib/format.js";
import { signIn } from "../lib/session.js";
import { brand } from "../widgets/shell.js";

const FITS_IN_A_HEADER = /^[\x20-\x7e]*$/;

export function signInView(signal, reason) {
  const token = h("input", { type: "password", required: true, autocomplete: "current-password" });
  const tenant = h("input", { type: "text", autocapitalize: "none", spellcheck: "false" });
  const complaint = h("p.complaint", { role: "alert" }, reason);
  const submit = h("button.button.primary", "Sign in");

  async function onsubmit(event) {
    event.preventDefault();
    const given = { token: token.value.trim(), tenant: tenant.value.trim() };
    if (!given.token || !FITS_IN_A_HEADER.test(given.token + given.tenant)) {
      setChildren(complaint, "A token and a tenant have only ASCII letters, digits and signs.");
      return;
    }
    submit.disabled = true;
    try {
      await new Api(signal, given).get("whoami");
      signIn(given);
    } catch (error) {
      const isUnknown = error.message.startsWith("Invalid service-account token");
      const text = isUnknown ? "the server does not accept this token." : error.message;
      setChildren(complaint, capitalized(text));
      submit.disabled = false;
      token.select();
    }
  }

  const form = h(
    "form.card.stack",
    { onsubmit },
    h("h1", "Sign in"),
    h("label", "Token", token),
    h(
      "details",
      h("summary", "My token is from an identity provider"),
      h("label", "Tenant", tenant),
    ),
    complaint,
    submit,
  );
  const help = h(
    "p.muted",
    ["The operator's token is ", h("code", "NOETL_INTERNAL_API_TOKEN"), ", which "],
    [h("code", "syspool up"), " writes to the file ", h("code", "env"), " in its data folder."],
  );
  return h("main.doorway", brand(), form, help);
}
