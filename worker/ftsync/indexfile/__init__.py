"""The index file's own tables. No other package writes SQL on them."""
