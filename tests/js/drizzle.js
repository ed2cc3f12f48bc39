// Writes through Drizzle, once with success and once without, and prints what D1 then holds.

import { drizzle } from "drizzle-orm/d1";
import { sqliteTable, text } from "drizzle-orm/sqlite-core";
import { startLocally } from "../../examples/d1/local.js";
import { changed } from "../../producers/js/index.js";

const [folder, createOutbox] = process.argv.slice(2);
const workers = [{ script: "deploy/d1/gateway.js" }];
const { miniflare } = await startLocally({ workers, shards: 1, folder });
const d1 = await miniflare.getD1Database("DB_0");
await d1.batch([d1.prepare(createOutbox), d1.prepare("CREATE TABLE people (id TEXT PRIMARY KEY)")]);

const people = sqliteTable("people", { id: text().primaryKey() });
const outbox = sqliteTable("_ftsync_outbox", { event: text().notNull() });
const db = drizzle(d1);
const add = () =>
  db.batch([
    changed(db.insert(outbox), "people", { id: "a" }),
    db.insert(people).values({ id: "a" }),
  ]);
await add();
await add().catch(() => {});

const events = (await db.select().from(outbox)).map((row) => row.event);
console.log(JSON.stringify({ people: await db.select().from(people), events }));
await miniflare.dispose();
