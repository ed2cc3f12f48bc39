import { WHITESPACE } from "./folding-data.js";

/**
 * Trims like Python's `strip`, whose set of whitespace differs slightly from that of `trim`.
 * @param {string} text
 */
export function trimmed(text) {
  let [start, end] = [0, text.length];
  while (start < end && WHITESPACE.includes(text[start])) start++;
  while (end > start && WHITESPACE.includes(text[end - 1])) end--;
  return text.slice(start, end);
}
