// The library's Worker: PATCH /publications/ID edits a title, and GET /search?q=… finds it.

import { changed, search, shardFor } from "../../producers/js/index.js";

/** @typedef {Record<"DB_0" | "DB_1" | "DB_2" | "DB_3" | "DB_4", D1Database>} Env */

export default {
  /**
   * @param {Request} request
   * @param {Env} env
   */
  async fetch(request, env) {
    const shards = [env.DB_0, env.DB_1, env.DB_2, env.DB_3, env.DB_4];
    const { pathname, searchParams } = new URL(request.url);
    const [, id] = pathname.match(/^\/publications\/(.+)$/) ?? [];
    try {
      if (request.method === "PATCH" && id) {
        return await patch(shards, decodeURIComponent(id), await request.json());
      }
      if (request.method === "GET" && pathname === "/search") {
        const locale = searchParams.get("locale");
        return Response.json(
          await search(shards, "publication", searchParams.get("q") ?? "", { locale }),
        );
      }
    } catch (error) {
      if (
        error instanceof RangeError ||
        error instanceof SyntaxError ||
        error instanceof URIError
      ) {
        return Response.json({ error: error.message }, { status: 400 });
      }
      throw error;
    }
    return Response.json(
      { error: "Use PATCH /publications/ID or GET /search?q=." },
      { status: 404 },
    );
  },
};

/**
 * Merges `{"title": {"fr": "…"}}` into the title's translations. A null removes a translation.
 * @param {D1Database[]} shards
 * @param {string} id
 * @param {{ title?: unknown } | null} body
 */
async function patch(shards, id, body) {
  if (body?.title?.constructor !== Object) {
    throw new RangeError('Send {"title": {"LOCALE": "TEXT"}}.');
  }
  const db = shards[shardFor(id, shards.length)];
  const [updated] = await db.batch([
    db
      .prepare(
        "UPDATE publications SET title = json_patch(title, ?) WHERE id = ? RETURNING id, title",
      )
      .bind(JSON.stringify(body.title), id),
    changed(db, "publications", { id }),
  ]);
  const [row] = updated.results;
  return row
    ? Response.json(row)
    : Response.json({ error: "No such publication." }, { status: 404 });
}
