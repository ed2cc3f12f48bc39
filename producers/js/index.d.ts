/** An SQLite value. Give an integer past 2^53 as a bigint. */
export type Value = string | number | bigint | boolean | ArrayBuffer | Uint8Array | null;

/** A row's primary key, by SQL column name. Leave the row's other columns out. */
export type RowKey = Readonly<Record<string, Value | undefined>>;

/** A D1 binding, or anything else that prepares and binds as one does. */
export interface Preparing<Statement> {
  prepare(sql: string): { bind(...values: unknown[]): Statement };
}

/** Drizzle's `db.insert(outbox)`. */
export interface Inserting<Statement> {
  values(rows: { event: string }[]): Statement;
}

/**
 * The statement that reports a change. Put it in the same `batch` as the write.
 *
 * `keys` are the primary keys of the rows that were inserted, updated or deleted. If a key has
 * changed, give both the old and the new. With no `keys`, the whole table is compared, and so it is
 * if a key cannot be carried exactly. Rows that a foreign key cascades to need no mention.
 */
export function changed<Statement>(
  db: Preparing<Statement> | Inserting<Statement>,
  table: string,
  keys?: RowKey | readonly RowKey[],
): Statement;

/**
 * The statement that reports the row which the one just before it has inserted, where SQLite chose
 * its `INTEGER PRIMARY KEY`, named `column`. It is not for an upsert, nor for several rows.
 */
export function inserted<Statement>(
  db: Preparing<Statement>,
  table: string,
  column?: string,
): Statement;

/** The shard that djb2 picks for a key, or for a list of values. It agrees with `Producer.shard_for`. */
export function shardFor(key: Value | readonly Value[], shards: number): number;

/** Text in the form in which `search_projections.folded` holds it. */
export function fold(text: string): string;

/** What `search` needs of a D1 binding. */
export type Shard = Preparing<{ all(): Promise<{ results: unknown[] }> }>;

export interface SearchOptions {
  /** A language tag. The default is the index's own. */
  locale?: string | null;
  /** Only these searched columns. */
  fields?: readonly string[];
  /** From 0 to 100. The default is 20. */
  limit?: number;
  /** From 0 to 10,000. */
  offset?: number;
  /** How long to wait for a shard. The default is 10,000. */
  timeoutMs?: number;
  /**
   * How many entities to read from each shard whose projections are not complete. Each costs the
   * Worker CPU time. From 0 to 20,000, which is the default.
   */
  fallbackRows?: number;
}

/** A value as D1 holds it. Only an integer that a number would round is a bigint. */
export type Stored = string | number | bigint | Uint8Array | null;

export interface Hit {
  /** A list, if the key is composite. */
  key: Stored | Stored[];
  shard: number;
  /** Each searched column in the best locale that it has, and the unindexed columns. */
  fields: Record<string, Stored>;
  /** The locale, column and whole text that matched. It is plain text: escape it in HTML. */
  locale: string;
  field: string;
  text: string;
}

export interface Page {
  total: number;
  hits: Hit[];
  /** Some matches may be left out: a shard is unavailable, or too large to read without its index. */
  partial: boolean;
  unavailable: { shard: number; error: string }[];
  /** A shard's projections are not complete yet, so its own columns were read instead. */
  degraded: boolean;
  problems: { shard: number; cause: "backfilling"; message: string }[];
}

/**
 * Find the entities of a localized index with a text that contains `query`, in the index's order.
 *
 * `shards` are the D1 bindings in the order of `databases`. Throws RangeError for a request that is
 * malformed or past a limit, and Error if no shard can be searched.
 */
export function search(
  shards: readonly Shard[],
  index: string,
  query: string,
  options?: SearchOptions,
): Promise<Page>;
