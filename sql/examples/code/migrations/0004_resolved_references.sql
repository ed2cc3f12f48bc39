-- Each generated column is an alias for an older column.

ALTER TABLE files ADD file_path TEXT AS (path);
CREATE INDEX files_by_file_path ON files (file_path);

ALTER TABLE symbols ADD symbol_name TEXT AS (name);
ALTER TABLE symbols ADD symbol_type TEXT AS (type);
ALTER TABLE symbols ADD line_start INTEGER AS (start_line);
ALTER TABLE symbols ADD line_end INTEGER AS (end_line);
ALTER TABLE symbols ADD created_at INTEGER;
UPDATE symbols SET created_at = (SELECT modified_at FROM files WHERE id = file_id);
CREATE INDEX symbols_by_symbol_name ON symbols (symbol_name);

-- `reference` is what the name refers to, judging by its own file alone. The target is the symbol
-- that the reference resolves to. Either is NULL if it is uncertain. The target is not a foreign
-- key, because it may be on another shard.
ALTER TABLE xrefs ADD source_symbol_id TEXT AS (symbol_id);
ALTER TABLE xrefs ADD reference TEXT;
ALTER TABLE xrefs ADD target_symbol_id TEXT;
CREATE INDEX xrefs_by_source ON xrefs (source_symbol_id);
CREATE INDEX xrefs_by_target ON xrefs (target_symbol_id) WHERE target_symbol_id IS NOT NULL;

ALTER TABLE calls ADD caller_symbol_id TEXT AS (caller_id);
ALTER TABLE calls ADD reference TEXT;
ALTER TABLE calls ADD callee_symbol_id TEXT;
CREATE INDEX calls_by_caller_symbol ON calls (caller_symbol_id);
CREATE INDEX calls_by_callee_symbol ON calls (callee_symbol_id) WHERE callee_symbol_id IS NOT NULL;

-- Stores what the resolver needs from each live file, so that a change to one file does not require
-- parsing the others again.
CREATE TABLE namespaces (
    file_id TEXT PRIMARY KEY NOT NULL REFERENCES files (id) ON DELETE CASCADE,
    content_hash TEXT NOT NULL,
    bindings TEXT NOT NULL,  -- JSON: what each name in the file is bound to
    targets TEXT  -- JSON: the target of each reference, or NULL until they are resolved
);
