// Runs Workers and D1 locally, in Cloudflare's own runtime. Nothing here reaches the network.

import { fileURLToPath } from "node:url";
import { Miniflare, Response } from "miniflare";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));

/**
 * Starts each Worker on a loopback port of its own, with the databases bound as DB_0, DB_1 and so on.
 * @param {object} options
 * @param {{ script: string, port?: number, bindings?: Record<string, string> }[]} options.workers
 * Each script's path is relative to the repository.
 * @param {number} options.shards
 * @param {string} options.folder Where the databases are kept.
 */
export async function startLocally({ workers, shards, folder }) {
  const host = "127.0.0.1";
  const miniflare = new Miniflare({
    host,
    port: 0,
    cf: false,
    telemetry: { enabled: false },
    d1Persist: folder,
    workers: workers.map(({ script, port = 0, bindings = {} }, n) => ({
      name: `worker-${n}`,
      scriptPath: ROOT + script,
      modules: true,
      modulesRoot: ROOT,
      modulesRules: [{ type: "ESModule", include: ["**/*.js"] }],
      compatibilityDate: "2026-04-01",
      bindings,
      d1Databases: Array.from({ length: shards }, (_, shard) => `DB_${shard}`),
      outboundService: () => new Response("There is no network here.", { status: 403 }),
      unsafeDirectSockets: [{ host, port }],
    })),
  });
  const urls = await Promise.all(
    workers.map((_, n) => miniflare.unsafeGetDirectURL(`worker-${n}`)),
  );
  return { miniflare, urls: urls.map((url) => url.origin) };
}
