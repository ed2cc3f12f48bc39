"""Text processing that involves no SQL: folding, words, stems, identifiers and locales."""
