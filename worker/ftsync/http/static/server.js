// Requests to the server. Paths are relative, so that the page works under a proxy's prefix.

const TOKEN = "ftsync-token";
const TIMEOUT_MS = 30_000;

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const setToken = (token) => sessionStorage.setItem(TOKEN, token);

// Parses integers beyond 2^53 as BigInt. A filter on a rounded integer would match nothing.
function parse(text) {
  const isRounded = (value, source) => !Number.isSafeInteger(value) && /^-?\d+$/.test(source);
  try {
    return JSON.parse(text, (_, value, given) =>
      isRounded(value, given?.source) ? BigInt(given.source) : value,
    );
  } catch {
    return null;
  }
}
BigInt.prototype.toJSON = function () {
  return JSON.rawJSON(String(this));
};

// Throws an error that has the reply's `status`, if there was a reply.
async function get(path) {
  // A header is a byte string, and the server expects the token's UTF-8 bytes.
  const bytes = new TextEncoder().encode(sessionStorage.getItem(TOKEN) ?? "");
  const headers = hasToken() ? { Authorization: `Bearer ${String.fromCharCode(...bytes)}` } : {};
  let response;
  try {
    response = await fetch(path, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
  } catch {
    throw new Error("The server does not answer.");
  }
  const body = await response.text().then(parse, () => null);
  if (response.ok && body) return body;
  const error = new Error(body?.error ?? `The server answers with status ${response.status}.`);
  error.status = response.status;
  error.wantsToken = response.headers.has("WWW-Authenticate") && !body?.token_is_unset;
  throw error;
}

export const overview = () => get("page/overview");

export function search(index, parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value);
  return get(`search/${encodeURIComponent(index)}?${new URLSearchParams(given)}`);
}
