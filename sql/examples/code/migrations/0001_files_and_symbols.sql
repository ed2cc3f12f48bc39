-- Times are Unix seconds. A row is live while its deleted_at is NULL.

CREATE TABLE files (
    id TEXT PRIMARY KEY NOT NULL,
    path TEXT NOT NULL,
    content_hash TEXT NOT NULL,
    language TEXT NOT NULL,
    size INTEGER NOT NULL,
    modified_at INTEGER NOT NULL,
    deleted_at INTEGER
);
-- The index is partial, so that a deleted file can be created again.
CREATE UNIQUE INDEX files_live_by_path ON files (path) WHERE deleted_at IS NULL;

CREATE TABLE symbols (
    id TEXT PRIMARY KEY NOT NULL,
    file_id TEXT NOT NULL REFERENCES files (id) ON DELETE CASCADE,
    name TEXT NOT NULL,
    qualified_name TEXT NOT NULL,
    type TEXT NOT NULL CHECK (type IN ('module', 'class', 'function', 'method', 'variable')),
    signature TEXT,
    documentation TEXT,
    start_line INTEGER NOT NULL,
    end_line INTEGER NOT NULL,
    source_hash TEXT NOT NULL,
    deleted_at INTEGER
);
CREATE INDEX symbols_by_file ON symbols (file_id);
CREATE INDEX symbols_live_by_name ON symbols (name) WHERE deleted_at IS NULL;
CREATE INDEX symbols_live_by_file_and_type ON symbols (file_id, type) WHERE deleted_at IS NULL;
