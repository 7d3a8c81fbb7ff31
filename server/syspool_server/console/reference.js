// The API's reference, drawn from /openapi.json.

import { h, setChildren } from "./lib/dom.js";
import { capitalized } from "./lib/format.js";
import { applyTheme } from "./lib/theme.js";
import { tag } from "./widgets/badge.js";
import { card, pageHeader } from "./widgets/page.js";
import { brand } from "./widgets/shell.js";
import { whenLoaded } from "./widgets/states.js";
import { table } from "./widgets/table.js";

const BOUNDS = ["default", "minimum", "maximum", "maxLength", "maxItems"];

const modelName = (reference) => reference.split("/").at(-1);

/** Text in which `backticks` mark code. */
function prose(text = "") {
  return text.split("`").map((piece, index) => (index % 2 ? h("code", piece) : piece));
}

function typeText(schema) {
  const options = schema.anyOf ?? schema.oneOf;
  if (schema.$ref) return modelName(schema.$ref);
  if (options) return options.map(typeText).join(" | ");
  if (schema.enum) return schema.enum.map((value) => JSON.stringify(value)).join(" | ");
  if ("const" in schema) return JSON.stringify(schema.const);
  if (schema.items) return `list of ${typeText(schema.items)}`;
  if (schema.additionalProperties?.$ref) return `map of ${typeText(schema.additionalProperties)}`;
  return schema.type ?? "any";
}

function fieldTable(fields) {
  const notes = ({ schema, required }) => {
    const bounds = BOUNDS.filter((name) => name in schema && !(Math.abs(schema[name]) > 2 ** 53));
    const said = bounds.map((name) => `${name} ${JSON.stringify(schema[name])}`);
    return [...(required ? ["required"] : []), ...said].join(", ");
  };
  const columns = [
    { heading: "Name", cell: ({ name }) => h("code", name) },
    { heading: "Type", look: "main", cell: ({ schema }) => typeText(schema) },
    { heading: "Notes", cell: notes },
  ];
  return table(columns, fields);
}

/** The models that a schema refers to, however deeply, in the order in which they are met. */
function modelsIn(schema, models, found = new Set()) {
  for (const [, name] of JSON.stringify(schema).matchAll(/#\/components\/schemas\/([^"]+)/g)) {
    if (!found.has(name)) modelsIn(models[name], models, found.add(name));
  }
  return found;
}

function bodyDescription(title, body, models) {
  const schema = body?.content?.["application/json"]?.schema ?? {};
  return [...modelsIn(schema, models)].map((name, index) => {
    const { properties = {}, required = [] } = models[name];
    const field = ([key, value]) => ({
      name: key,
      schema: value,
      required: required.includes(key),
    });
    const heading = h("h3.inset", index === 0 ? `${title}: ${name}` : name);
    return [heading, fieldTable(Object.entries(properties).map(field))];
  });
}

function operationEntry({ path, method, operation }, models) {
  const { description, parameters, requestBody, responses } = operation;
  const summary = h("summary", tag(method.toUpperCase()), h("code", path));
  summary.append(h("span.muted", prose(description)));
  return h(
    "details.operation",
    summary,
    parameters && [h("h3.inset", "Parameters"), fieldTable(parameters)],
    bodyDescription("Request", requestBody, models),
    bodyDescription("Reply", responses[200] ?? responses[202], models),
    h("p.inset.muted", `Statuses: ${Object.keys(responses).join(", ")}`),
  );
}

async function reference() {
  const { paths, components } = await (await fetch("openapi.json")).json();
  const operations = Object.entries(paths).flatMap(([path, methods]) => {
    return Object.entries(methods).map(([method, operation]) => ({ path, method, operation }));
  });
  const topicOf = ({ path, operation }) => {
    const topic = capitalized(operation.tags?.[0] ?? "other");
    return path.startsWith("/api/internal/") ? "For workers and system playbooks" : topic;
  };
  const isInternal = ({ path }) => path.startsWith("/api/internal/");
  const topics = Map.groupBy(
    operations.toSorted((a, b) => isInternal(a) - isInternal(b)),
    topicOf,
  );
  const entry = (each) => operationEntry(each, components.schemas);
  return [...topics].map(([topic, members]) => card(topic, members.map(entry)));
}

applyTheme();
const header = pageHeader("API reference", {
  above: brand("./"),
  subtitle: prose("Every route but health and readiness needs `Authorization: Bearer <token>`."),
  actions: h("a.button", { href: "openapi.json" }, "openapi.json"),
});
setChildren(document.body, h("div.content", h("main.stack", header, whenLoaded(reference))));
