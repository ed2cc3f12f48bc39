// Runs the library on five local D1 shards, edits a title through its Worker, and searches for it.
// With --keep-running, it then leaves everything up until Ctrl-C. FTSYNC names the ftsync command.

import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { shardFor } from "../../producers/js/index.js";
import { startLocally } from "./local.js";

const SHARDS = 5;
// These titles are invented. The DOI prefix 10.5555 is reserved for examples.
const TITLES = {
  "10.5555/water": { en: "Water quality in rivers", pt: "Qualidade da água nos rios" },
  "10.5555/rain": { en: "Harvesting rainwater", pt: "Captação de água da chuva" },
  "10.5555/soil": { en: "Soil and drought", ja: "土壌と干ばつ" },
  "10.5555/bees": { en: "Bees in cities", de: "Bienen in Großstädten" },
};

const library = (name) =>
  readFile(new URL(`../../sql/examples/library/${name}`, import.meta.url), "utf8");
const folder = await mkdtemp(join(tmpdir(), "ftsync-d1-"));
const token = randomUUID();
const { miniflare, urls } = await startLocally({
  workers: [
    { script: "deploy/d1/gateway.js", bindings: { FTSYNC_TOKEN: token } },
    { script: "examples/d1/worker.js" },
  ],
  shards: SHARDS,
  folder: join(folder, "state"),
});
const [gateway, app] = urls;
const stopped = Promise.race(["SIGINT", "SIGTERM"].map((name) => takeOver(name)));
let workers;

try {
  await fill();
  await writeConfig();
  console.log(`The library, on ${SHARDS} local D1 shards\n\n$ ftsync apply`);
  await finished(ftsync("apply"));
  workers = ftsync("run", "--listen", "127.0.0.1:0");
  await find("agua", "pt-BR");
  await find("abeilles", "fr-CA");
  const body = JSON.stringify({ title: { fr: "Les abeilles en ville" } });
  const { status } = await fetch(`${app}/publications/10.5555/bees`, { method: "PATCH", body });
  console.log(`\nPATCH /publications/10.5555/bees ${body}: ${status}\n\n$ ftsync wait`);
  await finished(ftsync("wait", "--timeout", "60"));
  await find("abeilles", "fr-CA");
  if (process.argv.includes("--keep-running")) {
    console.log(`\nTry: curl '${app}/search?q=stadt&locale=de'\nCtrl-C stops it.`);
    await stopped;
  }
} finally {
  if (workers?.kill()) {
    await once(workers, "exit");
  }
  await miniflare.dispose();
  await rm(folder, { recursive: true });
}

/** Replaces Miniflare's signal handler, which would exit before we clean up. */
function takeOver(signal) {
  process.removeAllListeners(signal);
  return once(process, signal);
}

async function fill() {
  const statements = (await library("schema.sql")).split(";\n").filter((sql) => sql.trim());
  const names = Array.from({ length: SHARDS }, (_, shard) => `DB_${shard}`);
  const shards = await Promise.all(names.map((name) => miniflare.getD1Database(name)));
  for (const db of shards) {
    await db.batch(statements.map((sql) => db.prepare(sql)));
  }
  for (const [n, [id, title]] of Object.entries(TITLES).entries()) {
    await shards[shardFor(id, SHARDS)]
      .prepare("INSERT INTO publications (id, title, publication_year) VALUES (?, ?, ?)")
      .bind(id, JSON.stringify(title), 2020 + n)
      .run();
  }
}

/** Writes the library example's config, with its shards changed to D1 bindings. */
async function writeConfig() {
  const local = await library("ftsync.toml");
  const config = `${local.replaceAll(/"library-(\d)\.db"/g, '"d1:DB_$1"')}\n[d1]\nurl = "${gateway}"\n`;
  await writeFile(join(folder, "ftsync.toml"), config);
}

function ftsync(...args) {
  const env = {
    ...process.env,
    FTSYNC_CONFIG: "ftsync.toml",
    FTSYNC_REDIS_URL: "",
    FTSYNC_D1_TOKEN: token,
  };
  return spawn(process.env.FTSYNC ?? "ftsync", args, { cwd: folder, env, stdio: "inherit" });
}

async function finished(child) {
  const [status] = await once(child, "exit");
  if (status !== 0) {
    throw new Error(`${child.spawnargs.join(" ")} ended with status ${status}.`);
  }
}

async function find(q, locale) {
  const path = `/search?${new URLSearchParams({ q, locale })}`;
  const page = await (await fetch(app + path)).json();
  console.log(`\nGET ${path}: ${page.total} found`);
  for (const hit of page.hits) {
    console.log(`  ${hit.key} (shard ${hit.shard}, ${hit.locale}): ${hit.text}`);
  }
}
