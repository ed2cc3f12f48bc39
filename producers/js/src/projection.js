// Reading a localized column, as the workers do: a JSON object of texts by locale, or plain text.

import { canonical } from "./locales.js";
import { plainText } from "./markup.js";
import { trimmed } from "./whitespace.js";

/** @import { Stored } from "../index.js" */

const BETWEEN_ITEMS = " \ufdd2 ";
const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/**
 * Returns the non-empty texts by locale. Throws for a value that the workers would reject too.
 * @param {Stored} value
 * @param {string} defaultLocale
 */
export function project(value, defaultLocale) {
  /** @type {Map<string, string>} */
  const texts = new Map();
  const given = translations(asText(value), defaultLocale);
  for (const tag in given) {
    const translation = given[tag];
    const locale = canonical(tag);
    if (
      !locale ||
      typeof translation === "boolean" ||
      (translation && typeof translation === "object")
    ) {
      throw new TypeError("The value does not map locales to texts.");
    }
    const content = String(translation ?? "");
    if (trimmed(content)) {
      if ((texts.get(locale) ?? content) !== content) {
        throw new TypeError("The value has two texts for one locale.");
      }
      texts.set(locale, content);
    }
  }
  return texts;
}

/**
 * Like `project`, for a column of HTML.
 * @param {Stored} value
 * @param {string} defaultLocale
 */
export function projectHtml(value, defaultLocale) {
  /** @type {Map<string, string>} */
  const texts = new Map();
  for (const [locale, html] of project(value, defaultLocale)) {
    const text = plainText(html);
    if (text) {
      texts.set(locale, text);
    }
  }
  return texts;
}

/**
 * Like `project`, for a JSON array. Its distinct items are joined into one text in the default
 * locale.
 * @param {Stored} value
 * @param {string} defaultLocale
 * @returns {Map<string, string>}
 */
export function projectList(value, defaultLocale) {
  const listed = JSON.parse(asText(value) || "null") ?? [];
  const isPlain = (/** @type {unknown} */ item) =>
    typeof item === "string" ? !item.includes("\0") : item === null || typeof item !== "object";
  if (!Array.isArray(listed) || !listed.every(isPlain)) {
    throw new TypeError("The value is not a list of texts and numbers.");
  }
  const items = listed
    .filter((item) => item !== null)
    .map((item) => (typeof item === "boolean" ? Number(item) : item));
  const text = [...new Set(items)].join(BETWEEN_ITEMS);
  return new Map(trimmed(text) ? [[defaultLocale, text]] : []);
}

/** @param {Stored} value */
function asText(value) {
  return value instanceof Uint8Array ? decoder.decode(value) : String(value ?? "");
}

/**
 * @param {string} text
 * @param {string} defaultLocale
 * @returns {Record<string, unknown>}
 */
function translations(text, defaultLocale) {
  if (trimmed(text).startsWith("{")) {
    try {
      return JSON.parse(text);
    } catch (error) {
      // "{draft} notes" is plain text, but '{"en": "cut sho' is damaged JSON.
      if (canonical(/^\s*\{\s*"([^"]*)"\s*:/.exec(text)?.[1] ?? "")) {
        throw error;
      }
    }
  }
  return { [defaultLocale]: text };
}
