// Checked by tsc alone: the package's types fit D1's and Drizzle's, and refuse what they should.

import { drizzle } from "drizzle-orm/d1";
import { sqliteTable, text } from "drizzle-orm/sqlite-core";
import { changed, inserted, search, shardFor } from "../../producers/js/index.js";

const people = sqliteTable("people", { id: text().primaryKey(), name: text() });
const outbox = sqliteTable("_ftsync_outbox", { event: text().notNull() });

export async function use(shards: D1Database[]): Promise<string[]> {
  const db = shards[shardFor("a", shards.length)];
  await db.batch([changed(db, "people", [{ id: "a" }, { id: 1n }]), inserted(db, "notes")]);
  const orm = drizzle(db);
  await orm.batch([
    orm.insert(people).values({ id: "a" }),
    changed(orm.insert(outbox), "people", { id: "a" }),
  ]);
  // @ts-expect-error A key names its columns.
  changed(db, "people", "a");
  const page = await search(shards, "person", "ana", { locale: "pt-BR", limit: 5 });
  return page.hits.map((hit) => hit.text);
}
