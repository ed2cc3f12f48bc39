"""One analysis of text for every script: folding, words, stems and locale tags."""
