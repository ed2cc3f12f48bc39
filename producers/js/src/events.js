// The statements that put events in the outbox.

import { toJson } from "./values.js";

/** @import { RowKey } from "../index.js" */

const INSERT = "INSERT INTO _ftsync_outbox (event)";
// An export of D1 can be imported only if each row fits a statement of 100,000 bytes, and a
// character takes up to three.
const MAX_EVENT_CHARACTERS = 33_000;
// This many characters of keys make about 20 events at most, and D1 binds up to 100 values.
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
 * Never throws, since that would fail the write. What it cannot say exactly, it says of the table.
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
 * The keys for each event, in order.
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
    throw new TypeError("A key names its columns.");
  }
  return `{${Object.entries(key).map(([column, value]) => `${JSON.stringify(column)}:${toJson(value)}`)}}`;
}
