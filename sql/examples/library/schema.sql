-- Run on each shard. A row belongs to the shard that `Producer.shard_for` gives for its id.
-- Titles, names, biographies and descriptions are {"en": "...", "pt": "..."} or plain text.

CREATE TABLE publications (
    id TEXT PRIMARY KEY NOT NULL,  -- a DOI
    title TEXT NOT NULL,
    publication_year INTEGER,
    visible INTEGER NOT NULL DEFAULT 1,
    deleted_at TEXT
);

CREATE TABLE people (
    id TEXT PRIMARY KEY NOT NULL,  -- an ORCID
    name TEXT NOT NULL,
    biography TEXT,
    visible INTEGER NOT NULL DEFAULT 1,
    deleted_at TEXT
);

CREATE TABLE person_categories (
    id TEXT PRIMARY KEY NOT NULL,
    name TEXT NOT NULL,
    description TEXT,
    visible INTEGER NOT NULL DEFAULT 1,
    deleted_at TEXT
);
