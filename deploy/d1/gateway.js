// Runs ftsync's SQL on this Worker's D1 bindings. Anyone with FTSYNC_TOKEN can read and write them all.
//
// POST {"timeout_ms": 30000, "batches": [{"database": "DB_0", "statements": [{"sql": "…", "params": []}]}]}
// gives {"answers": [{"rows": [[[…]]], "read": 1, "written": 0}]}, with {"error": "…"} for a batch that failed.

/** @typedef {{ sql: string, params: unknown[] }} Statement */
/** @typedef {{ database: string, statements: Statement[] }} Batch */
/** @typedef {{ rows: unknown[][][], read: number, written: number } | { error: string }} Answer */

// Cloudflare gives each invocation this many connections to D1, and queues any more.
const MAX_CONNECTIONS = 6;

export default {
  /**
   * @param {Request} request
   * @param {Record<string, any>} env
   */
  async fetch(request, env) {
    if (typeof env.FTSYNC_TOKEN !== "string" || !env.FTSYNC_TOKEN.trim()) {
      return refuse(503, "its secret is not set. Run `wrangler secret put FTSYNC_TOKEN`");
    }
    const given = request.headers.get("Authorization") ?? "";
    if (!(await isSame(given, `Bearer ${env.FTSYNC_TOKEN.trim()}`))) {
      return refuse(401, "the token is wrong");
    }
    if (request.method !== "POST") {
      return refuse(405, "it takes only POST");
    }
    /** @type {any} */
    const body = await request.json().catch(() => null);
    if (!Array.isArray(body?.batches) || !(body.timeout_ms > 0)) {
      return refuse(400, "the body must be JSON with `batches` and `timeout_ms`");
    }
    return Response.json({ answers: await runAll(env, body.batches, body.timeout_ms) });
  },
};

/**
 * Runs the batches, a few at a time. A batch's timeout starts when it is sent to D1, so that
 * waiting for a connection does not count.
 * @param {Record<string, any>} env
 * @param {Batch[]} batches
 * @param {number} milliseconds
 */
async function runAll(env, batches, milliseconds) {
  /** @type {Answer[]} */
  const answers = [];
  const waiting = batches.entries();
  const lanes = Array.from({ length: MAX_CONNECTIONS }, async () => {
    for (const [n, batch] of waiting) {
      answers[n] = await within(milliseconds, run(env, batch));
    }
  });
  await Promise.all(lanes);
  return answers;
}

/**
 * Runs a batch as one transaction on the primary. D1's Sessions API is not used, because a lagging
 * read replica could answer.
 * @param {Record<string, any>} env
 * @param {Batch} batch
 * @returns {Promise<Answer>}
 */
async function run(env, batch) {
  try {
    /** @type {D1Database} */
    const db = env[batch.database];
    if (typeof db?.batch !== "function") {
      return { error: `the gateway has no D1 binding named ${batch.database}` };
    }
    /** @type {D1Result<object>[]} */
    const results = await db.batch(
      batch.statements.map((s) => db.prepare(s.sql).bind(...s.params)),
    );
    return {
      rows: results.map((result) => result.results.map(Object.values)),
      read: results.reduce((sum, result) => sum + result.meta.rows_read, 0),
      written: results.reduce((sum, result) => sum + result.meta.rows_written, 0),
    };
  } catch (error) {
    return { error: error instanceof Error ? error.message : String(error) };
  }
}

/**
 * Gives up on an answer after a timeout, so that one slow database does not delay the others. A
 * batch that timed out may still commit.
 * @param {number} milliseconds
 * @param {Promise<Answer>} answer
 * @returns {Promise<Answer>}
 */
function within(milliseconds, answer) {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, milliseconds, {
      error: `timed out after ${milliseconds} ms`,
    });
    answer.then(resolve).finally(() => clearTimeout(timer));
  });
}

/**
 * Compares in constant time. The texts are hashed first, so that their lengths are equal.
 * @param {string} one
 * @param {string} other
 */
async function isSame(one, other) {
  const digest = (/** @type {string} */ text) =>
    crypto.subtle.digest("SHA-256", new TextEncoder().encode(text));
  return crypto.subtle.timingSafeEqual(await digest(one), await digest(other));
}

/**
 * @param {number} status
 * @param {string} error
 */
function refuse(status, error) {
  return Response.json({ error }, { status });
}
