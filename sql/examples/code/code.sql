SELECT c.id, c.content, s.documentation, f.path AS file_path
FROM chunks c
JOIN symbols s ON s.id = c.symbol_id
JOIN files f ON f.id = s.file_id
WHERE c.deleted_at IS NULL AND s.deleted_at IS NULL AND f.deleted_at IS NULL;
