"""An ingestion service to copy: it parses source code into the tables of the code example."""
