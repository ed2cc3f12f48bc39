import { toJson } from "./values.js";

/** @import { Value } from "../index.js" */

/** @type {typeof import("../index.js").shardFor} */
export function shardFor(key, shards) {
  if (!Number.isInteger(shards) || shards < 1) {
    throw new RangeError("shards must be a whole number above 0.");
  }
  const text = keyText(Array.isArray(key) ? key : [key]);
  let digest = 5381;
  for (let n = 0; n < text.length; n++) {
    digest = (digest * 33 + text.charCodeAt(n)) % 2 ** 32;
  }
  return digest % shards;
}

/** @param {readonly Value[]} parts */
function keyText(parts) {
  if (parts.length !== 1) {
    return `[${parts.map(toJson)}]`;
  }
  return typeof parts[0] === "string" ? parts[0] : toJson(parts[0]);
}
