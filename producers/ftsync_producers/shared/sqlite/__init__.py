"""Opening SQLite files without harming the application, and reading their WAL's state."""
