DROP TABLE calls;
DROP TABLE xrefs;
