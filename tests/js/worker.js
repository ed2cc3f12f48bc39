// The Worker under test: the real gateway behind faults that can be switched on, and an application.

import gateway from "../../deploy/d1/gateway.js";
import { changed, fold, inserted, search, shardFor } from "../../producers/js/index.js";
import { canonical, fallbackChain } from "../../producers/js/src/locales.js";
import { plainText } from "../../producers/js/src/markup.js";

const functions = { canonical, changed, fallbackChain, fold, inserted, plainText, shardFor };

/**
 * By binding: {error, delayMs, maxBytes, loseReply, hold}, for as many `times` as given, and `only`
 * for batches with that in their SQL. Under "*", for the whole gateway: {status, headers, env}.
 */
let faults = {};
const log = [];
let held = [];

const actions = {
  setFaults(_, given) {
    faults = given;
  },
  takeLog() {
    return log.splice(0);
  },
  /** Runs the batches whose replies were lost or that were held back, as a slow network might. */
  async replay(env) {
    const run = ({ name, statements }) => actions.batch(env, name, statements);
    const outcomes = await Promise.allSettled(held.map(run));
    held = [];
    return outcomes.map((outcome) => outcome.status);
  },
  /** Each statement is [sql, ...values], or {call, args} for one that the package makes. */
  async batch(env, name, statements) {
    const db = env[name];
    const prepared = statements.map((s) =>
      s.call ? functions[s.call](db, ...s.args) : db.prepare(s[0]).bind(...s.slice(1)),
    );
    return (await db.batch(prepared)).map((result) => result.results.map(Object.values));
  },
  /** The statements that `wrangler d1 export --local` writes. */
  async export(env, name) {
    const [statements] = await env[name]
      .prepare("PRAGMA miniflare_d1_export(?,?,?);")
      .bind(false, false)
      .raw();
    return statements;
  },
  batchEach(env, names, statements) {
    return Promise.all(names.map((name) => actions.batch(env, name, statements)));
  },
  search(env, names, ...args) {
    const silent = { prepare: () => ({ bind: () => ({ all: () => new Promise(() => {}) }) }) };
    return search(
      names.map((name) => env[name] ?? silent),
      ...args,
    );
  },
  /** A search, and how often it called the two dearest functions that a row can need. */
  async profiledSearch(env, ...args) {
    const calls = { normalize: 0, exec: 0 };
    const [normalize, exec] = [String.prototype.normalize, RegExp.prototype.exec];
    String.prototype.normalize = function (form) {
      calls.normalize++;
      return normalize.call(this, form);
    };
    RegExp.prototype.exec = function (text) {
      calls.exec += Number(this.source.includes("<language>"));
      return exec.call(this, text);
    };
    try {
      return { page: await actions.search(env, ...args), calls };
    } finally {
      String.prototype.normalize = normalize;
      RegExp.prototype.exec = exec;
    }
  },
  each(_, name, calls) {
    return calls.map((args) => functions[name](...args));
  },
};

export default {
  async fetch(request, env) {
    if (new URL(request.url).pathname !== "/test") {
      return throughFaults(request, env);
    }
    const { action, args } = JSON.parse(await request.text(), revive);
    try {
      return new Response(JSON.stringify({ value: await actions[action](env, ...args) }, flatten));
    } catch (error) {
      return Response.json({ error: `${error.name}: ${error.message}` });
    }
  },
};

function revive(_, value) {
  return value?.bigint ? BigInt(value.bigint) : value?.bytes ? new Uint8Array(value.bytes) : value;
}

function flatten(_, value) {
  if (typeof value === "bigint") {
    return { bigint: String(value) };
  }
  return value instanceof Uint8Array ? { bytes: [...value] } : value;
}

async function throughFaults(request, env) {
  const entry = { at: Date.now(), databases: [], read: 0, written: 0 };
  if (faults["*"]?.status) {
    await request.arrayBuffer();
    return new Response(`<html>${request.headers.get("Authorization")}</html>`, faults["*"]);
  }
  const wrapped = Object.keys(env).filter((name) => name.startsWith("DB_"));
  const limited = connectionLimit(6);
  const bindings = Object.fromEntries(
    wrapped.map((name) => {
      const db = faulty(env, name, entry);
      return [name, { ...db, batch: (statements) => limited(() => db.batch(statements)) }];
    }),
  );
  const response = await gateway.fetch(request, { ...env, ...bindings, ...faults["*"]?.env });
  log.push(entry);
  return response;
}

/** Hosted Workers queue an invocation's connections past this many. Local workerd does not. */
function connectionLimit(free) {
  const queue = [];
  return async (action) => {
    if (free-- <= 0) {
      await new Promise((resolve) => queue.push(resolve));
    }
    try {
      return await action();
    } finally {
      free++;
      queue.shift()?.();
    }
  };
}

function faulty(env, name, entry) {
  return {
    prepare: (sql) => ({ bind: (...values) => [sql, ...values] }),
    async batch(statements) {
      entry.databases.push(name);
      const given = faults[name];
      const applies = given && statements.some(([sql]) => sql.includes(given.only ?? ""));
      const fault = applies && (given.times === undefined || given.times-- > 0) ? given : {};
      if (fault.delayMs) {
        await scheduler.wait(fault.delayMs);
      }
      if (fault.hold || fault.loseReply) {
        held.push({ name, statements });
      }
      if (fault.error) {
        throw new Error(fault.error);
      }
      const db = env[name];
      const results = await db.batch(
        statements.map(([sql, ...values]) => db.prepare(sql).bind(...values)),
      );
      for (const { meta } of results) {
        entry.read += meta.rows_read;
        entry.written += meta.rows_written;
      }
      if (JSON.stringify(results).length > (fault.maxBytes ?? Infinity)) {
        throw new Error("D1_ERROR: Memory limit exceeded.");
      }
      if (fault.loseReply) {
        throw new Error("Network connection lost.");
      }
      return results;
    },
  };
}
