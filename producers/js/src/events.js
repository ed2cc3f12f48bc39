// Building the statements that put events in the outbox.

import { toJson } from "./values.js";

/** @import { RowKey } from "../index.js" */

const INSERT = "INSERT INTO _ftsync_outbox (event)";
// A D1 export can be imported only if each row fits in a statement of 100,000 bytes, and a
// character takes up to three bytes.
const MAX_EVENT_CHARACTERS = 33_000;
// Keys of this total length make at most about 20 events, within D1's limit of 100 bound values.
const MAX_KEYS_CHARACTERS = 340_000;

/** @type {typeof import("../index.js").changed} */
export function changed(db, table, keys) {
  const events = describe(table, keys);
  return "values" in db
    ? db.values(events.map((event) => ({ event })))
    : db.prepare(`${INSERT} VALUES ${events.map(() => "(?)")}`).bind(...events);
}

/** @type {typeof import("../index.js").inserted} */
export function inserted(db, table, column = "id") {
  const event =
    "json_object('table', ?, 'before', NULL, 'after', json_object(?, last_insert_rowid()))";
  return db.prepare(`${INSERT} VALUES (${event})`).bind(table, column);
}

/**
 * Returns the events for these keys. It never throws, since that would fail the write. If the keys
 * are too large or cannot be encoded, it returns one event for the whole table.
 * @param {string} table
 * @param {RowKey | readonly RowKey[] | undefined} keys
 */
function describe(table, keys) {
  const whole = JSON.stringify({ table });
  try {
    const listed = (Array.isArray(keys) ? keys : [keys]).map(encodeKey);
    const events = grouped(listed).map((group) => `${whole.slice(0, -1)},"keys":[${group}]}`);
    const fits =
      String(listed).length <= MAX_KEYS_CHARACTERS &&
      listed.every((key) => key.length <= MAX_EVENT_CHARACTERS);
    return fits ? events : [whole];
  } catch {
    return [whole];
  }
}

/**
 * Splits the keys, in order, into groups that each fit in one event.
 * @param {string[]} keys
 */
function grouped(keys) {
  /** @type {string[][]} */
  const groups = [[]];
  let length = 0;
  for (const key of keys) {
    if (length && length + key.length > MAX_EVENT_CHARACTERS) {
      groups.push([]);
      length = 0;
    }
    groups[groups.length - 1].push(key);
    length += key.length + 1;
  }
  return groups;
}

/** @param {RowKey} key */
function encodeKey(key) {
  if (typeof key !== "object") {
    throw new TypeError("A key must be an object that maps column names to values.");
  }
  return `{${Object.entries(key).map(([column, value]) => `${JSON.stringify(column)}:${toJson(value)}`)}}`;
}
