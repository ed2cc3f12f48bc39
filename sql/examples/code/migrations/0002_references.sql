-- A reference is stored by name, since some references cannot be resolved to a symbol. Its line is
-- relative to the enclosing symbol, so an edit further up the file does not change it.

CREATE TABLE xrefs (
    id TEXT PRIMARY KEY NOT NULL,
    symbol_id TEXT NOT NULL REFERENCES symbols (id) ON DELETE CASCADE,  -- the enclosing symbol
    name TEXT NOT NULL,
    kind TEXT NOT NULL CHECK (kind IN ('use', 'import')),
    line_offset INTEGER NOT NULL,
    deleted_at INTEGER
) WITHOUT ROWID;
CREATE INDEX xrefs_by_symbol ON xrefs (symbol_id);
CREATE INDEX xrefs_live_by_name ON xrefs (name) WHERE deleted_at IS NULL;

CREATE TABLE calls (
    id TEXT PRIMARY KEY NOT NULL,
    caller_id TEXT NOT NULL REFERENCES symbols (id) ON DELETE CASCADE,
    callee TEXT NOT NULL,
    line_offset INTEGER NOT NULL,
    deleted_at INTEGER
) WITHOUT ROWID;
CREATE INDEX calls_by_caller ON calls (caller_id);
CREATE INDEX calls_live_by_callee ON calls (callee) WHERE deleted_at IS NULL;
