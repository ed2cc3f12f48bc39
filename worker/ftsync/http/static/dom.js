// DOM helpers. All text enters the page as text nodes, and no script parses HTML.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const drawn = new WeakMap();

// Redraws `parent` only if `data` has changed, and keeps the focus and the expanded hits.
export function draw(parent, data, toChildren) {
  const json = JSON.stringify(data);
  if (drawn.get(parent) === json) return;
  drawn.set(parent, json);
  const focused = parent.contains(document.activeElement) && document.activeElement.id;
  const opened = [...parent.querySelectorAll("details[open]")].map((details) => details.id);
  parent.replaceChildren(...toChildren(data));
  for (const id of opened) byId(id)?.setAttribute("open", "");
  if (focused) (byId(focused) ?? byId("query")).focus();
}

export function asText(value) {
  if (Array.isArray(value)) return value.map(asText).join(", ");
  return typeof value === "object" && value ? JSON.stringify(value) : String(value ?? "");
}

// Ignores case, as SQLite does, since the config and the query may spell a column differently.
export function columnNamed(fields, name) {
  return Object.keys(fields).find((own) => own.toLowerCase() === name?.toLowerCase());
}
