DROP TABLE namespaces;

DROP INDEX calls_by_caller_symbol;
DROP INDEX calls_by_callee_symbol;
ALTER TABLE calls DROP caller_symbol_id;
ALTER TABLE calls DROP reference;
ALTER TABLE calls DROP callee_symbol_id;

DROP INDEX xrefs_by_source;
DROP INDEX xrefs_by_target;
ALTER TABLE xrefs DROP source_symbol_id;
ALTER TABLE xrefs DROP reference;
ALTER TABLE xrefs DROP target_symbol_id;

DROP INDEX symbols_by_symbol_name;
ALTER TABLE symbols DROP symbol_name;
ALTER TABLE symbols DROP symbol_type;
ALTER TABLE symbols DROP line_start;
ALTER TABLE symbols DROP line_end;
ALTER TABLE symbols DROP created_at;
UPDATE symbols SET source_hash = '';  -- so that their references are written again

DROP INDEX files_by_file_path;
ALTER TABLE files DROP file_path;
