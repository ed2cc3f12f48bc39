// Serves the Worker under test until standard input closes. Arguments: folder, shards, port, token.

import { once } from "node:events";
import { startLocally } from "../../examples/d1/local.js";

const [folder, shards, port, token] = process.argv.slice(2);
const { miniflare, urls } = await startLocally({
  workers: [
    { script: "tests/js/worker.js", port: Number(port), bindings: { FTSYNC_TOKEN: token } },
  ],
  shards: Number(shards),
  folder,
});
console.log(urls[0]);
await once(process.stdin.resume(), "end");
await miniflare.dispose();
