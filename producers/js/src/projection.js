// Reading a localized column, as the workers do: a JSON object of texts by locale, or plain text.

import { canonical } from "./locales.js";
import { trimmed } from "./whitespace.js";

/** @import { Stored } from "../index.js" */

const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/**
 * The texts by locale, less the empty ones. Throws for a value whose entity the workers would fail.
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
      throw new TypeError("It is not texts by locale.");
    }
    const content = String(translation ?? "");
    if (trimmed(content)) {
      if ((texts.get(locale) ?? content) !== content) {
        throw new TypeError("It has two texts for one locale.");
      }
      texts.set(locale, content);
    }
  }
  return texts;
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
      // "{draft} notes" is plain text, but '{"en": "cut sho' is damage.
      if (canonical(/^\s*\{\s*"([^"]*)"\s*:/.exec(text)?.[1] ?? "")) {
        throw error;
      }
    }
  }
  return { [defaultLocale]: text };
}
