// The steps of Python's `fold`. What each does to a character comes from its generated tables.

import { ASSIGNED, DROPPED, FOLDED, LOAN_NUKTA, SPACES } from "./folding-data.js";

const assigned = new RegExp(`[${ASSIGNED}]+`, "gu");
const dropped = new RegExp(`[${DROPPED}]`, "gu");
const spaces = new RegExp(`[${SPACES}]`, "gu");
const loanNukta = new RegExp(LOAN_NUKTA, "gu");

/** @type {typeof import("../index.js").fold} */
export function fold(text) {
  const bare = normalize(text.replaceAll("\u00b4", "'"), "NFKC")
    .replace(dropped, "")
    .replace(spaces, " ");
  const folded = Array.from(bare, (character) => FOLDED[character] ?? character).join("");
  return normalize(folded, "NFC")
    .replace(loanNukta, "")
    .replaceAll("\u0565\u0582", "\u0565\u057e")
    .replace(/ {2,}/g, " ");
}

/**
 * Leaves alone the characters that are newer than Python's Unicode, as Python does.
 * @param {string} text
 * @param {"NFC" | "NFKC"} form
 */
function normalize(text, form) {
  return text.replace(assigned, (run) => run.normalize(form));
}
