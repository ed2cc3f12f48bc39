// Starts and stops workerd with the Worker under test, until standard input closes. Each line of
// input is JSON: {port, folder, shards, token} starts one, and {port} stops it. The line is echoed
// when that is done. One Node serves many tests, because loading Miniflare takes over a second.

import { createInterface } from "node:readline";
import { startLocally } from "../../examples/d1/local.js";

const running = new Map();

for await (const line of createInterface({ input: process.stdin })) {
  const { port, folder, shards, token } = JSON.parse(line);
  await running.get(port)?.dispose();
  running.delete(port);
  if (folder) {
    const workers = [{ script: "tests/js/worker.js", port, bindings: { FTSYNC_TOKEN: token } }];
    running.set(port, (await startLocally({ workers, shards, folder })).miniflare);
  }
  console.log(line);
}
await Promise.all([...running.values()].map((miniflare) => miniflare.dispose()));
