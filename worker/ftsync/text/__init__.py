"""Text with no SQL in it: folding, words, stems, identifiers and locales."""
