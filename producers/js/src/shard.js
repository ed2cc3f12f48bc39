// Searching one database: in its projections or, until they are complete, with the index's query.

import { fold } from "./folding.js";
import { fallbackChain } from "./locales.js";
import { plainText } from "./markup.js";
import { project, projectHtml, projectList } from "./projection.js";
import { quote, tagged, untagged } from "./values.js";

/**
 * @import { Hit, Shard, Stored } from "../index.js"
 *
 * @typedef {object} Definition An index, as the workers describe it in `_ftsync_indexes`.
 * @property {number} version
 * @property {string} query
 * @property {string[]} key
 * @property {string[]} searched
 * @property {string[]} unindexed
 * @property {string[]} [html]
 * @property {string[]} [lists]
 * @property {string} join The SQL condition that joins `q`, a row of the query, to `m.entity_id`.
 * @property {[column: string, descending: boolean, nullsFirst: boolean][]} order
 * @property {string} defaultLocale
 * @property {"any" | "missing"} fallback
 *
 * @typedef {{ index: string, needle: string, locale: string | null, fields: readonly string[], count: number, fallbackRows: number }} Request
 * @typedef {Map<string, string>} Texts One column's texts, by locale.
 * @typedef {{ locale: string, field: string, content: string }} Projection
 * @typedef {{ hit: Omit<Hit, "shard">, sortValues: Stored[] }} Match
 * @typedef {{ total: number, matches: Match[], order: Definition["order"], covered: boolean, truncated: boolean }} ShardPage
 * @typedef {Record<string, any>} Row
 */

const VERSION = 1;

/**
 * Returns the shard's first `request.count` matches, and its total.
 * @param {Shard} db
 * @param {Request} request
 * @returns {Promise<ShardPage>}
 */
export async function searchShard(db, request) {
  const sql = "SELECT definition, locales, covered FROM _ftsync_indexes WHERE entity_type = ?";
  const [described] = await rowsOf(db, sql, request.index);
  if (!described?.definition) {
    throw new Error(
      `No localized index "${request.index}" is published here. Run \`ftsync apply\`.`,
    );
  }
  /** @type {Definition} */
  const definition = JSON.parse(described.definition);
  if (definition.version > VERSION) {
    throw new Error("The index was published by a newer ftsync. Upgrade this package.");
  }
  const fields = request.fields.map((name) => {
    const found = definition.searched.find(
      (own) => own.toLowerCase() === String(name).toLowerCase(),
    );
    if (found === undefined) {
      throw new RangeError(`fields: choose among ${definition.searched.join(", ")}.`);
    }
    return found;
  });
  const searcher = new ShardSearcher(db, definition, {
    ...request,
    fields: fields.length ? fields : definition.searched,
  });
  const covered = Boolean(described.covered);
  const page = { total: 0, matches: [], order: definition.order, covered, truncated: false };
  if (!request.needle) {
    return page;
  }
  const found = covered
    ? searcher.inProjections(JSON.parse(described.locales))
    : searcher.inColumns();
  return { ...page, ...(await found) };
}

class ShardSearcher {
  /**
   * @param {Shard} db
   * @param {Definition} definition
   * @param {Request} request
   */
  constructor(db, definition, request) {
    this.db = db;
    this.definition = definition;
    this.request = request;
    this.stored = [...definition.key, ...definition.unindexed];
    const { html = [], lists = [] } = definition;
    this.html = html;
    this.readers = definition.searched.map((name, n) => {
      const read = html.includes(name) ? projectHtml : lists.includes(name) ? projectList : project;
      const column = `c${this.stored.length + n}`;
      return (/** @type {Row} */ row) => read(untagged(row[column]), definition.defaultLocale);
    });
  }

  /** @param {string[]} locales All the locales that the index stores. */
  async inProjections(locales) {
    const { definition, request } = this;
    const chain = this.chainOf(locales);
    const rank = (/** @type {string} */ row) => `instr(?3, json_quote(${row}.locale))`;
    // The folded copy of a long text has a row of its own, whose field ends in U+FDD2.
    const field = "rtrim(p.field, char(0xFDD2))";
    const hasNoBetter = `NOT EXISTS (
      SELECT 1 FROM search_projections b
      WHERE b.entity_type = ?1 AND b.entity_id = p.entity_id AND b.field = ${field}
        AND ${rank("b")} BETWEEN 1 AND ${rank("p")} - 1)`;
    // Use `instr`, because D1 limits LIKE patterns to 50 bytes. The join with the index's query
    // supplies the sort order and the unindexed columns, and drops entities that were deleted after
    // their projections were sent.
    const page = `
      SELECT m.entity_id, count(*) OVER () AS total,
             ${this.stored.map((name, n) => `q.${quote(name)} AS v${n}`)}
      FROM (SELECT DISTINCT p.entity_id FROM search_projections p
            WHERE p.entity_type = ?1 AND instr(p.folded, ?2) AND ${rank("p")}
              AND instr(?4, json_quote(${field})) AND ${definition.fallback === "missing" ? hasNoBetter : 1}
           ) m JOIN (\n${definition.query}\n) q ON ${definition.join}
      ORDER BY ${this.orderBy((n) => `v${n}`)} LIMIT ?5`;
    const sql = `
      SELECT total, ${this.stored.map((_, n) => `${tagged(`v${n}`)} AS c${n}`)},
             (SELECT json_group_array(json_object('locale', p.locale, 'field', p.field, 'content', p.content))
              FROM search_projections p
              WHERE p.entity_type = ?1 AND p.entity_id = page.entity_id AND ${rank("p")}) AS projections
      FROM (${page}) page ORDER BY ${this.orderBy((n) => `v${n}`)}`;
    const lists = [chain, request.fields].map((list) => JSON.stringify(list));
    const rows = await rowsOf(
      this.db,
      sql,
      request.index,
      request.needle,
      ...lists,
      request.count || 1,
    );
    const matches = rows.flatMap((row) => {
      /** @type {Projection[]} */
      const projections = JSON.parse(row.projections);
      const document = definition.searched.map(
        (name) =>
          new Map(projections.filter((p) => p.field === name).map((p) => [p.locale, p.content])),
      );
      const found = this.find(document, chain);
      return found ? [this.match(row, document, chain, found)] : [];
    });
    return { total: rows[0]?.total ?? 0, matches };
  }

  /**
   * Searches the rows of the index's query. The Worker is billed CPU time for every row, so hits
   * are built only for the first `request.count` matches.
   */
  async inColumns() {
    const { definition, request, stored } = this;
    const columns = [...stored, ...definition.searched].map((name) => `q.${quote(name)}`);
    const rows = await rowsOf(
      this.db,
      `SELECT ${columns.map((sql, n) => `${tagged(sql)} AS c${n}`)} FROM (\n${definition.query}\n) q
       ORDER BY ${this.orderBy((n) => columns[n])} LIMIT ${request.fallbackRows + 1}`,
    );
    const documents = rows.slice(0, request.fallbackRows).map((row) => this.textsOf(row));
    /** @type {Set<string>} */
    const locales = new Set();
    const note = (/** @type {string} */ _, /** @type {string} */ locale) => locales.add(locale);
    for (const texts of documents.flat()) {
      texts.forEach(note);
    }
    const chain = this.chainOf(locales);
    /** @type {Match[]} */
    const matches = [];
    let total = 0;
    documents.forEach((document, n) => {
      const found = this.find(document, chain);
      if (found && total++ < request.count) {
        matches.push(this.match(rows[n], document, chain, found));
      }
    });
    return { total, matches, truncated: rows.length > request.fallbackRows };
  }

  /**
   * @param {Row} row
   * @returns {Texts[]}
   */
  textsOf(row) {
    try {
      return this.readers.map((read) => read(row));
    } catch {
      return []; // the workers also leave this entity out, and record it as failed
    }
  }

  /**
   * Returns the entity's match in the best locale. Within a locale, the first column wins.
   * @param {Texts[]} document The texts of each searched column.
   * @param {string[]} chain
   * @returns {Projection | undefined}
   */
  find(document, chain) {
    const { searched, fallback } = this.definition;
    // Use indexed loops: this runs for every row, and iterators are slow until V8 optimises them.
    for (let rank = 0; rank < chain.length; rank++) {
      for (let n = 0; n < document.length; n++) {
        const content = document[n].get(chain[rank]);
        if (
          content !== undefined &&
          this.request.fields.includes(searched[n]) &&
          (fallback === "any" || bestLocale(document[n], chain) === chain[rank]) &&
          fold(content).includes(this.request.needle)
        ) {
          return { locale: chain[rank], field: searched[n], content };
        }
      }
    }
  }

  /**
   * @param {Row} row
   * @param {Texts[]} document
   * @param {string[]} chain
   * @param {Projection} found
   * @returns {Match}
   */
  match(row, document, chain, found) {
    const { searched, unindexed, key, order } = this.definition;
    const column = (/** @type {string} */ name) => untagged(row[`c${this.stored.indexOf(name)}`]);
    const fields = Object.fromEntries([
      ...searched.map((field, n) => [
        field,
        field === found.field
          ? found.content
          : (document[n].get(bestLocale(document[n], chain)) ?? null),
      ]),
      ...unindexed.map((name) => {
        const value = column(name);
        const isHtml = typeof value === "string" && this.html.includes(name);
        return [name, isHtml ? plainText(value) : value];
      }),
    ]);
    const hit = {
      key: key.length === 1 ? column(key[0]) : key.map(column),
      fields,
      locale: found.locale,
      field: found.field,
      text: found.content,
    };
    return { hit, sortValues: order.map(([name]) => column(name)) };
  }

  /** @param {Iterable<string>} locales */
  chainOf(locales) {
    const { defaultLocale } = this.definition;
    return fallbackChain(this.request.locale ?? defaultLocale, defaultLocale, locales);
  }

  /** @param {(position: number) => string} column SQL for one of the stored columns. */
  orderBy(column) {
    return this.definition.order.map(
      ([name, descending, nullsFirst]) =>
        `${column(this.stored.indexOf(name))} COLLATE BINARY ${descending ? "DESC" : "ASC"} NULLS ${nullsFirst ? "FIRST" : "LAST"}`,
    );
  }
}

/**
 * @param {Texts} texts
 * @param {string[]} chain
 */
function bestLocale(texts, chain) {
  return chain.find((locale) => texts.has(locale)) ?? "";
}

/**
 * @param {Shard} db
 * @param {string} sql
 * @param {unknown[]} values
 */
async function rowsOf(db, sql, ...values) {
  const { results } = await db
    .prepare(sql)
    .bind(...values)
    .all();
  return /** @type {Row[]} */ (results);
}
