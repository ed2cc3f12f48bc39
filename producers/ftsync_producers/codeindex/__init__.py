"""An ingestion service for the code example, and a model for your own."""
