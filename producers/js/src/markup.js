// Extracting the text of an HTML document, to match the Python workers' `plain_text`.

import { WHITESPACE } from "./folding-data.js";
import { INLINE, REFERENCES, REPLACED_CODES } from "./markup-data.js";

const BLANK = "\\t\\n\\f\\r ";
// Every tag except an inline one separates the words on either side of it.
const BLOCK = new RegExp(`<(?=/?[a-z])(?!/?(?:${INLINE})[\\s/>])`, "gi");
const ATTRIBUTE = `[^${BLANK}/>][^${BLANK}/>=]*(?:[${BLANK}]*=[${BLANK}]*(?:"[^"]*"?|'[^']*'?|[^${BLANK}>]*))?`;
// Each alternative also matches if it is cut off by the end of the text. So a match never fails
// after a long scan, which would make parsing quadratic.
const MARKUP = new RegExp(
  [
    `<(?<slash>/?)(?<name>[a-z][^${BLANK}/>]*)(?:(?<last>[${BLANK}/])|${ATTRIBUTE})*>?`,
    "<!--(?:-?>|.*?(?:--!?>|$))",
    "<(?:[!?]|/(?!$))[^>]*>?",
  ].join("|"),
  "gis",
);
const REFERENCE = /&(?:#(?:x([\da-f]+)|(\d+));?|([a-z][a-z\d]{0,31};?))/gi;
const SPACES = new RegExp(`[${WHITESPACE}]+`);

// The content of these elements is text, even where it looks like markup.
const UNSEEN = ["script", "style"];
const ESCAPABLE = ["title", "textarea"];
const LITERAL = ["xmp", "iframe", "noembed", "noframes", "plaintext"];
const UNPARSED = new Set([...UNSEEN, ...ESCAPABLE, ...LITERAL]);

/**
 * Returns the visible text, with each run of whitespace collapsed to one space.
 * @param {string} html
 */
export function plainText(html) {
  const text = /[<&]/.test(html) ? withoutMarkup(html.replace(BLOCK, " <")) : html;
  return text.split(SPACES).filter(Boolean).join(" ");
}

/** @param {string} html */
function withoutMarkup(html) {
  let text = "";
  let at = 0;
  let templates = 0;
  while (at < html.length) {
    MARKUP.lastIndex = at;
    const found = MARKUP.exec(html);
    let seen = decoded(html.slice(at, found?.index));
    at = found ? MARKUP.lastIndex : html.length;
    const { slash, last } = found?.groups ?? {};
    const name = found?.groups?.name?.toLowerCase() ?? "";
    // Unlike a browser, the workers' parser takes <script/> for a whole element.
    const opens = !slash && last !== "/";
    if (opens && UNPARSED.has(name)) {
      const content = html.slice(at, endOf(name, html, at));
      seen += UNSEEN.includes(name) ? "" : ESCAPABLE.includes(name) ? decoded(content) : content;
      at += content.length;
    }
    text += templates ? "" : seen;
    if (name === "template") {
      templates = slash ? Math.max(templates - 1, 0) : templates + Number(opens);
    }
  }
  return text;
}

/**
 * Returns where the end tag of an unparsed element begins, or undefined if it has none.
 * @param {string} name
 * @param {string} html
 * @param {number} from
 */
function endOf(name, html, from) {
  const endTag = new RegExp(`</${name}[${BLANK}/>]`, "gi");
  endTag.lastIndex = from;
  return name === "plaintext" ? undefined : endTag.exec(html)?.index;
}

/** @param {string} text */
function decoded(text) {
  return text.replace(REFERENCE, (whole, hex, decimal, name) =>
    name ? (named(name) ?? whole) : numbered(hex ? Number.parseInt(hex, 16) : Number(decimal)),
  );
}

/**
 * Decodes a named character reference, using the longest name that matches. Some names need no
 * semicolon, so `&copy2020` is "©2020".
 * @param {string} name
 */
function named(name) {
  for (let end = name.length; end > 1; end--) {
    if (Object.hasOwn(REFERENCES, name.slice(0, end))) {
      return REFERENCES[name.slice(0, end)] + name.slice(end);
    }
  }
}

/** @param {number} code */
function numbered(code) {
  const isCharacter = code > 0 && code <= 0x10ffff && (code < 0xd800 || code > 0xdfff);
  return isCharacter ? (REPLACED_CODES[code] ?? String.fromCodePoint(code)) : "\ufffd";
}
