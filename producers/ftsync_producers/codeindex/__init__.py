"""An example ingestion service, which parses source code into the tables of the code search example."""
