// Encoding, fetching and comparing SQLite values without rounding large integers.

/** @import { Stored, Value } from "../index.js" */

/**
 * Encodes a value as JSON. Throws RangeError if JSON cannot represent it exactly.
 * @param {Value | undefined} value
 * @returns {string}
 */
export function toJson(value) {
  if (value instanceof ArrayBuffer || value instanceof Uint8Array) {
    const hex = Array.from(new Uint8Array(value), (byte) => byte.toString(16).padStart(2, "0"));
    return `{"hex":"${hex.join("")}"}`;
  }
  if (
    typeof value === "boolean" ||
    (typeof value === "bigint" && BigInt.asIntN(64, value) === value)
  ) {
    return String(BigInt(value));
  }
  const isExact = typeof value === "number" && Math.abs(value) <= Number.MAX_SAFE_INTEGER;
  if (isExact || value === null || (typeof value === "string" && value.isWellFormed())) {
    return JSON.stringify(value);
  }
  throw new RangeError("A key must be text, bytes, a bigint of 64 bits, or a number within 2^53.");
}

/** @param {string} name */
export function quote(name) {
  return `"${name.replaceAll('"', '""')}"`;
}

/**
 * Wraps an SQL expression so that text and integers arrive as strings with a type prefix, since D1
 * would round a large integer. `untagged` decodes the result.
 * @param {string} sql
 */
export function tagged(sql) {
  return `CASE typeof(${sql}) WHEN 'text' THEN 't' || ${sql} WHEN 'integer' THEN 'i' || ${sql} ELSE ${sql} END`;
}

/**
 * @param {unknown} sent
 * @returns {Stored}
 */
export function untagged(sent) {
  if (typeof sent !== "string") {
    return typeof sent === "number" || sent === null
      ? sent
      : new Uint8Array(/** @type {number[]} */ (sent));
  }
  const text = sent.slice(1);
  if (sent[0] === "t") {
    return text;
  }
  return Number.isSafeInteger(Number(text)) ? Number(text) : BigInt(text);
}

/**
 * Compares in SQLite's order: numbers, then text by code point, then bytes.
 * @param {NonNullable<Stored>} one
 * @param {NonNullable<Stored>} other
 */
export function compareValues(one, other) {
  const [a, b] = [sortable(one), sortable(other)];
  const differs = a.findIndex((part, n) => n >= b.length || part < b[n] || part > b[n]);
  return differs < 0
    ? a.length - b.length
    : differs >= b.length || a[differs] > b[differs]
      ? 1
      : -1;
}

/** @param {NonNullable<Stored>} value */
function sortable(value) {
  if (typeof value === "string") {
    return [1, ...Array.from(value, (character) => character.codePointAt(0) ?? 0)];
  }
  return value instanceof Uint8Array ? [2, ...value] : [0, value];
}
