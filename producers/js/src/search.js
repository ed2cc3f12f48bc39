// Searching every shard, and merging the results.

import { fold } from "./folding.js";
import { canonical } from "./locales.js";
import { searchShard } from "./shard.js";
import { compareValues } from "./values.js";
import { trimmed } from "./whitespace.js";

/**
 * @import { Page, SearchOptions, Stored } from "../index.js"
 * @import { Definition, Request } from "./shard.js"
 */

const MAX_QUERY_CHARACTERS = 1000;
const MAX_LIMIT = 100;
const MAX_OFFSET = 10_000;
// Without projections, this code must read and fold every document, so it limits the rows per
// shard.
const MAX_FALLBACK_ROWS = 20_000;

/** @type {typeof import("../index.js").search} */
export async function search(shards, index, query, options = {}) {
  const { limit = 20, offset = 0, timeoutMs = 10_000 } = options;
  const request = checked(index, query, { ...options, limit, offset });
  const answers = await Promise.allSettled(
    shards.map((db) => within(timeoutMs, searchShard(db, request))),
  );
  /** @type {Page} */
  const page = {
    total: 0,
    hits: [],
    partial: false,
    unavailable: [],
    degraded: false,
    problems: [],
  };
  const matches = [];
  for (const [shard, answer] of answers.entries()) {
    if (answer.status === "rejected") {
      if (answer.reason instanceof RangeError) {
        throw answer.reason;
      }
      page.unavailable.push({ shard, error: String(answer.reason?.message ?? answer.reason) });
      continue;
    }
    const { total, order, covered, truncated } = answer.value;
    page.total += total;
    page.partial ||= truncated;
    matches.push(...answer.value.matches.map((match) => ({ ...match, shard, order })));
    if (!covered) {
      const part = truncated
        ? `the first ${request.fallbackRows} of its own rows`
        : "its own columns";
      const message = `Index ${index} is not all published on shard ${shard}, so ${part} were read.`;
      page.problems.push({ shard, cause: "backfilling", message });
    }
  }
  if (page.unavailable.length === shards.length) {
    throw new Error(`No shard can be searched. ${page.unavailable[0]?.error ?? ""}`);
  }
  // The sort is stable, so ties go to the lower shard, and pages never skip or repeat.
  matches.sort((a, b) => compareRows(a.order, a.sortValues, b.sortValues));
  return {
    ...page,
    hits: matches.slice(offset, offset + limit).map(({ hit, shard }) => ({ ...hit, shard })),
    partial: page.partial || page.unavailable.length > 0,
    degraded: page.problems.length > 0,
  };
}

/**
 * @param {string} index
 * @param {string} query
 * @param {SearchOptions & { limit: number, offset: number }} options
 * @returns {Request}
 */
function checked(
  index,
  query,
  { locale, fields = [], limit, offset, fallbackRows = MAX_FALLBACK_ROWS },
) {
  const isShort = (/** @type {string} */ text) =>
    text.length <= 2 * MAX_QUERY_CHARACTERS && [...text].length <= MAX_QUERY_CHARACTERS;
  if (typeof query !== "string" || !isShort(query)) {
    throw new RangeError(`The query must be text of at most ${MAX_QUERY_CHARACTERS} characters.`);
  }
  const isWithin = (/** @type {number} */ n, /** @type {number} */ most) =>
    Number.isInteger(n) && n >= 0 && n <= most;
  if (!isWithin(limit, MAX_LIMIT) || !isWithin(offset, MAX_OFFSET)) {
    throw new RangeError(
      `limit must be a whole number up to ${MAX_LIMIT}, and offset a whole number up to ${MAX_OFFSET}.`,
    );
  }
  if (!isWithin(fallbackRows, MAX_FALLBACK_ROWS)) {
    throw new RangeError(`fallbackRows must be a whole number up to ${MAX_FALLBACK_ROWS}.`);
  }
  const tag = locale ? canonical(locale) : null;
  if (locale && !tag) {
    throw new RangeError('locale: write a language tag, such as "en" or "pt-BR".');
  }
  const needle = trimmed(fold(query.replace(/\p{Cs}/gu, " ")));
  return { index, needle, locale: tag, fields, count: offset + limit, fallbackRows };
}

/**
 * @param {Definition["order"]} order
 * @param {Stored[]} one
 * @param {Stored[]} other
 */
function compareRows(order, one, other) {
  for (const [n, [, descending, nullsFirst]] of order.entries()) {
    const [a, b] = [one[n] ?? null, other[n] ?? null];
    const sign =
      a === null || b === null
        ? (Number(b === null) - Number(a === null)) * (nullsFirst ? 1 : -1)
        : compareValues(a, b) * (descending ? -1 : 1);
    if (sign) {
      return sign;
    }
  }
  return 0;
}

/**
 * @template T
 * @param {number} milliseconds
 * @param {Promise<T>} answer
 * @returns {Promise<T>}
 */
function within(milliseconds, answer) {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(
      reject,
      milliseconds,
      new Error(`The shard did not answer in ${milliseconds} ms.`),
    );
    answer.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
