-- A chunk is a symbol's own source, without the functions and classes inside it.

CREATE TABLE chunks (
    id TEXT PRIMARY KEY NOT NULL,
    symbol_id TEXT NOT NULL REFERENCES symbols (id) ON DELETE CASCADE,
    content TEXT NOT NULL,
    deleted_at INTEGER
);
-- The index is not partial, because tracing a change follows deleted rows too.
CREATE INDEX chunks_by_symbol ON chunks (symbol_id);
