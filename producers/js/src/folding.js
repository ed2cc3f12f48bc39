// A port of the Python `fold`. The tables of characters are generated from the Python code.

import { ASSIGNED, DROPPED, FOLDED, LOAN_NUKTA, SPACES } from "./folding-data.js";

const assigned = new RegExp(`[${ASSIGNED}]+`, "gu");
const dropped = new RegExp(`[${DROPPED}]`, "u");
const space = new RegExp(`[${SPACES}]`, "u");
const loanNukta = new RegExp(LOAN_NUKTA, "gu");

const PRINTABLE_ASCII = /^[ -~]*$/;
/** @type {Map<number, string>} A cache of what each character of the BMP folds to. */
const known = new Map();
/** 1 for each character that is known to fold to itself, as most characters of any text do. */
const unchanged = new Uint8Array(0x10000);

/** @type {typeof import("../index.js").fold} */
export function fold(text) {
  const folded = PRINTABLE_ASCII.test(text) ? text.toLowerCase() : foldUnicode(text);
  return folded.includes("  ") ? folded.replace(/ {2,}/g, " ") : folded;
}

/** @param {string} text */
function foldUnicode(text) {
  const composed = normalize(text.replaceAll("\u00b4", "'"), "NFKC");
  const folded = foldCharacters(composed);
  if (PRINTABLE_ASCII.test(folded)) {
    return folded;
  }
  return normalize(folded, "NFC").replace(loanNukta, "").replaceAll("\u0565\u0582", "\u0565\u057e");
}

/** @param {string} text */
function foldCharacters(text) {
  let folded = "";
  let from = 0;
  for (let at = 0; at < text.length; at++) {
    if (!unchanged[text.charCodeAt(at)]) {
      const code = text.codePointAt(at) ?? 0;
      folded += text.slice(from, at) + (known.get(code) ?? foldCharacter(code));
      at += code > 0xffff ? 1 : 0;
      from = at + 1;
    }
  }
  return folded + text.slice(from);
}

/** @param {number} code */
function foldCharacter(code) {
  const character = String.fromCodePoint(code);
  const kept = FOLDED[character] ?? character;
  const folded = dropped.test(character) ? "" : space.test(character) ? " " : kept;
  if (code <= 0xffff) {
    known.set(code, folded);
    unchanged[code] = Number(folded === character);
  }
  return folded;
}

/**
 * Normalizes as Python does, which leaves alone characters newer than its version of Unicode.
 * @param {string} text
 * @param {"NFC" | "NFKC"} form
 */
function normalize(text, form) {
  // Most text is already normalized, and `assigned` is slow both to compile and to run.
  const isNormal = text.normalize(form) === text;
  return isNormal ? text : text.replace(assigned, (run) => run.normalize(form));
}
