/** An SQLite value. Give an integer past 2^53 as a bigint. */
export type Value = string | number | bigint | boolean | ArrayBuffer | Uint8Array | null;

/** A row's primary key, by SQL column name. Leave the row's other columns out. */
export type RowKey = Readonly<Record<string, Value | undefined>>;

/** A D1 binding, or any object with the same `prepare` and `bind` methods. */
export interface Preparing<Statement> {
  prepare(sql: string): { bind(...values: unknown[]): Statement };
}

/** Drizzle's `db.insert(outbox)`. */
export interface Inserting<Statement> {
  values(rows: { event: string }[]): Statement;
}

/**
 * Returns the statement that reports a change. Put it in the same `batch` as the write.
 *
 * `keys` are the primary keys of the rows that were inserted, updated or deleted. If a key has
 * changed, give both the old and the new. If `keys` is omitted, or a key cannot be encoded exactly,
 * ftsync compares the whole table. Rows that a foreign key cascades to need not be listed.
 */
export function changed<Statement>(
  db: Preparing<Statement> | Inserting<Statement>,
  table: string,
  keys?: RowKey | readonly RowKey[],
): Statement;

/**
 * Returns the statement that reports an inserted row whose `INTEGER PRIMARY KEY`, named `column`,
 * SQLite chose. Put it directly after the INSERT. Do not use it for an upsert or for several rows.
 */
export function inserted<Statement>(
  db: Preparing<Statement>,
  table: string,
  column?: string,
): Statement;

/**
 * Returns the shard for a key or a list of values, by djb2. It agrees with `Producer.shard_for`.
 */
export function shardFor(key: Value | readonly Value[], shards: number): number;

/** Normalizes text for matching, in the same way as the column `search_projections.folded`. */
export function fold(text: string): string;

/** The part of a D1 binding that `search` uses. */
export type Shard = Preparing<{ all(): Promise<{ results: unknown[] }> }>;

export interface SearchOptions {
  /** A language tag. The default is the index's own. */
  locale?: string | null;
  /** Search only these columns. The default is all of the index's searched columns. */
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

/** A value as D1 stores it. An integer is a bigint only if a number would round it. */
export type Stored = string | number | bigint | Uint8Array | null;

export interface Hit {
  /** The entity's key, which is a list if it is composite. */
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
  /**
   * Whether matches may be missing: a shard is unavailable, or has more than `fallbackRows` to
   * read.
   */
  partial: boolean;
  unavailable: { shard: number; error: string }[];
  /**
   * Whether some shard's projections are incomplete, so that its source tables were read instead.
   */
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
