// The list of hits.

import { asText, byId, columnNamed, draw, element } from "./dom.js";

const MAX_TITLE = 120;
const MAX_PASSAGE = 160;
const MAX_FIELD = 5000;
const MAX_TAGS = 6;
const ENTITIES = { "&lt;": "<", "&gt;": ">", "&amp;": "&" };

export function showHits(index, hits) {
  draw(byId("hits"), [index.name, hits], () => hits.map((hit) => item(index, hit)));
}

function item(index, hit) {
  const id = JSON.stringify([index.name, hit.shard, hit.key_text]);
  const [title = hit.key_text, ...others] = textsOf(index, hit.fields);
  const snippet = marked(hit.snippet);
  // If the snippet is the title, show the start of the next text column beneath it.
  const isTitle = snippet.map((part) => part.textContent).join("") === title;
  const passage = isTitle || !hit.snippet ? [cut(others[0] ?? "", MAX_PASSAGE)] : snippet;
  const tags = index.lists.flatMap((name) => hit.fields[columnNamed(hit.fields, name)] ?? []);
  const summary = element(
    "summary",
    { id: `summary ${id}` },
    element("strong", { dir: "auto" }, ...(isTitle ? snippet : [cut(title, MAX_TITLE)])),
    element("small", {}, [`#${hit.key_text}`, hit.locale].filter(Boolean).join(" · ")),
    element("span", { className: "snippet", dir: "auto" }, ...passage),
    ...tags.slice(0, MAX_TAGS).map((tag) => element("span", { className: "tag" }, asText(tag))),
  );
  const fields = Object.entries(hit.fields)
    .filter(([, value]) => asText(value))
    .flatMap(([name, value]) => [
      element("dt", {}, name),
      element("dd", { dir: "auto" }, cut(asText(value), MAX_FIELD)),
    ]);
  return element("li", {}, element("details", { id }, summary, element("dl", {}, ...fields)));
}

// Returns the texts of the searched columns that are not empty, with the title first.
function textsOf(index, fields) {
  const unsearched = [...index.unindexed, ...index.lists].map((name) => columnNamed(fields, name));
  const searched = Object.keys(fields).filter((name) => !unsearched.includes(name));
  const names = new Set([columnNamed(fields, index.title), ...searched]);
  return [...names].map((name) => asText(fields[name])).filter(Boolean);
}

// Turns a snippet into nodes. A snippet escapes <, > and &, and wraps its matches in <mark>.
function marked(snippet) {
  return snippet.split(/<\/?mark>/).map((escaped, position) => {
    const text = escaped.replace(/&(?:lt|gt|amp);/g, (entity) => ENTITIES[entity]);
    return position % 2 ? element("mark", {}, text) : new Text(text);
  });
}

function cut(text, length) {
  return text.length > length ? `${text.slice(0, length)}…` : text;
}
