// Keeps the page's state, and searches again whenever the query or the index changes.

import { byId, draw, element } from "./dom.js";
import { facetColumns, SAMPLE_SIZE, showFacets } from "./facets.js";
import { showHits } from "./hits.js";
import * as server from "./server.js";
import { showFigures, showNoFigures } from "./strip.js";
import "./keyboard.js";

const PAGE_SIZE = 20;
// The server returns at most this many hits for one request.
const MAX_HITS = 100;
const POLL_MS = 1000;

const address = new URLSearchParams(location.hash.slice(1));
const state = {
  index: address.get("index"),
  locale: address.get("locale"),
  choices: [],
  limit: PAGE_SIZE,
};
// Maps an index's name to its facet columns, and the size of the sample they were chosen from.
const facetsOf = new Map();
let project = null;
let searching = false;
let isOutdated = false;

const currentIndex = () =>
  project.indexes.find(({ name }) => name === state.index) ?? project.indexes[0];

function change(changes) {
  Object.assign(state, { limit: PAGE_SIZE }, changes);
  showPickers();
  const kept = {
    index: currentIndex().name,
    q: byId("query").value,
    locale: localeOf(currentIndex()),
  };
  history.replaceState(
    null,
    "",
    `#${new URLSearchParams(Object.entries(kept).filter(([, value]) => value))}`,
  );
  refresh();
}

function localeOf({ locales }) {
  return [state.locale, project.default_locale].find((tag) => locales.includes(tag)) ?? locales[0];
}

// Runs one search at a time, so that fast typing cannot flood the server or reorder the replies.
async function refresh() {
  isOutdated = true;
  if (searching) return;
  searching = true;
  byId("hits").ariaBusy = "true";
  while (isOutdated) {
    isOutdated = false;
    const index = currentIndex();
    try {
      show(index, await search(index));
    } catch (error) {
      showHits(index, []);
      byId("more").hidden = true;
      Object.assign(byId("summary"), { textContent: error.message, className: "bad" });
    }
  }
  searching = false;
  byId("hits").ariaBusy = "false";
}

async function search(index) {
  const known = facetsOf.get(index.name);
  if (!known || known.sampled < Math.min(index.entities, SAMPLE_SIZE)) {
    const { hits } = await server.search(index.name, { limit: SAMPLE_SIZE });
    facetsOf.set(index.name, { columns: facetColumns(index, hits), sampled: hits.length });
  }
  const tests = state.choices.map(([column, value]) => ({ [column]: value }));
  const typed = byId("query").value;
  return server.search(index.name, {
    q: typed.trim() && typed,
    match: index.match,
    locale: localeOf(index),
    limit: state.limit,
    filters: tests.length && JSON.stringify({ $and: tests }),
    facets: facetsOf.get(index.name).columns.join(),
  });
}

function show(index, page) {
  if (index.name !== currentIndex().name) return;
  const remarks = [
    `${page.total.toLocaleString("en")} ${page.total === 1 ? "result" : "results"}`,
    page.corrected && `corrected to “${page.corrected}”`,
    page.degraded && "may be out of date",
    page.partial && "some shards did not answer",
  ];
  Object.assign(byId("summary"), {
    textContent: remarks.filter(Boolean).join(" · "),
    className: "",
  });
  showHits(index, page.hits);
  showFacets(page.facets, state.choices, (choices) => change({ choices }));
  byId("more").hidden = page.hits.length >= Math.min(page.total, MAX_HITS);
}

function showPickers() {
  const index = currentIndex();
  const names = new Intl.DisplayNames(navigator.language, { type: "language" });
  const spelled = (tag) => {
    try {
      return `${names.of(tag)} (${tag})`;
    } catch {
      return tag;
    }
  };
  const options = (text) => (values) =>
    values.map((value) => element("option", { value }, text(value)));
  draw(
    byId("index"),
    project.indexes.map(({ name }) => name),
    options(String),
  );
  draw(byId("locale"), index.locales, options(spelled));
  byId("index").value = index.name;
  byId("locale").value = localeOf(index);
  byId("locale").hidden = !index.locales.length;
  byId("query").placeholder = `Search ${index.name}`;
}

function lock(isLocked) {
  const [shown, other] = isLocked ? ["unlock", "finder"] : ["finder", "unlock"];
  if (!byId(shown).hidden) return;
  byId(shown).hidden = false;
  byId(other).hidden = true;
  byId(isLocked ? "token" : "query").focus();
}

async function poll() {
  try {
    const before = project;
    project = await server.overview();
    byId("project").textContent = project.project;
    document.title = `${project.project} · ftsync`;
    showFigures(project);
    if (!project.indexes.length) return showNoFigures(["The config has no index."]);
    lock(false);
    if (JSON.stringify(before) !== JSON.stringify(project)) {
      showPickers();
      refresh();
    }
  } catch (error) {
    project &&= { ...project, events: null }; // so that the next successful poll redraws
    showNoFigures(error.wantsToken ? [] : [error.message]);
    byId("refusal").textContent = server.hasToken() ? "That token was refused." : "";
    if (error.wantsToken) lock(true);
  }
}

byId("query").value = address.get("q") ?? "";
byId("narrow").open = matchMedia("(min-width: 44rem)").matches;
byId("query").oninput = () => change({});
byId("index").onchange = ({ target }) => change({ index: target.value, choices: [] });
byId("locale").onchange = ({ target }) => change({ locale: target.value });
byId("more").onclick = () => change({ limit: Math.min(state.limit + PAGE_SIZE, MAX_HITS) });
byId("box").onsubmit = (event) => event.preventDefault();
byId("unlock").onsubmit = (event) => {
  event.preventDefault();
  server.setToken(byId("token").value.trim());
  byId("token").value = "";
  poll();
};

do {
  if (!document.hidden || !project) await poll();
} while (await new Promise((resume) => setTimeout(resume, POLL_MS, true)));
