// BCP 47 tags, and the chain of locales that a request falls back through. Ported from Python.

import { ALIASES, MAX_TAG_LENGTH, PARENTS, SCRIPTS, TAG } from "./locale-data.js";
import { trimmed } from "./whitespace.js";

/** @typedef {{ language: string, script: string, region: string, rest: string }} Locale */

const tagPattern = new RegExp(`^(?:${TAG})$`);
const aliases = new Map(Object.entries(ALIASES));
const parents = new Map(Object.entries(PARENTS));

const MAX_TAGS_KEPT = 1000;
/** @type {Map<string, string | null>} A cache, since every row repeats the same few tags. */
const spellings = new Map();

/**
 * Returns a tag's canonical spelling, such as `pt-BR` for `PT_br`, or null for an invalid tag.
 * @param {string} tag
 */
export function canonical(tag) {
  let spelling = spellings.get(tag);
  if (spelling === undefined) {
    const locale = parse(tag);
    spelling = locale && spelled(locale);
    if (locale && spellings.size < MAX_TAGS_KEPT) {
      spellings.set(tag, spelling);
    }
  }
  return spelling;
}

/**
 * Returns the stored locales that can answer a request, best first.
 * @param {string} requested
 * @param {string} fallback
 * @param {Iterable<string>} stored
 */
export function fallbackChain(requested, fallback, stored) {
  const order = [...ancestors(identity(requested)), ...ancestors(identity(fallback))].map(spelled);
  return Array.from(stored, (tag) => ({ tag, rank: order.indexOf(spelled(identity(tag))) }))
    .filter(({ rank }) => rank >= 0)
    .sort(
      (a, b) =>
        a.rank - b.rank ||
        Number(b.tag === requested) - Number(a.tag === requested) ||
        (a.tag < b.tag ? -1 : 1),
    )
    .map(({ tag }) => tag);
}

/** @param {Locale} locale */
function spelled({ language, script, region, rest }) {
  return [language, script, region].filter(Boolean).join("-") + rest;
}

/**
 * @param {string} tag
 * @returns {Locale | null}
 */
function parse(tag) {
  const found =
    tag.length <= MAX_TAG_LENGTH &&
    tagPattern.exec(trimmed(tag).toLowerCase().replaceAll("_", "-"));
  if (!found) {
    return null;
  }
  const { language, script = "", region = "", rest } = found.groups ?? {};
  return {
    language,
    script: script.slice(0, 1).toUpperCase() + script.slice(1),
    region: region.toUpperCase(),
    rest,
  };
}

/**
 * Fills in the script and replaces retired codes, so that `zh-TW` equals `zh-Hant-TW`.
 * @param {string} tag
 * @returns {Locale}
 */
function identity(tag) {
  const own = parse(tag) ?? { language: "und", script: "", region: "", rest: "" };
  const code = own.language.slice(own.language.lastIndexOf("-") + 1);
  const alias = parse(aliases.get(code) ?? "");
  const language = alias?.language ?? code;
  const region = own.region || alias?.region || "";
  return {
    language,
    script: own.script || alias?.script || likelyScript(language, region),
    region,
    rest: own.rest,
  };
}

/**
 * @param {string} language
 * @param {string} region
 */
function likelyScript(language, region) {
  const scriptOf = (/** @type {string} */ name) =>
    Object.keys(SCRIPTS).find((script) => SCRIPTS[script].includes(` ${name} `));
  return scriptOf(`${language}_${region}`) ?? scriptOf(language) ?? "";
}

/**
 * Returns the locale and then its ever more general parents. The script is never dropped, so that a
 * reader of `sr-Latn` is not shown Cyrillic.
 * @param {Locale} locale
 * @returns {Locale[]}
 */
function ancestors(locale) {
  const { language, script, region, rest } = locale;
  const parentOf = (/** @type {string[]} */ ...parts) =>
    parents.get(parts.filter(Boolean).join("_"));
  const parent =
    parentOf(language, script, region) ??
    (script === likelyScript(language, region) ? parentOf(language, region) : undefined);
  if (rest) {
    return [locale, ...ancestors({ ...locale, rest: rest.slice(0, rest.lastIndexOf("-")) })];
  }
  if (parent && parent !== "root") {
    return [locale, ...ancestors(identity(parent))];
  }
  return region ? [locale, ...ancestors({ ...locale, region: "" })] : [locale];
}
