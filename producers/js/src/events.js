// The statements that put events in the outbox.

import { toJson } from "./values.js";

/** @import { RowKey } from "../index.js" */

const INSERT = "INSERT INTO _ftsync_outbox (event)";
// An event may take 1 MiB, and a character up to three bytes.
const MAX_EVENT_CHARACTERS = 340_000;

/** @type {typeof import("../index.js").changed} */
export function changed(db, table, keys) {
  const event = describe(table, keys);
  return "values" in db ? db.values([{ event }]) : db.prepare(`${INSERT} VALUES (?)`).bind(event);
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
    const event = `${whole.slice(0, -1)},"keys":[${listed}]}`;
    return event.length <= MAX_EVENT_CHARACTERS ? event : whole;
  } catch {
    return whole;
  }
}

/** @param {RowKey} key */
function encodeKey(key) {
  if (typeof key !== "object") {
    throw new TypeError("A key names its columns.");
  }
  return `{${Object.entries(key).map(([column, value]) => `${JSON.stringify(column)}:${toJson(value)}`)}}`;
}
