// Shows lag, throughput and failures, and any problems that /healthz would report.

import { byId, draw, element } from "./dom.js";

const SLOW_LAG_SECONDS = 5;
// Throughput is averaged over this many readings.
const READINGS = 6;

let readings = [];

export function showFigures({ lag_seconds: lag, events, failures, problems }) {
  readings = [...readings, { at: performance.now(), events }].slice(-READINGS);
  const seconds = (readings.at(-1).at - readings[0].at) / 1000;
  const rate = Math.max(events - readings[0].events, 0) / (seconds || 1);
  const lagText = lag < 1 ? `${Math.round(lag * 1000)} ms` : `${lag.toFixed(1)} s`;
  figure("lag", lag === null ? "?" : lagText, lag !== null && lag < SLOW_LAG_SECONDS);
  figure("throughput", rate.toLocaleString("en", { maximumFractionDigits: rate < 10 ? 1 : 0 }));
  figure("failures", failures.toLocaleString("en"), failures === 0);
  byId("strip").hidden = false;
  const hint = failures ? ["Not everything could be indexed. `ftsync failed list` says why."] : [];
  showProblems([...problems, ...hint]);
}

// Clears the figures, since stale ones would suggest that all is well.
export function showNoFigures(problems) {
  readings = [];
  for (const id of ["lag", "throughput", "failures"]) figure(id, "?");
  showProblems(problems);
}

function showProblems(problems) {
  draw(byId("problems"), problems, () => problems.map((text) => element("li", {}, text)));
}

function figure(id, text, isGood) {
  byId(id).textContent = text;
  byId(id).className = isGood === undefined ? "" : isGood ? "good" : "bad";
}
